//! The register of holds.

use chrono::TimeDelta;

use crate::audit::event::Event;
use crate::conformance::Harness;
use crate::conformance::app::{App, NULL, actor, days_ago, now, old, row, rule, table};
use crate::store::catalog::Table;
use crate::{Actor, Error, Extension, HoldState, NewHold, Rebinding, Refusal, Scope, Test};

const MAIL: &str =
    "[datasets.mail]\nsubject = 'sender'\nalso_about = ['recipient']\ntenant = 'org'\ndated_by = 'sent'
                    [datasets.parts]\nparent = { dataset = 'mail', via = 'mail' }\n";

fn tables() -> [Table; 2] {
    [table("mail", "sender:int recipient:text org:text sent:time at:time"), table("parts", "mail:mail")]
}

const UUID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";

async fn mail(harness: &dyn Harness, more: &str) -> App {
    let app = App::new(harness, &tables(), &format!("{MAIL}{}{more}", rule("mail"))).await;
    let rows = vec![
        row![1, 42, NULL, "a", days_ago(100), old()],
        row![2, 7, "42", "b", days_ago(200), old()],
        row![3, 8, UUID, "a", NULL, old()],
        row![4, NULL, NULL, NULL, days_ago(300), old()],
    ];
    app.db.insert("mail", rows).await;
    app.db.insert("parts", (1..=4).map(|id| row![id, id]).collect()).await;
    app
}

/// Each kind of scope keeps exactly its records, and says beforehand how many those are.
pub async fn each_scope_covers_its_records(harness: &dyn Harness) {
    let ago = |days| now() - TimeDelta::days(days);
    let cases: [(Scope, &[i64]); 13] = [
        (Scope::all(), &[1, 2, 3, 4]),
        (Scope::subjects(["42"]), &[1, 2]),
        (Scope::subjects([" 42"]), &[1, 2]),
        (Scope::subjects(["042", "8"]), &[1, 2, 3]),
        (Scope::subjects([UUID.to_uppercase()]), &[3]),
        (Scope::tenant("a"), &[1, 3]),
        (Scope::subjects(["42"]).in_tenant("b"), &[2]),
        (Scope::dataset("mail").key("02").key(4), &[2, 4]),
        (Scope::dataset("mail").when("org", Test::is_not("a")), &[2, 4]),
        (Scope::dataset("parts").when("mail", Test::is("3")), &[3]),
        (Scope::subjects(["7"]).in_dataset("parts"), &[2]),
        (Scope::all().since(ago(200)).until(ago(150)), &[2, 3]),
        (Scope::subjects(["99"]), &[]),
    ];
    for (scope, kept) in cases {
        let app = mail(harness, "").await;
        let placed =
            app.retention.holds().place(&actor(), NewHold::new(scope.clone(), "case", "why")).await.unwrap();
        assert_eq!(placed.datasets["parts"], kept.len() as u64, "{scope}");
        assert_eq!(
            placed.warnings.iter().any(|warning| warning.contains("covers no record")),
            kept.is_empty(),
            "{scope}"
        );
        app.run().await;
        assert_eq!(
            (app.ids("mail").await, app.ids("parts").await),
            (kept.to_vec(), kept.to_vec()),
            "{scope}"
        );
    }
}

/// A hold covers later records, lasts as extended, and goes by the real clock.
pub async fn a_hold_lasts_until_it_expires(harness: &dyn Harness) {
    let app = mail(harness, "").await;
    let holds = app.retention.holds();
    let id = holds
        .place(&actor(), NewHold::subject("99", "case", "why").lasting("10 days".parse().unwrap()))
        .await
        .unwrap()
        .hold
        .id;
    app.db.insert("mail", vec![row![5, 99, NULL, NULL, NULL, old()]]).await;
    let next_year = crate::RunOptions::new().as_of(now() + TimeDelta::days(365));
    assert_eq!(app.retention.plan_with(&next_year).await.unwrap().datasets["mail"].held, 1);
    assert_eq!(
        holds.extend(&actor(), id, Extension::by("5 days".parse().unwrap())).await.unwrap().state,
        HoldState::Extended
    );

    app.clock.set(now() + TimeDelta::days(15) - TimeDelta::seconds(1));
    app.run().await;
    assert_eq!(app.ids("mail").await, [5]);
    app.clock.set(now() + TimeDelta::days(15));
    assert_eq!(holds.get(id).await.unwrap().state, HoldState::Expired);
    assert!(matches!(
        holds.extend(&actor(), id, Extension::indefinitely()).await,
        Err(Error::Refused(Refusal::HoldState { .. }))
    ));
    app.run().await;
    app.run().await;
    assert!(app.ids("mail").await.is_empty());
    assert_eq!(
        app.events().await.iter().filter(|event| matches!(event, Event::HoldExpired { .. })).count(),
        1
    );
}

/// Releasing needs the role, and takes effect after the grace period.
pub async fn a_released_hold_lasts_through_its_grace(harness: &dyn Harness) {
    let app = mail(harness, "[holds]\ngrace = '3 days'\n[roles]\nlegal = ['tester']").await;
    let holds = app.retention.holds();
    let id = app.hold(Scope::subjects([UUID])).await.id;
    let outsider = Actor::new("outsider");
    assert!(matches!(
        holds.release(&outsider, id, "done").await,
        Err(Error::Refused(Refusal::NotAuthorized { .. }))
    ));
    assert!(matches!(
        holds.place(&outsider, NewHold::subject("1", "c", "r")).await,
        Err(Error::Refused(Refusal::NotAuthorized { .. }))
    ));
    holds
        .release_with_grace(&outsider.with_role("legal"), id, "done", "1 day".parse().unwrap())
        .await
        .unwrap();
    assert_eq!(
        holds.list().await.unwrap().iter().map(|hold| hold.state).collect::<Vec<_>>(),
        [HoldState::Released]
    );
    for (days, kept) in [(2, &[3][..]), (3, &[])] {
        app.clock.set(now() + TimeDelta::days(days));
        app.run().await;
        assert_eq!(app.ids("mail").await, kept);
    }
    assert!(!format!("{:?}", app.events().await).contains(UUID), "the trail names a subject");
}

/// A policy under which a hold would cover less is refused until someone accepts that.
pub async fn a_hold_never_lapses_through_a_change_of_policy(harness: &dyn Harness) {
    let changes = [
        (Scope::dataset("parts"), "datasets.parts]", "datasets.pieces]\ntable = 'parts'"),
        (Scope::subjects(["42"]), "subject = 'sender'", ""),
        (Scope::subjects(["42"]), "also_about = ['recipient']", ""),
        (Scope::subjects(["42"]), "parent = { dataset = 'mail', via = 'mail' }", ""),
        (Scope::tenant("a"), "tenant = 'org'", "tenant = 'recipient'"),
        (Scope::all().until(now() - TimeDelta::days(90)), "dated_by = 'sent'", "dated_by = 'at'"),
    ];
    for (scope, from, to) in changes {
        let app = mail(harness, "").await;
        let id = app.hold(scope.clone()).await.id;
        let changed = app.under(&(MAIL.replace(from, to) + &rule("mail"))).await;
        for error in [
            changed.run(&actor()).await.unwrap_err(),
            changed.delete(&actor(), "mail", 4, "why").await.unwrap_err(),
            changed.check().await.unwrap_err(),
        ] {
            assert!(
                matches!(error, Error::Refused(Refusal::HoldWouldLapse { hold, .. }) if hold == id),
                "{scope}: {error}"
            );
        }
        assert_eq!(app.ids("mail").await.len(), 4);
        let rebinding =
            scope.dataset.iter().fold(Rebinding::new("agreed"), |rebinding, _| rebinding.dataset("pieces"));
        changed.holds().rebind(&actor(), id, rebinding).await.unwrap();
        changed.run(&actor()).await.unwrap();
    }
}

/// Reach that a hold gains from a later policy is protected too, and a harmless change is let through.
pub async fn a_hold_keeps_the_reach_that_it_has_gained(harness: &dyn Harness) {
    let app = mail(harness, "").await;
    let narrow = app.under(&(MAIL.replace("also_about = ['recipient']", "") + &rule("mail"))).await;
    narrow.holds().place(&actor(), NewHold::subject("42", "case", "why")).await.unwrap();
    app.run().await;
    assert!(matches!(narrow.run(&actor()).await, Err(Error::Refused(Refusal::HoldWouldLapse { .. }))));
    let renamed = app
        .under(&(MAIL.replace("datasets.parts]", "datasets.pieces]\ntable = 'parts'") + &rule("mail")))
        .await;
    assert_eq!(renamed.run(&actor()).await.unwrap().datasets["pieces"].held, 2);
}
