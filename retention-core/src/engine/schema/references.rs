//! Finds the references that can block a deletion, and those that may be detached.

use super::columns::is_referenced;
use super::{BoundDataset, Schema};
use crate::base::{Problems, Reason, quoted, quoted_list};
use crate::eval::{Cascade, CompiledDataset};
use crate::policy::{DatasetId, Name, OwnedBy, Parent};
use crate::store::{Catalog, Column, ForeignKey, Table};

/// A reference to the records of a dataset.
#[derive(Clone)]
pub(crate) struct Reference {
    /// The position of the referring table in the catalog.
    pub(crate) table: usize,
    /// The referring table's dataset, if it has one.
    pub(crate) dataset: Option<DatasetId>,
    pub(crate) columns: Vec<String>,
    pub(crate) target: DatasetId,
    pub(crate) target_columns: Vec<String>,
    /// The columns that the policy lets the engine set to NULL in a row that stays.
    pub(crate) detach: Vec<String>,
    /// Whether the referring rows are deleted with the record.
    pub(crate) cascades: bool,
    /// Whether the referring rows own the record, by its dataset's `owned_by`.
    pub(crate) owns: bool,
    /// The columns that can be set to NULL in a row that is about to be deleted.
    pub(crate) nullable: Vec<String>,
}

impl Reference {
    pub(crate) fn reason(&self, schema: &Schema, held: bool) -> Reason {
        let table = schema.catalog.tables[self.table].short_name().to_owned();
        let columns = self.columns.clone();
        if held { Reason::ReferrerHeld { table, columns } } else { Reason::Referenced { table, columns } }
    }
}

impl Schema {
    /// Returns the foreign key from the parent to the child's `via` columns, if the link runs only in that direction.
    pub(crate) fn reversed_link(&self, child: DatasetId, parent: DatasetId) -> Option<&ForeignKey> {
        let spec = &self.compiled.datasets[child];
        let child_table = &self.bound[child].table;
        let parent_table = &self.bound[parent].table;
        let is_via = |columns: &[String]| {
            columns.len() == spec.via.len() && columns.iter().all(|column| spec.via.contains(column))
        };
        if child_table.foreign_keys.iter().any(|key| key.table == parent_table.name && is_via(&key.columns)) {
            return None;
        }
        parent_table.foreign_keys.iter().find(|key| key.table == child_table.name && is_via(&key.references))
    }
}

/// Adds the references between tables to the schema, and checks each dataset's `parent` and `detach`.
pub(super) fn link(schema: &mut Schema, problems: &mut Problems) {
    let policy = schema.compiled.policy.clone();
    for (table, referrer) in schema.catalog.tables.iter().enumerate() {
        // A dataset's table also lists the foreign keys of the tables that it includes, and reading it returns their
        // rows. Those keys must not be added twice.
        let including = || schema.bound.iter().filter(|bound| bound.table.includes.contains(&referrer.name));
        for key in referrer
            .foreign_keys
            .iter()
            .filter(|key| !including().any(|bound| bound.table.foreign_keys.contains(key)))
        {
            let Some(target) = schema.compiled.by_table(&key.table) else { continue };
            let reference = new_reference(schema, table, key, target);
            // A row that a parent's `when` leaves out is no child, so it must still count as a reference.
            let has_only_children = |child: DatasetId| {
                is_parent_link(schema, child, &reference) && !schema.compiled.datasets[child].is_polymorphic()
            };
            if !reference.dataset.is_some_and(has_only_children) {
                schema.references.push(reference);
            }
        }
    }
    for (index, dataset) in policy.model.datasets.iter_enumerated() {
        if schema.compiled.datasets[index].key_len > 0 {
            dataset.parents.iter().for_each(|parent| check_parent(schema, index, parent, problems));
            dataset.detach.iter().for_each(|name| detach(schema, index, name, problems));
            dataset.cascade.iter().enumerate().for_each(|entry| cascade(schema, index, entry, problems));
            dataset.owned_by.iter().for_each(|owner| own(schema, index, owner, problems));
        }
    }
    for position in 0..schema.references.len() {
        let dataset =
            schema.compiled.by_table(&schema.catalog.tables[schema.references[position].table].name);
        let reference = &mut schema.references[position];
        reference.dataset = dataset;
        reference.nullable.retain(|column| {
            let spec = dataset.map(|dataset| &schema.compiled.datasets[dataset]);
            spec.is_some_and(|spec| !spec.is_keyless() && !spec.key().contains(column))
        });
        schema.bound[reference.target].referrers.push(position);
    }
}

fn new_reference(schema: &Schema, table: usize, key: &ForeignKey, target: DatasetId) -> Reference {
    let referrer = &schema.catalog.tables[table];
    let can_clear = |name: &&String| {
        referrer.column(name).is_some_and(|column| can_clear(&schema.catalog, referrer, column))
    };
    Reference {
        table,
        dataset: schema.compiled.by_table(&referrer.name),
        columns: key.columns.clone(),
        target,
        target_columns: key.references.clone(),
        detach: Vec::new(),
        cascades: false,
        owns: false,
        nullable: key.columns.iter().filter(can_clear).cloned().collect(),
    }
}

/// Returns whether the column can safely be set to NULL.
fn can_clear(catalog: &Catalog, table: &Table, column: &Column) -> bool {
    column.nullable
        && !column.generated
        && !table.primary_key.contains(&column.name)
        && !is_referenced(catalog, table, &column.name)
}

/// Returns whether the reference is the one that the child's `parent` declares.
fn is_parent_link(schema: &Schema, child: DatasetId, reference: &Reference) -> bool {
    let spec = &schema.compiled.datasets[child];
    let link = || spec.via.iter().zip(schema.compiled.datasets[reference.target].key());
    spec.is_child_of(reference.target)
        && reference.columns.len() == spec.via.len()
        && reference
            .columns
            .iter()
            .zip(&reference.target_columns)
            .all(|pair| link().any(|linked| linked == pair))
}

/// Checks that a child's `via` agrees with the catalog. A wrong `via` would delete one parent's children together
/// with another parent.
fn check_parent(schema: &Schema, child: DatasetId, parent: &Parent, problems: &mut Problems) {
    let spec = &schema.compiled.datasets[child];
    let Some(parent_id) = parent.index else { return };
    let parent_spec = &schema.compiled.datasets[parent_id];
    let place = &parent.dataset.place;
    if parent_spec.key_len == 0 || parent_spec.is_keyless() {
        return;
    }
    if parent_spec.key_len != spec.via.len() {
        let message =
            format!("`via` does not match the parent's key, which is {}", quoted_list(parent_spec.key()));
        return problems.add(place, message, "give one column for each of those, in that order");
    }
    let parent_table = &schema.bound[parent_id].table;
    if parent_spec.key().iter().any(|name| parent_table.column(name).is_some_and(|column| column.period)) {
        let message = "the parent's key has a period, so one row can belong to several of its records";
        return problems.add(place, message, "remove `parent`, and give this dataset a rule of its own");
    }
    if let Some(key) = schema.reversed_link(child, parent_id).filter(|key| key.columns != parent_spec.key()) {
        let message = format!(
            "the foreign key runs the other way: {} of {} refers to {} of this table",
            quoted_list(&key.columns),
            quoted(parent_table.short_name()),
            quoted_list(&key.references)
        );
        return problems.add(place, message, "put `parent` on the dataset that has the foreign key");
    }
    let keys = &schema.bound[child].table.foreign_keys;
    let on_via = || {
        keys.iter().filter(|key| {
            key.columns.len() == spec.via.len() && key.columns.iter().all(|column| spec.via.contains(column))
        })
    };
    let agrees = |key: &ForeignKey| {
        key.table == parent_spec.table
            && is_parent_link(schema, child, &new_reference(schema, 0, key, parent_id))
    };
    // Two tables that share a key both refer to a third, so a reference elsewhere is not always a mistake.
    let shared = |key: &ForeignKey| {
        let same = |parent_key: &ForeignKey| {
            parent_key.table == key.table
                && parent_key.columns == parent_spec.key()
                && parent_key.references == key.references
        };
        schema.bound[parent_id].table.foreign_keys.iter().any(same)
    };
    if let Some(key) = on_via().next().filter(|_| !on_via().any(|key| agrees(key) || shared(key))) {
        let message = format!(
            "the database says that {} refers to {} of {}, not to the parent's key",
            quoted_list(&key.columns),
            quoted_list(&key.references),
            quoted(&key.table)
        );
        problems.add(place, message, "correct `via`, or set the parent's `key` to the columns referred to");
    }
}

/// Applies one entry of a dataset's `detach`. If the referring table is not a dataset, it is added as an undeclared
/// one, so that its rows can be updated.
fn detach(schema: &mut Schema, target: DatasetId, name: &Name, problems: &mut Problems) {
    let catalog = &schema.catalog;
    let found = name.text.match_indices('.').find_map(|(dot, _)| {
        let table = catalog.table(&name.text[..dot])?;
        Some((
            catalog.tables.iter().position(|other| other.name == table.name)?,
            table.column(&name.text[dot + 1..])?.clone(),
        ))
    });
    let Some((position, column)) = found else {
        let message = format!("the database has no column {}", quoted(&name.text));
        return problems.add(&name.place, message, "write the referring column as \"table.column\"");
    };
    let table = catalog.tables[position].clone();
    if let Some((what, remedy)) = cannot_detach(schema, &table, &column) {
        return problems.add(&name.place, format!("{} {what}", quoted(&name.text)), remedy);
    }
    for reference in listed(schema, (position, &column.name), target, name, problems) {
        reference.detach.push(column.name.clone());
    }
    if schema.compiled.by_table(&table.name).is_none() {
        let taken = schema.compiled.datasets.iter().any(|spec| spec.name == table.short_name());
        let name = if taken { format!("table {}", table.name) } else { table.short_name().to_owned() };
        schema.compiled.datasets.push(CompiledDataset::new(
            name,
            table.name.clone(),
            table.primary_key.clone(),
        ));
        schema.bound.push(BoundDataset::new(table));
    }
}

/// Returns the references to `target` that have this column of the table at `position`.
///
/// Many schemas declare no foreign keys. Listing a column says that it is a reference, so one is added if need be.
fn listed<'s>(
    schema: &'s mut Schema,
    (position, column): (usize, &String),
    target: DatasetId,
    name: &Name,
    problems: &mut Problems,
) -> Vec<&'s mut Reference> {
    let is_listed = |reference: &Reference| {
        reference.table == position && reference.target == target && reference.columns.contains(column)
    };
    if !schema.references.iter().any(is_listed) {
        let spec = &schema.compiled.datasets[target];
        if spec.key_len != 1
            || schema.catalog.tables[position].foreign_keys.iter().any(|key| key.columns.contains(column))
        {
            let message =
                format!("{} does not refer to the dataset {}", quoted(&name.text), quoted(&spec.name));
            problems.add(&name.place, message, "list it in the dataset that it refers to");
            return Vec::new();
        }
        let key = ForeignKey::new([column], &spec.table, spec.key());
        schema.references.push(new_reference(schema, position, &key, target));
    }
    schema.references.iter_mut().filter(|reference| is_listed(reference)).collect()
}

/// Applies one entry of a dataset's `cascade`.
fn cascade(schema: &mut Schema, target: DatasetId, (entry, name): (usize, &Name), problems: &mut Problems) {
    let found = schema.compiled.datasets[target].cascades.iter().find(|cascade| cascade.entry == entry);
    let Some(Cascade { dataset, column, .. }) =
        found.filter(|found| schema.compiled.source(found.dataset).is_none()).cloned()
    else {
        let message = format!("{} is not in a table that is a dataset", quoted(&name.text));
        return problems.add(&name.place, message, "write it as \"table.column\", and add a dataset for that table, so that its rows are checked for holds");
    };
    let referrer = &schema.compiled.datasets[dataset];
    let Some(position) = schema.catalog.tables.iter().position(|table| table.name == referrer.table) else {
        return;
    };
    if super::columns::find(
        &schema.catalog.tables[position],
        &Name { text: column.clone(), ..name.clone() },
        problems,
    )
    .is_none()
    {
        return;
    }
    if referrer.is_child_of(target) && referrer.via.contains(&column) {
        let message = format!(
            "{} links a child to its parent, so its rows are deleted with it already",
            quoted(&name.text)
        );
        return problems.add(
            &name.place,
            message,
            "keep `parent` if the rows belong to the same person, and `cascade` if they do not",
        );
    }
    for reference in listed(schema, (position, &column), target, name, problems) {
        reference.cascades = true;
        if !reference.detach.is_empty() {
            problems.add(
                &name.place,
                format!("{} is in `detach` too", quoted(&name.text)),
                "list it in one of them",
            );
        }
    }
}

/// Applies one entry of a dataset's `owned_by`.
fn own(schema: &mut Schema, target: DatasetId, owner: &OwnedBy, problems: &mut Problems) {
    let table = owner.index.map(|owning| &schema.compiled.datasets[owning].table);
    let Some(position) = schema.catalog.tables.iter().position(|known| Some(&known.name) == table) else {
        return;
    };
    let Some(column) = super::columns::find(&schema.catalog.tables[position], &owner.via, problems) else {
        return;
    };
    let column = column.name.clone();
    let key = schema.compiled.datasets[target].key().to_vec();
    for reference in listed(schema, (position, &column), target, &owner.via, problems) {
        reference.owns = true;
        if reference.columns.len() != 1 || reference.target_columns != key {
            let message = format!("{} does not refer to the dataset's whole key", quoted(&column));
            problems.add(
                &owner.via.place,
                message,
                "set the dataset's `key` to the one column that it refers to",
            );
        }
    }
}

/// Returns why a column cannot be detached, and the remedy.
fn cannot_detach(schema: &Schema, table: &Table, column: &Column) -> Option<(&'static str, &'static str)> {
    let compiled = &schema.compiled;
    let referrer = schema.compiled.by_table(&table.name);
    let is_sensitive = |dataset: DatasetId| {
        let model = &compiled.policy.model;
        let readers =
            model.rules.iter().flat_map(|rule| rule.datasets.iter().map(move |&reader| (rule, reader)));
        let mut read = readers
            .flat_map(|(rule, reader)| model.sensitive(rule, reader, None, true))
            .filter(|(owner, ..)| *owner == dataset);
        // The catalog does not say what a generated column is computed from.
        read.any(|(_, name, _)| {
            table.column(&name.text).is_some_and(|used| used.generated || used.name == column.name)
        })
    };
    match referrer {
        _ if !can_clear(&schema.catalog, table, column) => {
            Some(("cannot be set to NULL", "make it nullable, or make its table a child"))
        }
        None if table.unusable.is_some()
            || schema.bound.iter().any(|bound| bound.table.shares_rows(table)) =>
        {
            Some((
                "is in a table that cannot be changed safely by this name",
                "add its table as a dataset to see why",
            ))
        }
        None if table.primary_key.is_empty() => Some((
            "is in a table with no primary key",
            "give the table one, or add it as a dataset with a `key`",
        )),
        Some(dataset) if compiled.datasets[dataset].is_keyless() => {
            Some(("is in a table with no key", "give its dataset a `key`, or make it a child"))
        }
        Some(dataset) if compiled.datasets[dataset].key().contains(&column.name) => {
            Some(("is part of its dataset's key", "make that dataset a child"))
        }
        Some(dataset) if compiled.datasets[dataset].names_parent(&column.name) => {
            Some(("links a child to its parent", "remove it from `detach`, or remove the `parent`"))
        }
        Some(dataset)
            if compiled.datasets[dataset]
                .files
                .iter()
                .map(|link| &link.column)
                .chain(compiled.datasets[dataset].shred.iter().map(|key| &key.column))
                .any(|column_ref| crate::base::derived::overlaps(&column_ref.name, &column.name)) =>
        {
            Some(("names a record's file or key", "remove it from `detach`"))
        }
        Some(dataset) if is_sensitive(dataset) => Some((
            "may decide how long a rule keeps its record, which detaching could cut short",
            "base that rule on another column, which is not generated",
        )),
        Some(_) | None => None,
    }
}
