//! Exceptions, recorded events and the outbox.

use std::sync::Mutex;

use async_trait::async_trait;
use chrono::TimeDelta;

use crate::conformance::Harness;
use crate::conformance::app::{App, NULL, actor, days_ago, now, old, row, rule, table};
use crate::{
    Actor, Error, ExceptionState, NewException, Notification, Notifier, Refusal, RunOptions, Scope, Term,
    Topic,
};

/// An exception keeps records from its grant to its end, and takes nothing from a hold.
pub async fn an_exception_only_lengthens_retention(harness: &dyn Harness) {
    let people = "[roles]\ncompliance = ['officer', 'tester']\nlegal = ['tester']\n[exceptions]\nlongest = '90 days'\n";
    let app = App::new(
        harness,
        &[table("logs", "user:int at:time")],
        &format!("{people}[datasets.logs]\nsubject = 'user'\n{}", rule("logs")),
    )
    .await;
    app.db.insert("logs", (1..=4).map(|id| row![id, id, old()]).collect()).await;
    let register = app.retention.exceptions();
    let officer = Actor::new("officer");
    let lasting = |days, subjects: &[&str]| {
        NewException::new(
            Scope::subjects(subjects.to_vec()),
            Term::Until(now() + TimeDelta::days(days)),
            "a study",
        )
    };
    for wrong in [
        lasting(5, &["1"]),
        lasting(91, &["1"]).assessed("low", "logged"),
        lasting(0, &["1"]).assessed("low", "logged"),
    ] {
        assert!(matches!(register.request(&actor(), wrong).await, Err(Error::Input(_))));
    }
    let id = register.request(&actor(), lasting(5, &["1", "2"]).assessed("low", "logged")).await.unwrap().id;
    register.request(&actor(), lasting(5, &["3"]).assessed("low", "logged")).await.unwrap();
    assert!(matches!(
        register.grant(&actor(), id, None).await,
        Err(Error::Refused(Refusal::SamePerson { .. }))
    ));
    assert!(matches!(
        register.grant(&Actor::new("intern"), id, None).await,
        Err(Error::Refused(Refusal::NotAuthorized { .. }))
    ));
    register.grant(&officer, id, None).await.unwrap();
    app.hold(Scope::dataset("logs").key(2)).await;
    assert!(matches!(
        app.retention.delete(&actor(), "logs", 1, "asked").await,
        Err(Error::Refused(Refusal::Floored(_)))
    ));
    assert_eq!((app.run().await.datasets["logs"].floored, app.ids("logs").await), (2, vec![1, 2]));

    let blind = app.under(&format!("{people}[datasets.logs]\n{}", rule("logs"))).await.run(&actor()).await;
    assert!(matches!(blind, Err(Error::Refused(Refusal::ExceptionWouldLapse { .. }))), "{blind:?}");
    app.clock.set(now() + TimeDelta::days(5));
    app.run().await;
    assert_eq!(
        (register.get(id).await.unwrap().state, app.ids("logs").await),
        (ExceptionState::Expired, vec![2])
    );
}

/// An event covers only what it certainly means, and the latest counts.
pub async fn an_event_starts_the_clock_for_its_scope(harness: &dyn Harness) {
    let policy = "[datasets.files]\nsubject = 'user'\nalso_about = ['other']\ndated_by = 'at'
        [[rules]]\nid = 'files'\ndataset = 'files'\nfrom.event = 'closed'\nafter = '30 days'";
    let app = App::new(harness, &[table("files", "user:text other:text at:time")], policy).await;
    let rows = vec![
        row![1, "ann", NULL, old()],
        row![2, "Ann", NULL, old()],
        row![3, "bob", "ann", old()],
        row![4, "ann", NULL, NULL],
        row![5, "ann", NULL, days_ago(-1)],
        row![6, "cy", NULL, old()],
    ];
    app.db.insert("files", rows).await;
    let events = app.retention.events();
    let ago = |days| now() - TimeDelta::days(days);
    for (name, scope, days) in [
        ("closed", Scope::all(), 40),
        ("closd", Scope::subjects(["ann"]), 40),
        ("closed", Scope::subjects(["ann"]), -1),
    ] {
        assert!(matches!(events.record(&actor(), name, scope, ago(days)).await, Err(Error::Input(_))));
    }
    assert_eq!(app.run().await.datasets["files"].not_started, 6);
    events.record(&actor(), "closed", Scope::subjects(["ann", "cy"]), ago(40)).await.unwrap();
    let later = events.record(&actor(), "closed", Scope::dataset("files").key(6), ago(10)).await.unwrap();
    app.run().await;
    assert_eq!(app.ids("files").await, [2, 3, 4, 5, 6]);
    events.withdraw(&actor(), later.id, "a mistake").await.unwrap();
    app.run().await;
    assert_eq!(app.ids("files").await, [2, 3, 4, 5]);
}

/// Notes what it is given, and says that it failed if it is to.
struct Inbox(Mutex<Vec<Notification>>, bool);

#[async_trait]
impl Notifier for Inbox {
    async fn notify(
        &self,
        notification: &Notification,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.0.lock().unwrap().push(notification.clone());
        if self.1 { Err("down".into()) } else { Ok(()) }
    }
}

/// A notification outlives a failed delivery, and a run that never ends.
pub async fn notifications_are_delivered_at_least_once(harness: &dyn Harness) {
    let app = App::new(
        harness,
        &[table("logs", "at:time")],
        &format!("[datasets.logs]\nowner = 'ops'\n{}", rule("logs")),
    )
    .await;
    app.db.insert("logs", vec![row![1, old()], row![2, old()]]).await;
    let hold = app.hold(Scope::all()).await;
    app.retention.holds().release(&actor(), hold.id, "settled").await.unwrap();
    app.run().await;
    let outbox = app.retention.outbox();
    let down = Inbox(Mutex::default(), true);
    let up = Inbox(Mutex::default(), false);
    assert_eq!(outbox.deliver(&down).await.unwrap().failed.len(), 3);
    assert_eq!(outbox.deliver(&up).await.unwrap().delivered.len(), 3);
    let got = up.0.into_inner().unwrap();
    assert!(got == down.0.into_inner().unwrap() && got.iter().all(|own| own.to == ["ops"]));
    let topics: Vec<&Topic> = got.iter().map(|own| &own.topic).collect();
    assert!(
        matches!(topics[..], [Topic::HoldPlaced { .. }, Topic::HoldReleased { .. }, Topic::DisposalDone { records: Some(counts), .. }] if counts["logs"] == 2)
    );

    app.db.insert("logs", vec![row![3, old()]]).await;
    let retention = app.retention.clone();
    // The run dies after its last batch.
    let options = RunOptions::new().on_progress(|progress| {
        if progress.done > 0 {
            std::panic::resume_unwind(Box::new(()))
        }
    });
    tokio::spawn(async move { retention.run_with(&actor(), &options).await }).await.unwrap_err();
    assert_eq!(outbox.pending().await.unwrap(), []);
    app.clock.set(now() + TimeDelta::days(1));
    assert_eq!(outbox.pending().await.unwrap().len(), 1);
}
