//! Finds the tables and the personal data that a policy does not account for. This is `check --strict`.

use std::fmt;

use serde::Serialize;

use super::draft::people::People;
use super::draft::personal;
use super::draft::references::References;
use crate::base::{Place, Problem, quoted};
use crate::engine::schema::Schema;
use crate::policy::{DatasetId, Name, NotErased, OnErasure};
use crate::store::{Column, Table};

/// A table, or a column that looks personal, for which the policy does not account.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Gap {
    /// The table's name.
    pub table: String,
    /// The column that would survive an erasure, or `None` if the whole table is neither a dataset nor ignored.
    pub column: Option<String>,
    /// The description, with its remedy. In JSON, its fields are beside the other two.
    #[serde(flatten)]
    pub problem: Problem,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problem.fmt(f)
    }
}

/// Why an erasure leaves data in a dataset's records.
#[derive(Clone, Copy, PartialEq)]
enum Survival {
    /// It rewrites only the columns in `anonymize`.
    Anonymized,
    /// The dataset has `on_erasure = "keep"`.
    Kept,
    /// An ancestor is anonymised or kept, and the dataset has no `on_erasure` of its own.
    WithParent,
    /// The records are a person's, but nothing says what an erasure does to them.
    Undecided,
    /// The policy does not link the records to a person.
    Unreached,
}

pub(crate) fn find(schema: &Schema) -> Vec<Gap> {
    let tables = schema.unaccounted().map(|table| Gap {
        table: table.short_name().to_owned(),
        column: None,
        problem: missing_table(table),
    });
    let references = References::find(&schema.catalog);
    let people = People::of_policy(schema, &references);
    let datasets = schema.compiled.declared().filter(|&dataset| schema.compiled.source(dataset).is_none());
    tables.chain(datasets.flat_map(|dataset| surviving(schema, dataset, &people))).collect()
}

pub(super) fn missing_table(table: &Table) -> Problem {
    Place::default().problem(
        format!(
            "the table {} is in no dataset, so nothing says how long it is kept",
            quoted(table.short_name())
        ),
        "add a dataset and a rule for it, or list it in `[ignore]` with the reason",
    )
}

/// Returns a gap for each personal column of the dataset that an erasure leaves, unless the policy says why.
fn surviving(schema: &Schema, dataset: DatasetId, people: &People<'_>) -> Vec<Gap> {
    let Some(survival) = survival(schema, dataset).filter(|&how| !is_explained(schema, dataset, how)) else {
        return Vec::new();
    };
    let declared = &schema.compiled.policy.model.datasets[dataset];
    let table = &schema.bound[dataset].table;
    let is = |name: &Name, column: &Column| {
        table.column(&name.text).is_some_and(|named| named.name == column.name)
    };
    let is_covered = |column: &Column| {
        let rewritten =
            declared.anonymize.iter().map(|(name, _)| name).filter(|_| survival == Survival::Anonymized);
        rewritten.chain(declared.erasure.not_erased.columns()).any(|name| is(name, column))
    };
    let guessed = people.in_table(table).subject;
    let is_owned = schema.compiled.has_subject(dataset) || guessed.is_some();
    let mut columns = personal::columns(table, is_owned);
    if matches!(survival, Survival::Undecided | Survival::Unreached) {
        let id = unerased_id(schema, dataset, guessed);
        columns.extend(id.filter(|id| !columns.contains(id)));
    }
    let gap = |column: &Column| Gap {
        table: table.short_name().to_owned(),
        column: Some(column.name.clone()),
        problem: declared.place.problem(
            format!("the column {} looks personal, and would survive an erasure", quoted(&column.name)),
            remedy(survival),
        ),
    };
    columns.into_iter().filter(|column| !is_covered(column)).map(gap).collect()
}

/// Returns why an erasure leaves data in the dataset's records, or `None` if it deletes them.
fn survival(schema: &Schema, dataset: DatasetId) -> Option<Survival> {
    let compiled = &schema.compiled;
    let datasets = &compiled.policy.model.datasets;
    let mut parents = compiled.datasets[dataset].parent_datasets();
    let is_deleted_with_each =
        compiled.is_erased_with_parent(dataset) && parents.all(|parent| survival(schema, parent).is_none());
    match datasets[dataset].erasure.declared {
        Some(OnErasure::Delete) => None,
        Some(OnErasure::Anonymize) => Some(Survival::Anonymized),
        Some(OnErasure::Keep) => Some(Survival::Kept),
        None if datasets[dataset].has_subject() => Some(Survival::Undecided),
        None if is_deleted_with_each => None,
        None if compiled.lineage(dataset).any(|level| datasets[level].erasure.declared.is_some()) => {
            Some(Survival::WithParent)
        }
        None if compiled.lineage(dataset).any(|level| datasets[level].has_subject()) => {
            Some(Survival::Undecided)
        }
        None => Some(Survival::Unreached),
    }
}

/// Returns whether the policy says why the dataset's whole records stay. Records that are kept, and their descendants,
/// can take the reason from the kept dataset's `not_erased`, or from the `basis` of a rule on all of its records.
fn is_explained(schema: &Schema, dataset: DatasetId, survival: Survival) -> bool {
    let compiled = &schema.compiled;
    let erasure = |level: DatasetId| &compiled.policy.model.datasets[level].erasure;
    let is_stated = |level: DatasetId| matches!(erasure(level).not_erased, NotErased::Records { .. });
    let has_basis = |level: DatasetId| {
        let mut rules = compiled.datasets[level].clauses.iter().map(|clause| compiled.rule(clause.rule));
        rules.any(|rule| {
            rule.basis.as_ref().is_some_and(|basis| !basis.trim().is_empty())
                && rule.when.is_empty()
                && rule.tenants.is_empty()
        })
    };
    let deciding = compiled.lineage(dataset).find(|&level| erasure(level).declared.is_some());
    let kept = deciding.filter(|&level| {
        matches!(survival, Survival::Kept | Survival::WithParent)
            && erasure(level).declared == Some(OnErasure::Keep)
    });
    is_stated(dataset) || kept.is_some_and(|kept| is_stated(kept) || has_basis(kept) || has_basis(dataset))
}

/// Returns the column that says whose a record is, in a dataset that erasures overlook. An id alone counts as a gap only
/// in a policy that provides for erasures, and not if an erasure detaches it.
fn unerased_id<'a>(
    schema: &'a Schema,
    dataset: DatasetId,
    guessed: Option<&'a Column>,
) -> Option<&'a Column> {
    let datasets = &schema.compiled.policy.model.datasets;
    if datasets.iter().all(|other| other.erasure.declared.is_none()) {
        return None;
    }
    let is_detached = |column: &Column| {
        schema.references.iter().any(|reference| {
            reference.dataset == Some(dataset)
                && reference.detach.contains(&column.name)
                && survival(schema, reference.target).is_none()
        })
    };
    match datasets[dataset].subject_columns().next() {
        Some(subject) => schema.bound[dataset].table.column(&subject.text),
        None => guessed.filter(|column| !is_detached(column)),
    }
}

fn remedy(survival: Survival) -> &'static str {
    match survival {
        Survival::Anonymized => "add it to `anonymize`, or give the reason in `not_erased`",
        Survival::Kept => {
            "give the reason in `not_erased`, or in the `basis` of a rule on all of the records"
        }
        Survival::WithParent | Survival::Undecided => "set `on_erasure`, or give the reason in `not_erased`",
        Survival::Unreached => {
            "give the dataset a `subject` and `on_erasure`, or a `parent`, or give the reason in `not_erased`"
        }
    }
}
