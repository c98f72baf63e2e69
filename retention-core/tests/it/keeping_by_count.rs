//! Which records a `keep` keeps.

use retention_core::store::Row;
use retention_core::{Action, Record, Status};

use crate::app::{App, NOW, NULL, OLD, actor, rows};
use crate::support::{toml, verdict};

/// What a run leaves of some rows of `id at host hidden`, all of which are due but for the floor.
async fn kept(floor: &str, rows: Vec<Row>) -> Vec<i64> {
    let app = App::new(&["backups at host hidden made"]);
    app.insert("backups", rows.into_iter().map(|row| [row, vec![OLD.into()]].concat()).collect()).await;
    let policy = format!(
        "rules = [
            {{ id = 'count', dataset = 'backups', from = 'at', {floor} }},
            {{ id = 'rest', dataset = 'backups', from = 'made', after = '1 day' }},
        ]
        [datasets.backups]
        soft_delete = 'hidden'"
    );
    app.under(&policy).await.run(&actor()).await.unwrap();
    app.ids("backups").await
}

#[tokio::test]
async fn each_count_keeps_the_newest_record_of_its_last_periods() {
    // 2025-12-29 and 2025-12-22 are Mondays.
    let times = [
        (1, "2025-12-31 18:00"),
        (2, "2025-12-31 06:00"),
        (3, "2025-12-29 12:00"),
        (4, "2025-12-28 12:00"),
        (5, "2025-12-22 12:00"),
        (6, "2025-12-21 12:00"),
        (7, "2025-11-30"),
        (8, "2025-11-02"),
        (9, "2025-01-15"),
        (10, "2024-12-15"),
        (11, "2024-02-15"),
        (12, "2023-02-15"),
        (13, "2022-03-15"),
        (14, "2022-01-15"),
        (15, "2021-01-15"),
        (16, "2020-06-15"),
    ];
    for (keep, expected) in [
        ("last = 3", vec![1, 2, 3]),
        ("daily = 3", vec![1, 3, 4]),
        ("weekly = 3", vec![1, 4, 6]),
        ("monthly = 9", vec![1, 7, 9, 10, 11, 12, 13, 14, 15]),
        ("yearly = 3", vec![1, 10, 12]),
        ("last = 2, weekly = 2, yearly = 2", vec![1, 2, 4, 10]),
    ] {
        let mut rows: Vec<Row> = times.iter().flat_map(|&(id, at)| rows![[id, at, NULL, NULL]]).collect();
        for _ in ["newest first", "oldest first"] {
            assert_eq!(kept(&format!("keep = {{ {keep} }}"), rows.clone()).await, expected, "{keep}");
            rows.reverse();
        }
    }
}

#[tokio::test]
async fn each_group_is_counted_apart_and_a_record_with_none_stays() {
    let rows = rows![
        [1, "2025-03-01", "a", NULL],
        [2, "2025-02-01", "a", NULL],
        [3, "2025-01-01", "b", NULL],
        [4, "2024-01-01", "b", NULL],
        [5, "2023-01-01", NULL, NULL],
        [6, "2022-01-01", NULL, NULL],
    ];
    assert_eq!(kept("keep = { last = 1, per = 'host' }", rows).await, [1, 3, 5, 6]);
}

#[tokio::test]
async fn records_of_the_very_same_time_are_all_kept() {
    let rows = rows![[1, "2025-03-01", NULL, NULL], [2, "2025-03-01", NULL, NULL], [3, OLD, NULL, NULL]];
    assert_eq!(kept("keep.last = 1", rows).await, [1, 2]);
}

#[tokio::test]
async fn an_unknown_or_future_time_is_kept_and_takes_no_place() {
    let rows = rows![
        [1, NULL, NULL, NULL],
        [2, "junk", NULL, NULL],
        [3, "infinity", NULL, NULL],
        [4, "2026-01-01 00:00:01", NULL, NULL],
        [5, "2026-01-01 00:00:00", NULL, NULL],
        [6, OLD, NULL, NULL],
    ];
    assert_eq!(kept("keep.last = 1", rows).await, [1, 2, 3, 4, 5]);
    let rows = rows![[1, "2027-01-01", NULL, NULL], [2, OLD, NULL, NULL]];
    assert_eq!(kept("keep.last = 1", rows).await, [1, 2]);
}

#[tokio::test]
async fn a_record_that_is_hidden_or_outside_the_rule_takes_no_place() {
    let rows = rows![
        [1, "2025-04-01", "a", OLD],
        [2, "2025-03-01", "b", NULL],
        [3, "2025-02-01", "a", NULL],
        [4, "2025-01-01", "a", NULL],
    ];
    let mut left = kept("keep.last = 1, when.host = { not = 'b' }", rows).await;
    left.retain(|&id| id != 1);
    assert_eq!(left, [3]);
}

#[tokio::test]
async fn an_object_with_only_earlier_versions_takes_no_place() {
    let app = App::new(&[]);
    for (path, modified) in [("db/a", "2025-03-01"), ("db/b", "2025-02-01"), ("db/c", "2025-01-01")] {
        app.hot.put(path, modified);
    }
    app.hot.edit("db/a", |object| object.deleted = true);
    let policy = "rules = [{ id = 'db', dataset = 'db', from = 'modified', after = '1 day', keep.last = 1 }]
        datasets.db = { store = 'hot', prefix = 'db' }";
    app.under(policy).await.run(&actor()).await.unwrap();
    assert_eq!(app.hot.paths().last().unwrap(), "db/b");
}

#[test]
fn an_evaluator_keeps_a_record_unless_told_that_it_is_outnumbered() {
    let policy = toml("", "", &["from = 'at', after = '1 day', keep.last = 1"]);
    let status = |record: Record| verdict(&policy, &record, NOW).status(Action::Delete);
    let record = Record::new().with("at", OLD);
    assert_eq!((status(record.clone()), status(record.outnumbered())), (Status::Floored, Status::Due));
}
