//! Erasure in the `subject` commands: fulfilling a request, and showing the result of a replay.

use std::path::Path;

use retention_core::{
    Actor, Confirmation, ErasurePreview, Obstacle, Printable, Replay, Replayed, Retention, RunOptions,
    SubjectRequestId,
};
use serde_json::json;

use super::subject_output::{erasure_lines, request_output};
use crate::arguments::ErasureArguments;
use crate::files::NewFile;
use crate::output::{Output, fields};
use crate::running::{report_output, with_pacing};
use crate::{Failure, files, signals};

pub(super) fn run_options(erasing: &ErasureArguments) -> RunOptions {
    with_pacing(RunOptions::new(), &erasing.pacing)
        .compact(erasing.compact)
        .cancel_on(signals::cancellation())
}

pub(super) async fn fulfil(
    retention: &Retention,
    actor: &Actor,
    id: SubjectRequestId,
    out: Option<&Path>,
    options: &RunOptions,
) -> Result<Output, Failure> {
    let erase = async { Ok(retention.subject_requests().erase_with(actor, id, options).await?) };
    let (request, report) = match out {
        Some(out) => files::fill_new_directory(out, erase).await?,
        None => erase.await?,
    };
    // Records have been erased, so a later failure must not be reported as a refusal that changed nothing.
    let unsaved = match out {
        Some(out) => save_confirmation(retention, id, out).await.err(),
        None => None,
    };
    let mut remaining = request.erasure.iter().flat_map(|outcome| &outcome.remaining);
    let is_unreadable = remaining.any(|remainder| remainder.obstacle == Obstacle::Unreadable);
    let mut json = json!(request);
    json["report"] = json!(report.clone().show_personal_keys(false));
    let output = match (report.is_clean(), report.pending_approvals.as_slice()) {
        (true, []) => request_output(&request).problems(&report.warnings),
        _ => report_output(report).and_text(request_output(&request).into_text()),
    };
    let failure = unsaved.as_ref().map(|error| {
        format!("the confirmation was not saved ({error}); print it with `subject confirmation`")
    });
    Ok(output
        .with_json(&json)
        .fail_if(is_unreadable, "some records could not be read or evaluated, so they were not erased")
        .warnings(request.needs_attention().then_some(
            "no run will finish this erasure by itself, so it needs attention; the remaining records say why",
        ))
        .fail_if(unsaved.is_some(), failure.unwrap_or_default()))
}

pub(super) fn preview_output(mut preview: ErasurePreview) -> Output {
    preview.report = preview.report.show_personal_keys(false);
    let mut json = json!(preview);
    json["dry_run"] = true.into();
    let going = preview.report.datasets.iter().flat_map(|(name, counts)| {
        counts
            .going
            .iter()
            .map(move |record| ("Record", Some(format!("{} {name} {}", record.action, record.key.join(" ")))))
    });
    let lines = fields(erasure_lines(&preview.erasure, true).into_iter().chain(going));
    let text = format!(
        "This is a dry run, and nothing has changed. Subject request {} would be {}, and would show:{lines}",
        preview.id, preview.state
    );
    let failure = preview.report.failures().into_iter().next().map(|failure| failure.message);
    Output::new(text, &json)
        .problems(&preview.report.warnings)
        .fail_if(failure.is_some(), failure.unwrap_or_default())
}

async fn save_confirmation(retention: &Retention, id: SubjectRequestId, out: &Path) -> Result<(), Failure> {
    let confirmation = retention.subject_requests().confirmation(id).await?;
    NewFile::create(&out.join("confirmation.txt"), false)?.finish(&format!("{confirmation}\n"))?;
    Output::new("", &confirmation).saved_to(&out.join("confirmation.json")).map(drop)
}

pub(super) fn backups_warning(confirmation: &Confirmation) -> Option<&'static str> {
    (confirmation.complete && confirmation.backups_rotated_by.is_none()).then_some(
        "the confirmation does not say when backups expire; set `backups` in the policy's `[erasure]`",
    )
}

pub(super) fn replay_output(mut replay: Replay) -> Output {
    replay.report = replay.report.map(|report| report.show_personal_keys(false));
    let line = |erasure: &Replayed| match (erasure.request, &erasure.subject) {
        (Some(request), _) => {
            format!("\n  Request {} in the export is request {request} in this database.", erasure.original)
        }
        (None, subject) => format!(
            "\n  {} would erase subject {}.",
            erasure.original,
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
    lines.extend(replay.undecided.iter().map(|erasure| {
        format!(
            "\n  {} of subject {} is not replayed: {}.",
            erasure.original,
            Printable(&erasure.subject),
            Printable(&erasure.why)
        )
    }));
    lines.extend(
        (replay.archives > 0).then(|| {
            format!("\n  Archives that had been destroyed or rewritten since: {}.", replay.archives)
        }),
    );
    let text = format!(
        "Erasures to replay: {}. Already known to this database: {known}. Skipped because the person has no records: {absent}.{lines}",
        replay.replayed.len()
    );
    let output = match replay.report.clone() {
        Some(report) => report_output(report).and_text(text),
        None => Output::new(text, &()),
    };
    output
        .with_json(&replay)
        .fail_if(
            !replay.undecided.is_empty(),
            "some erasures were not replayed and need your decision; open a new request for each one to repeat",
        )
        .warnings(
            replay
                .pruned
                .then_some("the exported trail was pruned; \
             if the backup is older than its first entry, replay an earlier export too"),
        )
}
