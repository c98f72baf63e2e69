use retention_core::audit::FaultKind::{Changed, KeysChanged, Missing, Moved, Replaced, Unexpected};
use retention_core::{RunOptions, Scope};
use sha2::{Digest, Sha256};

use crate::support::{Db, POLICY, actor, numbers};

/// A trail of a hold and four disposals of two records each.
async fn trail() -> Db {
    let db = Db::new(&format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, at); {} INSERT INTO t SELECT i, $OLD FROM n",
        numbers(9)
    ));
    db.hold(POLICY, Scope::dataset("t").key(9)).await;
    db.bind(POLICY).await.run_with(&actor(), &RunOptions::new().batch_size(2)).await.unwrap();
    db
}

fn documented_hash(entry: &str) -> String {
    Sha256::digest(format!("retention-audit-1\n{entry}")).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[tokio::test]
async fn tampering_fails_verification_at_its_place() {
    let cases = [
        ("UPDATE retention_audit SET entry = replace(entry, 'tester', 'nobody') WHERE seq = 3", 3, Changed),
        ("UPDATE retention_audit SET entry = entry || ' ' WHERE seq = 1", 1, Changed),
        ("UPDATE retention_audit SET entry = x'ff' WHERE seq = 2", 2, Changed),
        ("UPDATE retention_audit SET hash = 'x' WHERE seq = 5", 5, Changed),
        ("UPDATE retention_audit SET key_data = x'010101' WHERE seq = 3", 3, KeysChanged),
        ("UPDATE retention_audit SET key_low = key_low + 1 WHERE seq = 3", 3, KeysChanged),
        ("UPDATE retention_audit SET key_table = 'u' WHERE seq = 4", 4, KeysChanged),
        ("UPDATE retention_audit SET key_table = 't' WHERE seq = 1", 1, KeysChanged),
        ("DELETE FROM retention_audit WHERE seq = 1", 1, Missing),
        ("DELETE FROM retention_audit WHERE seq = 3", 3, Missing),
        ("DELETE FROM retention_audit WHERE seq >= 4", 4, Missing),
        ("DELETE FROM retention_audit", 1, Missing),
        (
            "DELETE FROM retention_audit WHERE seq = 2; UPDATE retention_audit SET seq = seq - 1 WHERE seq > 2",
            2,
            Moved,
        ),
        (
            "UPDATE retention_audit SET seq = -seq WHERE seq IN (2, 4); UPDATE retention_audit SET seq = 6 + seq WHERE seq < 0",
            2,
            Moved,
        ),
        ("UPDATE retention_meta SET head_seq = 4", 5, Unexpected),
        ("INSERT INTO retention_audit (seq, entry, hash) VALUES (-3, '{}', '')", 0, Unexpected),
    ];
    for (tampering, seq, kind) in cases {
        let db = trail().await;
        db.execute(tampering);
        let verification = db.bind(POLICY).await.verify_trail().await.unwrap();
        assert_eq!(verification.fault.map(|fault| (fault.seq, fault.kind)), Some((seq, kind)), "{tampering}");
        assert!(!verification.valid && verification.to_string().contains(&format!("audit entry {seq} ")));
    }
}

#[tokio::test]
async fn an_entry_rewritten_with_a_right_hash_is_still_caught() {
    for seq in [3, 5] {
        let db = trail().await;
        let entry = db.list(&format!("SELECT entry FROM retention_audit WHERE seq = {seq}"));
        assert_eq!(
            db.list(&format!("SELECT hash FROM retention_audit WHERE seq = {seq}")),
            documented_hash(&entry)
        );
        let forged = entry.replace("tester", "nobody");
        db.execute(&format!(
            "UPDATE retention_audit SET entry = '{forged}', hash = '{}' WHERE seq = {seq}",
            documented_hash(&forged)
        ));
        let fault = db.bind(POLICY).await.verify_trail().await.unwrap().fault.unwrap();
        assert_eq!((fault.seq, fault.kind), (seq, Replaced));
    }
}

#[tokio::test]
async fn a_later_run_does_not_hide_a_tail_that_was_cut_off() {
    let db = trail().await;
    db.execute("DELETE FROM retention_audit WHERE seq = 5; INSERT INTO t VALUES (10, $OLD)");
    let retention = db.bind(POLICY).await;
    assert!(retention.run(&actor()).await.unwrap_err().to_string().contains("tables disagree"));
    assert_eq!(db.list("SELECT id FROM t WHERE id = 10"), "10");
    assert_eq!(retention.verify_trail().await.unwrap().fault.unwrap().seq, 5);
}

#[tokio::test]
async fn no_record_goes_if_its_evidence_cannot_be_written() {
    for refusal in ["ABORT, 'no'", "IGNORE"] {
        let db = trail().await;
        db.execute(&format!("INSERT INTO t VALUES (10, $OLD); CREATE TRIGGER g BEFORE INSERT ON retention_audit BEGIN SELECT RAISE({refusal}); END"));
        assert_eq!(db.run(POLICY).await.datasets["t"].failed, 1);
        assert_eq!(db.list("SELECT id FROM t"), "9 10");
    }
}
