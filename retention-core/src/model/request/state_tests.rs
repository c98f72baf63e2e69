//! Every state of a request, with every event.

use crate::base::actor::Actor;
use crate::base::id::{LegalRequestId, SubjectRequestId};
use crate::base::states::{LegalState, SubjectState};
use crate::model::request::correction::{Correction, NewCorrection};
use crate::model::request::erasure::ErasureOutcome;
use crate::model::request::export::{Export, Production};
use crate::model::request::legal::{LegalEvent, LegalKind, LegalRequest, NewLegalRequest};
use crate::model::request::subject::{NewSubjectRequest, SubjectEvent, SubjectKind, SubjectRequest};
use crate::policy::Policy;
use chrono::{DateTime, TimeDelta, Utc};

const NOW: DateTime<Utc> = DateTime::UNIX_EPOCH;

fn policy() -> Policy {
    Policy::from_toml("version = 1\n[datasets.d]").unwrap()
}

fn legal(new: NewLegalRequest) -> Option<LegalRequest> {
    LegalRequest::new(LegalRequestId(1), new, &Actor::new("a"), NOW, &policy()).ok()
}

fn asking(kind: LegalKind) -> NewLegalRequest {
    NewLegalRequest::new(kind, "court", "1", ["1"])
}

#[test]
fn every_state_of_a_subject_request_meets_every_event() {
    use SubjectState::{Fulfilled, InProgress, PartlyFulfilled, Received, Rejected, Verified};
    let new = NewSubjectRequest::new(SubjectKind::Access, "1");
    let mut request =
        SubjectRequest::new(SubjectRequestId(1), new, &Actor::new("a"), NOW, &policy()).unwrap();
    let mut partial = Export::default();
    partial.omissions.push("something".into());
    let extend = |days| SubjectEvent::Extend { until: NOW + TimeDelta::days(days), reason: "why".into() };
    let events = [
        SubjectEvent::Verify("how".into()),
        extend(30),
        extend(31),
        SubjectEvent::Begin,
        SubjectEvent::Export(partial),
        SubjectEvent::Export(Export::default()),
        SubjectEvent::Reject("why".into()),
    ];
    for (state, expected) in [
        (Received, "verified,-,received,-,-,-,rejected"),
        (Verified, "-,-,verified,in progress,-,-,rejected"),
        (InProgress, "-,-,in progress,in progress,partly fulfilled,fulfilled,rejected"),
        (PartlyFulfilled, "-,-,partly fulfilled,in progress,partly fulfilled,fulfilled,rejected"),
        (Fulfilled, "-,-,-,-,-,-,-"),
        (Rejected, "-,-,-,-,-,-,-"),
    ] {
        request.state = state;
        let after = |event| request.apply(event, "b", NOW).map_or("-".into(), |next| next.state.to_string());
        assert_eq!(events.clone().map(after).join(","), expected, "{state}");
    }
}

#[test]
fn an_event_happens_only_to_its_own_kind_of_request_once_verified() {
    use SubjectState::{Fulfilled, InProgress, PartlyFulfilled, Received, Rejected, Verified};
    let waiting = Correction::new(NewCorrection::new("d", 1).clear("c"), "a");
    let events = [
        SubjectEvent::Export(Export::default()),
        SubjectEvent::Erase(ErasureOutcome::default()),
        SubjectEvent::Correct(waiting.clone()),
        SubjectEvent::Approve(0),
        SubjectEvent::Decline(0, "why".into()),
        SubjectEvent::Finish,
        SubjectEvent::Close("why".into()),
    ];
    // For each event: refused, leaves it open, or closes it.
    for (kind, expected) in [
        (SubjectKind::Access, ["-------", "-------", "c------", "c-----c", "-------", "-------"]),
        (SubjectKind::Erasure, ["-------", "-------", "-c-----", "-c----c", "-------", "-------"]),
        (SubjectKind::Correction, ["-------", "--ooo--", "--ooo--", "--ooo-c", "-------", "-------"]),
    ] {
        let mut request = SubjectRequest::new(
            SubjectRequestId(1),
            NewSubjectRequest::new(kind, "1"),
            &Actor::new("a"),
            NOW,
            &policy(),
        )
        .unwrap();
        request.corrections.push(waiting.clone());
        for (state, expected) in
            [Received, Verified, InProgress, PartlyFulfilled, Fulfilled, Rejected].into_iter().zip(expected)
        {
            request.state = state;
            let after = |event| {
                request.apply(event, "b", NOW).map_or("-", |next| if next.is_open() { "o" } else { "c" })
            };
            assert_eq!(events.clone().map(after).concat(), expected, "{kind} {state}");
        }
    }
}

#[test]
fn every_state_of_a_legal_request_meets_every_event() {
    use LegalKind::{Preservation, Subpoena};
    use LegalState::{Closed, Collected, Received, Rejected, Reviewed, Transferred, Validated};
    let scope = Production::of(["1"]);
    let other = Production::of(["2"]);
    let events = [
        LegalEvent::Validate("law".into()),
        LegalEvent::Reject("why".into()),
        LegalEvent::Review(scope.clone()),
        LegalEvent::Review(other.clone()),
        LegalEvent::Collect(scope.clone(), Export::default()),
        LegalEvent::Collect(other, Export::default()),
        LegalEvent::Transfer { recipient: "clerk".into(), method: "post".into() },
        LegalEvent::Renew,
        LegalEvent::Close,
    ];
    for (kind, state, expected) in [
        (Subpoena, Received, "validated,rejected,-,-,-,-,-,-,-"),
        (Subpoena, Validated, "-,rejected,reviewed,-,-,-,-,-,-"),
        (Subpoena, Reviewed, "-,rejected,reviewed,-,collected,-,-,-,-"),
        (Subpoena, Collected, "-,rejected,reviewed,-,collected,-,transferred,-,-"),
        (Subpoena, Transferred, "-,-,-,-,-,-,-,-,closed"),
        (Subpoena, Closed, "-,-,-,-,-,-,-,-,-"),
        (Subpoena, Rejected, "-,-,-,-,-,-,-,-,-"),
        (Preservation, Received, "validated,rejected,-,-,-,-,-,received,-"),
        (Preservation, Validated, "-,rejected,-,-,-,-,-,validated,closed"),
        (Preservation, Closed, "-,-,-,-,-,-,-,-,-"),
    ] {
        let mut request = legal(asking(kind)).unwrap();
        request.state = state;
        request.scope = Some(scope.clone());
        let after = |event| request.apply(event, "b", NOW).map_or("-".into(), |next| next.state.to_string());
        assert_eq!(events.clone().map(after).join(","), expected, "{kind} {state}");
    }
}

#[test]
fn a_legal_deadline_goes_by_the_kind() {
    let days = |new| legal(new).map(|request| (request.due_at - NOW).num_days());
    assert_eq!(
        [LegalKind::Subpoena, LegalKind::Warrant, LegalKind::CourtOrder].map(asking).map(days),
        [Some(30), Some(0), None]
    );
    assert_eq!(days(asking(LegalKind::CourtOrder).due_at(NOW + TimeDelta::days(5))), Some(5));
    assert_eq!(days(asking(LegalKind::Subpoena).received_at(NOW - TimeDelta::days(5))), Some(25));
}
