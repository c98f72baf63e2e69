//! Finds what each table refers to, by its foreign keys or else by the names and types of its columns.

use std::collections::BTreeMap;

use super::{conventions, guess};
use crate::store::{Catalog, Column, ForeignKey, OnDelete, Table};

/// A reference from some columns of a table.
pub(super) struct Reference<'a> {
    pub(super) key: ForeignKey,
    pub(super) target: &'a Table,
    /// Whether the database has this foreign key. Otherwise it is guessed from a column's name.
    pub(super) is_declared: bool,
    /// Whether every row has a value in it.
    pub(super) is_required: bool,
}

impl Reference<'_> {
    pub(super) fn cascades(&self) -> bool {
        self.key.on_delete() == Some(OnDelete::Cascade)
    }

    pub(super) fn is_on(&self, column: &Column) -> bool {
        self.key.columns == [column.name.as_str()]
    }

    /// Returns the referring columns in the order of `key`, if `key` is what they refer to.
    pub(super) fn via(&self, key: &[String]) -> Option<Vec<String>> {
        let referring = |part: &String| {
            let mut pairs = self.key.references.iter().zip(&self.key.columns);
            pairs.find(|(referred, _)| *referred == part).map(|(_, column)| column.clone())
        };
        (key.len() == self.key.columns.len()).then(|| key.iter().map(referring).collect())?
    }
}

/// The references of every table, by the table's name.
pub(crate) struct References<'a>(BTreeMap<&'a str, Vec<Reference<'a>>>);

impl<'a> References<'a> {
    pub(crate) fn find(catalog: &'a Catalog) -> References<'a> {
        let by_name: BTreeMap<&str, &Table> =
            catalog.tables.iter().map(|table| (table.name.as_str(), table)).collect();
        let mut by_stem = BTreeMap::<Vec<String>, Vec<&Table>>::new();
        for table in &catalog.tables {
            by_stem.entry(guess::stem(table)).or_default().push(table);
        }
        let of_table = |table: &'a Table| {
            let declared = table
                .foreign_keys
                .iter()
                .filter_map(|key| Some((key.clone(), *by_name.get(key.table.as_str())?, true)));
            let guessed = table.columns.iter().filter_map(|column| {
                let target = named_by(table, column, &by_stem)?;
                Some((ForeignKey::new([&column.name], &target.name, guess::key(target)), target, false))
            });
            let is_set = |name: &String| {
                table.primary_key.contains(name) || table.column(name).is_some_and(|column| !column.nullable)
            };
            let mut all: Vec<Reference<'a>> = declared
                .chain(guessed)
                .map(|(key, target, is_declared)| Reference {
                    is_required: key.columns.iter().all(is_set),
                    key,
                    target,
                    is_declared,
                })
                .collect();
            // Each database lists foreign keys in an order of its own, and the draft should be the same on all.
            all.sort_by_key(|reference| {
                table.columns.iter().position(|column| reference.key.columns.last() == Some(&column.name))
            });
            (table.name.as_str(), all)
        };
        References(catalog.tables.iter().map(of_table).collect())
    }

    pub(super) fn of(&self, table: &Table) -> &[Reference<'a>] {
        self.0.get(table.name.as_str()).map_or(&[], Vec::as_slice)
    }

    pub(super) fn to(&self, table: &Table) -> impl Iterator<Item = &Reference<'a>> {
        self.0.values().flatten().filter(move |reference| reference.target.name == table.name)
    }
}

/// Returns the table that a column such as `order_id` is named after, if the column has no foreign key and has the type
/// of that table's key.
fn named_by<'a>(
    table: &Table,
    column: &Column,
    by_stem: &BTreeMap<Vec<String>, Vec<&'a Table>>,
) -> Option<&'a Table> {
    let stem: Vec<String> = guess::before_id(column)?.iter().map(|word| guess::root(word)).collect();
    let schema = |table: &Table| table.path.split_last().map(|(_, schema)| schema.to_vec());
    let target = by_stem.get(&stem)?.iter().find(|other| schema(other) == schema(table))?;
    let [id] = guess::key(target) else { return None };
    let is_free = !table.foreign_keys.iter().any(|key| key.columns.contains(&column.name))
        && conventions::type_column(table, column).is_none();
    (is_free && target.name != table.name && target.column(id)?.kind == column.kind).then_some(*target)
}
