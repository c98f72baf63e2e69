//! Runs on one table, and their evidence.

use chrono::TimeDelta;

use crate::audit::disposal::Method;
use crate::conformance::Harness;
use crate::conformance::app::{App, NULL, actor, days_ago, new, now, old, row, rule, table};
use crate::store::catalog::{Column, ColumnKind, Table};
use crate::{Action, Error, Key, Refusal, RunOptions, Scope, Status, TimeUnit, Unreadable, Value};

async fn logs(harness: &dyn Harness, dataset: &str, rules: &str) -> App {
    App::new(
        harness,
        &[table("logs", "at:time kind:text")],
        &format!("[datasets.logs]\n{dataset}\n{}{rules}", rule("logs")),
    )
    .await
}

/// 300 old rows in batches of 100.
pub async fn one_run_clears_a_backlog_of_many_batches(harness: &dyn Harness) {
    let app = logs(harness, "", "").await;
    app.db
        .insert("logs", (1..=301).map(|id| row![id, if id == 150 { new() } else { old() }, NULL]).collect())
        .await;
    app.run_with(RunOptions::new().batch_size(100)).await;
    assert_eq!(app.ids("logs").await, [150]);
    let batches = app.disposals().await;
    assert!(batches.iter().all(|batch| batch.run == 1 && batch.count <= 100));
    // The batch that meets the young row may be one short.
    assert!(batches.iter().map(|batch| batch.count).sum::<u64>() == 300 && batches.len() <= 4);
    assert_eq!(app.run().await.evidence, None);
    assert_eq!(app.events().await.len(), batches.len());
}

/// A record goes at the instant that it is due, and a NULL trigger stays.
pub async fn a_record_goes_on_its_date_and_not_before(harness: &dyn Harness) {
    let app = logs(harness, "", "").await;
    let a_second_short = now() - TimeDelta::days(30) + TimeDelta::seconds(1);
    app.db
        .insert("logs", vec![row![1, days_ago(30), NULL], row![2, a_second_short, NULL], row![3, NULL, NULL]])
        .await;
    assert_eq!(app.run().await.datasets["logs"].not_started, 1);
    assert_eq!(app.ids("logs").await, [2, 3]);

    let later = RunOptions::new().as_of(now() + TimeDelta::seconds(1));
    assert_eq!(app.retention.plan_with(&later).await.unwrap().datasets["logs"].due, 1);
    assert!(matches!(app.retention.run_with(&actor(), &later).await, Err(Error::Input(_))));
    assert_eq!(app.ids("logs").await, [2, 3]);
}

/// Milliseconds declared as seconds, and the reverse, with and without an index.
pub async fn numbers_in_the_wrong_unit_are_unreadable(harness: &dyn Harness) {
    let seconds = (now() - TimeDelta::days(60)).timestamp();
    let cases =
        [("unix_s", seconds * 1000, TimeUnit::UnixMillis), ("unix_ms", seconds, TimeUnit::UnixSeconds)];
    for ((declared, stored, likely), indexed) in
        cases.into_iter().flat_map(|case| [(case, false), (case, true)])
    {
        let logs = if indexed { table("logs", "at:int").with_index("at") } else { table("logs", "at:int") };
        let app = App::new(
            harness,
            &[logs],
            &format!("[datasets.logs]\ntimes.at = '{declared}'\n{}", rule("logs")),
        )
        .await;
        app.db.insert("logs", vec![row![1, stored], row![2, 0], row![3, -1], row![4, i64::MAX]]).await;
        let report = app.run().await;
        assert_eq!((report.datasets["logs"].unreadable, report.is_clean()), (4, false));
        assert!(
            report.to_string().contains(&Unreadable::OutOfRange { likely: Some(likely) }.to_string()),
            "{report}"
        );
        assert_eq!(app.ids("logs").await.len(), 4);
    }
}

/// A mistyped floor is warned of, and a limit stops the run before it starts.
pub async fn a_floor_that_matches_nothing_is_caught(harness: &dyn Harness) {
    let floor = "[[rules]]\nid = 'audit'\ndataset = 'logs'\nwhen.kind = 'audits'\nkeep_for = 'forever'";
    for (limit, allowed) in [("limit.count = 5", 5), ("limit.share = 0.3", 3)] {
        let app = logs(harness, limit, floor).await;
        app.db
            .insert(
                "logs",
                (1..=10).map(|id| row![id, old(), if id > 2 { "audit" } else { "debug" }]).collect(),
            )
            .await;
        for warnings in [app.retention.check().await.unwrap(), app.retention.plan().await.unwrap().warnings] {
            assert!(
                warnings.iter().any(|warning| warning.message.contains("`audit` matches no record")),
                "{warnings:?}"
            );
        }
        let refusal = app.retention.run(&actor()).await.unwrap_err();
        assert!(
            matches!(refusal, Error::Refused(Refusal::OverLimit { due: 10, limit, .. }) if limit == allowed),
            "{refusal}"
        );
        assert_eq!((app.ids("logs").await.len(), app.events().await.len()), (10, 0));

        let spelled = async |kind: &str| {
            app.under(&format!("[datasets.logs]\n{limit}\n{}{}", rule("logs"), floor.replace("audits", kind)))
                .await
        };
        // A floor keeps its records in any letter case, but the difference is still pointed out.
        let plan = spelled("Audit").await.plan().await.unwrap();
        assert_eq!((plan.datasets["logs"].due, plan.warnings.len()), (2, 1), "{:?}", plan.warnings);
        let mended = spelled("audit").await;
        assert!(mended.check().await.unwrap().is_empty());
        assert_eq!(mended.run(&actor()).await.unwrap().datasets["logs"].disposed, 2);
        app.retention.run_with(&actor(), &RunOptions::new().ignore_limits(true)).await.unwrap();
        assert!(app.ids("logs").await.is_empty());
    }
}

/// The evidence names the rule and answers for each record that is gone.
pub async fn the_evidence_answers_for_records_that_are_gone(harness: &dyn Harness) {
    let app = logs(harness, "", "basis = 'tax law'").await;
    let rows =
        vec![row![i64::MIN, days_ago(90), "secret"], row![5, new(), NULL], row![i64::MAX, old(), "secret"]];
    app.db.insert("logs", rows).await;
    app.run().await;
    let [disposal] = &app.disposals().await[..] else { panic!("expected one disposal") };
    assert_eq!((disposal.rule.as_deref(), disposal.basis.as_deref()), (Some("logs"), Some("tax law")));
    assert_eq!((disposal.method, disposal.count), (Method::Delete, 2));
    assert_eq!(disposal.trigger_dates, Some((now() - TimeDelta::days(90), now() - TimeDelta::days(60))));
    for key in [Key::from(i64::MIN), Key::from(i64::MAX.to_string())] {
        let gone = app.retention.explain("logs", key).await.unwrap();
        assert!(gone.verdict.is_none());
        assert_eq!(
            (gone.evidence[0].actor.as_str(), gone.evidence[0].policy.as_str()),
            ("tester", app.retention.policy().hash())
        );
    }
    let kept = app.retention.explain("logs", 5).await.unwrap();
    let verdict = kept.verdict.unwrap();
    assert_eq!(
        (verdict.status(Action::Delete), verdict.next_change),
        (Status::NotDue, Some(now() + TimeDelta::days(29)))
    );
    assert!(kept.evidence.is_empty());
    assert!(matches!(app.retention.explain("logs", 6).await, Err(Error::NotFound(_))));
}

/// Keys of text and bytes, of several columns, plain or personal.
pub async fn composite_keys_are_deleted_held_and_explained(harness: &dyn Harness) {
    for personal in [false, true] {
        let files = Table::new("files")
            .with_column(Column::new("owner", ColumnKind::Text).not_null().with_max_length(40))
            .with_column(Column::new("hash", ColumnKind::Blob).not_null().with_max_length(16))
            .with_column(Column::new("at", ColumnKind::LocalTime))
            .with_primary_key(["owner", "hash"]);
        let app = App::new(
            harness,
            &[files],
            &format!("[datasets.files]\npersonal_key = {personal}\n{}", rule("files")),
        )
        .await;
        let keys = [("o'x; --", 1), ("o'x; --", 2), ("b", 1), ("b", 2)];
        app.db.insert("files", keys.map(|(owner, hash)| row![owner, vec![0u8, hash], old()]).into()).await;
        app.hold(Scope::dataset("files").key(Key::new(["o'x; --", "x'0002'"])).key(Key::new(["b", "0001"])))
            .await;
        assert_eq!(app.run_with(RunOptions::new().batch_size(3)).await.datasets["files"].held, 2);
        let mut left: Vec<String> =
            app.db.rows("files").await.iter().map(|row| format!("{} {}", row[0], row[1])).collect();
        left.sort();
        assert_eq!(left, ["b x'0001'", "o'x; -- x'0002'"]);
        for key in [Key::new(["o'x; --", "x'0001'"]), Key::new([Value::from("b"), vec![0u8, 2].into()])] {
            assert_eq!(app.retention.explain("files", key).await.unwrap().evidence.len(), 1);
        }
        assert!(matches!(app.retention.explain("files", "b").await, Err(Error::Input(_))));
    }
}

/// A request skips the schedule and nothing else.
pub async fn a_deletion_on_request_respects_holds_floors_and_references(harness: &dyn Harness) {
    let tables = [table("docs", "at:time kind:text"), table("pages", "doc:docs"), table("links", "doc:docs")];
    let policy = "[datasets.docs]\n[datasets.pages]\nparent = { dataset = 'docs', via = 'doc' }
                  [[rules]]\nid = 'tax'\ndataset = 'docs'\nwhen.kind = 'tax'\nfrom = 'at'\nkeep_for = '7 years'";
    let app = App::new(harness, &tables, policy).await;
    app.db
        .insert("docs", (1..=4).map(|id| row![id, new(), if id == 2 { "tax" } else { "note" }]).collect())
        .await;
    app.db.insert("pages", (1..=4).map(|id| row![id, id]).collect()).await;
    app.db.insert("links", vec![row![1, 3]]).await;
    app.hold(Scope::dataset("pages").key(1)).await;
    let delete = async |id: i64| app.retention.delete(&actor(), "docs", id, "user asked").await;
    assert!(matches!(delete(1).await, Err(Error::Refused(Refusal::Held(_)))));
    assert!(matches!(delete(2).await, Err(Error::Refused(Refusal::Floored(_)))));
    let page_alone = app.retention.delete(&actor(), "pages", 2, "user asked").await;
    assert!(matches!(page_alone, Err(Error::Refused(Refusal::Floored(_)))), "a floored record lost a child");
    assert!(matches!(delete(3).await, Err(Error::Refused(Refusal::Blocked(_)))));
    assert_eq!(delete(4).await.unwrap().datasets["pages"].disposed, 1);
    assert!(matches!(delete(4).await, Err(Error::NotFound(_))));
    assert_eq!((app.ids("docs").await, app.ids("pages").await), (vec![1, 2, 3], vec![1, 2, 3]));
    let disposals = app.disposals().await;
    assert_eq!(disposals.len(), 2);
    assert!(
        disposals
            .iter()
            .all(|disposal| disposal.rule.is_none() && disposal.reason.as_deref() == Some("user asked"))
    );
}

/// Where everything is due, pages are claimed as they are read, and neighbouring keys may be named as ranges.
pub async fn a_backlog_loses_only_what_is_due_and_unheld(harness: &dyn Harness) {
    let is_held = |id| id % 97 == 0;
    let is_young = |id| id % 89 == 0;
    let is_undated = |id| id % 301 == 0;
    for indexed in [false, true] {
        let plain = table("t", "who:int at:time");
        let policy = format!("datasets.t.subject = 'who'\n{}", rule("t"));
        let app = App::new(harness, &[if indexed { plain.with_index("at") } else { plain }], &policy).await;
        // Many rows share each time, and the order of the times is not that of the keys.
        let at = |id: i64| match id {
            _ if is_undated(id) => NULL,
            _ if is_young(id) => new(),
            _ => days_ago(60 + id / 130),
        };
        app.db.insert("t", (1..=900).map(|id| row![id, i64::from(is_held(id)), at(id)]).collect()).await;
        app.hold(Scope::subjects(["1"])).await;
        let counts = &app.run_with(RunOptions::new().batch_size(60)).await.datasets["t"];
        assert_eq!((counts.disposed, counts.held, counts.not_started), (879, 9, 2));
        let stay: Vec<i64> = (1..=900).filter(|&id| is_held(id) || is_young(id) || is_undated(id)).collect();
        assert_eq!(app.ids("t").await, stay);
    }
}
