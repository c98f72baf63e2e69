//! What is particular to PostgreSQL.

use retention_core::store::{ErrorKind, Store};
use retention_core::{Error, Policy, Retention, RunOptions, Scope};
use retention_sqlx::PostgresStore;

use crate::db::{BOTH, Db, Kind, POLICY, Session, bind, relocated, run};

on_postgres!(tables_are_found_by_schema_and_by_search_path);
async fn tables_are_found_by_schema_and_by_search_path() {
    let db = Db::new(
        Kind::Postgres,
        r#"CREATE SCHEMA "Sales dept"; CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE "Sales dept".t (LIKE t INCLUDING ALL);
           CREATE TABLE refs (t int REFERENCES "Sales dept".t ON DELETE CASCADE);
           INSERT INTO t VALUES (1, $OLD); INSERT INTO "Sales dept".t VALUES (1, $OLD), (2, $OLD), (3, $OLD); INSERT INTO refs VALUES (1)"#,
    )
    .await;
    let qualified = format!("{POLICY}table = 'Sales dept.t'");
    db.hold(&qualified, Scope::dataset("t").key(2)).await;
    // With the other schema first on its path, a role still finds the same holds.
    db.app.execute(r#"SET search_path = "Sales dept", public"#).await;
    let counts = &run(&bind(POLICY, db.app.store()).await, RunOptions::new()).await.datasets["t"];
    assert_eq!(
        (counts.disposed, counts.held, counts.blocked, db.ids("public.t").await),
        (1, 1, 1, "1".to_owned())
    );

    db.app.execute(r#"SET search_path = "Sales dept""#).await;
    let policy = Policy::from_toml(&format!("version = 1\n{POLICY}")).unwrap();
    let error = Retention::builder(policy, db.app.store()).build().await.unwrap_err();
    assert!(matches!(&error, Error::Store(cause) if cause.kind() == ErrorKind::Denied), "{error}");
    let Session::Postgres(pool) = db.app.clone() else { panic!() };
    assert_eq!(
        run(&bind(POLICY, PostgresStore::new(pool).with_home_schema("public")).await, RunOptions::new())
            .await
            .datasets["t"]
            .held,
        1
    );

    db.app.execute("SET search_path = public").await;
    for wrong in ["Sales dept", "absent"] {
        let Session::Postgres(pool) = db.app.clone() else { panic!() };
        assert!(PostgresStore::new(pool).with_home_schema(wrong).migrate().await.is_err(), "{wrong}");
    }
    db.app.execute(r#"SET search_path = "Sales dept""#).await;

    // A second register on the path must not hide the first.
    let Session::Postgres(pool) = db.app.clone() else { panic!() };
    PostgresStore::new(pool).with_home_schema("Sales dept").migrate().await.unwrap();
    db.app.execute(r#"SET search_path = "Sales dept", public"#).await;
    assert_eq!(db.app.store().migrate().await.unwrap_err().kind(), ErrorKind::Denied);
}

on_postgres!(row_level_security_fails_its_dataset_and_no_other);
async fn row_level_security_fails_its_dataset_and_no_other() {
    let cases = [
        ("t", "FOR SELECT USING (true)", 2),
        ("t", "USING (id = 1)", 1),
        ("t", "USING (false)", 0),
        ("refs", "USING (false)", 2),
    ];
    for (table, rule, failed) in cases {
        let db = Db::new(
            Kind::Postgres,
            "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE u (LIKE t INCLUDING ALL); CREATE TABLE refs (t int REFERENCES t ON DELETE CASCADE);
             INSERT INTO t VALUES (1, $OLD), (2, $OLD); INSERT INTO u VALUES (1, $OLD); INSERT INTO refs VALUES (1)",
        )
        .await;
        let role = &db.name;
        db.app
            .execute(&format!(
                "CREATE ROLE {role} LOGIN PASSWORD 'hunter2'; GRANT ALL ON t, u, refs TO {role}; GRANT CREATE ON SCHEMA public TO {role};
                 ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON {table} {rule}"
            ))
            .await;
        let store = Session::new(&relocated(&db.url, &db.name, Some((role, "hunter2")))).store();
        let report = run(&bind(BOTH, store).await, RunOptions::new()).await;
        let t = &report.datasets["t"];
        assert_eq!(
            (t.failed, t.disposed, report.datasets["u"].disposed),
            (failed, 0, 1),
            "{table} {rule}: {report}"
        );
        assert!(t.error.as_ref().unwrap().contains("row-level security"));
        assert_eq!(db.app.list("SELECT count(*) FROM t, refs").await, "2");
    }
}

on_postgres!(a_rule_that_turns_a_delete_into_something_else_leaves_no_evidence);
async fn a_rule_that_turns_a_delete_into_something_else_leaves_no_evidence() {
    for instead in
        ["NOTHING", "UPDATE t SET at = NULL WHERE id = OLD.id", "DELETE FROM other WHERE id = OLD.id"]
    {
        let tables = "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD); CREATE TABLE other AS SELECT * FROM t";
        let db = Db::new(
            Kind::Postgres,
            &format!("{tables}; CREATE RULE r AS ON DELETE TO t DO INSTEAD {instead}"),
        )
        .await;
        assert_eq!(db.run(POLICY).await.datasets["t"].failed, 1, "{instead}");
        assert_eq!(db.app.list("SELECT count(*) FROM t JOIN other USING (at)").await, "1");
    }
}

on_postgres!(a_scan_resumes_after_a_year_of_five_digits);
async fn a_scan_resumes_after_a_year_of_five_digits() {
    let db = Db::new(
        Kind::Postgres,
        "CREATE TABLE t (day date, time timestamp, instant timestamptz, id int NOT NULL UNIQUE, at date, PRIMARY KEY (day, time, instant, id));
         INSERT INTO t SELECT '12000-01-01', '12000-01-01', '12000-01-01', i, $OLD FROM generate_series(1, 600) i",
    )
    .await;
    assert!(db.run(&format!("{POLICY}key = 'id'")).await.is_clean());
    assert_eq!(db.ids("t").await, "");
}

on_postgres!(a_column_whose_type_changes_during_a_run_is_not_misread);
async fn a_column_whose_type_changes_during_a_run_is_not_misread() {
    for (to, batch_size) in [("double precision", 100), ("numeric(10, 2)", 100), ("numeric(10, 2)", 10)] {
        let db = Db::new(Kind::Postgres, "CREATE TABLE t (id int PRIMARY KEY, at date, owed int)").await;
        db.app.execute("INSERT INTO t SELECT i, $OLD, 0 FROM generate_series(1, 400) AS i").await;
        let floor = "days' }, { id = 'k', dataset = 't', when.owed = [0.5, 5], keep_for = 'forever'";
        let retention = db.bind(&POLICY.replace("days'", floor)).await;
        let change = format!(
            "BEGIN; ALTER TABLE t ALTER owed TYPE {to}; UPDATE t SET owed = CASE WHEN id % 2 = 0 THEN 0.5 ELSE 5 END WHERE id > 380; COMMIT"
        );
        let url = db.url.clone();
        let once = std::sync::Once::new();
        // The first report of progress comes once the schema has been read, and outside any transaction.
        let options = RunOptions::new().batch_size(batch_size).on_progress(move |_| {
            let alter = || {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
                runtime.block_on(async { crate::db::Session::new(&url).execute(&change).await });
            };
            once.call_once(|| std::thread::scope(|scope| drop(scope.spawn(alter))));
        });
        let report = run(&retention, options).await;
        assert_eq!(db.app.list("SELECT count(*) FROM t WHERE id > 380").await, "20", "{to}: {report}");
        let error = report.datasets["t"].error.as_deref();
        assert_eq!(
            error.is_some_and(|error| error.contains("type has changed")),
            to != "double precision",
            "{report}"
        );
        assert!(run(&retention, RunOptions::new()).await.is_clean());
        assert_eq!(db.app.list("SELECT count(*), min(id) FROM t").await, "20 381");
    }
}
