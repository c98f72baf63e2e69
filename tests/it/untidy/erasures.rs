//! Erasures that something blocks, and requests whose records go while they wait.

use super::app::App;
use crate::db::{Kind, POLICY};

const SQL: &str = "
    CREATE TABLE users (id integer PRIMARY KEY);
    CREATE TABLE posts (id integer PRIMARY KEY, user_id integer, at timestamp NULL, FOREIGN KEY (user_id) REFERENCES users (id));
    CREATE TABLE comments (id integer PRIMARY KEY, post_id integer, user_id integer, FOREIGN KEY (post_id) REFERENCES posts (id));
    INSERT INTO users VALUES (1), (2);
    INSERT INTO posts VALUES (1, 1, $OLD)";
const PEOPLE: &str = "datasets.users = { subject = 'id', on_erasure = 'delete' }
    datasets.posts = { subject = 'user_id', on_erasure = 'delete' }
    datasets.comments = { subject = 'user_id', on_erasure = 'delete' }";

fn erase_late(app: &App) -> super::app::Answer {
    app.ok("subject open --kind erasure --subject 1 --received 2025-01-01");
    app.ok("subject verify S1 --method m");
    app.ok("subject fulfil S1").says("partly fulfilled")
}

async fn an_erasure_that_another_persons_record_blocks_needs_attention(kind: Kind) {
    let as_child =
        PEOPLE.replace("comments = {", "comments = { parent = { dataset = 'posts', via = 'post_id' },");
    for policy in [PEOPLE, &as_child] {
        let app = App::new(kind, &format!("{SQL}; INSERT INTO comments VALUES (1, 1, 2)"), policy).await;
        erase_late(&app).says("needs attention");
        app.ask("subject list --overdue").ends(1).says("S1");
        app.ok("subject confirmation S1").omits("We will erase the rest");
        app.ask("report --json").says("Erasures that are blocked until someone acts: S1");

        app.execute("DELETE FROM comments").await;
        app.ok("run").says("Erasure S1 is fulfilled");
    }
}
on_servers!(an_erasure_that_another_persons_record_blocks_needs_attention and sqlite);

#[tokio::test]
async fn an_erasure_that_waits_for_the_persons_own_floor_does_not() {
    let floor = "rules = [{ id = 'f', dataset = 'posts', from = 'at', keep_for = '50 years' }]";
    let app = App::new(Kind::Rusqlite, SQL, &format!("{floor}\n{PEOPLE}")).await;
    erase_late(&app).says("blocked").omits("needs attention");
    app.ok("subject list --overdue");
    app.ok("subject confirmation S1").says("We will erase the rest");
}

const ROWS: &str = "CREATE TABLE t (id integer PRIMARY KEY, who integer, at timestamp NULL);
    INSERT INTO t VALUES (1, 1, $OLD), (2, 1, $OLD), (3, 1, '2037-01-01'), (4, 2, $OLD), (5, 3, '2037-01-01')";

async fn a_run_says_when_it_takes_records_that_an_export_waits_for(kind: Kind) {
    let app = App::new(kind, ROWS, &format!("{POLICY}subject = 'who'")).await;
    let [partly, wholly, not_at_all] = ["1", "2", "3"].map(|subject| app.request("access", subject));
    app.ok("plan").says("request S1 waits for an export, and the run would dispose of 2 records");
    app.ok("run")
        .says("request S1 waits for an export, and the run disposed of 2 records")
        .says("S2")
        .omits("S3");
    app.ok("run").omits("warning");
    for (request, lost) in [(partly, Some("2 records")), (wholly, Some("1 record")), (not_at_all, None)] {
        let export = &app.ok(&format!("subject fulfil {request} --out {request} --json")).json["export"];
        let caveat = lost.map(|lost| {
            format!("after the request was entered, the retention policy deleted or anonymised {lost} of `t`")
        });
        assert_eq!(export["caveats"][0].as_str(), caveat.as_deref());
    }
    assert_eq!(app.db.app.list("SELECT count(*) FROM retention_state WHERE kind LIKE 'awaited%'").await, "0");
}
on_servers!(a_run_says_when_it_takes_records_that_an_export_waits_for and sqlite);

#[tokio::test]
async fn a_production_says_what_went_too_and_an_archived_record_is_not_lost() {
    let mut app =
        App::new(Kind::Rusqlite, ROWS, &format!("stores.cold.url = 'cold'\n{POLICY}subject = 'who'")).await;
    app.ok("legal open --kind subpoena --authority a --reference r --subject 1");
    app.ok("delete t 3 --reason r").says("request L1 waits for an export");
    app.policy = app.policy.replace("'30 days'", "'30 days', archive = 'cold'");
    app.ok("run").omits("L1");
    app.ok("legal validate L1 --basis b");
    app.ok("legal review L1 --dataset t");
    app.ok("legal collect L1 --out production");
    app.ok("legal report L1").says("deleted or anonymised 1 record of `t`");
}

async fn children_of_a_deleted_parent_are_not_passed_over_in_silence(kind: Kind) {
    let sql = "CREATE TABLE users (id integer PRIMARY KEY); CREATE TABLE notes (id integer PRIMARY KEY, user_id integer);
        CREATE TABLE t (id integer PRIMARY KEY, who integer);
        INSERT INTO notes VALUES (1, 1), (2, 2); INSERT INTO t VALUES (1, 1)";
    let policy = "datasets.users = { subject = 'id', on_erasure = 'delete' }
        datasets.t = { subject = 'who', on_erasure = 'delete' }
        datasets.notes = { parent = { dataset = 'users', via = 'user_id' } }";
    let app = App::new(kind, sql, policy).await;
    app.request("access", "1");
    app.ask("subject fulfil S1 --out export")
        .ends(1)
        .says("1 record of `notes` whose parent has been deleted");
    app.request("erasure", "1");
    app.ask("subject fulfil S2").ends(1).says("partly fulfilled").says("1 of notes");
    app.request("erasure", "2");
    app.ask("subject fulfil S3").ends(2).says("records of `notes` still name it");
    app.ok("delete notes 1 --reason r");
    app.ok("run").says("Erasure S2 is fulfilled");
}
on_servers!(children_of_a_deleted_parent_are_not_passed_over_in_silence and sqlite);

const PERSON: &str = "CREATE TABLE t (id integer PRIMARY KEY, who varchar(9), at timestamp NULL); INSERT INTO t VALUES (1, 'lee', $OLD)";
const ERASED: &str = "subject = 'who', on_erasure = 'delete'";

#[tokio::test]
async fn the_copy_that_a_trigger_makes_during_an_erasure_is_erased_or_named() {
    let sql = format!(
        "{PERSON}; CREATE TABLE h (id integer PRIMARY KEY, who text);
         CREATE TRIGGER g AFTER DELETE ON t BEGIN INSERT INTO h (who) VALUES (old.who); END"
    );
    for (history, left, named) in [(ERASED, "", None), ("", "1", Some("table"))] {
        let app = App::new(
            Kind::Rusqlite,
            &sql,
            &format!("datasets = {{ t = {{ {ERASED} }}, h = {{ {history} }} }}"),
        )
        .await;
        let id = app.request("erasure", "lee");
        let request = app.ok(&format!("subject fulfil {id} --json")).json;
        assert_eq!(request["state"], "fulfilled");
        assert_eq!(request["erasure"]["copies_remaining"]["h"].as_str(), named);
        assert_eq!(app.db.ids("h").await, left);
    }
}

#[tokio::test]
async fn a_waiting_erasure_is_not_fulfilled_by_a_migration() {
    let policy = |datasets: &str| {
        format!("rules = [{{ id = 'f', dataset = '*', from = 'at', keep_for = '50 years' }}]\n{datasets}")
    };
    let t = format!("datasets.t = {{ {ERASED} }}");
    let rename = "ALTER TABLE t RENAME TO u; CREATE TABLE t (id text PRIMARY KEY, who text, at timestamp)";
    for (migration, datasets) in [
        (rename.replace("id text", "id integer"), format!("{t}\ndatasets.u = {{ {ERASED} }}")),
        (format!("{rename}; INSERT INTO t SELECT * FROM u; DROP TABLE u"), t.clone()),
    ] {
        let mut app = App::new(Kind::Rusqlite, PERSON, &policy(&t)).await;
        let id = app.request("erasure", "lee");
        app.ok(&format!("subject fulfil {id}")).says("partly fulfilled");
        app.execute(&migration).await;
        app.policy = policy(&datasets);
        for _ in 0..2 {
            app.ask("run").omits("is fulfilled");
            app.ask(&format!("subject show {id}"))
                .says("partly fulfilled")
                .says("has joined the policy or has a new key");
        }
    }
}

#[tokio::test]
async fn a_near_match_that_a_run_archives_keeps_the_erasure_open() {
    let policy = format!(
        "rules = [{{ id = 'r', dataset = 't', from = 'at', after = '1 day', archive = 'cold' }}]\ndatasets.t = {{ {ERASED} }}\n{}",
        super::app::STORES
    );
    let app = App::new(Kind::Rusqlite, &format!("{PERSON}, (2, 'Lee', $OLD)"), &policy).await;
    let id = app.request("erasure", "lee");
    app.ask(&format!("subject fulfil {id}")).ends(1);
    app.ok(&format!("subject confirmation {id}")).omits("We will erase the rest");
    app.ask("run").omits("is fulfilled");
    assert_eq!(app.db.ids("t").await, "");
    app.ask(&format!("subject show {id}")).says("another spelling");
}

#[tokio::test]
async fn a_child_that_nothing_will_ever_delete_needs_attention() {
    let sql =
        format!("{PERSON}; CREATE TABLE c (id integer PRIMARY KEY, t integer); INSERT INTO c VALUES (1, 1)");
    let policy = format!(
        "datasets.t = {{ {ERASED} }}\ndatasets.c = {{ parent = {{ dataset = 't', via = 't' }}, on_erasure = 'keep' }}"
    );
    let app = App::new(Kind::Rusqlite, &sql, &policy).await;
    let id = app.request("erasure", "lee");
    app.ok(&format!("subject fulfil {id}")).says("needs attention");
    app.ok(&format!("subject confirmation {id}")).omits("We will erase the rest");
}

#[tokio::test]
async fn an_orphan_is_reported_in_any_spelling_and_under_a_key_of_several_columns() {
    let sql = format!(
        "{PERSON}; CREATE TABLE p (org text, name text, PRIMARY KEY (org, name));
         CREATE TABLE c (id integer PRIMARY KEY, org text, name text); INSERT INTO c VALUES (1, 'a', 'Lee')"
    );
    let policy = format!(
        "datasets.t = {{ {ERASED} }}\ndatasets.p = {{ subject = 'name', on_erasure = 'delete' }}
         datasets.c.parent = {{ dataset = 'p', via = ['org', 'name'] }}"
    );
    let app = App::new(Kind::Rusqlite, &sql, &policy).await;
    let id = app.request("erasure", "lee");
    app.ask(&format!("subject fulfil {id}")).ends(1).says("its parent has been deleted");
}
