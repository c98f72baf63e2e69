//! An export that its person can read.

use std::io::Read;

use super::remembers;
use crate::db::Kind;
use crate::real::sql;
use crate::untidy::app::App;

async fn app() -> App {
    let schema = "CREATE TABLE users (id ID, name TEXT, token TEXT); CREATE TABLE photos (id ID, user_id BIGINT, path TEXT);
        CREATE TABLE orders (id ID, user_id BIGINT);
        INSERT INTO users VALUES (1, '<script>Lee</script>', 'hush'), (2, 'Kim', 'hush'); INSERT INTO photos VALUES (1, 1, 'a #1.png')";
    let policy = "[stores.up]\nurl = 'up'\n[datasets]
        users = { title = 'Your account & profile', subject = 'id', secret = 'token', on_erasure = 'delete' }
        photos = { subject = 'user_id', files = { store = 'up', column = 'path' }, on_erasure = 'delete' }
        orders = { title = 'Your orders', subject = 'user_id', on_erasure = 'delete' }";
    let app = App::new(Kind::Rusqlite, &sql(Kind::Rusqlite, schema), policy).await;
    app.put("up/a #1.png");
    app
}

#[tokio::test]
async fn one_zip_file_has_the_records_the_files_and_a_page_to_start_from() {
    let app = app().await;
    let id = app.request("access", "1");
    app.ok(&format!("subject fulfil {id} --out mine.zip"));
    assert!(!app.path("mine.zip.parts").exists());
    let mut zip = zip::ZipArchive::new(std::fs::File::open(app.path("mine.zip")).unwrap()).unwrap();
    let mut read = |name: &str| {
        let mut text = String::new();
        zip.by_name(name).unwrap().read_to_string(&mut text).unwrap();
        text
    };
    let page = read("index.html");
    for part in [
        "Your account &amp; profile: 1 record, in <a href=\"records/users.json\">",
        "<td>&lt;script&gt;Lee&lt;/script&gt;</td>",
        "<a href=\"files/up/a%20%231.png\">",
        "<li>Your orders</li>",
    ] {
        assert!(page.contains(part), "no {part} in {page}");
    }
    assert!(!page.contains("hush") && !page.contains("Kim") && !page.contains("<script"));
    assert!(read("SHA256SUMS").contains("index.html") && read("manifest.json").contains("S1"));
    assert_eq!(read("files/up/a #1.png"), "up/a #1.png");

    let again = app.request("access", "2");
    app.ask(&format!("subject fulfil {again} --out mine.zip")).ends(2).says("cannot create");
    assert_eq!(super::state(&app, &again), "verified");
}

#[tokio::test]
async fn a_person_with_no_records_is_told_so_and_forgotten() {
    let app = app().await;
    let id = app.request("access", "98765");
    let answer = app.ok(&format!("subject fulfil {id} --out out --json")).says("no record has this id");
    assert_eq!((&answer.json["state"], &answer.json["subject"]), (&"fulfilled".into(), &().into()));
    assert!(std::fs::read_to_string(app.path("out/index.html")).unwrap().contains("and found none"));

    let id = app.request("erasure", "98765");
    app.ask(&format!("subject fulfil {id}")).ends(2).says("--allow-unknown");
    app.ok(&format!("subject fulfil {id} --allow-unknown"));
    app.ok(&format!("subject confirmation {id}")).says("We found no record of you");
    assert!(!remembers(&app, "98765").await);
}
