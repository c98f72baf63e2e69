//! Formats a report as a table for a terminal.

use std::fmt;

use super::{DatasetReport, ErasureStatus, FileCounts, Leftover, Report};
use crate::base::{Printable, Problem, Reason, count_of, instant, quoted_list};

impl Report {
    /// Writes a row for each dataset that has something to say, and one line for all the others.
    fn write_datasets(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (quiet, rows): (Vec<_>, Vec<_>) =
            self.datasets.iter().partition(|(_, counts)| **counts == DatasetReport::default());
        if quiet.is_empty() {
            return self.write_table(&rows, f);
        }
        if !rows.is_empty() {
            self.write_table(&rows, f)?;
            writeln!(f)?;
        }
        let count = count_of(quiet.len() as u64, if rows.is_empty() { "dataset" } else { "other dataset" });
        write!(f, "Nothing to report for {count}: {}", quoted_list(quiet.iter().map(|(name, _)| name)))
    }

    fn write_table(&self, rows: &[(&String, &DatasetReport)], f: &mut fmt::Formatter<'_>) -> fmt::Result {
        type Count = fn(&DatasetReport) -> u64;
        let columns: [(&str, Count, bool); 11] = [
            ("due", |counts| counts.due, true),
            ("disposed", |counts| counts.disposed, !self.plan),
            ("held", |counts| counts.held, true),
            ("blocked", |counts| counts.blocked, true),
            ("awaiting approval", |counts| counts.awaiting_approval, false),
            ("floored", |counts| counts.floored, false),
            ("not started", |counts| counts.not_started, false),
            ("unreadable", |counts| counts.unreadable, true),
            ("failed", |counts| counts.failed, !self.plan),
            ("detached", |counts| counts.detached, false),
            ("archived", |counts| counts.archived, false),
        ];
        let shown = columns.into_iter().filter_map(|(title, count, always)| {
            let largest = self.datasets.values().map(count).max().unwrap_or(0);
            (always || largest > 0).then(|| (title, count, title.len().max(largest.to_string().len())))
        });
        let shown: Vec<_> = shown.collect();
        let width =
            rows.iter().map(|(name, _)| Printable(name).to_string().chars().count()).fold(7, usize::max);
        write!(f, "{:width$}", "dataset")?;
        shown.iter().try_for_each(|(title, _, width)| write!(f, "  {title:>width$}"))?;
        write!(f, "  actions")?;
        for (name, counts) in rows {
            write!(f, "\n{:width$}", Printable(name))?;
            shown.iter().try_for_each(|(_, count, width)| write!(f, "  {:>width$}", count(counts)))?;
            let actions: Vec<String> =
                counts.actions.iter().map(|(action, count)| format!("{action} {count}")).collect();
            write!(f, "  {}", if actions.is_empty() { "-".to_owned() } else { actions.join(", ") })?;
        }
        Ok(())
    }

    fn write_files_and_archives(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |title: String, counts: &[(&str, u64)]| {
            let shown: Vec<String> = counts
                .iter()
                .filter(|(_, count)| *count > 0)
                .map(|(what, count)| format!("{count} {what}"))
                .collect();
            if shown.is_empty() { Ok(()) } else { write!(f, "\n{title}: {}.", shown.join(", ")) }
        };
        for (name, counts) in &self.datasets {
            let FileCounts { linked, removed, missing, shared, kept, failed, .. } = counts.files;
            let counts = [
                ("linked", linked),
                ("removed", removed),
                ("gone already", missing),
                ("shared with other rows", shared),
                ("kept for now", kept),
                ("failed", failed),
            ];
            line(format!("Files of {}", Printable(name)), &counts)?;
        }
        let archives = &self.archives;
        let due = if self.plan { ("due to be removed", archives.due) } else { ("removed", archives.expired) };
        line(
            "Archives".to_owned(),
            &[
                ("written", archives.created),
                ("replaced for an erasure", archives.rewritten),
                due,
                ("expired but held", archives.held),
                ("expired but floored", archives.floored),
            ],
        )
    }

    /// Lists the records that need someone to act. It leaves out those that are simply being kept, such as held ones.
    fn write_needs_attention(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = Vec::new();
        for (name, counts) in &self.datasets {
            lines.extend(counts.error.iter().map(|error| format!("{name}: stopped early: {error}")));
            let failed =
                counts.files.left.iter().filter_map(|row| Some((row.key.join(" "), row.error.as_ref()?)));
            lines.extend(failed.map(|(key, error)| format!("{name} {key}: its file remains: {error}")));
            for record in &counts.left {
                let why = |wanted: fn(&Reason) -> bool| {
                    let causes = record.reasons.iter().filter(|reason| wanted(reason.innermost()));
                    causes.map(Reason::to_string).collect::<Vec<_>>().join("; ")
                };
                let what = match record.kind {
                    Leftover::Failed => format!("failed: {}", record.error.as_deref().unwrap_or_default()),
                    Leftover::Unreadable => why(|reason| matches!(reason, Reason::Unreadable { .. })),
                    Leftover::Blocked => {
                        let blocks = |reason: &Reason| {
                            matches!(
                                reason,
                                Reason::Referenced { .. }
                                    | Reason::ReferrerHeld { .. }
                                    | Reason::Circular
                                    | Reason::KeyNeeded { .. }
                                    | Reason::RemovalPending
                                    | Reason::ShredPending
                                    | Reason::ErasurePending
                            )
                        };
                        format!("blocked: {}", why(blocks))
                    }
                    Leftover::AwaitingApproval
                    | Leftover::Held
                    | Leftover::Floored
                    | Leftover::NotStarted => continue,
                };
                lines.push(format!("{name} {}: {what}", record.key.join(" ")));
            }
        }
        lines.extend(self.archives.errors.iter().cloned());
        lines.extend(self.service_failures.iter().map(|failure| failure.message.clone()));
        if !lines.is_empty() {
            write!(f, "\n\nThe first records that need attention:")?;
        }
        let mut blocked = self
            .datasets
            .values()
            .flat_map(|counts| &counts.left)
            .filter(|record| record.kind == Leftover::Blocked);
        if blocked.any(|record| {
            record
                .reasons
                .iter()
                .any(|reason| matches!(reason.innermost(), Reason::Referenced { .. } | Reason::Circular))
        }) {
            lines.push(
                "To free blocked records, give the referring table a rule or a `parent`, or list its column \
                 in `detach`."
                    .to_owned(),
            );
        }
        lines.iter().try_for_each(|line| write!(f, "\n  {}", Printable(line)))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = if self.plan { "Plan" } else { "Run" };
        writeln!(f, "{title} as of {}\n", instant(self.as_of))?;
        self.write_datasets(f)?;
        self.write_files_and_archives(f)?;
        let masked = self.clone().show_personal_keys(false);
        masked.write_going(f)?;
        masked.write_needs_attention(f)?;
        self.stopped.iter().try_for_each(|why| write!(f, "\n\nIt stopped before the end, because {why}."))?;
        Problem::grouped(&self.warnings)
            .iter()
            .try_for_each(|warning| write!(f, "\n\nwarning: {warning}"))?;
        match self.evidence {
            Some((first, last)) if first == last => write!(f, "\n\nEvidence: audit entry {first}.")?,
            Some((first, last)) => write!(f, "\n\nEvidence: audit entries {first} to {last}.")?,
            None if self.plan => {}
            None => write!(f, "\n\nNothing was disposed of.")?,
        }
        self.certificate.iter().try_for_each(|id| write!(f, "\nCertificate: {id}."))?;
        let lead = if self.evidence.is_some() { "The disposals stand, but" } else { "Also," };
        self.closing_error.iter().try_for_each(|error| write!(f, "\n{lead} {}", Printable(error)))?;
        for ErasureStatus { request, state, remaining } in &self.erasures {
            write!(f, "\nErasure {request} is {state}")?;
            if *remaining > 0 {
                write!(f, ", with {} to go.", count_of(*remaining, "record"))?
            } else {
                f.write_str(".")?
            }
        }
        if !self.pending_approvals.is_empty() {
            let ids: Vec<String> = self.pending_approvals.iter().map(ToString::to_string).collect();
            write!(f, "\nWaiting for approval: {}.", ids.join(", "))?;
        }
        if let Some(space) = self.space.filter(|space| self.evidence.is_some() || space.returned_bytes > 0) {
            let free = size(space.free_bytes);
            let returned = size(space.returned_bytes);
            write!(
                f,
                "\nSpace: {free} free for reuse inside the database, {returned} returned to the system."
            )?;
        }
        self.space_error
            .iter()
            .try_for_each(|error| write!(f, "\nSpace was not reclaimed: {}", Printable(error)))
    }
}

fn size(bytes: u64) -> String {
    match bytes {
        0..1_000 => count_of(bytes, "byte"),
        1_000..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        _ => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}
