//! Directories and keyrings of which a part cannot be read or written. The faults are ones that root meets too.
#![cfg(unix)]

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::cloud::{DOCS, TABLE, assert_has, outcome};
use crate::command::{json, printed, retention};
use crate::db::{Db, Kind};

fn folder(db: &Db, path: &str) -> PathBuf {
    let path = db.directory.path().join(path);
    std::fs::create_dir_all(&path).unwrap();
    path
}

#[tokio::test]
async fn what_cannot_be_read_is_reported_once_whatever_the_rules_and_the_rest_go() {
    let db = Db::new(Kind::Rusqlite, "").await;
    let files = ["up/p/a", "up/p/z"].map(|path| folder(&db, path).join("2020-01-01"));
    files.iter().for_each(|path| std::fs::write(path, "x").unwrap());
    folder(&db, &format!("up/p/deep{}", "/d".repeat(210)));
    std::fs::create_dir(folder(&db, "up/p").join(std::ffi::OsStr::from_bytes(b"caf\xe9"))).unwrap();
    folder(&db, "cold");
    let policy = "[stores.up]\nurl = 'up'\n[stores.cold]\nurl = 'cold'
        [datasets.p]\nstore = 'up'\nprefix = 'p'\npattern = '*/{date}'
        [[rules]]\nid = 'end'\ndataset = 'p'\nwhen = { size = 1 }\nfrom = 'date'\nafter = '30 days'
        [[rules]]\nid = 'move'\ndataset = 'p'\nwhen = { size = 2 }\nfrom = 'date'\nafter = '1 day'\naction = 'transition'\nto = 'cold'";
    let output = retention(&db, policy, "run --json").output().unwrap();
    let report = json(&output);
    assert_eq!((output.status.code(), outcome(&report, "p")), (Some(1), (2, 2)), "{report}");
    assert_has(&report, "more than 200 folders deep");
    assert_has(&report, "its name is not UTF-8");
    assert!(!files.iter().any(|path| path.exists()));
}

#[tokio::test]
async fn a_keyring_or_a_store_that_cannot_be_written_is_named_by_its_path() {
    let db = Db::new(Kind::Rusqlite, &format!("{TABLE} INSERT INTO docs VALUES (1, $OLD, NULL)")).await;
    let store = folder(&db, "up");
    let keys = folder(&db, "keys");
    let policy = format!("{DOCS}archive = 'up'\n[stores.up]\nurl = 'up'\nencrypt = true");
    let run = || printed(&retention(&db, &policy, "run").env("RETENTION_KEYRING", &keys).output().unwrap());
    let obstacle = folder(&db, "keys/lock");
    assert_has(run(), &format!("cannot write to the keyring {}: ", keys.display()));
    std::fs::remove_dir(obstacle).unwrap();

    drop(std::fs::remove_dir_all(store.join("retention-archives/docs")));
    std::fs::write(store.join("retention-archives/docs"), "").unwrap();
    assert_has(run(), &format!("cannot write a file in {}: ", store.display()));
    assert_eq!(db.ids("docs").await, "1");
}
