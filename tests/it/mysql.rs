//! What is particular to MySQL and MariaDB.

use retention_core::{Error, RunOptions};

use crate::db::{Db, Kind, POLICY, actor, bind, run};

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(mysql), ignore = "needs MariaDB or MySQL")]
async fn a_table_with_no_transactions_is_refused() {
    for engine in ["MyISAM", "MEMORY"] {
        let db = Db::new(Kind::MySql, &format!("CREATE TABLE t (id int PRIMARY KEY, at date) ENGINE = {engine}; INSERT INTO t VALUES (1, $OLD)")).await;
        let error = db.bind(POLICY).await.run(&actor()).await.unwrap_err();
        assert!(matches!(error, Error::Policy(_)) && error.to_string().contains(engine), "{error}");
        assert_eq!((db.ids("t").await, db.app.list("SHOW TABLES").await), ("1".to_owned(), "t".to_owned()));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(mysql), ignore = "needs MariaDB or MySQL")]
async fn datasets_and_references_can_be_in_another_database() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD), (2, $OLD)",
    )
    .await;
    let (other, home) = (Db::new(Kind::MySql, "").await, &db.name);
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

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(mysql), ignore = "needs MariaDB or MySQL")]
async fn text_is_never_taken_for_a_number() {
    let db = Db::new(
        Kind::MySql,
        "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE c (id int PRIMARY KEY, t varchar(9));
         INSERT INTO t VALUES (0, $OLD), (1, $OLD); INSERT INTO c VALUES (1, '1'), (2, '1x'), (3, 'other')",
    )
    .await;
    run(
        &bind(&format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}"), db.app.store())
            .await,
        RunOptions::new(),
    )
    .await;
    assert_eq!(db.ids("c").await, "2 3");
}
