//! Ways round the checks on scopes, the off switch and secret columns.

use retention_core::{Key, NewHold, Scope};

use super::app::App;
use crate::db::{Db, Kind, POLICY, actor};

#[tokio::test]
async fn a_selection_that_turns_out_empty_is_refused() {
    let sql = "CREATE TABLE t (id integer PRIMARY KEY, who integer, org text); INSERT INTO t VALUES (1, 1, 'a'), (2, 2, 'a')";
    let db = Db::new(Kind::Rusqlite, sql).await;
    let policy = "rules = [{ id = 'r', dataset = 't', from = { event = 'ended' }, after = '1 day' }]
        datasets.t = { subject = 'who', tenant = 'org' }";
    let retention = db.bind(policy).await;
    let parse = |part: &str| serde_json::from_str::<Scope>(&format!(r#"{{"dataset":"t",{part}}}"#)).unwrap();
    let empty = [
        r#""keys":[]"#,
        r#""subjects":null"#,
        r#""subjects":[]"#,
        r#""tenant":null"#,
        r#""when":[]"#,
        r#""tenant":"a","keys":[]"#,
    ];
    let long_ago = "2020-01-01T00:00:00Z".parse().unwrap();
    for scope in empty.map(parse).into_iter().chain([Scope::dataset("t").with_keys(Vec::<Key>::new())]) {
        assert!(
            retention.events().record(&actor(), "ended", scope.clone(), long_ago).await.is_err(),
            "{scope:?}"
        );
        assert!(retention.holds().place(&actor(), NewHold::new(scope, "c", "r")).await.is_err());
    }
    let selecting = parse(r#""subjects":["1"],"tenant":null,"keys":[]"#);
    retention.events().record(&actor(), "ended", selecting, long_ago).await.unwrap();
    db.run(policy).await;
    assert_eq!(db.ids("t").await, "2");
}

#[tokio::test]
async fn the_trail_is_not_pruned_while_disposal_is_switched_off() {
    let db = Db::new(Kind::Rusqlite, "CREATE TABLE t (id integer PRIMARY KEY, at text)").await;
    let policy = format!("audit.keep_for = '1 day'\n{POLICY}");
    // The library's clock stands at `NOW`, long before the command's.
    db.bind(&policy).await.policies().disable(&actor(), "incident").await.unwrap();
    let keyring = db.directory.path().to_owned();
    let app = App { db, policy, keyring };
    app.ok("audit keygen key.pem");
    let prune = "audit prune --signing-key key.pem --json";
    assert_eq!(app.ask(prune).ends(2).json["error"]["kind"], "switched_off");
    app.ok("policy enable --reason over");
    assert_eq!(app.ok(prune).json["removed"], 1);
}

const SESSIONS: &str = "
    CREATE TABLE t (id varchar(20) PRIMARY KEY, who integer, at timestamp NULL);
    CREATE TABLE parts (t_id varchar(20), n integer, flag integer, PRIMARY KEY (t_id, n));
    INSERT INTO t VALUES ('hush-gone', 1, $OLD), ('hush-held', 2, $OLD), ('hush-above', 3, $OLD);
    INSERT INTO parts VALUES ('hush-gone', 1, 0), ('hush-above', 1, 1)";
const PARTS: &str = "[datasets.parts]\nparent = { dataset = 't', via = 't_id' }\nhold_flag = 'flag'";

async fn a_secret_key_never_leaves_its_table(kind: Kind) {
    let policy = format!("{POLICY}subject = 'who'\non_erasure = 'delete'\nsecret = ['id']\n{PARTS}");
    let app = App::new(kind, SESSIONS, &policy).await;
    app.hold("--subject 2");
    app.ok("plan --json --show-keys").says("[secret]").omits("hush");
    app.ok("run --json").omits("hush");
    app.ok("explain t hush-gone").says("deleted");
    let erasure = app.request("erasure", "2");
    app.ok(&format!("subject fulfil {erasure} --json")).says("[secret]").omits("hush");

    for query in ["SELECT body FROM retention_state", "SELECT entry, key_data FROM retention_audit"] {
        let stored: Vec<u8> =
            app.db.app.raw_rows(query).await.into_iter().flatten().flatten().flatten().collect();
        let stored = String::from_utf8_lossy(&stored);
        // PostgreSQL gives bytes in hexadecimal.
        assert!(!stored.contains("hush") && !stored.contains("68757368"), "{query}");
    }
}
on_servers!(a_secret_key_never_leaves_its_table and sqlite);

#[tokio::test]
async fn personal_keys_are_printed_only_on_request() {
    let policy = format!("{POLICY}personal_key = true\n{PARTS}");
    let app =
        App::new(Kind::Rusqlite, &format!("{SESSIONS}; UPDATE t SET at = 'junk' WHERE who = 2"), &policy)
            .await;
    for command in ["plan", "plan --json", "run", "run --json"] {
        app.ask(command).ends(1).says("[personal]").omits("hush");
        app.ask(&format!("{command} --show-keys")).says("hush-held").omits("[personal]");
    }
    let report = app.db.bind(&policy).await.plan().await.unwrap();
    assert_eq!(report.datasets["t"].left[0].key, ["hush-held"]);
    assert!(!report.to_string().contains("hush"));
}
