//! Connecting, privileges and passwords.

use crate::command::{json, printed, retention};
use crate::db::{BOTH, Db, Kind, POLICY, Session, relocated};

const TABLES: &str =
    "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE u (id int PRIMARY KEY, at date);
                      INSERT INTO t VALUES (1, $OLD), (2, $OLD); INSERT INTO u VALUES (1, $OLD)";

on_servers!(a_connection_that_fails_says_why_and_not_the_password);
async fn a_connection_that_fails_says_why_and_not_the_password(kind: Kind) {
    let db = Db::new(kind, TABLES).await;
    // A port that is ours, and that refuses connections because it is bound but not listening.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let scheme = kind.pick("postgres", "mysql");
    let closed = socket.local_addr().unwrap();
    let cases = [
        (relocated(&db.url, &db.name, Some(("nobody", "hunter2"))) + "&passwd=hunter2", "check the user"),
        (format!("{}&ssl_mode=verify_identity", db.url), "would be ignored"),
        (format!("{}&sslMode=hunter2", db.url), "would be ignored"),
        (format!("{scheme}://user:hunter2@{closed}/db"), "check that the server is up"),
        (relocated(&db.admin_url, "absent", None), "database"),
        (format!("{scheme}://user:hunter2/x@{closed}/db"), "malformed"),
        (format!("{scheme}:user:hunter2@{closed}/db"), "malformed"),
    ];
    let admin_password = db.admin_url.split([':', '@']).nth(2).unwrap();
    for (url, cause) in cases {
        let output =
            retention(&db, POLICY, "run --json --verbose").env("RETENTION_DATABASE", &url).output().unwrap();
        let text = printed(&output);
        assert!(output.status.code() == Some(2) && text.contains(cause), "{url}: {text}");
        assert!(!text.contains("hunter2") && !text.contains(admin_password), "{text}");
    }
    assert!(!format!("{:?}", db.bind(POLICY).await).contains("hunter2"));
    let debug = match Session::new(&relocated(&db.url, &db.name, Some(("nobody", "hunter2")))) {
        Session::Postgres(pool) => format!("{:?}", retention_sqlx::PostgresStore::new(pool)),
        Session::MySql(pool) => format!("{:?}", retention_sqlx::MySqlStore::new(pool)),
        Session::Sqlite(_) => panic!(),
    };
    assert!(!debug.contains("hunter2"));
}

on_servers!(a_missing_privilege_is_named_and_costs_only_what_needs_it);
async fn a_missing_privilege_is_named_and_costs_only_what_needs_it(kind: Kind) {
    let db = Db::new(
        kind,
        &format!("{TABLES}; CREATE TABLE refs (u int, FOREIGN KEY (u) REFERENCES u (id) ON DELETE CASCADE)"),
    )
    .await;
    db.app.execute("INSERT INTO u VALUES (2, $OLD); INSERT INTO refs VALUES (2)").await;
    let admin = db.admin();
    let user = &db.name;
    admin
        .execute(&kind.pick(
            format!("CREATE ROLE {user} LOGIN PASSWORD 'hunter2'"),
            format!("REVOKE ALL ON {user}.* FROM {user}"),
        ))
        .await;
    let url = relocated(&db.url, user, Some((user, "hunter2")));
    let attempt = |command: &str| {
        retention(&db, BOTH, &format!("{command} --json --verbose"))
            .env("RETENTION_DATABASE", &url)
            .output()
            .unwrap()
    };
    let grant = async |what: &str, tables: &[&str]| {
        for table in tables {
            admin.execute(&format!("GRANT {what} ON {table} TO {user}")).await;
        }
    };

    // With no right to read the referring table, nothing may be concluded about it.
    grant("SELECT, UPDATE", &["t", "u"]).await;
    grant("DELETE", &["u"]).await;
    let output = attempt("plan");
    assert!(!output.status.success() && printed(&output).contains("SELECT on"), "{}", printed(&output));

    grant("SELECT", &[&kind.pick("refs".to_owned(), format!("{user}.*"))]).await;
    assert_eq!(json(&attempt("plan"))["datasets"]["u"]["blocked"], 1);
    let output = attempt("run");
    assert_eq!(
        (output.status.code(), json(&output)["error"]["kind"].as_str()),
        (Some(2), Some("denied")),
        "{}",
        printed(&output)
    );

    db.admin().store().migrate().await.unwrap();
    grant("SELECT, INSERT, UPDATE, DELETE", &["retention_state", "retention_marks"]).await;
    grant("SELECT, UPDATE", &["retention_meta"]).await;
    grant("SELECT, INSERT", &["retention_audit"]).await;
    let output = attempt("run");
    let datasets = &json(&output)["datasets"];
    assert_eq!(
        (output.status.code(), datasets["t"]["failed"].as_u64(), datasets["u"]["disposed"].as_u64()),
        (Some(1), Some(2), Some(1)),
        "{}",
        printed(&output)
    );
    assert!(
        datasets["t"]["error"].as_str().unwrap().contains("denied") && !printed(&output).contains("hunter2")
    );
    assert_eq!((db.ids("t").await, db.ids("u").await), ("1 2".to_owned(), "2".to_owned()));
}

on_servers!(a_run_works_over_tls, if own_servers);
async fn a_run_works_over_tls(kind: Kind) {
    let db = Db::new(kind, TABLES).await;
    let url = format!(
        "{}?{}",
        db.url.split('?').next().unwrap(),
        kind.pick("sslmode=require", "ssl-mode=required")
    );
    let cipher = kind.pick(
        "SELECT cipher FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
        "SHOW SESSION STATUS LIKE 'Ssl_cipher'",
    );
    assert!(Session::new(&url).list(cipher).await.contains("SHA"));
    assert_eq!(
        json(&retention(&db, POLICY, "run --json").env("RETENTION_DATABASE", &url).output().unwrap())["datasets"]
            ["t"]["disposed"],
        2
    );
    // The test server's certificate is its own, which verification must refuse.
    let verified = url.replace("=required", "=verify_identity").replace("=require", "=verify-full");
    assert_eq!(
        retention(&db, POLICY, "plan").env("RETENTION_DATABASE", verified).output().unwrap().status.code(),
        Some(2)
    );
}
