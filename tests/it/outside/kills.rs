//! The command, killed at random moments while it archives rows and removes their files.
//! `RETENTION_KILLS` sets how many times on each database.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use retention_core::audit::Method;
use retention_core::{Clock, Scope, SystemClock};

use super::site::{Medium, Site};
use crate::command::{printed, retention};
use crate::db::{Kind, actor};

const POLICY: &str = "datasets.t = { subject = 'who', files = [{ store = 'up', column = 'path' }] }
                      datasets.u.parent = { dataset = 't', via = 't_id' }
                      rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days', archive = 'cold' }]";
const ROWS: u32 = 60;
const ALL: &str = "SELECT t.id, who, at, path, u.id FROM t LEFT JOIN u ON t_id = t.id ORDER BY 1";

/// One row in ten is held, and one in ten is young.
async fn application(kind: Kind) -> Site {
    let rows: Vec<String> = (1..=ROWS)
        .map(|id| format!("({id}, {}, '{}-01-01', 'f{id}')", id % 10, if id % 10 == 1 { 2999 } else { 2020 }))
        .collect();
    let sql = format!("CREATE TABLE t (id INTEGER PRIMARY KEY, who INTEGER, at TEXT, path TEXT); INSERT INTO t VALUES {};
        CREATE TABLE u (id INTEGER PRIMARY KEY, t_id INTEGER, FOREIGN KEY (t_id) REFERENCES t (id)); INSERT INTO u SELECT id, id FROM t", rows.join(", "));
    let mut site = Site::on(kind, Medium::Directory, &sql, false).await;
    site.settings[1] = "encrypt = true";
    site.clock.set(SystemClock.now());
    site.put_all((1..=ROWS).map(|id| format!("f{id}"))).await;
    site.hold(POLICY, Scope::subjects(["0"])).await;
    site
}

/// Runs the command, and says whether it was still at work when its time was up.
async fn is_killed(site: &Site, time: Duration) -> bool {
    let stores = format!(
        "stores = {{ up.url = '{}', cold = {{ url = '{}', encrypt = true }} }}",
        site.path("up").display(),
        site.path("cold").display()
    );
    let mut command = retention(&site.db, &format!("{POLICY}\n{stores}"), "run --batch-size 10");
    let mut child = command.env("RETENTION_KEYRING", site.path("keys")).spawn().unwrap();
    let began = Instant::now();
    while began.elapsed() < time && child.try_wait().unwrap().is_none() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    child.kill().unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.code().is_none_or(|code| code == 0), "{}", printed(&output));
    output.status.code().is_none()
}

async fn check(site: &Site, before: &str) {
    let app = &site.db.app;
    let retention = site.bind(POLICY).await;
    let stay: Vec<String> = (1..=ROWS).filter(|id| id % 10 < 2).map(|id| id.to_string()).collect();
    assert_eq!([site.db.ids("t").await, site.db.ids("u").await], [stay.join(" "), stay.join(" ")]);
    assert!(retention.scan_files(1).await.unwrap().is_clean() && site.paths("up").await.len() == stay.len());

    let gone = u64::from(ROWS) - stay.len() as u64;
    assert_eq!(
        [site.evidence(Method::Delete).await, site.evidence(Method::DeleteFile).await],
        [2 * gone, gone]
    );
    assert!(retention.verify_trail().await.unwrap().valid);

    let archives = retention.archives().list().await.unwrap();
    assert_eq!(archives.iter().flat_map(|own| own.records.values()).sum::<u64>(), 2 * gone);
    let mut strays = site.paths("cold").await;
    strays.retain(|path| !archives.iter().any(|own| path.starts_with(&own.folder)));
    assert_eq!(strays, [""; 0]);
    for archive in archives {
        assert!(retention.archives().verify(archive.id).await.unwrap().valid);
        retention.archives().restore(&actor(), archive.id).await.unwrap();
    }
    assert_eq!(app.list(ALL).await, before);
    for path in (1..=ROWS).map(|id| format!("f{id}")) {
        assert_eq!(site.get(&format!("up/{path}")).await, path.as_bytes());
    }
}

on_servers!(a_kill_at_any_moment_loses_nothing and sqlite, if unix);
async fn a_kill_at_any_moment_loses_nothing(kind: Kind) {
    let wanted = std::env::var("RETENTION_KILLS").map_or(4, |count| count.parse().unwrap());
    let site = application(kind).await;
    let began = Instant::now();
    assert!(!is_killed(&site, Duration::MAX).await);
    let mut whole = began.elapsed();
    let mut kills = 0;
    let mut midway = 0;
    while kills < wanted {
        let site = application(kind).await;
        let before = site.db.app.list(ALL).await;
        // Later kills fall on the recovery from earlier ones.
        let earlier = kills;
        while kills < wanted
            && is_killed(&site, whole.mul_f64((RandomState::new().hash_one(kills) % 1000) as f64 / 2000.0))
                .await
        {
            kills += 1;
            midway += u32::from(
                (13..ROWS).contains(&site.db.app.list("SELECT count(*) FROM t").await.parse().unwrap()),
            );
        }
        whole /= if kills == earlier { 2 } else { 1 };
        assert!(!is_killed(&site, Duration::MAX).await);
        check(&site, &before).await;
    }
    println!("{kind:?}: {kills} kills, {midway} of them with some rows gone and some to go");
}
