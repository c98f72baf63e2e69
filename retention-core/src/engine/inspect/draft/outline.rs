//! Decides which tables become datasets, and what each reference between them becomes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use unicode_normalization::UnicodeNormalization;

use super::conventions::{self, Framework};
use super::guess;
use super::people::{People, Persons};
use super::references::{Reference, References};
use crate::store::{Catalog, OnDelete, Table};

/// The datasets of a draft, with those of the policy that it adds to.
pub(super) struct Outline<'a> {
    pub(super) framework: Option<Framework>,
    pub(super) references: &'a References<'a>,
    pub(super) people: People<'a>,
    pub(super) datasets: Vec<Dataset<'a>>,
    /// The tables for `[ignore]`, each with the reason.
    pub(super) ignored: Vec<(&'a Table, &'static str)>,
    /// The table and column of each reference that the policy already lists in a `detach` or a `cascade`.
    pub(super) listed: BTreeSet<(&'a str, &'a str)>,
    /// The position of each dataset, by the name of its table.
    positions: BTreeMap<&'a str, usize>,
}

pub(super) struct Dataset<'a> {
    pub(super) name: String,
    pub(super) table: &'a Table,
    pub(super) key: &'a [String],
    pub(super) persons: Persons<'a>,
    /// The parent's position, and the `via` columns.
    pub(super) parent: Option<(usize, Vec<String>)>,
    /// Whether the draft adds it. Otherwise the policy has it already.
    pub(super) is_new: bool,
}

/// What a draft makes of a reference.
pub(super) enum Treatment<'a> {
    /// It is the dataset's `parent`, or the policy lists it already.
    Settled,
    /// This column goes in the `cascade` of the dataset that it refers to.
    Cascade(&'a String),
    /// These columns go in the `detach` of the dataset that they refer to.
    Detach(Vec<&'a String>),
    Unused,
}

impl Dataset<'_> {
    /// Returns whether its rows say whose they are, or may do so.
    fn names_its_owner(&self) -> bool {
        self.persons.subject.is_some() || !self.persons.candidates().is_empty()
    }

    pub(super) fn is_subject(&self, reference: &Reference<'_>) -> bool {
        self.persons.subject.is_some_and(|subject| reference.is_on(subject))
    }
}

impl<'a> Outline<'a> {
    pub(super) fn new(catalog: &Catalog, references: &'a References<'a>, people: People<'a>) -> Outline<'a> {
        Outline {
            framework: Framework::of(catalog),
            references,
            people,
            datasets: Vec::new(),
            ignored: Vec::new(),
            listed: BTreeSet::new(),
            positions: BTreeMap::new(),
        }
    }

    pub(super) fn push(&mut self, dataset: Dataset<'a>) {
        self.positions.insert(&dataset.table.name, self.datasets.len());
        self.datasets.push(dataset);
    }

    /// Adds each table as a new dataset or as ignored, and then chooses the parents of the new datasets.
    pub(super) fn add(&mut self, tables: &[&'a Table]) {
        let included: BTreeSet<&String> = tables.iter().flat_map(|table| &table.includes).collect();
        for &table in tables.iter().filter(|table| !included.contains(&table.name)) {
            match conventions::bookkeeping(table) {
                Some(reason) => self.ignored.push((table, reason)),
                None => self.push(Dataset {
                    name: self.free_name(table),
                    table,
                    key: guess::key(table),
                    persons: self.people.in_table(table),
                    parent: None,
                    is_new: true,
                }),
            }
        }
        // The choice for a dataset that names its owner depends on whose the others' records turn out to be.
        let mut order: Vec<usize> =
            (0..self.datasets.len()).filter(|&position| self.datasets[position].is_new).collect();
        order.sort_by_key(|&position| self.datasets[position].names_its_owner());
        for position in order {
            self.datasets[position].parent = self.choose_parent(&self.datasets[position]);
        }
    }

    /// Returns a name for the table's dataset. It needs no quotes and has no glob characters.
    fn free_name(&self, table: &Table) -> String {
        let words = guess::words(table.short_name()).join("_");
        let plain: String =
            words.nfkd().filter(|c| c.is_ascii_alphanumeric() || *c == '_').take(100).collect();
        let plain = if plain.is_empty() { "table".to_owned() } else { plain };
        let mut name = plain.clone();
        let mut number = 1;
        while self.datasets.iter().any(|dataset| dataset.name == name) {
            number += 1;
            name = format!("{plain}_{number}");
        }
        name
    }

    pub(super) fn position(&self, table: &Table) -> Option<usize> {
        self.positions.get(table.name.as_str()).copied()
    }

    /// Returns the dataset and then its ancestors.
    pub(super) fn lineage<'s>(&'s self, dataset: &'s Dataset<'a>) -> impl Iterator<Item = &'s Dataset<'a>> {
        std::iter::successors(Some(dataset), |child| {
            child.parent.as_ref().map(|(parent, _)| &self.datasets[*parent])
        })
    }

    /// Returns whether the dataset or one of its ancestors has a subject.
    pub(super) fn is_owned(&self, dataset: &Dataset<'a>) -> bool {
        self.lineage(dataset).any(|level| level.persons.subject.is_some())
    }

    fn choose_parent(&self, child: &Dataset<'a>) -> Option<(usize, Vec<String>)> {
        let references = self.references.of(child.table);
        let cascading = references.iter().filter(|reference| reference.cascades()).count();
        let belongs = |reference: &&Reference<'_>| {
            if self.cascades(child, reference) {
                // With several optional references, a row has now one parent and now another.
                return reference.is_required || cascading == 1 || child.is_subject(reference);
            }
            let outlives =
                matches!(reference.key.on_delete(), Some(OnDelete::SetNull | OnDelete::SetDefault));
            reference.is_required
                && !outlives
                && (reference.is_declared || !child.names_its_owner())
                && self.is_named_after(child.table, reference.target)
        };
        let tenant = guess::tenant(child.table);
        let possible = references
            .iter()
            .filter(belongs)
            .filter_map(|reference| Some((reference, self.as_parent(child, reference)?)));
        let best = possible.min_by_key(|(reference, (parent, _))| {
            (
                !reference.is_required,
                !child.is_subject(reference),
                Reverse(
                    self.is_named_after(child.table, reference.target)
                        .then(|| guess::stem(reference.target).len()),
                ),
                tenant.is_some_and(|tenant| reference.is_on(tenant)),
                self.datasets[*parent].persons.subject.is_none(),
            )
        });
        best.map(|(_, parent)| parent)
    }

    /// Returns the parent that the reference would give the dataset, if it can be one.
    ///
    /// A child takes its parent's subject. So a reviewer must not be the parent of a document, nor a post the parent of
    /// another person's comment: the child would be in the wrong export, or would block its parent's erasure.
    pub(super) fn as_parent(
        &self,
        child: &Dataset<'a>,
        reference: &Reference<'_>,
    ) -> Option<(usize, Vec<String>)> {
        let position = self.position(reference.target)?;
        let parent = &self.datasets[position];
        let is_cycle = self.lineage(parent).any(|level| level.table.name == child.table.name);
        let is_anothers = !child.is_subject(reference)
            && (child.persons.others.iter().any(|(column, _)| reference.is_on(column))
                || (child.names_its_owner() && self.lineage(parent).any(Dataset::names_its_owner)));
        let via = reference.via(parent.key)?;
        (!is_cycle && !is_anothers && !self.is_listed(child, reference)).then_some((position, via))
    }

    /// Returns whether a table's name extends another's, as `invoice_lines` extends `invoices`.
    fn is_named_after(&self, child: &Table, parent: &Table) -> bool {
        let child = guess::stem(child);
        let parent = guess::stem(parent);
        // Django joins the words of a model's name, as in `shop_orderitem`.
        let is_joined =
            self.framework == Some(Framework::Django) && child.concat().starts_with(&parent.concat());
        !parent.is_empty() && child != parent && (is_joined || child.starts_with(&parent))
    }

    /// Returns whether the application deletes a row together with the row that it refers to.
    fn cascades(&self, dataset: &Dataset<'_>, reference: &Reference<'_>) -> bool {
        reference.cascades() || self.framework.is_some_and(|framework| framework.is_join_table(dataset.table))
    }

    fn is_listed(&self, dataset: &Dataset<'a>, reference: &Reference<'_>) -> bool {
        reference
            .key
            .columns
            .iter()
            .any(|column| self.listed.contains(&(dataset.table.name.as_str(), column.as_str())))
    }

    pub(super) fn is_parent_link(&self, dataset: &Dataset<'a>, reference: &Reference<'_>) -> bool {
        dataset.parent.as_ref().is_some_and(|(parent, via)| {
            self.position(reference.target) == Some(*parent)
                && reference.via(self.datasets[*parent].key).as_ref() == Some(via)
        })
    }

    pub(super) fn treatment<'r>(&self, dataset: &Dataset<'a>, reference: &'r Reference<'_>) -> Treatment<'r> {
        let table = dataset.table;
        // A column that several keys share, such as the tenant's, does not say which of them is meant.
        let is_shared = |column: &String| {
            reference.key.columns.len() > 1
                && table.foreign_keys.iter().any(|key| *key != reference.key && key.columns.contains(column))
        };
        let own_columns = reference.key.columns.iter().filter(|column| !is_shared(column));
        if self.is_parent_link(dataset, reference) || self.is_listed(dataset, reference) {
            Treatment::Settled
        } else if self.position(reference.target).is_none() {
            Treatment::Unused
        } else if self.cascades(dataset, reference) {
            own_columns.rev().map(Treatment::Cascade).next().unwrap_or(Treatment::Unused)
        } else if reference.key.on_delete() == Some(OnDelete::SetNull) {
            let nullable: Vec<&String> =
                own_columns.filter(|name| table.column(name).is_some_and(|column| column.nullable)).collect();
            if nullable.is_empty() { Treatment::Unused } else { Treatment::Detach(nullable) }
        } else {
            Treatment::Unused
        }
    }

    /// Returns the entries that each dataset's `cascade` and `detach` need, in the order of the datasets.
    pub(super) fn referrers(&self) -> Vec<Referrers> {
        let mut all = vec![Referrers::default(); self.datasets.len()];
        for dataset in &self.datasets {
            let entry = |column: &String| format!("{}.{column}", dataset.table.short_name());
            for reference in self.references.of(dataset.table) {
                let Some(target) = self.position(reference.target) else { continue };
                match self.treatment(dataset, reference) {
                    Treatment::Cascade(column) => all[target].cascade.extend([entry(column)]),
                    Treatment::Detach(columns) => all[target].detach.extend(columns.into_iter().map(entry)),
                    Treatment::Settled | Treatment::Unused => {}
                }
            }
        }
        all
    }
}

/// The references to one dataset, each as `table.column`.
#[derive(Clone, Default)]
pub(super) struct Referrers {
    pub(super) cascade: BTreeSet<String>,
    pub(super) detach: BTreeSet<String>,
}
