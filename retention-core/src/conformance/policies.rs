//! Stored policies, the switch, and locked minimums.

use crate::conformance::Harness;
use crate::conformance::app::{App, actor, days_ago, now, old, row, rule, table};
use crate::{Action, Actor, Error, Policies, Refusal, Scope};

fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> Refusal {
    match outcome {
        Err(Error::Refused(refusal)) => refusal,
        other => panic!("not refused: {other:?}"),
    }
}

/// Only the active policy disposes, and only while it is switched on.
pub async fn the_active_policy_governs(harness: &dyn Harness) {
    let by = |admin: &str, more: &str| {
        format!(
            "[roles]\nadmin = ['{admin}']\nlegal = ['tester']\n[datasets.logs]\ntenant = 'org'\n{}{more}",
            rule("logs")
        )
    };
    let for_acme = "[[rules]]\nid = 'acme'\ndataset = 'logs'\ntenant = 'acme'\nfrom = 'at'\nafter = '1 year'";
    let app = App::new(harness, &[table("logs", "org:text at:time")], &by("boss", for_acme)).await;
    app.db
        .insert("logs", vec![row![1, "acme", old()], row![2, "other", old()], row![3, "acme", days_ago(1)]])
        .await;
    let policies = app.retention.policies();
    let boss = Actor::new("boss");
    let store = app.retention.store();
    assert_eq!(policies.store(&actor(), "first").await.unwrap().version, 1);
    assert!(matches!(refusal(policies.activate(&actor()).await), Refusal::NotAuthorized { .. }));
    policies.activate(&boss).await.unwrap();
    assert_eq!(Policies::active(store).await.unwrap().policy.hash(), app.retention.policy().hash());

    let usurper = app.under(&by("tester", "")).await;
    let shift = usurper.compare(app.retention.policy(), None).await.unwrap();
    let logs = shift.datasets["logs"][&Action::Delete];
    assert_eq!(
        (logs.sooner, logs.due_at_once, logs.later, shift.removed),
        (2, 1, 0, vec!["acme".to_owned()])
    );
    let hold = app.hold(Scope::tenant("nobody")).await;
    assert_eq!(refusal(usurper.run(&actor()).await), Refusal::NotActive { version: 1 });
    assert_eq!(
        refusal(usurper.delete(&actor(), "logs", 1, "asked").await),
        Refusal::NotActive { version: 1 }
    );
    assert_eq!(
        refusal(usurper.holds().release(&actor(), hold.id, "why").await),
        Refusal::NotActive { version: 1 }
    );
    usurper.policies().store(&actor(), "second").await.unwrap();
    assert!(matches!(refusal(usurper.policies().activate(&actor()).await), Refusal::NotAuthorized { .. }));

    policies.disable(&boss, "a migration").await.unwrap();
    assert!(matches!(refusal(app.retention.run(&actor()).await), Refusal::SwitchedOff { .. }));
    assert_eq!(Policies::status(store).await.unwrap().last_run, None);
    policies.enable(&boss, "done").await.unwrap();
    app.run().await;
    assert_eq!(
        (app.ids("logs").await, Policies::status(store).await.unwrap().last_run.unwrap().at),
        (vec![1, 3], now())
    );
    let kinds: Vec<&str> = app
        .events()
        .await
        .iter()
        .map(|event| event.kind())
        .filter(|kind| kind.starts_with("policy"))
        .collect();
    assert_eq!(
        kinds,
        ["policy_stored", "policy_activated", "policy_stored", "policy_switched", "policy_switched"]
    );
}

/// No later policy shortens, narrows or drops a locked minimum.
pub async fn a_locked_minimum_can_only_be_strengthened(harness: &dyn Harness) {
    let with = |floor: &str| {
        format!(
            "[datasets.logs]\nanonymize.note = 'null'\n{}[[rules]]\nid = 'tax'\ndataset = 'logs'\n{floor}",
            rule("logs")
        )
    };
    let tables = [table("logs", "kind:text note:text at:time seen:time"), table("others", "at:time")];
    let app = App::new(
        harness,
        &tables,
        &with("when.kind = ['a', 'b']\nfrom = 'at'\nkeep_for = '7 years'\nlocked = true"),
    )
    .await;
    app.db.insert("logs", vec![row![1, "a", "", old(), old()], row![2, "b", "", old(), old()]]).await;
    app.run().await;
    let weaker = [
        (with("when.kind = ['a', 'b']\nfrom = 'at'\nkeep_for = '2556 days'"), "would be shorter"),
        (with("when.kind = 'a'\nfrom = 'at'\nkeep_for = '7 years'"), "would cover fewer records"),
        (with("when = { kind = ['a', 'b'], id = 1 }\nkeep_for = 'forever'"), "would cover fewer records"),
        (with("from = 'seen'\nkeep_for = '9 years'"), "would count from another time"),
        (with("from = 'at'\nkeep_for = '7 years'\nallow = ['anonymize']"), "would allow more"),
        (format!("[datasets.logs]\n{}", rule("logs")), "would be dropped"),
        ("[datasets.others]".to_owned(), "would be dropped"),
    ];
    for (policy, expected) in weaker {
        let later = app.under(&policy).await;
        for refused in
            [refusal(later.run(&actor()).await), refusal(later.policies().store(&actor(), "why").await)]
        {
            assert!(
                matches!(refused, Refusal::Locked { change, .. } if change == expected),
                "{refused} for {policy}"
            );
        }
    }
    let dropped = app.under(&format!("[datasets.logs]\n{}", rule("logs"))).await;
    assert!(matches!(refusal(dropped.delete(&actor(), "logs", 1, "asked").await), Refusal::Locked { .. }));
    for stronger in [
        "from = 'at'\nkeep_for = '2557 days'",
        "when.kind = ['c', 'b', 'a']\nfrom = 'at'\nround_to = 'year'\nkeep_for = '84 months'",
        "keep_for = 'forever'",
    ] {
        assert_eq!(app.under(&with(stronger)).await.run(&actor()).await.unwrap().datasets["logs"].floored, 2);
    }
}
