//! Files whose paths are built from a row's columns.

use std::path::Path;

use super::{cook, run};
use crate::db::{Kind, POLICY};
use crate::untidy::app::{App, STORES};

/// Every file and every empty folder in the store `up`.
fn tree(app: &App) -> String {
    fn walk(root: &Path, folder: &Path, found: &mut Vec<String>) {
        for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.strip_prefix(root).unwrap().display().to_string();
            if path.is_file() {
                found.push(name);
            } else if std::fs::read_dir(&path).unwrap().next().is_none() {
                found.push(format!("{name}/"));
            } else if name != "retention-archives" {
                walk(root, &path, found);
            }
        }
    }
    let mut found = Vec::new();
    walk(&app.path("up"), &app.path("up"), &mut found);
    found.sort();
    found.join(" ")
}

fn put(app: &App, paths: &str) {
    paths.split(' ').for_each(|path| app.put(&format!("up/{path}")));
}

const TRASH: &str = "CREATE TABLE items (id ID, trashed_at TIME);
    CREATE TABLE attachments (id VARCHAR(9) NOT NULL PRIMARY KEY, item_id BIGINT, FOREIGN KEY (item_id) REFERENCES items (id));
    INSERT INTO items VALUES (1, ago(40)), (2, ago(9)), (3, NULL), (4, ago(40));
    INSERT INTO attachments VALUES ('a', 1), ('b', 1), ('c', 2), ('d', 4)";

on_servers!(attachments_and_their_emptied_folder_go_with_an_item and sqlite);
async fn attachments_and_their_emptied_folder_go_with_an_item(kind: Kind) {
    let app = cook(kind, "Files at a path that is built from columns", TRASH).await;
    put(&app, "1/a 1/b 2/c 4/d 4/stray");
    run(&app, 0);
    assert_eq!(app.db.ids("items").await, "2 3");
    assert_eq!(tree(&app), "2/c 4/stray");
}

const FOLDERS: &str = "CREATE TABLE media (id ID, post_id INT, created_at TIME); CREATE TABLE shares (id ID, data JSON, expires_at TIME);";
const RECIPE: &str = "A folder for each row";

on_servers!(a_folder_goes_with_its_row and sqlite);
async fn a_folder_goes_with_its_row(kind: Kind) {
    let rows = r#"INSERT INTO media VALUES (1234, NULL, ago(2)), (1235, 7, ago(2)), (2000, NULL, ago(2)), (3000, NULL, ago(0));
        INSERT INTO shares VALUES (1, '{"folder": "a"}', ago(1)), (2, '{"folder": "ab"}', ago(-1)), (3, '{"text": "x"}', ago(1))"#;
    let app = cook(kind, RECIPE, &format!("{FOLDERS}{rows}")).await;
    put(
        &app,
        "media/000/001/234/original/a media/000/001/234/small/a media/000/001/235/small/b media/000/002/000/small/c",
    );
    put(&app, "shares/a/1 shares/a/deep/2 shares/ab/1");
    run(&app, 0);
    assert_eq!(app.db.ids("media").await, "1235 3000");
    assert_eq!(app.db.ids("shares").await, "2");
    assert_eq!(tree(&app), "media/000/001/235/small/b shares/ab/1");
}

#[tokio::test]
async fn a_folder_does_not_take_the_files_of_a_row_that_stays() {
    let rows = r#"INSERT INTO media VALUES (123456789, NULL, ago(2)), (1234567890, 7, ago(2));
        INSERT INTO shares VALUES (1, '{"folder": "a"}', ago(1)), (2, '{"folder": "a"}', NULL)"#;
    let app = cook(Kind::Rusqlite, RECIPE, &format!("{FOLDERS}{rows}")).await;
    put(&app, "media/123/456/789/small/a media/123/456/789/0/small/b shares/a/1");
    run(&app, 0);
    assert_eq!(tree(&app), "media/123/456/789/0/small/b shares/a/1");
}

#[tokio::test]
async fn a_value_that_could_widen_a_path_keeps_its_row() {
    let values =
        ["\"\"", "\"..\"", "\".\"", "\"/\"", "\"a/\"", "\"*\"", "\"../media\"", "[\"a\"]", "{", "true"];
    let rows =
        values.iter().enumerate().map(|(id, value)| format!("({id}, '{{\"folder\": {value}}}', ago(1))"));
    let rows = rows.collect::<Vec<_>>().join(", ");
    let app = cook(Kind::Rusqlite, RECIPE, &format!("{FOLDERS} INSERT INTO shares VALUES {rows}")).await;
    put(&app, "media/1 shares/a/1");
    run(&app, 1);
    assert_eq!(app.db.ids("shares").await, "0 1 2 3 4 5 6 7 8 9");
    assert_eq!(tree(&app), "media/1 shares/a/1");
}

#[tokio::test]
async fn a_folder_is_exported_archived_and_restored_with_its_row() {
    let rows = r#"INSERT INTO shares VALUES (1, '{"folder": "a"}', ago(1))"#;
    let mut app = cook(Kind::Rusqlite, RECIPE, &format!("{FOLDERS}{rows}")).await;
    app.policy =
        app.policy.replace("[datasets.shares]", "[datasets.shares]\nsubject = 'id'\non_erasure = 'delete'");
    app.policy += "archive = 'cold'\n[stores.cold]\nurl = 'cold'";
    put(&app, "shares/a/1 shares/a/deep/2");
    let access = app.request("access", "1");
    let export = app.ok(&format!("subject fulfil {access} --out export --json"));
    assert_eq!(export.json["export"]["files"], 2, "{}", export.text);
    run(&app, 0);
    assert_eq!(tree(&app), "shares/");
    app.ok("archive restore R1");
    assert_eq!(tree(&app), "shares/a/1 shares/a/deep/2");
    app.ok("files scan");
}

on_servers!(cached_files_go_and_their_row_stays and sqlite);
async fn cached_files_go_and_their_row_stays(kind: Kind) {
    let schema = "CREATE TABLE media (id ID, remote_url VARCHAR(9), file_name VARCHAR(9), fetched_at TIME);
        INSERT INTO media VALUES (1, 'u', 'a.png', ago(20)), (2, NULL, 'a.png', ago(20)), (3, 'u', 'c.png', ago(2)), (4, 'u', 'd.png', ago(20))";
    let app = cook(kind, "Remove the files and keep the row", schema).await;
    put(
        &app,
        "cache/1/original/a.png cache/1/small/a.png cache/2/small/a.png cache/3/small/c.png cache/4/small/d.png",
    );
    app.hold("--dataset media --key 4");
    run(&app, 0);
    assert_eq!(app.db.app.list("SELECT file_name FROM media ORDER BY id").await, "NULL a.png c.png d.png");
    assert_eq!(tree(&app), "cache/2/small/a.png cache/3/small/c.png cache/4/small/d.png");
}

#[tokio::test]
async fn a_value_that_means_null_names_no_file_in_a_template() {
    let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, image TEXT, at TEXT);
        INSERT INTO t VALUES (1, '', $OLD), (2, 'default.png', $OLD), (3, 'own.png', $OLD)";
    let policy = format!(
        "{POLICY}unset.image = ['', 'default.png']\nfiles = [{{ store = 'up', path = 'd/{{image}}' }}]\n{STORES}"
    );
    let app = App::new(Kind::Rusqlite, schema, &policy).await;
    put(&app, "d/default.png d/own.png");
    run(&app, 0);
    assert_eq!((app.db.ids("t").await.as_str(), tree(&app).as_str()), ("", "d/default.png"));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_file_that_is_out_of_reach_keeps_the_row_of_its_folder() {
    use std::os::unix::ffi::OsStrExt;
    let rows = r#"INSERT INTO shares VALUES (1, '{"folder": "a"}', ago(1)), (2, '{"folder": "b"}', ago(1))"#;
    let app = cook(Kind::Rusqlite, RECIPE, &format!("{FOLDERS}{rows}")).await;
    put(&app, "shares/a/1 shares/b/1");
    std::fs::write(app.path("up/shares/a").join(std::ffi::OsStr::from_bytes(b"\xff")), "").unwrap();
    app.ask("run").ends(1).says("a file in its folder cannot be removed");
    assert_eq!((app.db.ids("shares").await.as_str(), app.files("up/shares").as_str()), ("1", "a"));
}

#[cfg(unix)]
#[tokio::test]
async fn a_row_keeps_a_file_with_a_backslash_in_another_rows_folder() {
    let schema = r"CREATE TABLE t (id INTEGER PRIMARY KEY, at TEXT); INSERT INTO t VALUES (1, $OLD);
        CREATE TABLE u (id INTEGER PRIMARY KEY, name TEXT); INSERT INTO u VALUES (1, 'a\b')";
    let files = "files = [{ store = 'up', folder = '{id}' }]\n[datasets.u]\nfiles = [{ store = 'up', path = '{id}/{name}' }]";
    let app = App::new(Kind::Rusqlite, schema, &format!("{POLICY}{files}\n{STORES}")).await;
    put(&app, r"1/a\b 1/c");
    app.ok("run");
    assert_eq!(tree(&app), r"1/a\b");
}
