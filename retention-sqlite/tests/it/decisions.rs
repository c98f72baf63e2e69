//! Ways round an approval, a lock or an event that must stay closed.

use retention_core::audit::{FaultKind, SigningKey, Trust};
use retention_core::{Actor, ApprovalId, Error, ManualClock, Policy, Refusal, Retention, RunOptions, Scope};
use retention_sqlite::SqliteStore;

use crate::support::{Db, NOW, POLICY, actor, numbers};

const A1: ApprovalId = ApprovalId(1);
const FAMILY: &str = "approvals.a.stages = [{ role = 'legal' }]
    [datasets.o]\nsubject = 'user'\n[datasets.l]\nparent = { dataset = 'o', via = 'o' }\n";

fn counsel() -> Actor {
    Actor::new("counsel").with_role("legal")
}

fn rule(dataset: &str, more: &str) -> String {
    format!("[[rules]]\nid = '{dataset}'\ndataset = '{dataset}'\nafter = '30 days'\n{more}\n")
}

fn family() -> Db {
    Db::new(
        "CREATE TABLE o (id INTEGER PRIMARY KEY, no INT NOT NULL UNIQUE, user, at, gone); CREATE TABLE l (id INTEGER PRIMARY KEY, o, at);
         INSERT INTO o VALUES (1, 2, 'a', $OLD, NULL), (2, 1, 'b', $OLD, NULL); INSERT INTO l VALUES (10, 1, $NEW), (20, 2, $NEW)",
    )
}

#[tokio::test]
async fn an_excluded_record_does_not_go_by_a_rule_of_its_own() {
    for (own, dataset, key) in [("", "l", 10), ("", "o", 1), ("approval = 'a'", "o", 1)] {
        let db = family();
        let policy = format!(
            "{FAMILY}{}{}",
            rule("o", "from = 'at'\napproval = 'a'"),
            rule("l", &format!("from = 'at'\n{own}"))
        );
        let retention = db.bind(&policy).await;
        db.run(&policy).await;
        retention.approvals().exclude(&counsel(), A1, dataset, key, "keep").await.unwrap();
        retention.approvals().approve(&counsel(), A1).await.unwrap();
        db.execute("UPDATE l SET at = $OLD");
        for _ in 0..3 {
            for id in db.run(&policy).await.pending_approvals {
                retention.approvals().approve(&counsel(), id).await.unwrap();
            }
        }
        assert_eq!((db.list("SELECT id FROM o"), db.list("SELECT id FROM l")), ("1".into(), "10".into()));
    }
}

#[tokio::test]
async fn a_deletion_on_request_needs_the_approval_of_any_action() {
    let db = family();
    let policy = FAMILY.replace("subject = 'user'", "soft_delete = 'gone'")
        + &rule("o", "from = 'at'\naction = 'soft_delete'\napproval = 'a'");
    for (dataset, key) in [("o", 1), ("l", 10)] {
        let refused = db.bind(&policy).await.delete(&actor(), dataset, key, "asked").await;
        assert!(matches!(refused, Err(Error::Refused(Refusal::AwaitingApproval(_)))), "{refused:?}");
    }
}

#[tokio::test]
async fn an_approval_does_not_outlast_a_change_to_what_the_record_inherits() {
    for change in ["at = '2020-01-01'", "user = 'c'"] {
        let db = family();
        let policy = format!("{FAMILY}{}", rule("l", "from = 'parent.at'\napproval = 'a'"));
        db.run(&policy).await;
        db.bind(&policy).await.approvals().approve(&counsel(), A1).await.unwrap();
        db.execute(&format!("UPDATE o SET {change} WHERE id = 1"));
        db.run(&policy).await;
        assert_eq!(db.list("SELECT id FROM l"), "10");
    }
}

#[tokio::test]
async fn whoever_opens_a_request_cannot_approve_it_under_any_spelling() {
    let db = family();
    let policy = format!("{FAMILY}{}", rule("o", "from = 'at'\napproval = 'a'"));
    let retention = db.bind(&policy).await;
    db.run(&policy).await;
    // As if the run had died before its end.
    db.execute(r#"UPDATE retention_state SET body = replace(body, '"sealed":true', '"sealed":false')"#);
    retention.run(&Actor::new("Zo\u{eb}")).await.unwrap();
    let refused = retention.approvals().approve(&Actor::new("zoe\u{308}").with_role("legal"), A1).await;
    assert!(matches!(refused, Err(Error::Refused(Refusal::SamePerson { .. }))), "{refused:?}");
}

#[test]
fn no_action_may_end_the_floor_or_approval_that_keeps_a_record() {
    for (dataset, action, floor, expected) in [
        ("anonymize.kind = 'null'", "anonymize", "when.kind = 'x'\napproval = 'a'", "anonymising `kind`"),
        (
            "soft_delete = 'kind'",
            "soft_delete",
            "when.kind.is_null = true\nallow = ['soft_delete']",
            "would end this floor",
        ),
    ] {
        let policy = format!(
            "version = 1\napprovals.a.stages = [{{ role = 'legal' }}]\n[datasets.t]\n{dataset}\n{}
             [[rules]]\nid = 'floor'\ndataset = 't'\nfrom = 'at'\nkeep_for = '2 years'\n{floor}",
            rule("t", &format!("from = 'at'\naction = '{action}'"))
        );
        assert!(Policy::from_toml(&policy).unwrap_err().to_string().contains(expected));
    }
}

#[tokio::test]
async fn an_event_never_comes_to_mean_other_records() {
    let rule = rule("o", "from.event = 'end'");
    for (scope, later) in [
        (Scope::dataset("o").key(1), "subject = 'user'\nkey = 'no'"),
        (Scope::dataset("o").key(10), "table = 'l'"),
        (Scope::subjects(["2"]), "subject = 'no'"),
    ] {
        let db = family();
        let retention = db.bind(&format!("[datasets.o]\nsubject = 'user'\n{rule}")).await;
        retention
            .events()
            .record(&actor(), "end", scope, "2015-01-01T00:00:00Z".parse().unwrap())
            .await
            .unwrap();
        let refused = db.bind(&format!("[datasets.o]\n{later}\n{rule}")).await.run(&actor()).await;
        assert!(refused.unwrap_err().to_string().contains("would mean other records"));
    }
}

#[tokio::test]
async fn a_backdated_event_does_not_age_a_newer_record() {
    let db = family();
    let policy = format!("[datasets.l]\ndated_by = 'at'\n{}", rule("l", "from.event = 'end'"));
    db.execute("UPDATE l SET at = $OLD WHERE id = 10");
    let at = "2015-01-01T00:00:00Z".parse().unwrap();
    db.bind(&policy).await.events().record(&actor(), "end", Scope::dataset("l"), at).await.unwrap();
    db.run(&policy).await;
    assert_eq!(db.list("SELECT id FROM l"), "20");
}

#[tokio::test]
async fn a_lock_pins_the_key_of_the_parent_that_it_counts_from() {
    let db = family();
    let floor = rule("l", "from = 'parent.at'\nkeep_for = '7 years'\nlocked = true");
    db.run(&format!("{FAMILY}{floor}")).await;
    let later = db.bind(&(FAMILY.replace("subject = 'user'", "key = 'no'") + &floor)).await;
    assert!(matches!(later.run(&actor()).await, Err(Error::Refused(Refusal::Locked { .. }))));
}

#[tokio::test]
async fn a_run_under_way_stops_at_a_new_lock() {
    let db = Db::new(&format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, at); {} INSERT INTO t SELECT i, $OLD FROM n",
        numbers(600)
    ));
    let old = db.bind(POLICY).await;
    let paced = RunOptions::new().rate(20);
    let lock = async {
        while db.list("SELECT count(*) FROM t") == "600" {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
        db.run(&POLICY.replace("after", "locked = true, keep_for = '7 years', after")).await;
        db.list("SELECT count(*) FROM t")
    };
    let actor = actor();
    let (report, left) = tokio::join!(old.run_with(&actor, &paced), lock);
    assert!(report.unwrap().datasets["t"].error.as_ref().unwrap().contains("locked minimum"));
    assert_eq!(db.list("SELECT count(*) FROM t"), left);
}

#[tokio::test]
async fn a_whole_page_of_entries_before_a_pruning_does_not_verify() {
    let db = Db::new(&format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, at); {} INSERT INTO t SELECT i, $OLD FROM n",
        numbers(260)
    ));
    let policy = Policy::from_toml(&format!("version = 1\naudit.keep_for = '1 year'\n{POLICY}")).unwrap();
    let clock = ManualClock::new(NOW.parse().unwrap());
    let store = SqliteStore::from_connection(db.connect()).await.unwrap();
    let builder =
        Retention::builder(policy, store).clock(clock.clone()).signing_key(SigningKey::generate().unwrap());
    let retention = builder.build().await.unwrap();
    retention.run_with(&actor(), &RunOptions::new().batch_size(1)).await.unwrap();
    db.execute("CREATE TABLE saved AS SELECT * FROM retention_audit WHERE seq <= 256");
    clock.set("2030-01-01T00:00:00Z".parse().unwrap());
    retention.prune_trail(&actor(), &Trust::new()).await.unwrap();
    assert!(retention.verify_trail().await.unwrap().valid);
    db.execute("INSERT INTO retention_audit SELECT * FROM saved");
    assert_eq!(retention.verify_trail().await.unwrap().fault.unwrap().kind, FaultKind::Unexpected);
}

#[tokio::test]
async fn an_approval_is_used_up_even_if_one_of_its_families_has_grown() {
    let db = family();
    let policy = format!("{FAMILY}{}", rule("o", "from = 'at'\napproval = 'a'"));
    let retention = db.bind(&policy).await;
    db.run(&policy).await;
    retention.approvals().approve(&counsel(), A1).await.unwrap();
    db.hold(&policy, Scope::dataset("o").key(1)).await;
    db.execute("INSERT INTO l VALUES (21, 2, $NEW)");
    db.run(&policy).await;
    retention.holds().release(&actor(), retention_core::HoldId(1), "settled").await.unwrap();
    db.run(&policy).await;
    assert_eq!(db.list("SELECT count(*) FROM o"), "2");
}

#[tokio::test]
async fn an_event_says_how_many_records_it_covers() {
    let db = family();
    let retention = db.bind(&format!("{FAMILY}{}", rule("o", "from.event = 'end'"))).await;
    let events = retention.events();
    let actor = actor();
    let at = NOW.parse().unwrap();
    for (subject, covered) in [("a", 1), ("A", 0)] {
        let event = events.record(&actor, "end", Scope::subjects([subject]), at).await.unwrap();
        assert_eq!(events.covered(event.id).await.unwrap(), covered);
    }
    for unreached in [Scope::tenant("acme"), Scope::dataset("l")] {
        assert!(matches!(events.record(&actor, "end", unreached, at).await, Err(Error::Input(_))));
    }
}
