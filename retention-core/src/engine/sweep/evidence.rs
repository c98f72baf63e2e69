//! The audit entries for one transaction's writes.

use std::collections::BTreeMap;

use super::write::{Operation, Step, Writer};
use crate::Key;
use crate::audit::{Disposal, Event, KeyForm, Method};
use crate::engine::Result;
use crate::engine::read::View;
use crate::store::KeyBlock;
use crate::time::Instant;

/// What the records in one entry have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    dataset: usize,
    method: Method,
    columns: Vec<String>,
    due_dataset: usize,
    rule: Option<usize>,
}

#[derive(Default)]
struct Members {
    keys: Vec<Key>,
    triggers: Option<(Instant, Instant)>,
}

/// Appends one entry for each group of records. Returns the first and last entries of the run so far.
pub(super) async fn record(
    writer: &Writer<'_>,
    view: &mut View<'_>,
    steps: &[Step],
) -> Result<Option<(u64, u64)>> {
    let (schema, recorder) = (view.schema(), view.reader.engine.recorder(writer.actor));
    let mut written = writer.evidence;
    for (group, members) in groups(view, steps) {
        let (shape, rule) =
            (&schema.book.shapes[group.dataset], group.rule.map(|rule| schema.book.rule(rule)));
        let form = if schema.bound[group.dataset].personal_key {
            KeyForm::Digested(&writer.key)
        } else {
            KeyForm::Plain
        };
        let block = KeyBlock::new(&shape.table, &members.keys, form);
        let (keys, as_of) = (block.digest(), view.now.rules);
        let for_another = group.due_dataset != group.dataset || group.method == Method::Detach;
        let event = |seq| {
            Event::Disposal(Disposal {
                run: written.map_or(seq, |(first, _)| first),
                dataset: shape.name.clone(),
                table: shape.table.clone(),
                method: group.method,
                columns: group.columns,
                with: for_another.then(|| schema.book.shapes[group.due_dataset].name.clone()),
                rule: rule.map(|rule| rule.id.clone()),
                basis: rule.and_then(|rule| rule.basis.clone()),
                reason: writer.reason.map(str::to_owned),
                approvers: Vec::new(),
                as_of,
                count: members.keys.len() as u64,
                triggers: members.triggers,
                keys,
            })
        };
        let seq = recorder.append(&mut *view.tx, Some(block), event).await?;
        written = Some((written.map_or(seq, |(first, _)| first), seq));
    }
    Ok(written)
}

fn groups(view: &View<'_>, steps: &[Step]) -> BTreeMap<Group, Members> {
    let mut groups: BTreeMap<Group, Members> = BTreeMap::new();
    for step in steps {
        let method = match step.operation {
            Operation::Unlink(_) => continue,
            Operation::Detach(_) => Method::Detach,
            Operation::Delete => Method::Delete,
            Operation::SoftDelete => Method::SoftDelete,
            Operation::Anonymize { .. } => Method::Anonymize,
        };
        let columns = step.columns(view.schema());
        for (facts, cause) in &step.records {
            let (dataset, columns) = (step.dataset, columns.clone());
            let members = groups
                .entry(Group {
                    dataset,
                    method,
                    columns,
                    due_dataset: cause.dataset,
                    rule: cause.timing.rule,
                })
                .or_default();
            members.keys.push(facts.key(&view.schema().book));
            if let Some(trigger) = cause.timing.trigger {
                let (first, last) = members.triggers.unwrap_or((trigger, trigger));
                members.triggers = Some((first.min(trigger), last.max(trigger)));
            }
        }
    }
    groups
}
