//! Subject requests and legal requests.

use chrono::TimeDelta;

use crate::conformance::Harness;
use crate::conformance::app::{App, actor, now, old, row, rule, table};
use crate::{Actor, Error, LegalKind, NewLegalRequest, NewSubjectRequest, Refusal, SubjectKind};

/// A request is overdue from its deadline until that is extended or it is closed.
pub async fn a_subject_request_keeps_its_deadline(harness: &dyn Harness) {
    let policy = "[roles]\ncompliance = ['officer']\n[requests]\ndeadline = '10 days'\n[datasets.users]\nsubject = 'id'";
    let app = App::new(harness, &[table("users", "")], policy).await;
    let register = app.retention.subject_requests();
    let officer = Actor::new("officer");
    let new = |days| {
        NewSubjectRequest::new(SubjectKind::Access, "a-person").received_at(now() - TimeDelta::days(days))
    };
    assert!(matches!(register.open(&actor(), new(-1)).await, Err(Error::Input(_))));
    register.open(&actor(), new(10)).await.unwrap();
    let late = register.open(&actor(), new(11)).await.unwrap();
    assert_eq!(register.overdue().await.unwrap(), std::slice::from_ref(&late));
    assert!(matches!(
        register.verify(&actor(), late.id, "a call").await,
        Err(Error::Refused(Refusal::NotAuthorized { .. }))
    ));
    register.extend(&officer, late.id, "2 days".parse().unwrap(), "complex").await.unwrap();
    assert!(register.overdue().await.unwrap().is_empty());
    app.clock.set(now() + TimeDelta::days(2));
    register.reject(&officer, late.id, "a-person withdrew it").await.unwrap();
    assert_eq!((register.overdue().await.unwrap().len(), register.list().await.unwrap().len()), (1, 2));
    let events = app.events().await;
    assert!(events.len() == 4 && !format!("{events:?}").contains("a-person"));
}

/// The hold is in force with the request, outlasts its closing, and says nothing of who asked.
pub async fn a_preservation_request_holds_for_ninety_days_at_a_time(harness: &dyn Harness) {
    let policy = format!("[roles]\nlegal = ['counsel']\n[datasets.logs]\nsubject = 'user'\n{}", rule("logs"));
    let app = App::new(harness, &[table("logs", "user:int at:time")], &policy).await;
    app.db.insert("logs", (1..=3).map(|id| row![id, id, old()]).collect()).await;
    let log = app.retention.legal_requests();
    let counsel = Actor::new("counsel");
    let new = NewLegalRequest::new(LegalKind::Preservation, "the-police", "the-file", ["1", "2"]);
    assert!(log.open(&actor(), new.clone()).await.is_err());
    let (request, placement) = log.open(&counsel, new).await.unwrap();
    assert_eq!(placement.unwrap().covered, Some(2));
    for refusal in [
        log.list(&actor()).await.err(),
        log.get(&actor(), request.id).await.err(),
        log.renew(&actor(), request.id).await.err(),
    ] {
        assert!(matches!(refusal, Some(Error::Refused(Refusal::NotAuthorized { .. }))));
    }
    app.clock.set(now() + TimeDelta::days(89));
    assert!(log.overdue(&counsel).await.unwrap().is_empty());
    log.renew(&counsel, request.id).await.unwrap();
    log.validate(&counsel, request.id, "the-statute").await.unwrap();
    log.close(&counsel, request.id).await.unwrap();
    for (days, left) in [(179, vec![1, 2]), (180, vec![])] {
        app.clock.set(now() + TimeDelta::days(days));
        app.run().await;
        assert_eq!(app.ids("logs").await, left);
    }
    let public = format!("{:?} {:?}", app.events().await, app.retention.holds().list().await.unwrap());
    assert!(public.contains("LegalRequestChanged") && !public.contains("the-"), "{public}");
}
