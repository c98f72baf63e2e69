//! Floors by count.

use std::process::Command;

use chrono::{DateTime, TimeDelta, Utc};
use retention_core::{Action, Count, Reason, RunOptions};

use super::site::{Medium, Site};
use crate::db::Kind;

fn backups(zone: &str, keep: &str) -> String {
    format!(
        "time_zone = '{zone}'\n[datasets.backups]\nstore = 'up'\nprefix = 'b'\npattern = '{{host}}/{{date:%Y%m%dT%H%M%S}}'
         [[rules]]\nid = 'r'\ndataset = 'backups'\nfrom = 'date'\nafter = 'immediately'\nkeep = {{ {keep} }}"
    )
}

#[tokio::test]
#[cfg_attr(not(restic), ignore = "needs restic")]
async fn the_selection_is_restics() {
    // Several in a day, gaps of months, and both sides of midnight, of a Monday and of a year's end in two zones.
    const HOURS_BACK: [i64; 26] = [
        1, 2, 11, 13, 17, 36, 37, 110, 150, 155, 157, 161, 400, 700, 943, 947, 949, 996, 1_400, 3_000, 3_001,
        9_000, 9_730, 9_735, 20_000, 40_000,
    ];
    let site = Site::new(Medium::Directory, "").await;
    let restic = |zone: &str, arguments: &str| {
        let mut command = Command::new(std::env::var("RETENTION_TEST_RESTIC").unwrap());
        command.current_dir(site.path("")).env("RESTIC_PASSWORD", "test").env("TZ", zone).args([
            "--repo",
            "repo",
            "--no-cache",
        ]);
        let output = command.args(arguments.split(',')).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    let now: DateTime<Utc> = crate::db::NOW.parse().unwrap();
    let times = HOURS_BACK.map(|hours| now - TimeDelta::hours(hours) - TimeDelta::minutes(hours % 47));
    let path = |time: DateTime<Utc>| format!("b/h/{}", time.format("%Y%m%dT%H%M%S"));
    // restic goes by the zone that a snapshot was made in. This one has no summer time.
    let zone = "America/Bogota";
    let offset = TimeDelta::hours(-5);
    restic(zone, "init");
    for time in times {
        restic(zone, &format!("backup,keys,--time,{}", (time + offset).format("%Y-%m-%d %H:%M:%S")));
    }
    let mut sizes = Vec::new();
    for keep in [
        "last = 3",
        "daily = 4",
        "weekly = 5",
        "monthly = 4",
        "yearly = 3",
        "daily = 99",
        "last = 2, daily = 3, weekly = 3, monthly = 3, yearly = 9",
    ] {
        let flags = keep.replace(" = ", "=").replace(", ", ",--keep-");
        let groups: serde_json::Value =
            serde_json::from_slice(&restic(zone, &format!("forget,--dry-run,--json,--keep-{flags}")))
                .unwrap();
        // From 0.16 on, restic also keeps the oldest snapshot while a count is not full.
        let by_count = |reason: &&serde_json::Value| {
            reason["matches"]
                .as_array()
                .unwrap()
                .iter()
                .any(|why| !why.as_str().unwrap().starts_with("oldest"))
        };
        let kept = groups[0]["reasons"].as_array().unwrap().iter().filter(by_count);
        let mut expected: Vec<String> =
            kept.map(|reason| path(reason["snapshot"]["time"].as_str().unwrap().parse().unwrap())).collect();
        expected.sort();
        site.put_all(times.map(path)).await;
        site.run(&backups(zone, keep)).await;
        assert_eq!(site.paths("up").await, expected, "{keep}");
        sizes.push(expected.len());
    }
    assert_eq!(sizes[..5], [3, 4, 5, 4, 3]);
}

async fn each_group_of_backups_is_counted_apart(medium: Medium) {
    let site = Site::new(medium, "").await;
    let policy = backups("UTC", "last = 2, per = 'host'");
    let kept = ["b/x/20250102T000000", "b/x/20250103T000000", "b/x/29990101T000000", "b/y/20200101T000000"];
    site.put_all(kept.iter().chain(&["b/x/20250101T000000"])).await;
    assert_eq!(site.run(&policy).await.datasets["backups"].floored, 3);
    assert_eq!(site.paths("up").await, kept);
    let verdict = site.bind(&policy).await.explain("backups", kept[0]).await.unwrap().verdict.unwrap();
    assert!(matches!(
        verdict.decision(Action::Delete).unwrap().reasons[0],
        Reason::Counted { count: Some(Count::Last), .. }
    ));
}
on_media!(each_group_of_backups_is_counted_apart);

#[tokio::test]
async fn a_backup_stays_if_the_newer_ones_vanish_during_the_run() {
    let site = Site::new(Medium::Directory, "").await;
    let policy = backups("UTC", "last = 1");
    site.put_all(["b/x/20250101T000000", "b/x/20250102T000000"]).await;
    site.meddling.pause_at("before find");
    site.meddling
        .meanwhile(site.try_run(&policy, RunOptions::new()), site.delete("up/b/x/20250102T000000"))
        .await;
    assert_eq!(site.paths("up").await, ["b/x/20250101T000000"]);
}

async fn a_document_keeps_its_newest_versions(kind: Kind) {
    let sql = "CREATE TABLE versions (id INT PRIMARY KEY, doc VARCHAR(9), at TIMESTAMP NULL, gone TIMESTAMP NULL); CREATE INDEX by_doc ON versions (doc);
        INSERT INTO versions (id, doc, at) VALUES (1, 'a', '2020-01-01'), (2, 'a', '2020-01-02'), (3, 'a', '2020-01-03'), (4, 'a', '2020-01-04'),
            (5, 'A', '2019-01-01'), (6, 'A', '2019-01-02'), (7, NULL, '2019-01-01'), (8, 'tie', '2019-01-01'), (9, 'tie', '2019-01-01'), (10, 'tie', '2019-01-01'), (11, 'a', NULL);
        INSERT INTO versions VALUES (12, 'a', '2020-01-05', $OLD)";
    for (per, left) in [(", per = 'doc'", "3 4 5 6 7 8 9 10 11 12"), ("", "3 4 11 12")] {
        let site = Site::on(kind, Medium::Directory, sql, false).await;
        let policy = format!(
            "rules = [{{ id = 'r', dataset = 'versions', from = 'at', after = 'immediately', keep = {{ last = 2{per} }} }}]\n[datasets.versions]\nsoft_delete = 'gone'"
        );
        assert!(site.try_run(&policy, RunOptions::new().batch_size(1)).await.is_clean());
        assert_eq!(
            (site.run(&policy).await.evidence, site.db.ids("versions").await),
            (None, left.to_owned())
        );
    }
}
on_servers!(a_document_keeps_its_newest_versions and sqlite);
