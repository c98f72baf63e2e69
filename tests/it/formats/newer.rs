//! Formats of a later release, and processes that set the tables up together.

use retention_core::audit::{self, FaultKind};
use retention_core::store::ErrorKind;
use retention_core::{DataKey, Error, KeyState, Keyring, NewHold, Scope};
use retention_objectstore::FileKeyring;

use crate::command::{json, printed, retention};
use crate::db::{Db, Kind, POLICY, actor};

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, at DATE); INSERT INTO t VALUES (1, $OLD), (2, $OLD)";

on_servers!(processes_that_migrate_at_once_all_succeed and sqlite);
async fn processes_that_migrate_at_once_all_succeed(kind: Kind) {
    for _ in 0..3 {
        let db = Db::new(kind, TABLE).await;
        let place = |_| retention(&db, POLICY, "hold place --dataset t --key 1 --case c --reason r --json");
        let commands: Vec<_> = (0..6).map(place).collect();
        let children: Vec<_> = commands.into_iter().map(|mut command| command.spawn().unwrap()).collect();
        let mut ids = Vec::new();
        for output in children.into_iter().map(|child| child.wait_with_output().unwrap()) {
            assert!(output.status.success(), "{}", printed(&output));
            ids.push(json(&output)["id"].as_str().unwrap().to_owned());
        }
        ids.sort();
        assert_eq!(ids.join(" "), "H1 H2 H3 H4 H5 H6");
        db.run(POLICY).await;
        assert_eq!(db.ids("t").await, "1");
    }
}

on_servers!(newer_tables_or_documents_are_refused_untouched and sqlite);
async fn newer_tables_or_documents_are_refused_untouched(kind: Kind) {
    for upgrade in [
        "UPDATE retention_meta SET format = 2",
        "INSERT INTO retention_state VALUES ('control', 'policy', 0, '{\"format\":2,\"other\":1}')",
    ] {
        let db = Db::new(kind, TABLE).await;
        db.hold(POLICY, Scope::dataset("t").key(1)).await;
        // This worker was started before the upgrade.
        let worker = db.bind(POLICY).await;
        db.app.execute(upgrade).await;
        let state = async || {
            [
                db.app.list("SELECT * FROM retention_meta").await,
                db.app.list("SELECT * FROM retention_state ORDER BY 1, 2").await,
            ]
        };
        let before = state().await;
        let hold = worker.holds().place(&actor(), NewHold::new(Scope::all(), "case", "why")).await;
        for error in [hold.unwrap_err(), worker.run(&actor()).await.unwrap_err()] {
            assert!(matches!(&error, Error::Store(own) if own.kind() == ErrorKind::NewerFormat), "{error}");
        }
        let output = retention(&db, POLICY, "plan --json").output().unwrap();
        assert_eq!(json(&output)["error"]["kind"], "newer_format");
        assert_eq!((state().await, db.ids("t").await.as_str()), (before, "1 2"));
    }
}

#[tokio::test]
async fn a_newer_entry_is_not_taken_for_a_changed_one() {
    use sha2::{Digest, Sha256};
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    db.run(POLICY).await;
    let entry = r#"{"version":2,"other":1}"#;
    let hash: String = Sha256::digest(format!("retention-audit-1\n{entry}"))
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    for (hash, expected) in [("00", FaultKind::Changed), (&hash, FaultKind::NewerFormat)] {
        db.app
            .execute(&format!("UPDATE retention_audit SET entry = '{entry}', hash = '{hash}' WHERE seq = 1"))
            .await;
        assert_eq!(audit::verify(&*db.open_store().await).await.unwrap().fault.unwrap().kind, expected);
    }
}

#[tokio::test]
async fn a_newer_keyring_or_encrypted_file_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let keyring = FileKeyring::new(directory.path());
    let format = directory.path().join("format");
    keyring.create("k").await.unwrap();
    let own = std::fs::read_to_string(&format).unwrap();
    assert_eq!(own, "retention-keyring-1\n");
    std::fs::write(&format, "retention-keyring-2\n").unwrap();
    for error in
        [keyring.get("k").await.err(), keyring.create("l").await.err(), keyring.destroy("k").await.err()]
    {
        assert_eq!(error.unwrap().kind(), ErrorKind::NewerFormat);
    }
    std::fs::write(&format, own).unwrap();
    assert!(matches!(keyring.get("k").await.unwrap(), KeyState::Live(_)));

    let key = DataKey::generate().unwrap();
    let mut sealed = key.encrypt(b"content", "context").unwrap();
    for (digit, kind) in [(b'2', ErrorKind::NewerFormat), (b'x', ErrorKind::Damaged)] {
        sealed[7] = digit;
        assert_eq!(key.decrypt(&sealed, "context").unwrap_err().kind(), kind);
    }
}
