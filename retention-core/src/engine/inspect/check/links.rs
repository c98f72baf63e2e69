//! Warnings about a dataset's links and cascades, from the catalog and the policy alone.

use super::tables::polymorphism;
use crate::base::{Problems, quoted, quoted_list};
use crate::engine::schema::{LinkedRead, Schema, index};
use crate::policy::{Action, DatasetId, Pick, Rule, Usage};

pub(super) fn check(schema: &Schema, dataset: DatasetId, warnings: &mut Problems) {
    let compiled = &schema.compiled;
    let declared = &compiled.policy.model.datasets[dataset];
    let spec = &compiled.datasets[dataset];
    for (written, link) in declared.links.iter().zip(&spec.links).filter(|(_, link)| link.is_read()) {
        let Some(table) = schema.catalog.table(&link.target.table) else { continue };
        let theirs = link.target.key();
        if link.list.is_some() {
            // No index can help, so there is nothing to act on.
        } else if schema.is_scanned(dataset, link) {
            let message = format!(
                "each batch reads all of {}, because the columns in `on` differ in type or collation",
                quoted(table.short_name())
            );
            warnings.add(
                &written.name.place,
                message,
                "if that is too slow, give them the same type and collation",
            );
        } else if !theirs.iter().any(|column| table.has_index_on(column)) {
            let message = format!(
                "each batch searches all of {} by {}",
                quoted(table.short_name()),
                quoted_list(theirs)
            );
            warnings.add(&written.name.place, message, index::create_index(&schema.catalog, table, theirs));
        }
        let mut unfiltered = theirs.iter().filter(|_| link.tested().next().is_none() && theirs.len() == 1);
        if let Some(message) = unfiltered.find_map(|column| polymorphism(table, column, false)) {
            warnings.add(&written.name.place, message, "if it does, name the type in the link's `when`");
        }
    }
    for cascade in &spec.cascades {
        if let Some(message) = polymorphism(&schema.bound[cascade.dataset].table, &cascade.column, true) {
            let remedy = "if it does, remove it from `cascade`: rows that belong to other tables would be deleted with these records";
            warnings.add(&declared.cascade[cascade.entry].place, message, remedy);
        }
    }
    for rule in spec.clauses.iter().map(|clause| compiled.rule(clause.rule)) {
        for read in schema.linked_reads(rule, dataset) {
            check_activity(schema, rule, &read, warnings);
            check_erasure(schema, rule, &read, warnings);
        }
    }
}

/// Warns if the rows that show a record's last activity are deleted before a period that counts from them has ended.
fn check_activity(schema: &Schema, rule: &Rule, read: &LinkedRead<'_>, warnings: &mut Problems) {
    if read.usage != Usage::Start || rule.pick != Pick::LastActivity {
        return;
    }
    if let Some(rewriter) = read.rewritten_by(schema) {
        let message = format!(
            "{rewriter} can change the rows of {} that rule {} counts from, so active records could look idle",
            quoted(&read.link.table.text),
            quoted(&rule.id)
        );
        warnings.add(&read.column.place, message, "leave the columns that the link reads as they are");
    }
    let floor = rule.fixed_keep_for().and_then(|floor| floor.period());
    let is_from_data = rule.amounts().next().is_some();
    let is_sooner = |other: &Rule| {
        let mut periods = rule.shortest_delay().into_iter().chain(floor);
        is_from_data
            || periods
                .any(|period| other.shortest_delay().is_none_or(|delay| delay.is_always_shorter_than(period)))
    };
    let removers: Vec<DatasetId> = read.removers(schema).filter(|remover| *remover != read.owner).collect();
    let mut rules = schema.compiled.policy.model.rules.iter();
    let removes = |other: &Rule| {
        other.schedules(Action::Delete) && other.datasets.iter().any(|dataset| removers.contains(dataset))
    };
    let keeps_newest =
        read.compiled.dataset.is_some_and(|linked| schema.compiled.counting(linked).next().is_some());
    if let Some(other) = rules.find(|other| !keeps_newest && removes(other) && is_sooner(other)) {
        let message = format!(
            "rule {} deletes rows of {} sooner than rule {} stops counting from them, so active records would look idle",
            quoted(&other.id),
            quoted(&read.link.table.text),
            quoted(&rule.id)
        );
        warnings.add(
            &read.column.place,
            message,
            "keep those rows as long, or keep the newest with `keep = { last = 1, per = \"column\" }`",
        );
    }
}

/// Warns if an erasure can end a floor by first erasing the rows that the floor looks for.
fn check_erasure(schema: &Schema, rule: &Rule, read: &LinkedRead<'_>, warnings: &mut Problems) {
    if rule.is_floor() && read.usage.selects() && read.is_erased_first(schema) {
        let message = format!(
            "an erasure can delete the rows of {} that rule {} looks for, and so end that minimum",
            quoted(&read.link.table.text),
            quoted(&rule.id)
        );
        warnings.add(
            &read.column.place,
            message,
            "give those rows a `keep_for` of their own, or make them children of this dataset",
        );
    }
}
