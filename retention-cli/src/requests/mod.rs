//! Helpers shared by the `subject` and `legal` commands.

mod erasure;
mod export;
pub(crate) mod legal;
pub(crate) mod subject;
pub(super) mod subject_output;

use retention_core::{Export, RequestStep};

use crate::output::{Output, time};

type Line = (&'static str, Option<String>);

fn deadline(due_at: chrono::DateTime<chrono::Utc>, is_overdue: bool) -> String {
    time(due_at) + if is_overdue { " (overdue)" } else { "" }
}

/// Returns the lines that describe what a request exported, followed by a line for each step taken.
fn history(export: Option<&Export>, steps: &[RequestStep]) -> Vec<Line> {
    let mut lines = Vec::new();
    if let Some(export) = export {
        for (label, counts) in [("Records", &export.records), ("From archives", &export.archived)] {
            let counts: Vec<String> =
                counts.iter().map(|(name, count)| format!("{count} of {name}")).collect();
            lines.push((label, (!counts.is_empty()).then(|| counts.join(", "))));
        }
        lines.push(("Services", (!export.services.is_empty()).then(|| export.services.join(", "))));
        lines.push(("Files", Some(export.files.to_string())));
        lines.extend(export.caveats.iter().map(|caveat| ("Caveat", Some(caveat.clone()))));
        lines.extend(export.omissions.iter().map(|omission| ("Omitted", Some(omission.clone()))));
    }
    let step = |step: &RequestStep| {
        let note = step.note.as_ref().map(|note| format!(": {note}")).unwrap_or_default();
        ("Step", Some(format!("{} {} by {}{note}", time(step.at), step.step, step.by)))
    };
    lines.extend(steps.iter().map(step));
    lines
}

fn fail_on_omissions(output: Output, export: Option<&Export>) -> Output {
    output.fail_if(
        export.is_some_and(|export| !export.omissions.is_empty()),
        "the export is incomplete; `omissions` in its manifest.json lists what was left out",
    )
}
