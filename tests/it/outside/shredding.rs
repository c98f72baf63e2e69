//! Destroying keys.

use retention_core::audit::Method;
use retention_core::{Action, Actor, DataKey, KeyState, Keyring, Reason, RunOptions, Scope, Status};

use super::site::{Medium, Site};
use crate::db::Kind;

pub const VAULT: &str = "[datasets.cards]\nsubject = 'owner'\nshred = { column = 'owner', prefix = 'user-' }
    [datasets.notes]\nshred = { column = 'owner', prefix = 'user-' }
    [datasets.uses]\nparent = { dataset = 'cards', via = 'card' }
    [[rules]]\nid = 'r'\ndataset = ['cards', 'notes']\nfrom = 'at'\nafter = '30 days'\naction = 'shred'\n";

/// Users 1, 4 and 5 have only old records. User 2 has a new card, and user 3 a new note.
pub async fn vault(kind: Kind) -> Site {
    let sql = "CREATE TABLE cards (id INT PRIMARY KEY, owner INT, at TIMESTAMP); CREATE TABLE notes (id INT PRIMARY KEY, owner VARCHAR(9), at TIMESTAMP);
        CREATE TABLE uses (id INT PRIMARY KEY, card INT); INSERT INTO uses VALUES (1, 6);
        INSERT INTO cards VALUES (1, 1, $OLD), (2, 2, $OLD), (3, 2, $NEW), (4, 3, $OLD), (5, 1, $OLD), (6, 4, $OLD), (7, 5, $OLD), (8, NULL, $OLD);
        INSERT INTO notes VALUES (1, '1', $OLD), (2, '3', $NEW)";
    let site = Site::on(kind, Medium::Directory, sql, false).await;
    for user in 1..=5 {
        site.keyring().create(&format!("user-{user}")).await.unwrap();
    }
    site
}

/// The users whose keys are live.
pub async fn live(site: &Site) -> Vec<u32> {
    let mut live = Vec::new();
    for user in 1..=5 {
        live.extend(
            matches!(site.keyring().get(&format!("user-{user}")).await.unwrap(), KeyState::Live(_))
                .then_some(user),
        );
    }
    live
}

async fn a_key_goes_only_when_no_kept_record_needs_it(kind: Kind) {
    let site = vault(kind).await;
    let below = site.hold(VAULT, Scope::dataset("uses")).await;
    let own = site.hold(VAULT, Scope::subjects(["5"])).await;
    let report = site.run(VAULT).await;
    assert_eq!(
        (report.datasets["cards"].disposed, report.datasets["cards"].blocked, report.datasets["cards"].held),
        (2, 3, 1)
    );
    assert_eq!((live(&site).await, site.evidence(Method::Shred).await), (vec![2, 3, 4, 5], 3));
    let retention = site.bind(VAULT).await;
    let decision = async |key: i64| {
        retention
            .explain("cards", key)
            .await
            .unwrap()
            .verdict
            .unwrap()
            .decision(Action::Shred)
            .unwrap()
            .clone()
    };
    assert_eq!(decision(1).await.status, Status::Done);
    assert!(decision(4).await.reasons.iter().any(
        |reason| matches!(reason, Reason::KeyNeeded { dataset, archived: false, .. } if dataset == "notes")
    ));
    assert_eq!(site.run(VAULT).await.evidence, None);

    site.release(VAULT, &below).await;
    site.release(VAULT, &own).await;
    let floored = format!("{VAULT}[[rules]]\nid = 'floor'\ndataset = 'notes'\nkeep_for = 'forever'");
    site.advance(30);
    site.run(&floored).await;
    assert_eq!((live(&site).await, site.db.ids("cards").await), (vec![3], "1 2 3 4 5 6 7 8".to_owned()));
}
on_servers!(a_key_goes_only_when_no_kept_record_needs_it and sqlite);

#[tokio::test]
async fn an_archived_record_needs_its_key_too() {
    let site = vault(Kind::Rusqlite).await;
    let archiving = "[[rules]]\nid = 'a'\ndataset = 'notes'\nfrom = 'at'\nafter = '1 day'\narchive = 'cold'\narchive_for = '5 days'";
    let policy = format!("{VAULT}{archiving}");
    site.run(&policy.replace("'30 days'", "'9 years'")).await;
    site.run(&policy).await;
    assert_eq!(live(&site).await, [1, 2, 3]);
    site.advance(6);
    site.run(&policy).await;
    site.run(&policy).await;
    assert_eq!(live(&site).await, [2]);
}

#[tokio::test]
async fn a_key_waits_for_the_approval_of_every_record() {
    let site = vault(Kind::Rusqlite).await;
    let policy = format!("{VAULT}approval = 'a'\n[approvals.a]\nstages = [{{ role = 'legal' }}]");
    let requests = site.run(&policy).await.pending_approvals;
    for (request, expected) in requests.into_iter().zip([&[1, 2, 3][..], &[2, 3]]) {
        site.bind(&policy)
            .await
            .approvals()
            .approve(&Actor::new("counsel").with_role("legal"), request)
            .await
            .unwrap();
        site.run(&policy).await;
        assert_eq!(live(&site).await, expected);
    }
    assert_eq!(site.evidence(Method::Shred).await, 5);
}

#[tokio::test]
async fn the_wrong_keyring_does_not_pass_for_shredded() {
    let site = vault(Kind::Rusqlite).await;
    let report = site.try_run(&VAULT.replace("user-", "customer-"), RunOptions::new()).await;
    assert!(report.datasets["cards"].unreadable == 6 && report.evidence.is_none(), "{report}");
    let files = site.paths("keys").await;
    site.run(VAULT).await;
    let mut sizes = Vec::new();
    for file in files.iter().filter(|file| !["lock", "format"].contains(&file.as_str())) {
        sizes.push(site.get(&format!("keys/{file}")).await.len());
    }
    sizes.sort_unstable();
    assert_eq!(sizes, [0, 0, 0, 32, 32]);
}

#[test]
fn encryption_shows_any_change_cut_or_other_key() {
    const SEGMENT: usize = 64 << 10;
    let key = DataKey::generate().unwrap();
    for size in [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, 2 * SEGMENT] {
        let plain: Vec<u8> = (0..size).map(|at| at as u8).collect();
        let sealed = key.encrypt(&plain, "c").unwrap();
        assert!(key.decrypt(&sealed, "c").unwrap() == plain && sealed != key.encrypt(&plain, "c").unwrap());
        assert_eq!(sealed.len(), 27 + size + 16 * size.div_ceil(SEGMENT).max(1));
        assert!(
            key.decrypt(&sealed, "d").is_err() && DataKey::generate().unwrap().decrypt(&sealed, "c").is_err()
        );
        for at in [0, 8, 27, 27 + SEGMENT + 16, sealed.len() - 1].into_iter().filter(|at| *at < sealed.len())
        {
            let mut flipped = sealed.clone();
            flipped[at] ^= 1;
            assert!(
                key.decrypt(&flipped, "c").is_err() && key.decrypt(&sealed[..at], "c").is_err(),
                "{size} {at}"
            );
        }
    }
}

#[tokio::test]
async fn a_row_is_not_deleted_before_its_due_key_is_destroyed() {
    let deleting = |policy: &str| {
        format!("{policy}[[rules]]\nid = 'd'\ndataset = 'cards'\nfrom = 'at'\nafter = '30 days'\n")
    };
    let site = vault(Kind::Rusqlite).await;
    let report = site.try_run(&deleting(&VAULT.replace("user-", "customer-")), RunOptions::new()).await;
    assert_eq!((report.is_clean(), site.db.ids("cards").await), (false, "1 2 3 4 5 6 7".to_owned()));
    // The keys of cards 2 and 4 go later, with the new records that have them too.
    site.try_run(
        &deleting(&format!("{VAULT}approval = 'a'\n[approvals.a]\nstages = [{{ role = 'legal' }}]\n")),
        RunOptions::new(),
    )
    .await;
    assert_eq!(site.db.ids("cards").await, "1 3 5 6 7");
    site.try_run(&deleting(VAULT), RunOptions::new()).await;
    assert_eq!((site.db.ids("cards").await, live(&site).await), ("3".to_owned(), vec![2, 3]));
}

#[tokio::test]
async fn a_key_stays_for_a_record_that_names_it_in_another_type() {
    let site = vault(Kind::Rusqlite).await;
    site.db.app.execute("DROP TABLE notes; CREATE TABLE notes (id INT PRIMARY KEY, owner, at TIMESTAMP); INSERT INTO notes VALUES (1, 1.0, $NEW), (2, x'34', $NEW)").await;
    site.run(VAULT).await;
    assert_eq!(live(&site).await, [1, 2, 4]);
}

#[tokio::test]
async fn no_key_goes_while_an_archive_may_name_it_in_a_way_that_cannot_be_read() {
    let archiving = "[datasets.notes]\n[[rules]]\nid = 'a'\ndataset = 'notes'\nfrom = 'at'\nafter = '30 days'\narchive = 'cold'";
    for (sql, old, new) in [
        (
            "ALTER TABLE notes RENAME owner TO who",
            "notes]\nshred = { column = 'owner'",
            "notes]\nshred = { column = 'who'",
        ),
        ("ALTER TABLE notes RENAME TO memos", "notes]\n", "notes]\ntable = 'memos'\n"),
    ] {
        let site = vault(Kind::Rusqlite).await;
        site.run(archiving).await;
        site.db.app.execute(sql).await;
        assert_eq!(site.run(&VAULT.replace(old, new)).await.datasets["cards"].blocked, 6);
        assert_eq!(live(&site).await, [1, 2, 3, 4, 5]);
    }
}

#[tokio::test]
async fn a_key_waits_for_the_approval_that_a_descendant_needs() {
    let site = vault(Kind::Rusqlite).await;
    let policy = format!(
        "{VAULT}[[rules]]\nid = 'u'\ndataset = 'uses'\nfrom = 'parent.at'\nkeep_for = '1 day'\napproval = 'a'\n[approvals.a]\nstages = [{{ role = 'legal' }}]"
    );
    let request = site.run(&policy).await.pending_approvals[0];
    assert_eq!(live(&site).await, [2, 3, 4]);
    site.bind(&policy)
        .await
        .approvals()
        .approve(&Actor::new("counsel").with_role("legal"), request)
        .await
        .unwrap();
    site.run(&policy).await;
    assert_eq!(
        (live(&site).await, site.disposals().await.pop().unwrap().approvals),
        (vec![2, 3], vec![request])
    );
}

#[tokio::test]
async fn a_family_of_any_size_waits_for_its_key() {
    let site = vault(Kind::Rusqlite).await;
    site.db.app.execute(&format!("INSERT INTO uses SELECT i + 1, 6 FROM {}", site.db.numbers(40))).await;
    let policy =
        format!("{VAULT}[[rules]]\nid = 'gone'\ndataset = 'cards'\nfrom = 'at'\nafter = '30 days'\n");
    let decision =
        site.bind(&policy).await.explain("cards", 6).await.unwrap().verdict.unwrap().decisions.remove(0);
    assert!(decision.reasons.contains(&Reason::ShredPending), "{decision:?}");

    std::fs::create_dir(site.path("empty")).unwrap();
    let wrong = retention_objectstore::FileKeyring::new(site.path("empty"));
    let retention = site.builder(&policy).await.keyring(wrong).build().await.unwrap();
    retention.run_with(&crate::db::actor(), &RunOptions::new().family_size(8)).await.unwrap();
    assert_eq!(site.db.app.list("SELECT count(*) FROM uses").await, "41");
    site.try_run(&policy, RunOptions::new().family_size(8)).await;
    assert_eq!(site.db.app.list("SELECT count(*) FROM uses").await, "0");
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(postgres), ignore = "needs PostgreSQL")]
async fn a_partition_waits_for_its_keys() {
    let sql = "CREATE TABLE t (id int, at timestamptz, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
        CREATE TABLE old PARTITION OF t FOR VALUES FROM ('2020-01-01') TO ('2020-02-01'); INSERT INTO t VALUES (1, '2020-01-09')";
    let site = Site::on(Kind::Postgres, Medium::Directory, sql, false).await;
    let rule = |action| {
        format!(
            "[[rules]]\nid = '{action}'\ndataset = 't'\nfrom = 'at'\nafter = '30 days'\naction = '{action}'\n"
        )
    };
    site.try_run(
        &format!("[datasets.t]\nshred = 'id'\n{}{}", rule("shred"), rule("delete")),
        RunOptions::new(),
    )
    .await;
    assert_eq!(site.db.ids("t").await, "1");
}
