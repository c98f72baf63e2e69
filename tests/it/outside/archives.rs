//! Archiving before disposal, verifying and restoring.

use retention_core::audit::Method;
use retention_core::{Actor, Archive, ArchiveId, Content, Error, Refusal, RunOptions, Scope};

use super::meddler::Fault;
use super::site::{Medium, Site};
use crate::db::{Kind, actor};

/// Three old orders, of two tenants and two years, and a new one. Each has two lines, of which one has a file.
pub const SHOP: &str = "
    CREATE TABLE orders (id INT PRIMARY KEY, tenant VARCHAR(20), owner INT, at TIMESTAMP, note VARCHAR(50), flag INT);
    CREATE TABLE items (id INT PRIMARY KEY, order_id INT, path VARCHAR(50), FOREIGN KEY (order_id) REFERENCES orders (id));
    INSERT INTO orders VALUES (1, 'a', 1, $OLD, 'first secret', 0), (2, 'a', 2, $OLD, NULL, 0), (3, 'b/..', 3, '2023-06-01 00:00:00', '', 0), (4, 'a', 4, $NEW, '', 0);
    INSERT INTO items SELECT id * 10, id, NULL FROM orders; INSERT INTO items VALUES (11, 1, 'f1'), (21, 2, 'f2'), (31, 3, 'f3'), (41, 4, 'f4');";

pub const R1: ArchiveId = ArchiveId(1);

/// More keys of the rule can be given.
pub fn policy(more: &str) -> String {
    format!(
        "[datasets.orders]\nsubject = 'owner'\ntenant = 'tenant'\nhold_flag = 'flag'
         [datasets.items]\nparent = {{ dataset = 'orders', via = 'order_id' }}\nfiles = [{{ store = 'up', column = 'path' }}]
         [[rules]]\nid = 'r'\ndataset = 'orders'\nfrom = 'at'\nafter = '30 days'\narchive = 'cold'\n{more}\n"
    )
}

pub async fn shop(kind: Kind, medium: Medium) -> Site {
    let site = Site::on(kind, medium, SHOP, false).await;
    site.put_all(["f1", "f2", "f3", "f4"]).await;
    site
}

pub async fn listed(site: &Site, policy: &str) -> Vec<Archive> {
    site.bind(policy).await.archives().list().await.unwrap()
}

/// Every row and file, to compare with later.
pub async fn everything(site: &Site) -> String {
    let mut all = site
        .db
        .app
        .list("SELECT * FROM orders o LEFT JOIN items i ON i.order_id = o.id ORDER BY o.id, i.id")
        .await;
    for path in site.paths("up").await {
        all += &format!(" {path}={:?}", site.get(&format!("up/{path}")).await);
    }
    all
}

/// The store has the files of the listed archives and no others, and each of those verifies.
pub async fn assert_sound(site: &Site, policy: &str) {
    let retention = site.bind(policy).await;
    let mut expected = Vec::new();
    for archive in listed(site, policy).await.into_iter().filter(|archive| archive.is_extant()) {
        let check = retention.archives().verify(archive.id).await.unwrap();
        assert!(check.valid, "{check:?}");
        let names =
            retention.archives().manifest(archive.id).await.unwrap().files.into_iter().map(|file| file.name);
        expected.extend(
            names
                .chain(["manifest.json".into(), "deletion-log.json".into()])
                .map(|name| format!("{}{name}", archive.folder)),
        );
    }
    expected.sort();
    assert_eq!(site.paths("cold").await, expected);
}

async fn families_and_files_come_back_from_their_archives(medium: Medium) {
    for settings in ["", "encrypt = true"] {
        let mut site = shop(Kind::Rusqlite, medium).await;
        let policy = policy("");
        site.settings[1] = settings;
        let before = everything(&site).await;
        let report = site.run(&policy).await;
        assert_eq!(
            (report.datasets["orders"].archived, report.datasets["items"].archived, report.archives.created),
            (3, 6, 2)
        );
        assert_eq!(
            (site.db.ids("items").await, site.paths("up").await),
            ("40 41".to_owned(), vec!["f4".to_owned()])
        );
        assert_sound(&site, &policy).await;

        let retention = site.bind(&policy).await;
        let archives = listed(&site, &policy).await;
        let folders: Vec<_> =
            archives.iter().map(|archive| archive.folder.rsplit_once("/R").unwrap().0).collect();
        assert_eq!(
            folders,
            [
                "retention-archives/orders/tenant=a/year=2024",
                "retention-archives/orders/tenant=b%2F%2E%2E/year=2023"
            ]
        );
        let log: serde_json::Value =
            serde_json::from_slice(&site.get(&format!("cold/{}deletion-log.json", archives[0].folder)).await)
                .unwrap();
        assert_eq!(log["entries"].as_array().unwrap().len(), 2);
        assert!(retention.explain("items", 11).await.unwrap().to_string().contains("archive `R1`"));
        let stored = site
            .get(&format!(
                "cold/{}files/0{}",
                archives[0].folder,
                if settings.is_empty() { "" } else { ".enc" }
            ))
            .await;
        assert_eq!(stored == b"f1", settings.is_empty());

        for archive in archives {
            assert!(retention.archives().restore(&actor(), archive.id).await.unwrap().conflicts.is_empty());
        }
        assert_eq!(everything(&site).await, before);
        let again = retention.archives().restore(&actor(), R1).await.unwrap();
        assert_eq!((again.restored.len(), again.present, again.files), (0, 6, 0));
    }
}
on_media!(families_and_files_come_back_from_their_archives);

async fn nothing_is_deleted_while_the_archive_store_is_faulty(medium: Medium) {
    let mut site = shop(Kind::Rusqlite, medium).await;
    let policy = policy("");
    let before = everything(&site).await;
    for settings in ["", "encrypt = true"] {
        site.settings[1] = settings;
        for fault in [Fault::Corrupt, Fault::Truncated, Fault::Full, Fault::Forgetful, Fault::Unreachable] {
            site.meddling.set(Some(fault));
            let report = site.try_run(&policy, RunOptions::new()).await;
            assert!(
                report.datasets["orders"].error.as_ref().is_some_and(|error| error.contains("store `cold`")),
                "{fault:?}: {report}"
            );
            site.meddling.set(None);
            assert_eq!(
                (everything(&site).await, site.paths("cold").await.len(), site.disposals().await.len()),
                (before.clone(), 0, 0),
                "{fault:?}"
            );
        }
    }
    std::fs::remove_dir_all(site.path("keys")).unwrap();
    assert!(!site.try_run(&policy, RunOptions::new()).await.is_clean());
    assert_eq!((everything(&site).await, listed(&site, &policy).await), (before, Vec::new()));
}
on_media!(nothing_is_deleted_while_the_archive_store_is_faulty);

async fn verifying_finds_a_flipped_byte_and_a_missing_file(medium: Medium) {
    for settings in ["", "encrypt = true"] {
        let mut site = shop(Kind::Rusqlite, medium).await;
        let policy = policy("");
        site.settings[1] = settings;
        site.run(&policy).await;
        let retention = site.bind(&policy).await;
        let folder = listed(&site, &policy).await.remove(0).folder;
        let faults = async || retention.archives().verify(R1).await.unwrap().faults;
        let names: Vec<String> = site
            .paths("cold")
            .await
            .iter()
            .filter_map(|path| Some(path.strip_prefix(&folder)?.to_owned()))
            .collect();
        assert_eq!(names.len(), 8);
        for name in names {
            let path = format!("cold/{folder}{name}");
            let original = site.get(&path).await;
            let mut flipped = original.clone();
            flipped[original.len() / 2] ^= 1;
            site.put(&path, flipped).await;
            assert!(matches!(&faults().await[..], [only] if only.contains(&name)), "{name}");
            if name != "deletion-log.json" {
                retention.archives().restore(&actor(), R1).await.unwrap_err();
            }
            site.delete(&path).await;
            assert!(
                matches!(&faults().await[..], [only] if only.contains(&name) && only.contains("is missing")),
                "{name}"
            );
            site.put(&path, original).await;
        }
        assert_eq!(
            (faults().await.len(), site.db.ids("orders").await, site.paths("up").await.len()),
            (0, "4".to_owned(), 1)
        );
    }
}
on_media!(verifying_finds_a_flipped_byte_and_a_missing_file);

async fn restoring_never_overwrites_a_live_row(kind: Kind) {
    let site = shop(kind, Medium::Directory).await;
    let policy = format!("{}[roles]\nadmin = ['tester']", policy(""));
    site.run(&policy).await;
    site.db.app.execute("INSERT INTO orders VALUES (1, 'z', 9, $NEW, 'a stranger', 0)").await;
    site.put("up/f2", "a stranger's").await;
    let retention = site.bind(&policy).await;
    let archives = retention.archives();
    assert!(matches!(
        archives.restore(&Actor::new("anyone"), R1).await,
        Err(Error::Refused(Refusal::NotAuthorized { .. }))
    ));
    assert!(archives.restore(&actor(), R1).await.unwrap_err().to_string().contains("has another file"));
    assert_eq!(
        (site.db.ids("orders").await, site.get("up/f2").await),
        ("1 4".to_owned(), b"a stranger's".into())
    );
    site.delete("up/f2").await;
    assert_eq!(archives.restore(&actor(), R1).await.unwrap().conflicts.len(), 3);
    assert_eq!(site.db.app.list("SELECT note FROM orders WHERE id = 1").await, "a stranger");
    assert_eq!(
        (site.db.ids("items").await, site.paths("up").await),
        ("20 21 40 41".to_owned(), vec!["f2".to_owned(), "f4".to_owned()])
    );
}
on_servers!(restoring_never_overwrites_a_live_row and sqlite);

async fn what_changes_while_it_is_archived(kind: Kind, medium: Medium) {
    for change in [
        "UPDATE orders SET note = 'changed' WHERE id = 1",
        "INSERT INTO items VALUES (12, 1, NULL)",
        "UPDATE orders SET flag = 1 WHERE id = 1",
        "file",
        "hold",
    ] {
        let site = shop(kind, medium).await;
        let policy = policy("");
        let mut after = String::new();
        site.meddling.pause_at("after finish");
        let interruption = async {
            match change {
                "file" => site.put("up/f1", "changed").await,
                "hold" => drop(site.hold(&policy, Scope::subjects(["1"])).await),
                sql => site.db.app.execute(sql).await,
            }
            after = everything(&site).await;
        };
        let report = site.meddling.meanwhile(site.try_run(&policy, RunOptions::new()), interruption).await;
        let stays = change.contains("flag") || change == "hold";
        assert!(
            report.is_clean() && site.db.ids("orders").await == if stays { "1 4" } else { "4" },
            "{change}: {report}"
        );
        assert_sound(&site, &policy).await;
        for archive in listed(&site, &policy).await {
            assert_eq!(
                site.bind(&policy).await.archives().restore(&actor(), archive.id).await.unwrap().present,
                0
            );
        }
        assert_eq!(everything(&site).await, after, "{change}");
    }
}

async fn a_row_is_not_deleted_on_the_strength_of_a_stale_copy(medium: Medium) {
    what_changes_while_it_is_archived(Kind::Rusqlite, medium).await;
}
on_media!(a_row_is_not_deleted_on_the_strength_of_a_stale_copy);

async fn a_server_does_not_delete_on_the_strength_of_a_stale_copy(kind: Kind) {
    what_changes_while_it_is_archived(kind, Medium::Directory).await;
}
on_servers!(a_server_does_not_delete_on_the_strength_of_a_stale_copy);

async fn columns_may_be_added_and_widened(kind: Kind, medium: Medium) {
    let site = shop(kind, medium).await;
    let policy = policy("");
    site.run(&policy).await;
    site.advance(30);
    site.meddling.pause_at("after finish");
    let migration = async {
        site.db.app.execute("ALTER TABLE orders ADD extra INT").await;
        match kind {
            Kind::Postgres => site.db.app.execute("ALTER TABLE orders ALTER owner TYPE NUMERIC(20, 2)").await,
            Kind::MySql => site.db.app.execute("ALTER TABLE orders MODIFY owner DECIMAL(20, 2)").await,
            _ => {}
        }
        site.db.app.execute("UPDATE orders SET extra = 7, owner = 12345678901.25").await;
    };
    let report = site.meddling.meanwhile(site.try_run(&policy, RunOptions::new()), migration).await;
    assert!(
        !report.is_clean() && site.db.ids("orders").await == "4",
        "a row went without its new column: {report}"
    );
    site.run(&policy).await;
    assert_sound(&site, &policy).await;
    for archive in listed(&site, &policy).await {
        site.bind(&policy).await.archives().restore(&actor(), archive.id).await.unwrap();
    }
    let values =
        site.db.app.list("SELECT note, owner, extra FROM orders WHERE id IN (1, 4) ORDER BY id").await;
    assert_eq!(values.replace(".00", ""), "first secret 1 NULL  12345678901.25 7");
}

async fn values_stay_intact_as_a_table_changes(medium: Medium) {
    columns_may_be_added_and_widened(Kind::Rusqlite, medium).await;
}
on_media!(values_stay_intact_as_a_table_changes);

async fn values_stay_intact_as_a_servers_table_changes(kind: Kind) {
    columns_may_be_added_and_widened(kind, Medium::Directory).await;
}
on_servers!(values_stay_intact_as_a_servers_table_changes);

#[tokio::test]
async fn a_family_too_large_for_one_archive_goes_in_several() {
    for (budget, body) in [(5, "''"), (20_000, "zeroblob(1000000)")] {
        let site = shop(Kind::Rusqlite, Medium::Directory).await;
        let policy = policy("");
        site.db
            .app
            .execute(&format!(
                "ALTER TABLE items ADD body; INSERT INTO items SELECT 100 + i, 1, NULL, {body} FROM {}",
                site.db.numbers(20)
            ))
            .await;
        let before = everything(&site).await;
        let report = site.try_run(&policy, RunOptions::new().family_size(budget)).await;
        assert!(
            report.is_clean() && report.archives.created > 3 && site.db.ids("orders").await == "4",
            "{report}"
        );
        assert_sound(&site, &policy).await;
        for archive in listed(&site, &policy).await.into_iter().rev() {
            site.bind(&policy).await.archives().restore(&actor(), archive.id).await.unwrap();
        }
        assert!(everything(&site).await == before);
    }
}

#[tokio::test]
async fn a_row_that_a_trigger_keeps_is_in_no_archive() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("");
    site.db.app.execute("CREATE TRIGGER keep BEFORE DELETE ON orders WHEN old.id = 2 BEGIN SELECT raise(ABORT, 'no'); END").await;
    assert_eq!(site.try_run(&policy, RunOptions::new()).await.datasets["orders"].failed, 1);
    assert_sound(&site, &policy).await;
    let archives = listed(&site, &policy).await;
    assert_eq!(
        archives.iter().map(|archive| (archive.id.0, archive.records["orders"])).collect::<Vec<_>>(),
        [(1, 1), (2, 1)]
    );
}

#[tokio::test]
async fn anonymising_and_deleting_on_request_archive_too() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    site.bind(&policy("")).await.delete(&actor(), "items", 41, "asked").await.unwrap();
    let policy = policy("action = 'anonymize'").replace("hold_flag", "anonymize.note = 'redact'\nhold_flag");
    // The second order has nothing to redact.
    assert_eq!(site.run(&policy).await.datasets["orders"].archived, 2);
    assert_eq!(site.run(&policy).await.archives.created, 0);
    let retention = site.bind(&policy).await;
    let archives = listed(&site, &policy).await;
    assert_eq!(
        archives.iter().map(|archive| (archive.records.values().sum(), archive.files)).collect::<Vec<_>>(),
        [(1, 1), (1, 0), (1, 0)]
    );
    assert_eq!(retention.archives().restore(&actor(), archives[1].id).await.unwrap().conflicts.len(), 1);
    assert_eq!(site.db.app.list("SELECT note FROM orders WHERE id = 1").await, "[redacted]");
}

#[tokio::test]
async fn an_aggregate_has_counts_and_means_and_nothing_personal() {
    let policy = policy(
        "aggregate = { by = ['flag'], mean = { id = 'total', open = { from = 'opened', to = 'at' } } }",
    );
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    site.db.app.execute("ALTER TABLE orders ADD total; ALTER TABLE orders ADD opened; UPDATE orders SET total = id * 10, opened = datetime(at, -id || ' days')").await;
    assert!(
        site.bind(&policy.replace("'total'", "'id'"))
            .await
            .check()
            .await
            .unwrap_err()
            .to_string()
            .contains("is unique")
    );
    site.run(&policy).await;
    let retention = site.bind(&policy).await;
    let [file] = &retention.archives().manifest(R1).await.unwrap().files[..] else { panic!("one file") };
    let mut bytes = Vec::new();
    retention.archives().extract(&actor(), R1, file, &mut bytes).await.unwrap();
    let rows = retention_core::store::TableFormat::decode(&retention_objectstore::Parquet, bytes)
        .await
        .unwrap()
        .rows;
    let lines: Vec<String> =
        rows.iter().map(|row| row.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(
        lines,
        [
            "records NULL NULL 2 NULL NULL",
            "count flag 0 2 NULL NULL",
            "mean id NULL 2 30.0 15.0",
            "mean open NULL 2 3.0 1.5"
        ]
    );
    assert_eq!(
        (&file.content, site.paths("cold").await.len(), site.paths("up").await.len()),
        (&Content::Summary, 6, 1)
    );
    assert!(matches!(retention.archives().restore(&actor(), R1).await, Err(Error::Input(_))));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(postgres), ignore = "needs PostgreSQL")]
async fn an_old_partition_is_archived_rather_than_dropped() {
    let sql = "CREATE TABLE t (id int, at timestamptz, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
        CREATE TABLE old PARTITION OF t FOR VALUES FROM ('2020-01-01') TO ('2021-01-01'); INSERT INTO t VALUES (1, '2020-06-01')";
    let site = Site::on(Kind::Postgres, Medium::Directory, sql, false).await;
    let policy = "datasets.t = {}\nrules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days', archive = 'cold' }]";
    assert_eq!(site.run(policy).await.datasets["t"].archived, 1);
    site.bind(policy).await.archives().restore(&actor(), R1).await.unwrap();
    assert_eq!(site.db.ids("old").await, "1");
}

async fn workers_archive_each_row_once(kind: Kind) {
    let site = shop(kind, Medium::Directory).await;
    let policy = policy("");
    site.db
        .app
        .execute(&format!(
            "INSERT INTO orders SELECT 100 + i, 'a', i, $OLD, '', 0 FROM {}",
            site.db.numbers(300)
        ))
        .await;
    let mut workers = tokio::task::JoinSet::new();
    for _ in 0..3 {
        let retention = site.bind(&policy).await;
        workers.spawn(async move {
            retention.run_with(&actor(), &RunOptions::new().batch_size(40)).await.unwrap()
        });
    }
    workers.join_all().await;
    site.run(&policy).await;
    assert_sound(&site, &policy).await;
    let archived: u64 =
        listed(&site, &policy).await.iter().flat_map(|archive| archive.records.values()).sum();
    assert_eq!(
        (archived, site.evidence(Method::Delete).await, site.db.ids("orders").await),
        (309, 309, "4".to_owned())
    );
}
on_servers!(workers_archive_each_row_once and sqlite);

#[tokio::test]
async fn a_worker_whose_archive_another_run_removes_goes_on() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("");
    let retention = site.bind(&policy).await;
    let actor = actor();
    site.meddling.pause_at("after finish");
    let report = site.meddling.meanwhile(retention.run(&actor), site.run(&policy)).await.unwrap();
    assert!(report.is_clean(), "{report}");
    assert_sound(&site, &policy).await;
    assert_eq!(site.db.ids("orders").await, "4");
}

#[tokio::test]
async fn a_file_that_is_written_after_its_archiving_stays() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("");
    site.meddling.set(Some(Fault::Refuses("f1")));
    site.try_run(&policy, RunOptions::new()).await;
    site.meddling.set(None);
    site.put("up/f1", "never archived").await;
    assert_eq!(site.try_run(&policy, RunOptions::new()).await.datasets["items"].files.failed, 1);
    site.run(&policy).await;
    assert_eq!(site.get("up/f1").await, b"never archived");
}

#[tokio::test]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_row_stays_if_its_archive_would_lack_versions_of_its_file() {
    let site = Site::on(Kind::Rusqlite, Medium::S3, SHOP, true).await;
    site.put_all(["f1", "f1", "f2", "f3"]).await;
    site.delete("up/f2").await;
    assert_eq!(site.try_run(&policy(""), RunOptions::new()).await.datasets["orders"].failed, 2);
    assert_eq!((site.db.ids("orders").await, site.paths("up").await.len()), ("1 2 4".to_owned(), 4));
}
