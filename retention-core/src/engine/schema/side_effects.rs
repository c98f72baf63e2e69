//! Binds each dataset's `side_effects`: the tables and columns that its triggers may change.

use super::columns::is_referenced;
use super::{Schema, find_table, keys};
use crate::base::{Problems, derived, quoted};
use crate::policy::{DatasetId, Name};
use crate::store::{Catalog, Column, ColumnEffect, Table};

pub(super) fn bind(schema: &mut Schema, problems: &mut Problems) {
    let policy = schema.compiled.policy.clone();
    for (dataset, declared) in policy.model.datasets.iter_enumerated() {
        let mut tables = Vec::new();
        let mut effects = Vec::<ColumnEffect>::new();
        for name in &declared.side_effects {
            let Some((table, column)) = find_column(&schema.catalog, name) else {
                tables.extend(whole_table(schema, name, problems));
                continue;
            };
            let Some(column) = super::columns::find(table, &column, problems) else { continue };
            let key = match schema.compiled.by_table(&table.name) {
                Some(owner) => schema.compiled.datasets[owner].key().to_vec(),
                None => keys::default_key(table),
            };
            if let Some((why, remedy)) = unfit(schema, table, &key, column) {
                problems.add(
                    &name.place,
                    format!("a trigger may not change {}, {why}", quoted(&name.text)),
                    remedy,
                );
            }
            match effects.iter_mut().find(|effect| effect.table.name == table.name) {
                Some(effect) => effect.columns.push(column.name.clone()),
                None => effects.push(ColumnEffect {
                    table: table.clone(),
                    key,
                    columns: vec![column.name.clone()],
                }),
            }
        }
        effects.retain(|effect| !tables.contains(&effect.table.name));
        schema.bound[dataset].side_effects = tables;
        schema.bound[dataset].column_effects = effects;
    }
}

/// Splits `table.column`, unless the whole name is a table's.
fn find_column<'a>(catalog: &'a Catalog, name: &Name) -> Option<(&'a Table, Name)> {
    let text = &name.text;
    let split = |(dot, _): (usize, &str)| {
        Some((
            catalog.table(&text[..dot])?,
            Name { text: text[dot + 1..].to_owned(), place: name.place.clone() },
        ))
    };
    text.rmatch_indices('.').find_map(split).filter(|_| catalog.table(text).is_none())
}

/// Returns the name of a table that is listed whole, and adds a problem if it shares rows with a dataset.
fn whole_table(schema: &Schema, name: &Name, problems: &mut Problems) -> Option<String> {
    let table = find_table(&schema.catalog, name, problems)?;
    if let Some(owner) = owners(schema, table).next() {
        let owner = quoted(&schema.compiled.datasets[owner].name);
        problems.add(
            &name.place,
            format!("a trigger may not change the dataset {owner}, whose records can be held"),
            "if it changes only a counter, list that as \"table.column\"; otherwise make the dataset a child, \
             so that its records are checked for holds and deleted first",
        );
    }
    Some(table.name.clone())
}

/// Returns the policy's datasets that share rows with the table.
fn owners<'a>(schema: &'a Schema, table: &'a Table) -> impl Iterator<Item = DatasetId> + 'a {
    schema.compiled.declared().filter(|&dataset| table.shares_rows(&schema.bound[dataset].table))
}

/// Returns why triggers may not change the column, and the remedy.
fn unfit(schema: &Schema, table: &Table, key: &[String], column: &Column) -> Option<(String, &'static str)> {
    const REMEDY: &str = "take it out of `side_effects`, or base the policy on another column";
    if key.is_empty() || key == [Table::ROW_KEY] {
        return Some(("because its table has no key".to_owned(), "give the table a key"));
    }
    if owners(schema, table).any(|owner| schema.bound[owner].table.name != table.name) {
        return Some(("whose table shares rows with a dataset".to_owned(), "name that dataset's table"));
    }
    if key.contains(&column.name) || is_referenced(&schema.catalog, table, &column.name) {
        return Some(("which identifies a row".to_owned(), "take it out of `side_effects`"));
    }
    let read = schema.columns_in_use(table);
    let read = read.into_iter().find(|name| may_follow(table, name, std::slice::from_ref(&column.name)))?;
    Some(match read == column.name {
        true => ("which the policy uses".to_owned(), REMEDY),
        false => {
            (format!("because the policy uses {}, which may be generated from it", quoted(&read)), REMEDY)
        }
    })
}

/// Returns whether a column can change when these do. The catalog does not say what a column is generated from.
pub(crate) fn may_follow(table: &Table, name: &str, changed: &[String]) -> bool {
    table
        .column(name)
        .is_some_and(|column| changed.contains(&column.name) || (column.generated && !column.identity))
}

impl Schema {
    /// Returns the columns of a table that the policy reads or rewrites, or by which its rows refer to records.
    fn columns_in_use(&self, table: &Table) -> Vec<String> {
        let references = self.references.iter();
        let own = references.filter(|reference| self.catalog.tables[reference.table].name == table.name);
        let mut columns: Vec<&String> = own.flat_map(|reference| &reference.columns).collect();
        if let Some(dataset) = self.compiled.by_table(&table.name) {
            let spec = &self.compiled.datasets[dataset];
            let rewritten = self.bound[dataset].anonymize.iter().map(|(column, _)| &column.name);
            columns.extend(spec.columns.iter().chain(&spec.via).chain(rewritten));
        }
        let linked = self.compiled.datasets.iter().flat_map(|spec| &spec.links).map(|link| &link.target);
        columns.extend(linked.filter(|target| target.table == table.name).flat_map(|target| &target.columns));
        columns.into_iter().flat_map(|name| derived::sources(name)).collect()
    }
}
