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
