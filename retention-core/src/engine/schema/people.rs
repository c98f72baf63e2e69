//! What the schema says about the datasets that name people, and whether it supports what the policy says of them.

use super::Schema;
use super::columns::find_readable;
use crate::base::{Problem, Problems, quoted, quoted_list};
use crate::eval::{Identifier, PersonRef};
use crate::policy::{DatasetId, Name, PersonColumn, Relation};
use crate::store::Table;

impl Schema {
    /// Returns whether a person can have at most one of the dataset's records.
    pub(crate) fn has_one_each(&self, dataset: DatasetId) -> bool {
        let spec = &self.compiled.datasets[dataset];
        spec.is_keyed_by_subject()
            || spec.subjects().all(|subject| self.is_unique_column(dataset, &subject.column.name))
    }

    /// Returns whether the dataset is the table of the people themselves, so that everyone has a record there until it is
    /// deleted. A table whose key refers to that one, such as optional profiles, is not.
    pub(crate) fn has_everyone(&self, dataset: DatasetId) -> bool {
        let spec = &self.compiled.datasets[dataset];
        let is_reference = |subject: &PersonRef| {
            let mut keys = self.bound[dataset].table.foreign_keys.iter();
            keys.any(|key| key.columns.contains(&subject.column.name))
                || spec.via.contains(&subject.column.name)
        };
        let has_ids = spec.has_own_subject
            && spec
                .subjects()
                .all(|subject| subject.relation == Relation::Subject && subject.identifier().is_none());
        has_ids && self.has_one_each(dataset) && !spec.subjects().any(is_reference)
    }

    /// Returns the dataset's columns that are declared to have subjects' ids, but whose foreign keys show that they have
    /// other numbers. That happens where each user row refers to an account, and the account's id is the subject's.
    pub(crate) fn mistaken_ids(&self, dataset: DatasetId) -> Vec<Problem> {
        let declared = &self.compiled.policy.model.datasets[dataset];
        let table = &self.bound[dataset].table;
        let mistake = |(written, person): (&PersonColumn, &PersonRef)| {
            let (target, column) = self.referred_to(table, &person.column.name)?;
            let spec = &self.compiled.datasets[self.compiled.by_table(&target.name)?];
            let mut ids = spec.people_as(Relation::Subject).filter(|id| id.identifier().is_none());
            let id = &ids.find(|id| id.namespace.kind == person.namespace.kind)?.column.name;
            let is_alike = target.column(id)?.kind == target.column(column)?.kind;
            // A key that is itself a reference may well have the right ids.
            let is_other = spec.subjects().all(|subject| subject.column.name != *column)
                && self.referred_to(target, column).is_none();
            let message = format!(
                "{} refers to {} of {}, but the subject's id there is {}",
                quoted(&person.column.name),
                quoted(column),
                quoted(&spec.name),
                quoted(id)
            );
            let remedy = format!(
                "add `matches = \"{}.{column}\"`, or make {} the `parent`: one person's id is another's number here",
                spec.name,
                quoted(&spec.name)
            );
            (is_alike && is_other).then(|| written.column.place.problem(message, remedy))
        };
        let people = declared.people.iter().zip(&self.compiled.datasets[dataset].people);
        people.filter(|(written, _)| written.matches.is_none()).filter_map(mistake).collect()
    }

    /// Returns the table and the column that a column's own foreign key refers to.
    fn referred_to<'s>(&'s self, table: &'s Table, column: &String) -> Option<(&'s Table, &'s String)> {
        let key = table.foreign_keys.iter().find(|key| key.columns == std::slice::from_ref(column))?;
        Some((self.catalog.table(&key.table)?, key.references.first()?))
    }

    pub(crate) fn is_unique(&self, identifier: &Identifier) -> bool {
        self.is_unique_column(identifier.dataset, &identifier.column)
    }

    fn is_unique_column(&self, dataset: DatasetId, column: &str) -> bool {
        self.bound[dataset].table.unique_keys().any(|key| *key == [column])
    }
}

pub(super) fn check(schema: &Schema, problems: &mut Problems) {
    let compiled = &schema.compiled;
    let model = &compiled.policy.model;
    for name in model.identifiers() {
        let Some((dataset, column)) = model.identifier(&name.text) else { continue };
        // A table that was not found has no columns, and has been reported already.
        let table = &schema.bound[dataset].table;
        if !table.columns.is_empty() {
            find_readable(table, &Name { text: column.to_owned(), ..name.clone() }, problems);
        }
    }
    for rule in model
        .rules
        .iter()
        .filter(|rule| rule.archive.as_ref().is_some_and(|archival| archival.aggregate.is_none()))
    {
        let mut archived = rule.datasets.iter().flat_map(|&dataset| compiled.reach(dataset));
        if let Some(dataset) =
            archived.find(|&dataset| compiled.lineage(dataset).any(|level| compiled.is_owned(level)))
        {
            let message = format!(
                "rule {} would archive these records, and nothing would then say whose they are, because of `owned_by`",
                quoted(&rule.id)
            );
            problems.add(
                &model.datasets[dataset].place,
                message,
                "remove `archive` from the rule, or give the dataset a `subject`",
            );
        }
    }
    let kinds = model.subject_kinds();
    for (dataset, spec) in model.datasets.iter().zip(&compiled.datasets) {
        for (declared, person) in dataset.people.iter().zip(&spec.people) {
            let column = &declared.column;
            match (&person.namespace.kind, &person.implied_kind) {
                // Without a kind, a hold covers the id in every kind, which is all that `also_about` is for.
                (None, _) if !kinds.is_empty() && person.relation != Relation::About => problems.add(
                    &column.place,
                    format!(
                        "the policy has subject kinds, and nothing says which kind {} has",
                        quoted(&column.text)
                    ),
                    format!(
                        "write `{{ column = \"{}\", kind = \"...\" }}`, with a new kind or one of {}",
                        column.text,
                        quoted_list(&kinds)
                    ),
                ),
                (Some(kind), Some(implied)) if kind != implied => problems.add(
                    &column.place,
                    format!(
                        "{} has the kind {}, but refers to people of the kind {}",
                        quoted(&column.text),
                        quoted(kind),
                        quoted(implied)
                    ),
                    "correct one of the two",
                ),
                _ => {}
            }
        }
        if spec.is_keyless() && dataset.is_shared() {
            let message = format!(
                "the table {} has no key, so nobody can be taken out of its rows",
                quoted(&spec.table)
            );
            problems.add(&dataset.table.place, message, "set `key` to columns that have a unique index");
        }
    }
}
