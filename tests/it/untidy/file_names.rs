//! Rows that name one file in different ways.

use super::app::{App, STORES};
use crate::db::{Kind, POLICY};

async fn app(kind: Kind, base: &str, rows: &[(&str, i32)], files: &[&str]) -> App {
    let rows: Vec<String> =
        rows.iter().zip(1..).map(|((url, who), id)| format!("({id}, {who}, '{url}', $OLD)")).collect();
    let sql = format!(
        "CREATE TABLE t (id integer PRIMARY KEY, who integer, url varchar(200), at timestamp NULL); INSERT INTO t VALUES {}",
        rows.join(", ")
    );
    let link = format!("files = [{{ store = 'up', column = 'url', base = '{base}' }}]");
    let app =
        App::new(kind, &sql, &format!("{POLICY}subject = 'who'\non_erasure = 'delete'\n{link}\n{STORES}"))
            .await;
    files.iter().for_each(|name| app.put(&format!("up/{name}")));
    app
}

async fn a_file_stays_while_any_spelling_names_it(kind: Kind) {
    let held = [
        "https://cdn.test/u/a.png?v=2",
        "https://cdn.test/u/b.png#top",
        "https://cdn.test/u/%63.png",
        "http://old.test/u/d.png",
        "https://cdn.test/u/x/../e.png",
        "https://cdn.test/u//f.png",
        "g.png",
    ];
    let names = ["a.png", "b.png", "c.png", "d.png", "e.png", "f.png", "g.png", "h.png"];
    let due = names.map(|name| format!("https://cdn.test/u/{name}"));
    let rows: Vec<_> =
        held.iter().map(|url| (*url, 1)).chain(due.iter().map(|url| (url.as_str(), 2))).collect();
    let app = app(kind, "https://cdn.test/u", &rows, &names).await;
    app.hold("--subject 1");
    let files = &app.ask("run --json").json["datasets"]["t"]["files"];
    assert_eq!(["removed", "shared", "missing"].map(|count| &files[count]), [1, 7, 0]);
    assert_eq!(app.files("up"), names[..7].join(","));
}
on_servers!(a_file_stays_while_any_spelling_names_it and sqlite);

#[tokio::test]
async fn a_url_leads_to_the_file_that_is_there() {
    for base in ["https://cdn.test", "/uploads"] {
        let urls = ["b%20c.png", "d.png?v=2", "e+f.png", "g+h.png", "100%25.png", "i#1.png"]
            .map(|rest| format!("{base}/{rest}"));
        let names = ["b c.png", "d.png", "e f.png", "g+h.png", "100%25.png", "i#1.png", "other.png"];
        let mut app = app(Kind::Rusqlite, base, &urls.each_ref().map(|url| (url.as_str(), 1)), &names).await;
        let scan = &app.ask("files scan --json").json["stores"]["up"];
        assert_eq!([&scan["orphaned"], &scan["missing"]], [1, 0], "{base}");

        app.policy = app.policy.replace("'30 days'", "'30 days', archive = 'cold'");
        assert_eq!(app.ok("run --json").json["datasets"]["t"]["files"]["removed"], 6);
        assert_eq!(app.files("up"), "other.png");
        app.ok("archive restore R1").says("files restored 6");
        let access = app.request("access", "1");
        let export = &app.ok(&format!("subject fulfil {access} --out export --json")).json["export"];
        assert_eq!((&export["files"], &export["caveats"]), (&12.into(), &serde_json::json!([])));
    }
}

async fn a_generated_path_loses_its_file_when_its_source_is_anonymised(kind: Kind) {
    let path = if kind == Kind::MySql { "concat(name, '.png')" } else { "name || '.png'" };
    let sql = format!(
        "CREATE TABLE t (id integer PRIMARY KEY, name varchar(50), badge varchar(9),
             avatar varchar(60) GENERATED ALWAYS AS ({path}) STORED, icon varchar(60) GENERATED ALWAYS AS (lower(badge)) STORED);
         INSERT INTO t (id, name, badge) VALUES (1, 'ann', 'gold'), (2, 'bob', 'tin')"
    );
    let policy = format!(
        "[datasets.t]\nsubject = 'id'\non_erasure = 'anonymize'\nanonymize = {{ name = 'null' }}
         files = [{{ store = 'up', column = 'avatar' }}, {{ store = 'up', column = 'icon' }}]\n{STORES}"
    );
    let app = App::new(kind, &sql, &policy).await;
    ["ann.png", "bob.png", "gold", "tin"].iter().for_each(|name| app.put(&format!("up/{name}")));
    let erasure = app.request("erasure", "1");
    app.ok(&format!("subject fulfil {erasure}")).says("is fulfilled").says("1 file deleted");
    assert_eq!(app.files("up"), "bob.png,gold,tin");
}
on_servers!(a_generated_path_loses_its_file_when_its_source_is_anonymised and sqlite);

const LINKED: &str = "[datasets.t]\nhold_flag = 'held'\nfiles = [{ store = 'up', column = 'path' }]";
const TABLE: &str = "CREATE TABLE t (id integer PRIMARY KEY, at text, held integer, path text)";

#[cfg(unix)]
#[tokio::test]
async fn a_held_row_keeps_the_file_that_it_names_through_a_link_or_with_a_query() {
    let sql = format!(
        "{TABLE}; INSERT INTO t VALUES (1, $OLD, 1, 'now/a'), (2, $OLD, 0, 'real/a'), (3, $OLD, 1, 'link'), (4, $OLD, 0, 'b'),
         (5, $OLD, 1, 'c?v=2'), (6, $OLD, 0, 'c'), (7, $OLD, 0, 'd')"
    );
    let policy =
        format!("rules = [{{ id = 'r', dataset = 't', from = 'at', after = '1 day' }}]\n{LINKED}\n{STORES}");
    let app = App::new(Kind::Rusqlite, &sql, &policy).await;
    ["up/real/a", "up/b", "up/c", "up/d"].into_iter().for_each(|path| app.put(path));
    std::os::unix::fs::symlink("real", app.path("up/now")).unwrap();
    std::os::unix::fs::symlink(app.path("up/b"), app.path("up/link")).unwrap();
    assert_eq!(app.ok("run --json").json["datasets"]["t"]["files"]["shared"], 3);
    assert_eq!((app.files("up"), app.files("up/real")), ("b,c,link,now,real".to_owned(), "a".to_owned()));
}

#[tokio::test]
async fn rows_are_not_archived_while_most_of_their_files_are_missing() {
    let rows: Vec<String> = (0..20).map(|id| format!("({id}, $OLD, 0, 'volume/{id}')")).collect();
    let sql = format!("{TABLE}; INSERT INTO t VALUES {}, (99, $OLD, 1, 'fresh')", rows.join(", "));
    let policy = format!(
        "rules = [{{ id = 'r', dataset = 't', from = 'at', after = '1 day', archive = 'cold' }}]\n{LINKED}\n{STORES}"
    );
    let app = App::new(Kind::Rusqlite, &sql, &policy).await;
    app.put("up/fresh");
    app.ask("run").ends(1).says("20 of the 20 files for one archive are missing");
    assert_eq!(app.db.app.list("SELECT count(*) FROM t").await, "21");
    (1..20).for_each(|id| app.put(&format!("up/volume/{id}")));
    assert_eq!(app.ok("run --json").json["datasets"]["t"]["files"]["missing"], 1);
}
