//! Checks that each link fits its table, and finds the disposals that would change what a link shows.

use super::columns::find_readable;
use super::{Schema, columns, find_table, may_follow};
use crate::base::{Problems, derived, quoted, quoted_list};
use crate::eval::CompiledLink;
use crate::policy::{Action, Anonymize, Dataset, DatasetId, Length, Link, Name, Pick, Rule, Test, Usage};
use crate::store::{ColumnKind, Table};

pub(super) fn check(schema: &Schema, problems: &mut Problems) {
    let model = &schema.compiled.policy.model;
    for (dataset, declared) in model.datasets.iter_enumerated() {
        for (link, compiled) in declared.links.iter().zip(&schema.compiled.datasets[dataset].links) {
            let Some(table) = find_table(&schema.catalog, &link.table, problems) else { continue };
            for (position, (ours, theirs)) in link.on.iter().enumerate() {
                if !schema.bound[dataset].table.columns.is_empty() {
                    find_readable(&schema.bound[dataset].table, ours, problems);
                }
                if link.list == Some(position) {
                    find_readable(table, theirs, problems);
                } else if columns::find(table, theirs, problems).is_some_and(columns::is_compound) {
                    let message =
                        format!("{} has lists or documents, which equal no id", quoted(&theirs.text));
                    let remedy = format!("to look in a list, write \"{}[]\"", theirs.text);
                    problems.add(&theirs.place, message, remedy);
                }
            }
            if link.at_least.is_some() && table.unique_keys().next().is_none() {
                let message =
                    format!("{} has no key, so its rows cannot be counted", quoted(table.short_name()));
                problems.add(&link.table.place, message, "add a primary key, or remove `at_least`");
            }
            for (column, usage) in link.when.columns() {
                check_column(table, (link, compiled), &column.name, usage, problems);
            }
            let prefix = format!("{}.", link.name.text);
            for name in declared
                .times
                .iter()
                .map(|(name, _)| name)
                .chain(declared.real_dates.iter().map(|(name, _)| name))
                .chain(declared.unset.iter().map(|(name, _)| name))
            {
                let column = name
                    .text
                    .strip_prefix(&prefix)
                    .map(|text| Name { text: text.to_owned(), ..name.clone() });
                column.iter().for_each(|column| drop(find_readable(table, column, problems)));
            }
        }
    }
    for rule in &model.rules {
        rule.datasets.iter().for_each(|&dataset| check_rule(schema, rule, dataset, problems));
    }
}

fn check_rule(schema: &Schema, rule: &Rule, dataset: DatasetId, problems: &mut Problems) {
    for read in schema.linked_reads(rule, dataset) {
        let Some(table) = schema.catalog.table(&read.compiled.target.table) else { continue };
        let LinkedRead { link, compiled, column, usage, .. } = &read;
        if *usage != Usage::Exists {
            check_column(table, (link, compiled), column, *usage, problems);
        }
        if link.at_least.is_some() && *usage != Usage::Exists {
            let message = format!(
                "the link {} has `at_least`, so it can only be tested with `exists`",
                quoted(&link.name.text)
            );
            problems.add(&column.place, message, "declare a second link without it");
        }
        let takes_any_number =
            *usage == Usage::Exists || (*usage == Usage::Start && rule.pick == Pick::LastActivity);
        if !takes_any_number && !has_one_row(link, table) {
            let theirs = quoted_list(compiled.target.key());
            let message = format!(
                "nothing makes {theirs} of {} unique, so the link {} can have several rows",
                quoted(table.short_name()),
                quoted(&link.name.text)
            );
            problems.add(&column.place, message, "add a unique index; or test the column in the link's `when` and use `exists`; or use `last_activity`");
        }
        let eroder = if rule.locked && *usage != Usage::Amount { read.eroded_by(schema) } else { None };
        if let Some(eroder) = eroder.or_else(|| {
            read.rewritten_by(schema)
                .filter(|_| read.can_shorten_minimum(rule) || (rule.is_floor() && usage.selects()))
        }) {
            let message = format!(
                "this {}minimum reads rows of {}, which {eroder} can remove or change",
                if rule.locked { "locked " } else { "" },
                quoted(table.short_name())
            );
            problems.add(
                &column.place,
                message,
                "base the minimum on the record's own columns, or let those rows go only with the record",
            );
        }
    }
}

fn check_column(
    table: &Table,
    (link, compiled): (&Link, &CompiledLink),
    name: &Name,
    usage: Usage,
    problems: &mut Problems,
) {
    let Some(column) = find_readable(table, name, problems).filter(|_| usage.is_time()) else { return };
    let is_declared = compiled.target.times.iter().any(|(declared, _)| *declared == column.name);
    if matches!(column.kind, ColumnKind::Integer | ColumnKind::Fraction) && !is_declared {
        let remedy = format!(
            "add {} to the dataset's `times`",
            quoted(&format!("\"{}.{}\"", link.name.text, name.text))
        );
        problems.add(
            &name.place,
            format!("{} is numeric, and its unit is not declared", quoted(&column.name)),
            remedy,
        );
    }
}

/// Returns whether a unique key is among the columns that `on` compares and those that the link's `when` fixes.
fn has_one_row(link: &Link, table: &Table) -> bool {
    let fixed = link.when.conditions().filter(|condition| {
        link.when.0.len() == 1 && matches!(condition.test(), Some(Test::Is(values)) if values.len() == 1)
    });
    let names = link.on.iter().map(|(_, theirs)| theirs).chain(fixed.map(|condition| &condition.column.name));
    let known: Vec<String> = names.filter_map(|name| table.spell(&name.text)).collect();
    link.list.is_none() && table.unique_keys().any(|key| key.iter().all(|column| known.contains(column)))
}

/// One thing that a rule reads through a link.
pub(crate) struct LinkedRead<'a> {
    /// The dataset that has the link.
    pub(crate) owner: DatasetId,
    pub(crate) link: &'a Link,
    pub(crate) compiled: &'a CompiledLink,
    /// The column of the linked table. Its text is empty for `exists`.
    pub(crate) column: Name,
    pub(crate) usage: Usage,
}

impl Schema {
    /// Returns whether the linked table must be read whole, because it may have a record's value in a form that its own
    /// comparison would miss. That is so if only the record's column ignores letter case, if the types differ,
    /// or if the value is in a list.
    pub(crate) fn is_scanned(&self, owner: DatasetId, link: &CompiledLink) -> bool {
        use ColumnKind::{Blob, Text, Uuid};
        let table = self.catalog.table(&link.target.table);
        link.list.is_some()
            || link.ours.iter().zip(link.target.key()).any(|(ours, theirs)| {
                let columns = self.bound[owner]
                    .table
                    .column(&ours.name)
                    .zip(table.and_then(|table| table.column(theirs)));
                columns.is_some_and(|(ours, theirs)| {
                    (ours.is_looser_than(theirs) && matches!(theirs.kind, Text | ColumnKind::Any))
                        || matches!((ours.kind, theirs.kind), (Uuid | Blob, Text) | (Text | Uuid, Blob))
                })
            })
    }

    /// Returns whether disposing of one of the dataset's records can change a count on which another's verdict rests.
    pub(crate) fn counts_own_rows(&self, dataset: DatasetId) -> bool {
        let compiled = &self.compiled;
        let reach = compiled.reach(dataset);
        let deciding = reach.iter().flat_map(|&member| compiled.with_all_above(member));
        deciding
            .flat_map(|level| &compiled.datasets[level].links)
            .any(|link| link.at_least.is_some() && link.dataset.is_some_and(|linked| reach.contains(&linked)))
    }

    pub(crate) fn linked_reads<'a>(
        &'a self,
        rule: &'a Rule,
        dataset: DatasetId,
    ) -> impl Iterator<Item = LinkedRead<'a>> {
        let model = &self.compiled.policy.model;
        rule.columns().filter_map(move |(path, usage)| {
            let owner = model.owner(dataset, path)?;
            let (position, column) = model.datasets[owner].link_of(&path.name.text, usage)?;
            let column = Name { text: column.to_owned(), ..path.name.clone() };
            Some(LinkedRead {
                owner,
                link: &model.datasets[owner].links[position],
                compiled: &self.compiled.datasets[owner].links[position],
                column,
                usage,
            })
        })
    }
}

impl LinkedRead<'_> {
    /// Returns whether the rule's minimum would end sooner if linked rows were lost. Where a lost row gives NULL and
    /// nothing takes its place, the minimum never ends.
    pub(crate) fn can_shorten_minimum(&self, rule: &Rule) -> bool {
        let has_default =
            rule.keep_for.as_ref().and_then(Length::data).is_some_and(|period| period.default.is_some())
                || rule.keep.iter().flat_map(|keep| &keep.from_data).any(|count| count.default.is_some());
        let has_other_times =
            rule.pick == Pick::LastActivity || (rule.pick != Pick::Latest && rule.from.len() > 1);
        rule.is_floor()
            && ((self.usage == Usage::Amount && has_default)
                || (self.usage == Usage::Start && has_other_times))
    }

    /// Returns whether the link is exactly a reference from these columns to the record's key.
    fn follows(&self, schema: &Schema, columns: &[String]) -> bool {
        let ours = self.compiled.ours.iter().map(|column| &column.name);
        self.compiled.list.is_none()
            && self.compiled.target.key() == columns
            && ours.eq(schema.compiled.datasets[self.owner].key())
    }

    /// Returns whether the linked rows are the record's own children.
    fn is_of_children(&self, schema: &Schema) -> bool {
        self.compiled.dataset.map(|linked| &schema.compiled.datasets[linked]).is_some_and(|linked| {
            linked.is_child_of(self.owner) && !linked.is_polymorphic() && self.follows(schema, &linked.via)
        })
    }

    /// Returns whether an erasure can delete linked rows while a minimum keeps the record.
    pub(crate) fn is_erased_first(&self, schema: &Schema) -> bool {
        let compiled = &schema.compiled;
        let Some(linked) = self.compiled.dataset else { return false };
        let has_floor =
            compiled.datasets[linked].clauses.iter().any(|clause| compiled.rule(clause.rule).is_floor());
        // A child is kept from an erasure by its parent's floor.
        let is_erased = |remover: DatasetId| {
            compiled.erasure_action(remover) == Some(Action::Delete)
                && !(remover == linked && self.is_of_children(schema))
        };
        // An ancestor of the record cannot go while the record is kept.
        let mut removers = self.removers(schema).filter(|remover| {
            !compiled.lineage(self.owner).any(|level| level == *remover) || *remover == linked
        });
        !has_floor && removers.any(is_erased)
    }

    /// Describes a part of the policy that can overwrite what is read from the linked rows.
    pub(crate) fn rewritten_by(&self, schema: &Schema) -> Option<String> {
        let declared = self.compiled.dataset.map(|linked| &schema.compiled.policy.model.datasets[linked]);
        let mut anonymized = declared.into_iter().flat_map(Dataset::all_rewrites);
        let detaches = |reference: &super::Reference| {
            schema.catalog.tables[reference.table].name == self.compiled.target.table
                && !(reference.target == self.owner && self.follows(schema, &reference.columns))
                && reference.detach.iter().any(|name| self.depends_on(schema, name))
        };
        if anonymized.any(|(name, how)| *how != Anonymize::Now && self.depends_on(schema, &name.text)) {
            Some("`anonymize`".to_owned())
        } else {
            schema.references.iter().any(detaches).then(|| "`detach`".to_owned())
        }
    }

    /// Returns whether writing this column of the linked table can change what is read.
    fn depends_on(&self, schema: &Schema, written: &str) -> bool {
        let table = schema.catalog.table(&self.compiled.target.table);
        let is_generated =
            |read: &str| table.is_some_and(|table| may_follow(table, derived::stored_column(read), &[]));
        self.compiled.target.columns.iter().any(|read| derived::overlaps(read, written) || is_generated(read))
    }

    /// Returns the datasets whose own deletions can remove linked rows while the record stays.
    pub(crate) fn removers<'s>(&self, schema: &'s Schema) -> impl Iterator<Item = DatasetId> + use<'s> {
        let compiled = &schema.compiled;
        let owner = self.owner;
        // Rows that are the record's own children go with it, so its deletion and its ancestors' are harmless.
        let is_child = self.is_of_children(schema);
        let carriers =
            self.compiled.dataset.into_iter().flat_map(|linked| compiled.carriers(linked)).copied();
        carriers.filter(move |carrier| !(is_child && compiled.carriers(owner).contains(carrier)))
    }

    /// Describes a part of the policy that can remove the linked rows, or change what is read from them.
    pub(crate) fn eroded_by(&self, schema: &Schema) -> Option<String> {
        let compiled = &schema.compiled;
        let model = &compiled.policy.model;
        let removal = self.removers(schema).find_map(|remover| {
            let rule = model
                .rules
                .iter()
                .find(|rule| rule.schedules(Action::Delete) && rule.datasets.contains(&remover));
            let erasure =
                (compiled.erasure_action(remover) == Some(Action::Delete)).then(|| "an erasure".to_owned());
            rule.map(|rule| format!("rule {}", quoted(&rule.id))).or(erasure)
        });
        let stamps = |linked: DatasetId| {
            let declared = &model.datasets[linked];
            let mut written = declared.all_rewrites().map(|(name, _)| name).chain(&declared.soft_delete);
            written.any(|name| self.depends_on(schema, &name.text))
        };
        removal
            .or_else(|| self.rewritten_by(schema))
            .or_else(|| {
                self.compiled.dataset.is_some_and(stamps).then(|| "`anonymize` or `soft_delete`".to_owned())
            })
            .or_else(|| {
                schema
                    .triggers_may_change(&self.compiled.target.table)
                    .then(|| "a trigger that `side_effects` allows".to_owned())
            })
    }
}
