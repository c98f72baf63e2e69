//! Formats a subject request for output.

use retention_core::{Clock, Correction, ErasureOutcome, Export, SubjectRequest, SubjectState, SystemClock};

use super::{Line, deadline, history};
use crate::output::{Output, fields, time};

pub(super) fn due(request: &SubjectRequest) -> String {
    deadline(request.due_at, request.is_overdue(SystemClock.now()))
}

pub(super) fn request_output(request: &SubjectRequest) -> Output {
    let summary = [
        ("Kind", Some(request.kind.to_string())),
        ("Subject", Some(subject(request))),
        ("Subject kind", request.subject_kind.clone()),
        ("Tenant", request.tenant.clone()),
        ("Received", Some(time(request.received_at))),
        ("Due", Some(due(request))),
    ];
    let done = request
        .erasure
        .iter()
        .flat_map(|outcome| erasure_lines(outcome, false))
        .chain(request.corrections.iter().map(correction_line));
    let lines =
        fields(summary.into_iter().chain(done).chain(history(request.export.as_ref(), &request.steps)));
    let closed = if !request.is_open() && request.state == SubjectState::PartlyFulfilled {
        ", and closed"
    } else {
        ""
    };
    Output::new(format!("Subject request {} is {}{closed}.{lines}", request.id, request.state), request)
}

pub(super) fn subject(request: &SubjectRequest) -> String {
    let forgotten =
        if request.export.as_ref().is_some_and(Export::is_empty) { "(forgotten)" } else { "(erased)" };
    request.subject.clone().unwrap_or_else(|| forgotten.to_owned())
}

fn correction_line(correction: &Correction) -> Line {
    let change = |(at, column): (usize, &String)| {
        correction
            .values
            .get(at)
            .map_or(column.clone(), |value| format!("{column} = {}", serde_json::json!(value)))
    };
    let changes: Vec<String> = correction.columns.iter().enumerate().map(change).collect();
    let evidence =
        correction.evidence.as_ref().map(|evidence| format!("; evidence: {evidence}")).unwrap_or_default();
    (
        "Correction",
        Some(format!(
            "{}, {}: {} {}: {}{evidence}",
            correction.number,
            correction.state,
            correction.dataset,
            correction.key.join(" "),
            changes.join(", ")
        )),
    )
}

pub(super) fn erasure_lines(outcome: &ErasureOutcome, is_dry_run: bool) -> Vec<Line> {
    let erased = outcome.erased.iter().map(|(name, counts)| ("Erased", format!("{name}: {counts}")));
    let remaining = outcome.remaining.iter().map(|remainder| ("Remains", remainder.to_string()));
    let kept = outcome
        .kept
        .iter()
        .map(|(name, count)| ("Kept", format!("{count} of {name}, which the policy does not erase")));
    let later = outcome.later.iter().map(|(name, count)| {
        ("Newer", format!("{count} of {name}; open another request if they are the same person's"))
    });
    let cleared = outcome.copies_cleared.iter().map(|(name, kind)| ("Cleared", format!("{name} ({kind})")));
    let copies = outcome.copies_remaining.iter();
    let copies = copies.map(|(name, kind)| ("Copies", format!("may remain in {name} ({kind})")));
    let answer = if is_dry_run { "would be asked to erase the person" } else { "has confirmed the erasure" };
    let services = outcome.services.keys().map(|name| ("Service", format!("{name} {answer}")));
    let shared = outcome
        .shared
        .iter()
        .map(|(name, count)| ("Shared", format!("{count} of {name}, which records that stay refer to")));
    let mentions = outcome.mentions.iter().map(|mention| ("Found", mention.to_string()));
    let unsearched = outcome.unsearched.iter().map(|table| ("Not searched", table.clone()));
    erased
        .chain(services)
        .chain(cleared)
        .chain(remaining)
        .chain(copies)
        .chain(kept)
        .chain(shared)
        .chain(later)
        .chain(mentions)
        .chain(unsearched)
        .map(|(label, text)| (label, Some(text)))
        .collect()
}
