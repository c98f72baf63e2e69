//! Files that are linked to rows.

use retention_core::audit::Method;
use retention_core::{Clock, Reason, RunOptions, Scope, SystemClock, Test};

use super::meddler::Fault;
use super::site::{Medium, Site};
use crate::db::Kind;

pub const SCHEMA: &str = "CREATE TABLE docs (id INT PRIMARY KEY, owner INT, at TIMESTAMP, path VARCHAR(100)); CREATE INDEX by_path ON docs (path);";
pub const DOCS: &str = "rules = [{ id = 'r', dataset = 'docs', from = 'at', after = '30 days' }]
    [datasets.docs]\nsubject = 'owner'\nfiles = [{ store = 'up', column = 'path' }]\n";

async fn docs(medium: Medium, rows: &str) -> Site {
    Site::new(medium, &format!("{SCHEMA} INSERT INTO docs VALUES {rows}")).await
}

async fn a_shared_file_stays_until_its_last_row_goes_on(kind: Kind, medium: Medium) {
    let rows = "(1, 1, $OLD, 'shared'), (2, 1, $NEW, 'shared'), (3, 1, $OLD, 'twice'), (4, 1, $OLD, 'twice'), (5, 1, $OLD, NULL),
                (6, 1, $OLD, 'case'), (7, 1, $NEW, 'CASE'), (8, 1, $OLD, 'spelled'), (9, 1, $NEW, './spelled')";
    let site = Site::on(kind, medium, &format!("{SCHEMA} INSERT INTO docs VALUES {rows}"), false).await;
    site.put_all(["CASE", "case", "shared", "spelled", "twice"]).await;
    let files = &site.run(DOCS).await.datasets["docs"].files;
    assert_eq!((files.linked, files.removed, files.shared), (5, 2, 2));
    assert_eq!(site.paths("up").await, ["CASE", "shared", "spelled"]);
    assert_eq!(site.evidence(Method::DeleteFile).await, 2);
    assert!(
        site.bind(DOCS).await.explain("docs", 4).await.unwrap().to_string().contains("linked file deleted")
    );
    site.advance(30);
    site.run(DOCS).await;
    assert_eq!(site.paths("up").await, ["spelled"]);
}

async fn a_shared_file_stays_until_its_last_row_goes(medium: Medium) {
    a_shared_file_stays_until_its_last_row_goes_on(Kind::Rusqlite, medium).await;
}
on_media!(a_shared_file_stays_until_its_last_row_goes);

async fn a_server_finds_the_rows_that_share_a_file(kind: Kind) {
    a_shared_file_stays_until_its_last_row_goes_on(kind, Medium::Directory).await;
}
on_servers!(a_server_finds_the_rows_that_share_a_file);

async fn the_rows_date_decides_and_not_the_files(medium: Medium) {
    let site = docs(medium, "(1, 1, '2999-01-01', 'linked')").await;
    site.put_all(["linked", "stray"]).await;
    site.clock.set(SystemClock.now() + chrono::TimeDelta::days(3_650));
    let policy = DOCS
        .replace("rules = [", "rules = [{ id = 'o', dataset = 'all', from = 'modified', after = '1 day' }, ")
        + "[datasets.all]\nstore = 'up'\nprefix = ''";
    assert_eq!(site.run(&policy).await.datasets["all"].blocked, 1);
    assert_eq!(site.paths("up").await, ["linked"]);

    // Nor does the row take along a file that is held as an object.
    let held = site.hold(&policy, Scope::dataset("all").key("linked")).await;
    site.db.app.execute("UPDATE docs SET at = $OLD").await;
    assert_eq!(site.try_run(&policy, RunOptions::new()).await.datasets["docs"].files.kept, 1);
    assert_eq!(site.paths("up").await, ["linked"]);
    site.release(&policy, &held).await;
    site.try_run(&policy, RunOptions::new()).await;
    assert_eq!((site.paths("up").await.len(), site.evidence(Method::DeleteFile).await), (0, 1));
}
on_media!(the_rows_date_decides_and_not_the_files);

async fn missing_and_stubborn_files_do_not_stop_the_run(medium: Medium) {
    let name = |id: u32| format!("{}{id}", ["missing", "stubborn", "ordinary"][id as usize / 100]);
    let site = docs(
        medium,
        &(0..201).map(|id| format!("({id}, 1, $OLD, '{}')", name(id))).collect::<Vec<_>>().join(","),
    )
    .await;
    site.put_all((100..201).map(name)).await;
    site.meddling.set(Some(Fault::Refuses("stubborn")));
    let report = site.try_run(DOCS, RunOptions::new().batch_size(100)).await;
    let files = &report.datasets["docs"].files;
    assert_eq!((files.missing, files.removed, files.failed, report.is_clean()), (100, 1, 100, false));
    assert_eq!(site.bind(DOCS).await.scan_files(10).await.unwrap().stores["up"].pending, 100);
    site.meddling.set(None);
    assert_eq!(site.run(DOCS).await.datasets["docs"].files.removed, 100);
    assert_eq!((site.paths("up").await.len(), site.evidence(Method::DeleteFile).await), (0, 201));
    assert_eq!(site.db.app.list("SELECT count(*) FROM retention_marks WHERE scope <> 'head' UNION ALL SELECT count(*) FROM retention_state WHERE kind LIKE 'intent%'").await, "0 0");
}
on_media!(missing_and_stubborn_files_do_not_stop_the_run);

async fn a_refused_file_goes_later_unless_a_hold_has_come(medium: Medium) {
    let site =
        docs(medium, "(1, 1, $OLD, 'a'), (2, 2, $OLD, 'b'), (3, 3, $OLD, 'c'), (4, 4, $NEW, 'x')").await;
    site.db.app.execute("ALTER TABLE docs ADD note").await;
    site.put_all(["a", "b", "c"]).await;
    site.meddling.set(Some(Fault::CannotRemove));
    let report = site.try_run(DOCS, RunOptions::new().batch_size(2)).await;
    assert_eq!(
        (report.datasets["docs"].files.failed, site.db.ids("docs").await),
        (2, "3 4".to_owned()),
        "{report}"
    );
    site.meddling.set(None);

    // A column that the intent does not have may be the one that a hold tests.
    let unknown = site.hold(DOCS, Scope::dataset("docs").when("note", Test::is("disputed"))).await;
    assert_eq!((unknown.in_flight, site.run(DOCS).await.datasets["docs"].files.kept), (2, 2));
    let subject = site.hold(DOCS, Scope::subjects(["1"])).await;
    site.release(DOCS, &unknown).await;
    // Another row of another subject names the same file, and goes.
    site.db.app.execute("UPDATE docs SET path = 'a', at = $OLD").await;
    let files = &site.run(DOCS).await.datasets["docs"].files;
    assert!(matches!(files.left[0].reasons[..], [Reason::Held { hold, .. }] if hold == subject.hold.id));
    assert_eq!(site.paths("up").await, ["a"]);
    site.release(DOCS, &subject).await;
    site.run(DOCS).await;
    assert!(site.paths("up").await.is_empty());
}
on_media!(a_refused_file_goes_later_unless_a_hold_has_come);

async fn no_path_reaches_outside_the_root(medium: Medium) {
    let site = docs(medium, "(1, 1, $OLD, '../cold/secret'), (2, 1, $OLD, '/cold/other'), (3, 1, $OLD, 'a/../../cold/secret'), (4, 1, $OLD, 'retention-archives/x')").await;
    site.db
        .app
        .execute(&format!("INSERT INTO docs VALUES (5, 1, $OLD, '{}')", site.path("cold/secret").display()))
        .await;
    site.put("cold/secret", "secret").await;
    site.put("cold/other", "secret").await;
    site.put_all(["cold/other", "retention-archives/x"]).await;
    assert_eq!(site.run(DOCS).await.datasets["docs"].unreadable, 5);
    assert_eq!((site.paths("up").await.len(), site.paths("cold").await.len()), (2, 2));
    site.run(&DOCS.replace("column = 'path'", "column = 'path', base = '/'")).await;
    assert_eq!(
        (site.paths("up").await, site.paths("cold").await.len()),
        (vec!["retention-archives/x".to_owned()], 2)
    );
}
on_media!(no_path_reaches_outside_the_root);

async fn anonymising_a_path_takes_the_file_along(medium: Medium) {
    let site = docs(medium, "(1, 1, $OLD, 'a'), (2, 2, $OLD, 'b')").await;
    site.put_all(["a", "b"]).await;
    let policy = DOCS.replace("after", "action = 'anonymize', after") + "anonymize.path = 'null'";
    site.hold(&policy, Scope::subjects(["2"])).await;
    site.run(&policy).await;
    assert_eq!((site.paths("up").await, site.db.ids("docs").await), (vec!["b".to_owned()], "1 2".to_owned()));
}
on_media!(anonymising_a_path_takes_the_file_along);

async fn a_scan_finds_files_with_no_row_and_rows_with_no_file(medium: Medium) {
    let site = docs(
        medium,
        "(1, 1, $NEW, 'a'), (2, 1, $NEW, 'lost'), (3, 1, $NEW, '../x'), (4, 1, $NEW, NULL), (5, 1, $NEW, '')",
    )
    .await;
    site.put_all(["a", "deep/orphan", "retention-archives/x", "temp/t"]).await;
    let scan = site
        .bind(&format!("{DOCS}[datasets.temp]\nstore = 'up'\nprefix = 'temp'"))
        .await
        .scan_files(10)
        .await
        .unwrap();
    let found = &scan.stores["up"];
    assert_eq!(
        (found.files, &found.first_orphaned[..], scan.is_clean()),
        (2, &["deep/orphan".to_owned()][..], false)
    );
    assert_eq!(found.first_missing.iter().map(|(_, key)| key[0].as_str()).collect::<Vec<_>>(), ["2", "3"]);
}
on_media!(a_scan_finds_files_with_no_row_and_rows_with_no_file);
