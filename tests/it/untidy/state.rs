//! The library's own tables, when they are not all from the same moment.

use super::app::App;
use crate::db::{Kind, POLICY};

const TABLES: [&str; 4] = ["retention_meta", "retention_state", "retention_marks", "retention_audit"];

/// An application with a hold on row 1, a copy of the four tables, and then a hold on row 2.
async fn app(kind: Kind) -> App {
    let sql = "CREATE TABLE t (id integer PRIMARY KEY, at timestamp NULL); INSERT INTO t VALUES (1, $OLD), (2, $OLD), (3, $OLD)";
    let app = App::new(kind, sql, POLICY).await;
    app.hold("--dataset t --key 1");
    copy(&app, "old").await;
    app.hold("--dataset t --key 2");
    app
}

async fn copy(app: &App, name: &str) {
    for table in TABLES {
        app.execute(&format!("CREATE TABLE {name}_{table} AS SELECT * FROM {table}")).await;
    }
}

async fn put_back(app: &App, name: &str, tables: &[&str]) {
    for table in tables {
        app.execute(&format!("DELETE FROM {table}; INSERT INTO {table} SELECT * FROM {name}_{table}")).await;
    }
}

/// The first release wrote no stamps.
async fn unstamp(app: &App) {
    app.execute(
        "DELETE FROM retention_state WHERE kind = 'head'; DELETE FROM retention_marks WHERE scope = 'head'",
    )
    .await;
}

async fn any_table_from_an_older_backup_refuses_the_run(kind: Kind) {
    let app = app(kind).await;
    copy(&app, "new").await;
    // Each subset of the tables but the empty and the whole one.
    for subset in 1..15 {
        let older: Vec<&str> = (0..4).filter(|bit| subset >> bit & 1 == 1).map(|bit| TABLES[bit]).collect();
        put_back(&app, "old", &older).await;
        app.ask("run").ends(2).says("restore all four from the same backup");
        app.ask("audit verify").ends(1);
        put_back(&app, "new", &older).await;
    }
    app.ok("audit verify");
    app.ok("run");
    assert_eq!(app.db.ids("t").await, "1 2");
}
on_servers!(any_table_from_an_older_backup_refuses_the_run and sqlite);

#[tokio::test]
async fn a_new_hold_cannot_take_the_id_of_one_that_the_registers_have_lost() {
    let app = app(Kind::Rusqlite).await;
    put_back(&app, "old", &["retention_state"]).await;
    app.ask("hold place --all --case c --reason r").ends(2).says("disagree");
}

#[tokio::test]
async fn tables_with_no_stamps_are_compared_with_the_trail() {
    for step in
        ["hold place --all --case c --reason r", "policy disable --reason r", "hold release H1 --reason r"]
    {
        let app = app(Kind::Rusqlite).await;
        copy(&app, "before").await;
        app.ok(step);
        unstamp(&app).await;
        app.ok("audit verify");
        put_back(&app, "before", &["retention_state"]).await;
        unstamp(&app).await;
        app.ask("run").ends(2).says("disagree about audit entry 3");
        app.ask("audit verify").ends(1);
    }
}

#[tokio::test]
async fn tables_with_no_stamps_that_agree_are_adopted() {
    let app = app(Kind::Rusqlite).await;
    unstamp(&app).await;
    app.ok("run").omits("warning");
    assert_eq!(app.db.ids("t").await, "1 2");
    app.execute("DELETE FROM retention_marks").await;
    app.ask("run").ends(2).says("disagree");
}
