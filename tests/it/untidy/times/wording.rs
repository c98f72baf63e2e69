//! What the command says of a policy, of its own options and of a schedule's headings.

use super::said;
use crate::command::{json, printed, retention};
use crate::db::{Db, Kind, POLICY};

const TABLE: &str = "CREATE TABLE t (id integer PRIMARY KEY, at)";

#[tokio::test]
async fn one_mistake_in_a_policy_gives_one_problem() {
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    let rule = |keys: &str| format!("rules = [{{ id = 'r', dataset = 't', after = '1 day', {keys} }}]\n");
    let child = |name: &str| format!("datasets.{name}.parent = {{ dataset = 't', via = 't_id' }}\n");
    let cases = [
        (["a", "b", "c", "d", "e", "t"].map(child).concat(), "its own ancestor"),
        (
            rule("from = 'parent.at', tenant = 1") + "datasets.t.parent = { dataset = 'u', via = 'u' }",
            "no dataset matches",
        ),
        (rule("from = 'at', action = 'soft_delete'") + "datasets.t.soft_delete = true", "not valid here"),
        (rule("from = 'at', action = 'anonymize'") + "datasets.t.anonymize.name = 'nul'", "not valid here"),
        (rule("from = 'at'") + "datasets.t = 'table'", "not valid here"),
        (rule("from = 'at', archive = 'cold'") + "stores.cold = 'cold'\n[datasets.t]", "not valid here"),
        (rule("from = 'at', approval = 'boss'") + "approvals.boss = 'boss'\n[datasets.t]", "not valid here"),
    ];
    for (policy, expected) in cases {
        let (status, text) = said(&db, &policy, "check");
        assert!(
            status == 2 && text.contains("has 1 problem:") && text.contains(expected),
            "{policy}: {text}"
        );
    }
}

#[tokio::test]
async fn a_dash_is_standard_output_or_is_refused() {
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    std::fs::write(db.directory.path().join("s.csv"), "Title,Retention\nInvoices,7 years\n").unwrap();
    let cases = [
        ("import s.csv --out -", 0, "keep_for = \"7 years\""),
        ("init --out -", 0, "[datasets.t]"),
        ("schedule --out -", 0, "30 days"),
        ("report --format html --out -", 0, "<html"),
        ("audit keygen -", 2, "give a path"),
        ("audit export --out -", 2, "give a path"),
        ("audit checkpoint --out -", 2, "give a path"),
        ("archive extract R1 --out -", 2, "give a path"),
        ("subject fulfil S1 --out -", 2, "give a path"),
        ("legal collect L1 --out -", 2, "give a path"),
    ];
    for (arguments, status, expected) in cases {
        let output = retention(&db, POLICY, arguments).current_dir(&db.directory).output().unwrap();
        let text = printed(&output);
        assert!(output.status.code() == Some(status) && text.contains(expected), "{arguments}: {text}");
        assert!(!db.directory.path().join("-").exists(), "{arguments}");
    }
}

#[tokio::test]
async fn the_help_for_an_event_offers_only_what_it_takes() {
    let (_, help) = said(&Db::new(Kind::Rusqlite, TABLE).await, POLICY, "event record --help");
    let options =
        ["--subject", "--tenant", "--dataset", "--key ", "--at", "--all", "--when", "--since", "--until"];
    assert_eq!(
        options.map(|option| help.contains(option)),
        [true, true, true, true, true, false, false, false, false]
    );
}

#[tokio::test]
async fn a_disposition_is_read_under_any_common_heading() {
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    let headings = [
        "Disposition Method",
        "Method of Disposal",
        "Destruction method",
        "Disposition Type",
        "Action at end of retention period",
        "End of Retention",
    ];
    for heading in headings {
        let rows = format!(
            "Title,Retention,Disposition Date,{heading}\nInvoices,7 years,,Shred\nMinutes,7 years,,Review\n"
        );
        std::fs::write(db.directory.path().join("s.csv"), rows).unwrap();
        let import =
            json(&retention(&db, POLICY, "import s.csv --json").current_dir(&db.directory).output().unwrap());
        assert_eq!(
            (&import["rules"][0]["title"], &import["review"][0]["title"]),
            (&"Invoices".into(), &"Minutes".into()),
            "{heading}"
        );
    }
}
