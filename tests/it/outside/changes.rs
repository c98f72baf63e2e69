//! Changes of policy that must not expose objects, files or keys.

use retention_core::{Error, Policy, Refusal, Retention, Scope};
use retention_objectstore::OpenStores;

use super::files::{DOCS, SCHEMA};
use super::objects::{TIERS, age};
use super::shredding::{VAULT, vault};
use super::site::{Medium, Site};
use crate::db::{Kind, actor};

const ON_COLD: &str = "[datasets.other]\nstore = 'cold'\nprefix = 'b'\n[[rules]]\nid = 'o'\ndataset = 'other'\nfrom = 'modified'\nafter = 'immediately'\n";
const ON_UP: &str = "[datasets.other]\nstore = 'up'\nprefix = ''\n[[rules]]\nid = 'o'\ndataset = 'other'\nfrom = 'modified'\nafter = 'immediately'\n";

fn floor(dataset: &str, locked: bool) -> String {
    format!("[[rules]]\nid = 'floor'\ndataset = '{dataset}'\nkeep_for = 'forever'\nlocked = {locked}\n")
}

/// Each is a site, a dataset, and a policy before and after it loses the dataset's tie to its content.
async fn cases() -> Vec<(Site, &'static str, String, String)> {
    let files = DOCS.split_once('\n').unwrap().1;
    let empty = || Site::new(Medium::Directory, SCHEMA);
    let objects = "[datasets.backups]\nstore = 'up'\nprefix = 'b'\n";
    vec![
        (empty().await, "backups", TIERS.to_owned(), objects.to_owned() + ON_COLD),
        (empty().await, "docs", files.to_owned(), format!("[datasets.docs]\nsubject = 'owner'\n{ON_UP}")),
        (
            vault(Kind::Rusqlite).await,
            "notes",
            VAULT.replace("['cards', 'notes']", "'cards'"),
            VAULT
                .replace("['cards', 'notes']", "'cards'")
                .replace("notes]\nshred = { column = 'owner', prefix = 'user-' }", "notes]"),
        ),
    ]
}

#[tokio::test]
async fn a_hold_or_a_lock_follows_the_content() {
    for locked in [false, true] {
        for (site, dataset, before, after) in cases().await {
            let before = before + &floor(dataset, locked);
            let after = after + &floor(dataset, locked);
            if !locked {
                site.hold(&before, Scope::dataset(dataset)).await;
            }
            site.run(&before).await;
            let refusal = site.bind(&after).await.run(&actor()).await.unwrap_err();
            assert!(
                matches!(
                    (locked, &refusal),
                    (true, Error::Refused(Refusal::Locked { .. }))
                        | (false, Error::Refused(Refusal::HoldWouldLapse { .. }))
                ),
                "{dataset}: {refusal}"
            );
        }
    }
}

#[tokio::test]
async fn locked_objects_do_not_become_mere_linked_files() {
    let site = Site::new(Medium::Directory, SCHEMA).await;
    site.run(
        &format!("{DOCS}[datasets.all]\nstore = 'up'\nprefix = ''").replace(
            "}]\n    [",
            "}, { id = 'f', dataset = 'all', keep_for = 'forever', locked = true }]\n[",
        ),
    )
    .await;
    assert!(matches!(site.bind(DOCS).await.run(&actor()).await, Err(Error::Refused(Refusal::Locked { .. }))));
}

#[tokio::test]
async fn a_moved_object_keeps_its_clock_in_a_renamed_store_and_is_not_stranded_silently() {
    let site = Site::new(Medium::Directory, "").await;
    site.put_all(["b/old"]).await;
    age(&site).await;
    site.run(TIERS).await;
    let stranded = site.bind("[datasets.backups]\nstore = 'up'\nprefix = 'b'").await;
    assert!(
        stranded
            .check()
            .await
            .unwrap()
            .iter()
            .any(|warning| warning.to_string().contains("were moved to the store `cold`"))
    );
    assert!(stranded.explain("backups", "b/old").await.unwrap().to_string().contains("is in no store"));

    site.advance(60);
    let stores = format!(
        "[stores]\nup.url = '{}'\nice.url = '{}'",
        site.path("up").display(),
        site.path("cold").display()
    );
    let renamed =
        Policy::from_toml(&format!("version = 1\n{}{stores}", TIERS.replace("'cold'", "'ice'"))).unwrap();
    let retention =
        Retention::builder(renamed, site.db.open_store().await).clock(site.clock.clone()).open_stores();
    assert_eq!(retention.build().await.unwrap().plan().await.unwrap().datasets["backups"].due, 1);
}

#[test]
fn a_transition_can_neither_end_a_floor_nor_give_a_directory_a_class() {
    for (policy, problem) in [
        (format!("{TIERS}when.store = 'up'"), "would end this floor"),
        (TIERS.replace("'cold'", "'GLACIER'"), "no store that has storage classes"),
    ] {
        let error = Policy::from_toml(&format!(
            "version = 1\n{policy}\n[stores]\nup.url = '/up'\ncold.url = '/cold'"
        ))
        .unwrap_err();
        assert!(error.to_string().contains(problem), "{error}");
    }
}
