//! Verdicts on objects, and their transitions.

use retention_core::{Action, Scope, Status};

use crate::app::{App, NOW, actor, hold, rows, status};

const LOGS: &str = "[datasets.logs]\nstore = 'hot'\nprefix = 'logs'\n";

fn stage(to: &str, after: &str) -> String {
    format!(
        "[[rules]]\nid = '{to}'\ndataset = 'logs'\nfrom = 'modified'\nafter = '{after}'
        action = 'transition'\nto = '{to}'\n"
    )
}

#[tokio::test]
async fn an_object_moves_to_the_latest_stage_that_it_has_reached_and_never_back() {
    use Status::{Done, Due, NotDue};
    let cool = Some("STANDARD_IA");
    let frozen = Some("GLACIER_IR");
    let deep = Some("DEEP_ARCHIVE");
    let cases = [
        ("logs/young", "2025-12-03", None, NotDue, None),
        ("logs/on-the-day", "2025-12-02", None, Due, cool),
        ("logs/between", "2025-11-01", cool, NotDue, cool),
        ("logs/next", "2024-01-01", cool, Due, frozen),
        ("logs/skips", "2024-01-01", None, Due, frozen),
        ("logs/there", "2024-01-01", frozen, Done, frozen),
        ("logs/colder", "2024-01-01", deep, Done, deep),
        ("logs/deleted", "2024-01-01", None, Done, None),
    ];
    let app = App::new(&[]);
    for (path, modified, class, ..) in cases {
        app.hot.put(path, modified);
        app.hot.edit(path, |object| object.class = class.map(String::from));
    }
    app.hot.edit("logs/deleted", |object| object.deleted = true);
    let stages = [stage("GLACIER_IR", "1 year"), stage("STANDARD_IA", "30 days")].concat();
    let retention = app.under(&format!("{LOGS}{stages}")).await;
    for (path, _, _, expected, _) in cases {
        assert_eq!(status(&retention, "logs", path, Action::Transition).await, expected, "{path}");
    }
    retention.run(&actor()).await.unwrap();
    for (path, .., expected) in cases {
        assert_eq!(app.hot.class(path).as_deref(), expected, "{path}");
    }
}

#[tokio::test]
async fn a_hold_stops_a_move_to_another_store_and_a_floor_does_not() {
    let app = App::new(&[]);
    for path in ["logs/free", "logs/held", "logs/other"] {
        app.hot.put(path, "2020-01-01");
    }
    let floor = "[[rules]]\nid = 'floor'\ndataset = 'logs'\nkeep_for = 'forever'";
    let moving = stage("cold", "30 days");
    let retention = app.under(&format!("{LOGS}{moving}when.path = {{ not = 'logs/other' }}\n{floor}")).await;
    hold(&retention, Scope::dataset("logs").key("logs/held")).await;
    retention.run(&actor()).await.unwrap();
    assert_eq!(app.cold.paths(), ["logs/free"]);
    assert_eq!(app.hot.paths(), ["logs/held", "logs/other"]);
    for (path, expected) in [("logs/free", Status::Done), ("logs/other", Status::NoRule)] {
        assert_eq!(status(&retention, "logs", path, Action::Transition).await, expected);
    }
}

#[tokio::test]
async fn a_transition_waits_for_its_event() {
    let app = App::new(&[]);
    app.hot.put("logs/a", "2020-01-01");
    let waiting = stage("cold", "30 days").replace("'modified'", "{ event = 'end' }");
    let retention = app.under(&format!("{LOGS}{waiting}")).await;
    assert_eq!(status(&retention, "logs", "logs/a", Action::Transition).await, Status::NotStarted);
}

const EXPIRY: &str = "[[rules]]\nid = 'logs'\ndataset = 'logs'\nfrom = 'modified'\nafter = '30 days'\n";

#[tokio::test]
async fn a_hold_finds_a_number_in_a_path_and_in_a_tables_text() {
    let app = App::new(&["notes user modified"]);
    app.insert("notes", rows![[1, "042", "2020-01-01"], [2, "043", "2020-01-01"]]).await;
    for path in ["logs/07/042/a", "logs/07/043/a", "logs/08/042/a", "logs/09/044/a", "logs/stray"] {
        app.hot.put(path, "2020-01-01");
    }
    let notes = format!("[datasets.notes]\nsubject = 'user'\n{}", EXPIRY.replace("logs", "notes"));
    let retention = app.under(&format!("{LOGS}pattern = '{{tenant}}/{{subject}}/*'\n{EXPIRY}{notes}")).await;
    hold(&retention, Scope::subjects(["42"]).in_tenant("7")).await;
    hold(&retention, Scope::tenant("9")).await;
    let report = retention.run(&actor()).await.unwrap();
    assert_eq!(app.hot.paths(), ["logs/07/042/a", "logs/09/044/a", "logs/stray"]);
    assert_eq!((report.datasets["logs"].held, report.datasets["logs"].unreadable), (2, 1));
    assert_eq!(app.ids("notes").await, [1]);
}

#[tokio::test]
async fn a_path_that_does_not_match_its_pattern_cannot_be_deleted_on_request() {
    let app = App::new(&[]);
    app.hot.put("logs/stray", NOW);
    let retention = app.under(&format!("{LOGS}pattern = '{{subject}}/*'\n{EXPIRY}")).await;
    assert!(retention.delete(&actor(), "logs", "logs/stray", "asked").await.is_err());
    assert_eq!(app.hot.paths(), ["logs/stray"]);
}

#[tokio::test]
async fn an_object_that_a_row_names_is_blocked() {
    let app = App::new(&["notes path"]);
    app.insert("notes", rows![[1, "logs/named"]]).await;
    app.hot.put("logs/named", "2020-01-01");
    app.hot.put("logs/loose", "2020-01-01");
    let notes = "[datasets.notes]\nfiles = [{ store = 'hot', column = 'path' }]";
    let report = app.under(&format!("{LOGS}{EXPIRY}{notes}")).await.run(&actor()).await.unwrap();
    assert_eq!((app.hot.paths(), report.datasets["logs"].blocked), (vec!["logs/named".to_owned()], 1));
}
