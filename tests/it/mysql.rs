//! What is particular to MySQL and MariaDB.

use retention_core::{Error, RunOptions, Scope};

use crate::db::{Db, Kind, POLICY, actor, bind, run};
use crate::outside::site::{Medium, Site};

on_mysql!(a_table_with_no_transactions_is_refused);
async fn a_table_with_no_transactions_is_refused() {
    for engine in ["MyISAM", "MEMORY"] {
        let db = Db::new(Kind::MySql, &format!("CREATE TABLE t (id int PRIMARY KEY, at date) ENGINE = {engine}; INSERT INTO t VALUES (1, $OLD)")).await;
        let error = db.bind(POLICY).await.run(&actor()).await.unwrap_err();
        assert!(matches!(error, Error::Policy(_)) && error.to_string().contains(engine), "{error}");
        assert_eq!((db.ids("t").await, db.app.list("SHOW TABLES").await), ("1".to_owned(), "t".to_owned()));
    }
}

on_mysql!(datasets_and_references_can_be_in_another_database);
async fn datasets_and_references_can_be_in_another_database() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD), (2, $OLD)",
    )
    .await;
    let other = Db::new(Kind::MySql, "").await;
    let home = &db.name;
    let refs = format!(
        "CREATE TABLE refs (id int PRIMARY KEY, t int, FOREIGN KEY (t) REFERENCES {home}.t (id) ON DELETE CASCADE)"
    );
    other
        .admin()
        .execute(&format!("{refs}; INSERT INTO refs VALUES (1, 1); GRANT ALL ON {}.* TO {home}", other.name))
        .await;
    assert_eq!(db.run(POLICY).await.datasets["t"].blocked, 1);
    let family = format!(
        "{POLICY}[datasets.refs]\ntable = '{}.refs'\nparent = {{ dataset = 't', via = 't' }}",
        other.name
    );
    assert_eq!((db.run(&family).await.datasets["refs"].disposed, db.ids("t").await), (1, String::new()));
}

on_mysql!(text_is_never_taken_for_a_number);
async fn text_is_never_taken_for_a_number() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE c (id int PRIMARY KEY, t varchar(9));
         INSERT INTO t VALUES (0, $OLD), (1, $OLD); INSERT INTO c VALUES (1, '1'), (2, '1x'), (3, 'other')",
    )
    .await;
    // Nor does a session's default limit cut a query short.
    db.app.execute("SET sql_select_limit = 1").await;
    run(
        &bind(&format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}"), db.app.store())
            .await,
        RunOptions::new(),
    )
    .await;
    assert_eq!(db.admin().list("SELECT id FROM c UNION ALL SELECT id FROM t").await, "2 3");
}

on_mysql!(a_referrer_that_is_being_inserted_is_not_lost_to_a_cascade);
async fn a_referrer_that_is_being_inserted_is_not_lost_to_a_cascade() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, code int UNIQUE, at date); INSERT INTO t VALUES (1, 7, $OLD);
         CREATE TABLE notes (id int PRIMARY KEY, code int, FOREIGN KEY (code) REFERENCES t (code) ON DELETE CASCADE)",
    )
    .await;
    let retention = db.bind(POLICY).await;
    db.app.execute("BEGIN; INSERT INTO notes VALUES (1, 7)").await;
    let purge = tokio::spawn(async move { run(&retention, RunOptions::new()).await });
    crate::db::until(&db.admin(), &crate::pitfalls::waiting(&db), "1").await;
    db.app.execute("COMMIT").await;
    assert_eq!((purge.await.unwrap().datasets["t"].disposed, db.ids("notes").await), (0, "1".to_owned()));
}

on_mysql!(anonymising_never_cascades_through_a_generated_column);
async fn anonymising_never_cascades_through_a_generated_column() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, at date, email varchar(9), k varchar(9) AS (lower(email)) STORED UNIQUE);
         CREATE TABLE notes (k varchar(9), FOREIGN KEY (k) REFERENCES t (k) ON UPDATE CASCADE);
         INSERT INTO t (id, at, email) VALUES (1, $OLD, 'A'); INSERT INTO notes VALUES ('a')",
    )
    .await;
    let report =
        db.run(&(POLICY.replace("days'", "days', action = 'anonymize'") + "anonymize.email = 'null'")).await;
    assert_eq!((report.datasets["t"].failed, db.app.list("SELECT k FROM notes").await), (1, "a".to_owned()));
}

on_mysql!(a_routine_that_the_user_cannot_see_is_no_listed_side_effect);
async fn a_routine_that_the_user_cannot_see_is_no_listed_side_effect() {
    let tables = "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE totals (n int); CREATE TABLE kept (id int)";
    let db = Db::new(Kind::MySql, &format!("{tables}; INSERT INTO t VALUES (1, $OLD); INSERT INTO totals VALUES (0); INSERT INTO kept VALUES (1)")).await;
    let admin = db.admin();
    let user = &db.name;
    admin
        .execute("CREATE FUNCTION tidy() RETURNS int DETERMINISTIC BEGIN DELETE FROM kept; RETURN 1; END")
        .await;
    admin.execute("CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW UPDATE totals SET n = n + tidy()").await;
    admin.execute(&format!("REVOKE EXECUTE, ALTER ROUTINE, CREATE ROUTINE ON {user}.* FROM {user}")).await;
    assert_eq!(
        (
            db.run(&format!("{POLICY}side_effects = ['totals']")).await.datasets["t"].failed,
            db.ids("kept").await
        ),
        (1, "1".to_owned())
    );
}

on_mysql!(a_partitioned_table_is_purged_and_its_triggers_are_still_watched);
async fn a_partitioned_table_is_purged_and_its_triggers_are_still_watched() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, at date, name text) PARTITION BY HASH (id) PARTITIONS 2; CREATE TABLE kept (id int);
         INSERT INTO t VALUES (1, $OLD, 'a'), (2, $OLD, 'b'), (3, $OLD, 'c'), (4, $NEW, 'd'); INSERT INTO kept VALUES (2)",
    )
    .await;
    let anonymize = POLICY.replace("days'", "days', action = 'anonymize'") + "anonymize.name = 'null'";
    assert_eq!(db.bind(&anonymize).await.run(&actor()).await.unwrap().datasets["t"].disposed, 3);
    db.admin()
        .execute("CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW DELETE FROM kept WHERE id = OLD.id")
        .await;
    assert_eq!((db.run(POLICY).await.datasets["t"].failed, db.ids("t").await), (1, "2 4".to_owned()));
}

on_mysql!(a_listed_table_whose_triggers_the_user_cannot_see_is_not_trusted);
async fn a_listed_table_whose_triggers_the_user_cannot_see_is_not_trusted() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE side (id int); CREATE TABLE kept (id int);
         INSERT INTO t VALUES (1, $OLD); INSERT INTO side VALUES (1); INSERT INTO kept VALUES (1)",
    )
    .await;
    let admin = db.admin();
    let user = &db.name;
    let policy = format!("{POLICY}side_effects = ['side']");
    db.hold(&policy, Scope::dataset("t").key(9)).await;
    admin.execute("CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW DELETE FROM side").await;
    admin.execute("CREATE TRIGGER h AFTER DELETE ON side FOR EACH ROW DELETE FROM kept").await;
    admin.execute(&format!("REVOKE ALL ON {user}.* FROM {user}; GRANT SELECT ON {user}.* TO {user}")).await;
    for table in ["t", "retention_meta", "retention_state", "retention_marks", "retention_audit"] {
        admin.execute(&format!("GRANT ALL ON {table} TO {user}")).await;
    }
    assert_eq!((db.run(&policy).await.datasets["t"].failed, db.ids("kept").await), (1, "1".to_owned()));
    admin.execute(&format!("DROP TRIGGER h; GRANT TRIGGER ON side TO {user}")).await;
    assert_eq!(db.run(&policy).await.datasets["t"].disposed, 1);
}

on_mysql!(a_cascade_that_a_join_cannot_foresee_stops_the_delete);
async fn a_cascade_that_a_join_cannot_foresee_stops_the_delete() {
    let cases = [
        ("int, KEY (code)", "int", ["7", "8"], "8", "not unique"),
        ("enum('x', 'y') UNIQUE", "enum('y', 'x')", ["'x'", "'y'"], "'y'", "different types"),
        ("decimal(8, 0) UNIQUE", "decimal(8, 2)", ["1", "2"], "0.01", "different types"),
    ];
    for (referenced, referring, [due, young], child, why) in cases {
        let db = Db::new(Kind::MySql, "").await;
        if !db.is_mariadb().await {
            db.app.execute("SET restrict_fk_on_non_standard_key = 0").await;
        }
        let key = "ADD CONSTRAINT k FOREIGN KEY (code) REFERENCES t (code)";
        db.app
            .execute(&format!(
                "SET foreign_key_checks = 0; CREATE TABLE t (id int PRIMARY KEY, at date, code {referenced});
                 CREATE TABLE c (id int PRIMARY KEY, code {referring}); ALTER TABLE c {key} ON DELETE CASCADE;
                 INSERT INTO t VALUES (1, $OLD, {due}), (2, $NEW, {young}); INSERT INTO c VALUES (1, {child})"
            ))
            .await;
        let report = db.run(POLICY).await;
        assert!(!report.is_clean() && report.to_string().contains(why), "{report}");
        assert_eq!((db.ids("t").await, db.ids("c").await), ("1 2".to_owned(), "1".to_owned()));
        db.app
            .execute(&format!("DELETE FROM c; ALTER TABLE c DROP FOREIGN KEY k; ALTER TABLE c {key}"))
            .await;
        assert_eq!(db.run(POLICY).await.datasets["t"].disposed, 1, "{referenced}");
    }
}

on_mysql!(a_dataset_in_a_database_that_is_partly_hidden_is_kept);
async fn a_dataset_in_a_database_that_is_partly_hidden_is_kept() {
    let home = Db::new(Kind::MySql, "").await;
    let other = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE c (id int, FOREIGN KEY (id) REFERENCES t (id) ON DELETE CASCADE);
         INSERT INTO t VALUES (1, $OLD); INSERT INTO c VALUES (1)",
    )
    .await;
    other.admin().execute(&format!("GRANT SELECT, UPDATE, DELETE ON t TO {}", home.name)).await;
    let report = home.run(&format!("{POLICY}table = '{}.t'", other.name)).await;
    assert!(report.to_string().contains("grant it SELECT on the whole database"), "{report}");
    assert_eq!(other.ids("c").await, "1");
}

on_mysql!(a_character_that_the_parents_key_cannot_hold_matches_no_parent);
async fn a_character_that_the_parents_key_cannot_hold_matches_no_parent() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id varchar(9) CHARACTER SET latin1 PRIMARY KEY, at date); CREATE TABLE c (id int PRIMARY KEY, t varchar(9));
         INSERT INTO t VALUES ('é?', $OLD); INSERT INTO c VALUES (1, 'é?'), (2, 'é😀')",
    )
    .await;
    db.run(&format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}")).await;
    assert_eq!((db.ids("t").await, db.ids("c").await), (String::new(), "2".to_owned()));
}

on_mysql!(a_document_is_archived_whole_or_stays);
async fn a_document_is_archived_whole_or_stays() {
    let sql = "CREATE TABLE t (id int PRIMARY KEY, at date, doc json); INSERT INTO t VALUES (1, $OLD, '{}')";
    let site = Site::on(Kind::MySql, Medium::Directory, sql, false).await;
    // MySQL stores each of these in a byte, and spells it in six: more than a packet. MariaDB stores the text.
    let (count, left) = if site.db.is_mariadb().await { (1_000, "") } else { (11_500_000, "2") };
    let document = format!("json_array(repeat(char(1 USING utf8mb4), {count}))");
    site.db.app.execute(&format!("INSERT INTO t VALUES (2, $OLD, {document})")).await;
    let report = site.try_run(&POLICY.replace("days'", "days', archive = 'cold'"), RunOptions::new()).await;
    assert_eq!(site.db.ids("t").await, left, "{report}");
    assert_eq!(report.to_string().contains("raise max_allowed_packet"), !left.is_empty(), "{report}");
}

on_mysql!(an_invisible_index_on_a_referenced_column_is_no_obstacle);
async fn an_invisible_index_on_a_referenced_column_is_no_obstacle() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, code int UNIQUE, at date, KEY spare (code, at) /*!80000 INVISIBLE */);
         CREATE TABLE c (code int, FOREIGN KEY (code) REFERENCES t (code)); INSERT INTO t VALUES (1, 7, $OLD)",
    )
    .await;
    assert_eq!(db.run(POLICY).await.datasets["t"].disposed, 1);
}
