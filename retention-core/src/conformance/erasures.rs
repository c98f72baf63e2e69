//! Erasures and corrections.

use chrono::TimeDelta;

use crate::conformance::Harness;
use crate::conformance::app::{App, NULL, actor, new, now, old, row, table};
use crate::{
    Action, Actor, Error, Ground, LegalKind, NewCorrection, NewLegalRequest, NewSubjectRequest, Obstacle,
    Refusal, RunOptions, Scope, Status, SubjectKind, SubjectRequest, SubjectRequestId, SubjectState, Value,
};

const SHOP: &str = "[erasure]\nbackups = '35 days'\nthird_parties = ['the mailer']
    [datasets.users]\nsubject = 'id'\non_erasure = 'delete'\nanonymize = { name = 'pseudonym' }
    [datasets.orders]\nsubject = 'buyer'\non_erasure = 'delete'
    [datasets.lines]\nparent = { dataset = 'orders', via = 'up' }
    [[rules]]\nid = 'tax'\ndataset = 'orders'\nfrom = 'at'\nkeep_for = '30 days'\nbasis = 'tax law'\n";

/// Users 1 and 2 each have an old order and a new one, with two lines each.
async fn shop(harness: &dyn Harness, policy: &str) -> App {
    let tables =
        [table("users", "name:text"), table("orders", "buyer:users at:time"), table("lines", "up:orders")];
    let app = App::new(harness, &tables, policy).await;
    app.db.insert("users", vec![row![1, "first"], row![2, "second"]]).await;
    app.db
        .insert("orders", vec![row![1, 1, old()], row![2, 1, new()], row![3, 2, old()], row![4, 2, new()]])
        .await;
    app.db.insert("lines", (1..=8).map(|id| row![id, (id + 1) / 2]).collect()).await;
    app
}

impl App {
    async fn verified(&self, kind: SubjectKind, subject: &str) -> SubjectRequestId {
        let id = self
            .retention
            .subject_requests()
            .open(&actor(), NewSubjectRequest::new(kind, subject))
            .await
            .unwrap()
            .id;
        self.retention.subject_requests().verify(&actor(), id, "a call").await.unwrap().id
    }

    async fn erase(&self, subject: &str) -> SubjectRequest {
        let id = self.verified(SubjectKind::Erasure, subject).await;
        let (request, report) = self.retention.subject_requests().erase(&actor(), id).await.unwrap();
        assert!(report.is_clean() && self.retention.verify_trail().await.unwrap().valid, "{report}");
        request
    }

    /// The request after a run on a day.
    async fn after_run(&self, day: i64, id: SubjectRequestId) -> SubjectRequest {
        self.clock.set(now() + TimeDelta::days(day));
        let report = self.retention.run(&actor()).await.unwrap();
        assert!(report.is_clean() && self.retention.verify_trail().await.unwrap().valid, "{report}");
        self.retention.subject_requests().get(id).await.unwrap()
    }
}

fn left(request: &SubjectRequest) -> Vec<(&str, u64, Obstacle)> {
    request
        .erasure
        .iter()
        .flat_map(|outcome| &outcome.remaining)
        .map(|own| (own.dataset.as_str(), own.count, own.obstacle))
        .collect()
}

/// What must stay is listed with its date, and anonymised meanwhile. A later run finishes, and the register forgets the person.
pub async fn an_erasure_waits_for_a_floor_and_runs_finish_it(harness: &dyn Harness) {
    let app = shop(harness, SHOP).await;
    let request = app.erase("1").await;
    let end = now() + TimeDelta::days(29);
    assert_eq!(
        left(&request),
        [("lines", 2, Obstacle::Floor), ("orders", 1, Obstacle::Floor), ("users", 1, Obstacle::Blocked)]
    );
    assert_eq!(
        (request.state, request.erasure.as_ref().unwrap().remaining[1].until),
        (SubjectState::PartlyFulfilled, Some((end, end)))
    );
    assert_eq!((app.ids("orders").await, app.ids("lines").await), (vec![2, 3, 4], (3..=8).collect()));
    let names = app.column("users", 1).await;
    assert!(names[0].1 != "first".into() && names[1].1 == "second".into());
    let verdict = app.retention.explain("lines", 3).await.unwrap().verdict.unwrap();
    assert_eq!((verdict.status(Action::Delete), verdict.next_change), (Status::Floored, Some(end)));
    assert!(!request.is_overdue(now() + TimeDelta::days(99)));
    assert!(app.retention.subject_requests().close(&actor(), request.id, "answered").await.is_err());

    let entries = app.events().await.len();
    assert_eq!((app.after_run(28, request.id).await, app.events().await.len()), (request.clone(), entries));
    app.clock.set(end);
    assert_eq!(app.run().await.datasets["orders"].disposed, 1);
    let done = app.after_run(30, request.id).await;
    assert_eq!(
        (done.state, &done.subject, app.ids("users").await, app.ids("orders").await),
        (SubjectState::Fulfilled, &None, vec![2], vec![3, 4])
    );
    let confirmation = app.retention.subject_requests().confirmation(request.id).await.unwrap();
    assert_eq!(
        (confirmation.erased["lines"].deleted, confirmation.backups_rotated_by),
        (4, Some(end + TimeDelta::days(35)))
    );
    assert!(confirmation.complete && confirmation.to_string().contains("the mailer"));
    assert!(app.disposals().await.iter().all(|disposal| disposal.request == Some(request.id)));
}

/// A hold stops every action. The confirmation reads as it does for any other cause that has no date.
pub async fn a_hold_wins_over_an_erasure_and_is_not_revealed(harness: &dyn Harness) {
    let app = shop(harness, SHOP).await;
    let new = NewLegalRequest::new(LegalKind::Preservation, "the police", "the file", ["1"]);
    let hold = app.retention.legal_requests().open(&actor(), new).await.unwrap().0.hold.unwrap();
    let request = app.erase("1").await;
    assert_eq!((app.disposals().await.len(), &app.column("users", 1).await[0].1), (0, &"first".into()));
    assert!(
        left(&request).contains(&("orders", 1, Obstacle::Hold))
            && left(&request).contains(&("orders", 1, Obstacle::Floor))
    );
    let confirmation = app.retention.subject_requests().confirmation(request.id).await.unwrap();
    let told = format!("{confirmation} {}", serde_json::json!(confirmation)).to_lowercase();
    for word in ["hold", "held", "police", "preserv", "h1", "l1", "2026-04-01"] {
        assert!(!told.contains(word), "{told}");
    }
    assert!(
        confirmation
            .retained
            .iter()
            .any(|own| (own.ground, own.count, own.until) == (Ground::Other, 1, None))
    );
    app.retention.holds().release(&actor(), hold, "ended").await.unwrap();
    assert_eq!(app.after_run(40, request.id).await.state, SubjectState::Fulfilled);

    app.hold(Scope::dataset("lines").key(5)).await;
    app.erase("2").await;
    assert_eq!((app.ids("orders").await, app.ids("lines").await), (vec![3], vec![5, 6]));
}

/// Someone who is given the id later is not erased, even under a key that an erased record had.
pub async fn an_erasure_does_not_pass_to_later_records(harness: &dyn Harness) {
    let app = shop(harness, SHOP).await;
    let request = app.erase("1").await;
    app.db.insert("orders", vec![row![1, 1, old()], row![9, 1, old()]]).await;
    let request = app.after_run(1, request.id).await;
    assert_eq!((app.ids("orders").await, request.erasure.unwrap().later["orders"]), (vec![1, 2, 3, 4, 9], 2));
    app.erase("1").await;
    assert_eq!(app.ids("orders").await, [2, 3, 4]);
}

/// Tokens go at once and the account is hidden. Entries, and grants given or received, go after the grace period.
pub async fn a_staged_erasure_hides_first_and_can_be_withdrawn(harness: &dyn Harness) {
    let policy = "[datasets.users]\nsubject = 'id'\nsoft_delete = 'gone'\nanonymize = { name = 'null' }\non_erasure = 'delete'\nerase_after = '1 day'
        [datasets.tokens]\nparent = { dataset = 'users', via = 'up' }\non_erasure = 'delete'
        [datasets.entries]\nparent = { dataset = 'users', via = 'up' }
        [datasets.grants]\nsubject = 'giver'\nerase_by = ['taker']\non_erasure = 'delete'\nerase_after = '1 day'";
    let tables = [
        table("users", "name:text gone:time"),
        table("tokens", "up:users"),
        table("entries", "up:users"),
        table("grants", "giver:users taker:users"),
    ];
    let app = App::new(harness, &tables, policy).await;
    app.db.insert("users", (1..=3).map(|id| row![id, "name", NULL]).collect()).await;
    app.db.insert("tokens", (1..=3).map(|id| row![id, id]).collect()).await;
    app.db.insert("entries", (1..=30).map(|id| row![id, id % 3 + 1]).collect()).await;
    app.db.insert("grants", vec![row![1, 1, 2], row![2, 3, 1], row![3, 2, 3], row![4, 1, 1]]).await;
    let first = app.erase("1").await;
    let second = app.erase("2").await;
    assert_eq!(
        left(&first),
        [("entries", 10, Obstacle::Grace), ("grants", 3, Obstacle::Grace), ("users", 1, Obstacle::Grace)]
    );
    let hidden: Vec<bool> = app.column("users", 2).await.iter().map(|(_, stamp)| !stamp.is_null()).collect();
    assert_eq!((hidden, app.ids("tokens").await), (vec![true, true, false], vec![3]));
    app.retention.subject_requests().reject(&actor(), second.id, "withdrawn").await.unwrap();

    app.clock.set(now() + TimeDelta::days(1));
    app.retention.run_with(&actor(), &RunOptions::new().family_size(4)).await.unwrap();
    assert_eq!(app.retention.subject_requests().get(first.id).await.unwrap().state, SubjectState::Fulfilled);
    assert_eq!(app.column("users", 1).await, [(2, "name".into()), (3, "name".into())]);
    assert_eq!((app.ids("grants").await, app.ids("entries").await.len()), (vec![3], 20));
}

/// A family does not take along another person's record, nor one that the policy keeps, whatever its size.
pub async fn an_erasure_takes_nobody_elses_record(harness: &dyn Harness) {
    for family_size in [2, 100] {
        let policy = "[datasets.posts]\nsubject = 'author'\non_erasure = 'delete'
            [datasets.replies]\nparent = { dataset = 'posts', via = 'up' }\nsubject = 'author'\non_erasure = 'delete'
            [datasets.likes]\nparent = { dataset = 'posts', via = 'up' }
            [datasets.receipts]\nparent = { dataset = 'posts', via = 'up' }\non_erasure = 'keep'
            [datasets.messages]\nsubject = 'author'\nalso_about = ['reader']\non_erasure = 'delete'";
        let tables = [
            table("posts", "author:int"),
            table("replies", "up:posts author:int"),
            table("likes", "up:posts"),
            table("receipts", "up:posts"),
            table("messages", "author:int reader:int"),
        ];
        let app = App::new(harness, &tables, policy).await;
        app.db.insert("posts", vec![row![1, 1], row![2, 1], row![3, 1], row![4, 2]]).await;
        app.db.insert("replies", vec![row![1, 1, 1], row![2, 2, 2], row![3, 4, 1], row![4, 1, NULL]]).await;
        app.db.insert("likes", (1..=12).map(|id| row![id, id % 4 + 1]).collect()).await;
        app.db.insert("receipts", vec![row![1, 3]]).await;
        app.db.insert("messages", vec![row![1, 1, 2], row![2, 2, 1]]).await;
        let id = app.verified(SubjectKind::Erasure, "1").await;
        let (request, _) = app
            .retention
            .subject_requests()
            .erase_with(&actor(), id, &RunOptions::new().family_size(family_size))
            .await
            .unwrap();
        assert_eq!(
            [
                app.ids("posts").await,
                app.ids("replies").await,
                app.ids("receipts").await,
                app.ids("messages").await
            ],
            [vec![2, 3, 4], vec![2], vec![1], vec![2]]
        );
        assert_eq!(
            (app.ids("likes").await.len(), request.erasure.as_ref().unwrap().kept["receipts"]),
            (9, 1)
        );
        assert!(left(&request).iter().all(|(.., obstacle)| *obstacle == Obstacle::Blocked));
    }
}

/// Neither anonymising a parent nor detaching a reference may hide a record that is still to be erased.
pub async fn an_erasure_does_not_lose_track_of_what_must_wait(harness: &dyn Harness) {
    let policy = "[datasets.users]\nsubject = 'id'\non_erasure = 'delete'\ndetach = ['cases.owner']
        [datasets.cases]\nsubject = 'owner'\non_erasure = 'anonymize'\nanonymize = { owner = 'null' }
        [datasets.papers]\nparent = { dataset = 'cases', via = 'up' }\non_erasure = 'delete'
        [[rules]]\nid = 'open'\ndataset = 'papers'\nfrom = 'closed'\nkeep_for = '30 days'";
    let app = App::new(
        harness,
        &[table("users", ""), table("cases", "owner:users"), table("papers", "up:cases closed:time")],
        policy,
    )
    .await;
    app.db.insert("users", vec![row![1], row![2]]).await;
    app.db.insert("cases", vec![row![1, 1], row![2, 1], row![3, 2]]).await;
    app.db.insert("papers", vec![row![1, 1, old()], row![2, 2, new()], row![3, 3, NULL]]).await;
    let first = app.erase("1").await;
    let second = app.erase("2").await;
    assert_eq!(
        left(&second),
        [
            ("cases", 1, Obstacle::Blocked),
            ("papers", 1, Obstacle::Unfinished),
            ("users", 1, Obstacle::Blocked)
        ]
    );
    assert_eq!(app.column("cases", 1).await, [(1, NULL), (2, 1.into()), (3, 2.into())]);

    let partial = app.under("[datasets.users]\nsubject = 'id'\non_erasure = 'keep'").await;
    partial.run(&actor()).await.unwrap();
    assert!(left(&partial.subject_requests().get(first.id).await.unwrap()).contains(&(
        "papers",
        0,
        Obstacle::Unreadable
    )));
    app.after_run(29, first.id).await;
    assert_eq!(
        (app.ids("papers").await, app.column("cases", 1).await),
        (vec![3], vec![(1, NULL), (2, NULL), (3, 2.into())])
    );
}

/// It needs the approvals that the rules ask for, and reviewers are told what it is for.
pub async fn an_erasure_needs_the_same_approvals(harness: &dyn Harness) {
    let policy = format!(
        "{SHOP}[[rules]]\nid = 'old'\ndataset = 'orders'\nfrom = 'at'\nafter = '9 years'\napproval = 'one'\n[approvals.one]\nstages = [{{ role = 'boss' }}]"
    );
    let app = shop(harness, &policy).await;
    let request = app.erase("1").await;
    assert!(
        left(&request).contains(&("orders", 1, Obstacle::AwaitingApproval))
            && request.is_overdue(now() + TimeDelta::days(31))
    );
    let asked = app.retention.approvals().list().await.unwrap().remove(0);
    assert_eq!((asked.candidates.erasures.first(), app.ids("orders").await.len()), (Some(&request.id), 4));
    app.retention.approvals().approve(&Actor::new("other").with_role("boss"), asked.id).await.unwrap();
    app.after_run(1, request.id).await;
    assert_eq!(
        (app.ids("orders").await, &app.disposals().await.pop().unwrap().approvers),
        (vec![2, 3, 4], &vec!["other".to_owned()])
    );
}

/// Each refusal leaves every record, and the request, as it was.
pub async fn an_erasure_is_refused_while_anything_is_in_doubt(harness: &dyn Harness) {
    let policy = "[datasets.users]\nsubject = 'name'\ntenant = 'tenant'\non_erasure = 'delete'\n[datasets.logs]\nsubject = 'name'\n";
    let complete = format!("{policy}on_erasure = 'delete'");
    let app =
        App::new(harness, &[table("users", "name:text tenant:text"), table("logs", "name:text")], &complete)
            .await;
    app.db
        .insert(
            "users",
            vec![
                row![1, "a", "t1"],
                row![2, "a", "t2"],
                row![3, "b", "t1"],
                row![4, "b ", "t1"],
                row![5, "B", "t1"],
            ],
        )
        .await;
    app.db.insert("logs", vec![row![1, "b"]]).await;
    let register = app.retention.subject_requests();
    let asking = async |subject: &str, tenant: &str| {
        let id = register
            .open(&actor(), NewSubjectRequest::new(SubjectKind::Erasure, subject).in_tenant(tenant))
            .await
            .unwrap()
            .id;
        assert!(matches!(
            register.erase(&actor(), id).await,
            Err(Error::Refused(Refusal::SubjectState { .. }))
        ));
        register.verify(&actor(), id, "a call").await.unwrap().id
    };
    let unknown = asking("c", "t1").await;
    let ambiguous = app.verified(SubjectKind::Erasure, "a").await;
    let elsewhere = asking("b", "t2").await;
    let right = asking("b", "t1").await;
    assert!(matches!(
        app.under(policy).await.subject_requests().erase(&actor(), right).await,
        Err(Error::Policy(_))
    ));
    for (id, message) in [(unknown, "no record"), (ambiguous, "several people"), (elsewhere, "other tenants")]
    {
        assert!(register.erase(&actor(), id).await.unwrap_err().to_string().contains(message));
        assert_eq!(register.get(id).await.unwrap().state, SubjectState::Verified);
    }
    let access = app.verified(SubjectKind::Access, "b").await;
    assert!(register.erase(&actor(), access).await.is_err());
    assert!(register.erase(&actor(), right).await.unwrap_err().to_string().contains("waits for an export"));
    app.run().await;
    assert_eq!((app.ids("users").await.len(), app.ids("logs").await.len()), (5, 1));
    register.reject(&actor(), access, "withdrawn").await.unwrap();
    register.erase(&actor(), right).await.unwrap();
    register.erase(&actor(), asking("a", "t2").await).await.unwrap();

    // Another spelling is the same person only where the database says so. Otherwise it stays, and is reported.
    let groups = app.equal_groups("users", "name", &["b", "b ", "B"]).await;
    let others: Vec<i64> = [(4, groups[1]), (5, groups[2])]
        .into_iter()
        .filter(|&(_, group)| group != groups[0])
        .map(|(id, _)| id)
        .collect();
    assert_eq!(app.ids("users").await, [&[1], &others[..]].concat());
    assert_eq!(register.get(right).await.unwrap().state == SubjectState::Fulfilled, others.is_empty());
    if !others.is_empty() {
        register.close(&actor(), right, "they are other people").await.unwrap();
    }
    assert_eq!(register.get(access).await.unwrap().subject, None);
}

/// A sensitive column waits for a second person, a held record is not altered, and the trail has no value.
pub async fn a_correction_is_reviewed_where_it_must_be(harness: &dyn Harness) {
    let policy = "[datasets.users]\nsubject = 'id'\nsensitive = ['mail']\nsecret = ['hash']
        [[rules]]\nid = 'minors'\ndataset = 'users'\nfrom = 'born'\nkeep_for = '25 years'";
    let app =
        App::new(harness, &[table("users", "mail:text city:text age:int! born:time hash:text")], policy)
            .await;
    app.db.insert("users", (1..=2).map(|id| row![id, "old-mail", "old-city", 1, new(), "x"]).collect()).await;
    let register = app.retention.subject_requests();
    let other = Actor::new("other");
    let id = app.verified(SubjectKind::Correction, "1").await;
    let own = || NewCorrection::new("users", 1).set("city", "new-city");
    for wrong in [
        NewCorrection::new("users", 2).set("city", "x"),
        own().set("mail", "x"),
        own().set("born", "2000-01-01"),
        own().set("id", 5),
        own().set("hash", "x"),
        own().set("age", "x"),
        own().clear("age"),
    ] {
        assert!(matches!(
            register.correct(&actor(), id, wrong).await,
            Err(Error::Input(_) | Error::NotFound(_))
        ));
    }
    assert_eq!(app.column("users", 2).await[0].1, "old-city".into());
    let values = async || {
        app.db.rows("users").await.into_iter().find(|row| row[0] == 1.into()).unwrap()[1..4].to_vec()
    };
    register
        .correct(&actor(), id, own().set("age", "41").set("mail", "new-mail").evidence("a letter"))
        .await
        .unwrap();
    register
        .correct(&actor(), id, NewCorrection::new("users", 1).set("born", "2000-01-01").evidence("a word"))
        .await
        .unwrap();
    assert_eq!(values().await, [Value::from("old-mail"), "new-city".into(), 41.into()]);
    assert!(register.finish_corrections(&actor(), id).await.is_err());
    assert!(matches!(
        register.approve_correction(&actor(), id, 2).await,
        Err(Error::Refused(Refusal::SamePerson { .. }))
    ));

    let hold = app.hold(Scope::subjects(["1"])).await;
    assert!(matches!(
        register.approve_correction(&other, id, 2).await,
        Err(Error::Refused(Refusal::Held(_)))
    ));
    assert!(matches!(
        register.correct(&actor(), id, NewCorrection::new("users", 1).clear("city")).await,
        Err(Error::Refused(Refusal::Held(_)))
    ));
    app.retention.holds().release(&actor(), hold.id, "ended").await.unwrap();
    register.approve_correction(&other, id, 2).await.unwrap();
    register.decline_correction(&other, id, 3, "no proof").await.unwrap();
    let request = register.finish_corrections(&actor(), id).await.unwrap();
    assert_eq!(
        (request.state, request.is_open(), values().await),
        (SubjectState::PartlyFulfilled, false, vec!["new-mail".into(), "new-city".into(), 41.into()])
    );
    let recorded = format!("{request:?} {:?}", app.events().await);
    assert!(
        !recorded.contains("old-")
            && !recorded.contains("new-")
            && app.retention.verify_trail().await.unwrap().valid
    );
    assert_eq!(app.retention.explain("users", 1).await.unwrap().evidence.len(), 2);
}
