//! The part of the `subject` commands that erases.

use std::path::Path;

use retention_core::{
    Actor, Confirmation, Obstacle, Printable, Replay, Replayed, Retention, RunOptions, SubjectRequestId,
};
use serde_json::json;

use super::shown::shown;
use crate::arguments::Erasing;
use crate::files::NewFile;
use crate::output::Output;
use crate::running::{paced, reported};
use crate::{Failure, files, signals};

pub(super) fn run_options(erasing: &Erasing) -> RunOptions {
    paced(RunOptions::new(), &erasing.pacing).compact(erasing.compact).cancel_on(signals::cancellation())
}

pub(super) async fn fulfil(
    retention: &Retention,
    actor: &Actor,
    id: SubjectRequestId,
    out: Option<&Path>,
    erasing: &Erasing,
) -> Result<Output, Failure> {
    let erase =
        async { Ok(retention.subject_requests().erase_with(actor, id, &run_options(erasing)).await?) };
    let (request, report) = match out {
        Some(out) => files::fill_new_directory(out, erase).await?,
        None => erase.await?,
    };
    // Records have gone, so nothing that fails from here on is a refusal.
    let unsaved = match out {
        Some(out) => save_confirmation(retention, id, out).await.err(),
        None => None,
    };
    let mut remaining = request.erasure.iter().flat_map(|outcome| &outcome.remaining);
    let is_unreadable = remaining.any(|own| own.obstacle == Obstacle::Unreadable);
    let mut json = json!(request);
    json["report"] = json!(report.clone().show_personal_keys(false));
    let output = match (report.is_clean(), report.pending_approvals.as_slice()) {
        (true, []) => shown(&request).warnings(report.warnings),
        _ => reported(report).and_text(shown(&request).into_text()),
    };
    let failure = unsaved
        .as_ref()
        .map(|error| format!("the confirmation was not saved, so use `subject confirmation`: {error}"));
    Ok(output
        .with_json(&json)
        .flawed_if(is_unreadable, "some records could not be read or judged")
        .warnings(
            request.needs_attention().then_some(
                "the erasure is blocked by records that are not the person's, and needs attention",
            ),
        )
        .flawed_if(unsaved.is_some(), failure.unwrap_or_default()))
}

async fn save_confirmation(retention: &Retention, id: SubjectRequestId, out: &Path) -> Result<(), Failure> {
    let confirmation = retention.subject_requests().confirmation(id).await?;
    NewFile::create(&out.join("confirmation.txt"), false)?.finish(&format!("{confirmation}\n"))?;
    Output::new("", &confirmation).saved_to(&out.join("confirmation.json")).map(drop)
}

pub(super) fn undated(confirmation: &Confirmation) -> Option<&'static str> {
    (confirmation.complete && confirmation.backups_rotated_by.is_none())
        .then_some("it says nothing of backups; set `backups` in `[erasure]`")
}

pub(super) fn replayed(mut replay: Replay) -> Output {
    replay.report = replay.report.map(|report| report.show_personal_keys(false));
    let line = |own: &Replayed| match (own.request, &own.subject) {
        (Some(request), _) => format!("\n  {} of the evidence is {request} here.", own.original),
        (None, subject) => format!(
            "\n  {} would erase subject {}.",
            own.original,
            Printable(subject.as_deref().unwrap_or_default())
        ),
    };
    let known = replay.known;
    let absent = replay.absent;
    let mut lines = replay.replayed.iter().map(line).collect::<String>();
    lines.extend(
        replay
            .stopped
            .iter()
            .map(|id| format!("\n  {id} was stopped after the backup was taken, and stops here too.")),
    );
    lines.extend(replay.undecided.iter().map(|own| {
        format!(
            "\n  {} of subject {} is not replayed: {}.",
            own.original,
            Printable(&own.subject),
            Printable(&own.why)
        )
    }));
    lines.extend(
        (replay.archives > 0).then(|| {
            format!("\n  Archives that had been destroyed or rewritten since: {}.", replay.archives)
        }),
    );
    let text = format!(
        "Erasures to carry out again: {}. Known to this database: {known}. Of people it lacks: {absent}.{lines}",
        replay.replayed.len()
    );
    let output = match replay.report.clone() {
        Some(report) => reported(report).and_text(text),
        None => Output::new(text, &()),
    };
    output
        .with_json(&replay)
        .flawed_if(
            !replay.undecided.is_empty(),
            "some erasures need a decision; open a new request for each that should be repeated",
        )
        .warnings(
            replay
                .pruned
                .then_some("the trail had been pruned; replay an earlier export too if the backup is older"),
        )
}
