//! What the `subject` and `legal` commands have in common.

mod erasure;
pub(crate) mod legal;
pub(super) mod shown;
pub(crate) mod subject;

use retention_core::{Export, RequestStep};

use crate::output::{Output, time};

type Line = (&'static str, Option<String>);

fn deadline(due_at: chrono::DateTime<chrono::Utc>, is_overdue: bool) -> String {
    time(due_at) + if is_overdue { " (overdue)" } else { "" }
}

/// What was given out, and each step.
fn history(export: Option<&Export>, steps: &[RequestStep]) -> Vec<Line> {
    let mut lines = Vec::new();
    if let Some(export) = export {
        for (label, counts) in [("Records", &export.records), ("From archives", &export.archived)] {
            let counts: Vec<String> =
                counts.iter().map(|(name, count)| format!("{count} of {name}")).collect();
            lines.push((label, (!counts.is_empty()).then(|| counts.join(", "))));
        }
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

fn exported(output: Output, export: Option<&Export>) -> Output {
    output.flawed_if(
        export.is_some_and(|export| !export.omissions.is_empty()),
        "the export has omissions, which its manifest lists",
    )
}
