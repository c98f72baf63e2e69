//! What is peculiar to local files.
#![cfg(unix)]

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use retention_core::store::{Absence, ErrorKind, ObjectStore};
use retention_core::{Clock, Error, RunOptions, SystemClock};
use retention_objectstore::Directory;

use super::files::{DOCS, SCHEMA};
use super::site::{Medium, Site};
use crate::db::actor;

const ALL: &str = "[datasets.all]\nstore = 'up'\nprefix = ''\n[[rules]]\nid = 'r'\ndataset = 'all'\nfrom = 'modified'\nafter = '1 day'";

async fn aged(sql: &str) -> Site {
    let site = Site::new(Medium::Directory, sql).await;
    site.clock.set(SystemClock.now() + chrono::TimeDelta::days(2));
    site
}

#[tokio::test]
async fn no_link_is_followed() {
    let site = aged(&format!(
        "{SCHEMA} INSERT INTO docs VALUES (1, 1, $OLD, 'folder/secret'), (2, 1, $OLD, 'file')"
    ))
    .await;
    site.put("elsewhere/secret", "secret").await;
    site.put_all(["own"]).await;
    symlink(site.path("elsewhere"), site.path("up/folder")).unwrap();
    symlink(site.path("elsewhere/secret"), site.path("up/file")).unwrap();
    assert_eq!(site.run(ALL).await.datasets["all"].disposed, 1);
    let report = site.try_run(DOCS, RunOptions::new()).await;
    assert!(
        report.datasets["docs"].files.failed == 2 && report.to_string().contains("symbolic link"),
        "{report}"
    );
    assert!(!site.try_run(&ALL.replace("''", "'folder'"), RunOptions::new()).await.is_clean());
    let store = Directory::new(site.path("up"));
    assert!(store.read("file", 0..6).await.is_err() && store.create("folder/new").await.is_err());
    assert_eq!(
        (site.paths("elsewhere").await, site.get("elsewhere/secret").await),
        (vec!["secret".to_owned()], b"secret".into())
    );
}

#[tokio::test]
async fn overwriting_never_reaches_through_a_hard_link() {
    let mut site = aged("").await;
    site.settings[0] = "overwrite = true";
    site.put_all(["alone", "shared"]).await;
    std::fs::hard_link(site.path("up/shared"), site.path("other")).unwrap();
    let mut open = std::fs::File::open(site.path("up/alone")).unwrap();
    let mut bytes = Vec::new();
    site.run(ALL).await;
    open.read_to_end(&mut bytes).unwrap();
    assert_eq!(
        (bytes, site.get("other").await, site.paths("up").await.len()),
        (vec![0; 5], b"shared".into(), 0)
    );
    let erasures: Vec<_> = site.disposals().await.iter().map(|disposal| disposal.absence.unwrap()).collect();
    assert_eq!(erasures, [Absence::Overwritten, Absence::Unverified]);
}

#[tokio::test]
async fn a_listing_meets_every_file_once_across_pages() {
    let site = aged("").await;
    let mut paths: Vec<String> = (0..12_000)
        .map(|number| format!("d{}{}f{number}", number % 3, ["/", "-", "/e/", "."][number % 4]))
        .collect();
    site.put_all(&paths).await;
    let store = Directory::new(site.path("up"));
    let mut listed = Vec::new();
    let mut from = None;
    loop {
        let page = store.list("", from.as_deref()).await.unwrap();
        listed.extend(page.objects.into_iter().map(|object| object.path));
        from = page.next;
        if from.is_none() {
            break;
        }
    }
    paths.sort();
    assert!(listed == paths);
}

#[tokio::test]
async fn a_name_that_is_not_utf8_is_reported_and_kept() {
    let site = aged("").await;
    site.put_all(["plain"]).await;
    std::fs::write(site.path("up").join(std::ffi::OsStr::from_bytes(b"caf\xe9")), "").unwrap();
    let report = site.try_run(ALL, RunOptions::new()).await;
    assert_eq!(
        (report.datasets["all"].disposed, report.is_clean(), site.paths("up").await.len()),
        (1, false, 1),
        "{report}"
    );
}

#[tokio::test]
async fn a_file_that_is_written_again_or_exists_already_stays_as_it_is() {
    let site = aged("").await;
    site.put_all(["a"]).await;
    let store = Directory::new(site.path("up"));
    let judged = store.list("", None).await.unwrap().objects;
    site.put("up/a", "again").await;
    assert!(matches!(
        store.remove(&judged).await.unwrap()[0],
        retention_core::store::Removal::Remains { partly: false, .. }
    ));
    assert_eq!(store.create("a").await.err().unwrap().kind(), ErrorKind::Duplicate);
    let upload = store.create("b").await.unwrap();
    site.put("up/b", "first").await;
    assert_eq!(upload.finish().await.unwrap_err().kind(), ErrorKind::Duplicate);
    assert_eq!(
        (site.paths("up").await.len(), site.get("up/a").await, site.get("up/b").await),
        (2, b"again".into(), b"first".into())
    );
}

#[tokio::test]
async fn a_store_that_is_absent_or_inside_another_stops_the_rows_too() {
    let site = aged(&format!("{SCHEMA} INSERT INTO docs VALUES (1, 1, $OLD, 'a')")).await;
    std::fs::remove_dir(site.path("up")).unwrap();
    assert!(
        site.try_run(DOCS, RunOptions::new()).await.datasets["docs"]
            .error
            .as_ref()
            .unwrap()
            .contains("cannot be opened")
    );
    symlink(site.path("cold"), site.path("up")).unwrap();
    assert!(
        matches!(site.bind(DOCS).await.run(&actor()).await, Err(Error::Policy(error)) if error.to_string().contains("lies within"))
    );
    assert_eq!(site.db.ids("docs").await, "1");
}

#[tokio::test]
async fn a_new_file_is_its_owners_alone() {
    let root = tempfile::tempdir().unwrap();
    Directory::new(root.path()).create("copy").await.unwrap().finish().await.unwrap();
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&root.path().join("copy").metadata().unwrap()) & 0o777,
        0o600
    );
}
