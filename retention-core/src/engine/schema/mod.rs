//! Binds a policy to the tables that it names, and checks that it fits them.

mod columns;
mod copies;
mod ignored;
pub(crate) mod index;
mod keys;
mod links;
pub(crate) mod locations;
mod objects;
mod people;
mod references;
pub(crate) mod safety;
mod side_effects;

use crate::store::ColumnKind;
use std::collections::{BTreeMap, BTreeSet};

use crate::base::{Error, ErrorCode, PolicyError, Problems, quoted, suggest};
use crate::eval::{CompiledPolicy, Names};
use crate::policy::{Anonymize, ByDataset, DatasetId, Name, Policy};
use crate::store::{Catalog, Column, ColumnEffect, Table, Target};

pub(crate) use links::LinkedRead;
pub(crate) use references::Reference;
pub(crate) use side_effects::may_follow;

/// A compiled policy, with the database's tables and the references between them.
pub(crate) struct Schema {
    pub(crate) compiled: CompiledPolicy,
    pub(crate) catalog: Catalog,
    /// One entry for each dataset of the compiled policy.
    pub(crate) bound: ByDataset<BoundDataset>,
    /// Every reference to a dataset, except those of children to their parents.
    pub(crate) references: Vec<Reference>,
}

/// What the schema adds to one dataset.
pub(crate) struct BoundDataset {
    pub(crate) table: Table,
    side_effects: Vec<String>,
    column_effects: Vec<ColumnEffect>,
    /// The column of each of the dataset's rewrites, in their order.
    pub(crate) anonymize: Vec<(Column, Anonymize)>,
    /// Whether its keys are personal or secret, so that the evidence may contain only their digests.
    pub(crate) personal_key: bool,
    /// The positions in [`Schema::references`] of the references to this dataset.
    pub(crate) referrers: Vec<usize>,
}

/// Each dataset's table and key, where they could be found.
struct FoundTables<'a>(ByDataset<Option<(&'a Table, Vec<String>)>>, &'a Catalog);

impl Names for FoundTables<'_> {
    fn typed_as_times(&self, dataset: DatasetId) -> Vec<String> {
        self.0[dataset].as_ref().map(|(table, _)| table.typed_as_times()).unwrap_or_default()
    }

    fn any_table(&self, name: &str) -> Option<&Table> {
        self.1.table(name)
    }

    fn table(&self, dataset: DatasetId) -> String {
        self.0[dataset].as_ref().map(|(table, _)| table.name.clone()).unwrap_or_default()
    }

    fn key(&self, dataset: DatasetId) -> Vec<String> {
        self.0[dataset].as_ref().map(|(_, key)| key.clone()).unwrap_or_default()
    }

    fn is_generated(&self, dataset: DatasetId, name: &str) -> bool {
        let column = self.0[dataset].as_ref().and_then(|(table, _)| table.column(name));
        column.is_some_and(|column| column.generated && !column.identity)
    }

    fn column(&self, dataset: DatasetId, name: &str) -> String {
        self.0[dataset].as_ref().and_then(|(table, _)| table.spell(name)).unwrap_or_else(|| name.to_owned())
    }
}

impl Schema {
    /// Binds a policy to a catalog. The error lists every way in which the policy does not fit.
    pub(crate) fn bind(policy: &Policy, mut catalog: Catalog) -> Result<Schema, PolicyError> {
        let datasets = &policy.model.datasets;
        catalog
            .tables
            .extend(datasets.iter().filter_map(|dataset| dataset.source.as_ref()).map(objects::table));
        let mut problems = Problems::default();
        let mut owners = BTreeMap::new();
        let found = FoundTables(
            datasets
                .iter()
                .map(|dataset| {
                    let table = find_table(&catalog, &dataset.table, &mut problems)?;
                    if let Some(first) = owners.insert(&table.name, &dataset.name) {
                        let message = format!("the dataset {} has the same table", quoted(first));
                        problems.add(
                            &dataset.table.place,
                            message,
                            "keep one dataset, and tell its records apart with `when`",
                        );
                    }
                    if let Some((why, remedy)) = &table.unusable {
                        problems.add(&dataset.table.place, why, remedy);
                    }
                    Some((table, keys::find(dataset, table, &mut problems)))
                })
                .collect(),
            &catalog,
        );
        for (dataset, (table, _)) in
            datasets.iter().zip(&found.0).filter_map(|(dataset, found)| Some((dataset, found.as_ref()?)))
        {
            let overlaps = |name: &String| {
                *name != table.name && catalog.table(name).is_some_and(|other| table.shares_rows(other))
            };
            if let Some((_, other)) =
                owners.iter().filter(|_| !table.includes.is_empty()).find(|(name, _)| overlaps(name))
            {
                let message =
                    format!("through inheritance the table shares rows with the dataset {}", quoted(other));
                problems.add(
                    &dataset.table.place,
                    message,
                    "keep one of the two, or its holds and minimum retention periods could be bypassed",
                );
            }
        }
        let compiled = CompiledPolicy::compile(policy, &found);
        let tables: ByDataset<Option<&Table>> =
            found.0.iter().map(|found| found.as_ref().map(|(table, _)| *table)).collect();
        columns::check(&compiled, &catalog, &tables, &mut problems);
        let bound = datasets.iter().zip(&tables).zip(&compiled.datasets).map(|((dataset, table), spec)| {
            let mut bound = BoundDataset::new(table.cloned().unwrap_or_default());
            bound.personal_key = dataset.personal_key;
            let described = |name: &String| {
                bound.table.column(name).cloned().unwrap_or_else(|| Column::new(name, ColumnKind::Any))
            };
            bound.anonymize =
                spec.rewrites.all.iter().map(|(name, how)| (described(name), how.clone())).collect();
            bound
        });
        let mut schema = Schema { bound: bound.collect(), compiled, catalog, references: Vec::new() };
        references::link(&mut schema, &mut problems);
        side_effects::bind(&mut schema, &mut problems);
        links::check(&schema, &mut problems);
        people::check(&schema, &mut problems);
        keys::check_keyless(&schema, &mut problems);
        schema.check_ignored(&mut problems);
        schema.classify_keys();
        problems.or_ok(schema)
    }

    /// Returns the dataset's `secret` columns, and the columns that repeat a secret key of its parent.
    pub(crate) fn secrets(&self, dataset: DatasetId) -> Vec<String> {
        let spec = &self.compiled.datasets[dataset];
        let declared = self.compiled.policy.model.datasets.get(dataset);
        let named = declared.into_iter().flat_map(|declared| &declared.secret);
        let mut secrets: Vec<String> =
            named.filter_map(|name| self.column_name(dataset, &name.text).ok()).collect();
        for parent in spec.parent_datasets() {
            let parent_secrets = self.secrets(parent);
            let pairs = spec.via.iter().zip(self.compiled.datasets[parent].key());
            secrets.extend(pairs.filter(|(_, key)| parent_secrets.contains(key)).map(|(via, _)| via.clone()));
        }
        secrets
    }

    pub(crate) fn target(&self, dataset: DatasetId) -> Target<'_> {
        let bound = &self.bound[dataset];
        Target {
            table: &bound.table,
            key: self.compiled.datasets[dataset].key(),
            side_effects: &bound.side_effects,
            column_effects: &bound.column_effects,
        }
    }

    /// Returns why the dataset's records cannot be evaluated, if the database may be hiding rows that affect them.
    /// Those rows can be in its own table, an ancestor's, a descendant's, a linked one or one that refers to it.
    pub(crate) fn why_rows_are_hidden(&self, dataset: DatasetId) -> Option<&str> {
        let family = self.compiled.reach(dataset);
        let references = family
            .iter()
            .flat_map(|&member| &self.bound[member].referrers)
            .map(|&position| &self.references[position]);
        let members: BTreeSet<DatasetId> =
            family.iter().flat_map(|&member| self.compiled.with_all_above(member)).collect();
        let members = members.iter().copied();
        let links = members.clone().flat_map(|member| &self.compiled.datasets[member].links);
        let related = members
            .map(|member| &self.bound[member].table)
            .chain(links.filter_map(|link| self.catalog.table(&link.target.table)));
        related
            .chain(references.map(|reference| &self.catalog.tables[reference.table]))
            .find_map(|table| table.obscured.as_deref())
    }

    /// Returns the tables that belong to no dataset.
    pub(crate) fn uncovered(&self) -> impl Iterator<Item = &Table> {
        let declared = self.compiled.declared().map(|dataset| &self.bound[dataset].table);
        self.catalog.tables.iter().filter(move |table| {
            !declared
                .clone()
                .any(|covered| covered.name == table.name || covered.includes.contains(&table.name))
        })
    }

    /// Returns whether some dataset lets its triggers change this table.
    pub(crate) fn triggers_may_change(&self, table: &str) -> bool {
        self.bound.iter().any(|bound| {
            let partly = bound.column_effects.iter().map(|effect| &effect.table.name);
            bound.side_effects.iter().chain(partly).any(|exposed| exposed == table)
        })
    }

    /// Does the same as [`Schema::column_name`], and also accepts a path inside JSON.
    pub(crate) fn readable_name(&self, dataset: DatasetId, name: &str) -> Result<String, Error> {
        let table = &self.bound[dataset].table;
        table
            .spell(name)
            .filter(|_| table.json_path(name).is_some())
            .map_or_else(|| self.column_name(dataset, name), Ok)
    }

    /// Returns the database's spelling of a column's name. Fails if the dataset's table has no such column.
    pub(crate) fn column_name(&self, dataset: DatasetId, name: &str) -> Result<String, Error> {
        let table = &self.bound[dataset].table;
        table.column(name).map(|column| column.name.clone()).ok_or_else(|| {
            let remedy = suggest(name, table.columns.iter().map(|column| column.name.as_str()));
            Error::input(
                ErrorCode::UnknownColumn,
                format!("the table {} has no column {}; {remedy}", quoted(&table.name), quoted(name)),
            )
        })
    }

    /// Returns the names of the datasets whose keys are personal data but not secret.
    pub(crate) fn personal_datasets(&self) -> BTreeSet<String> {
        let datasets = self.compiled.datasets.iter().zip(&self.bound);
        let personal = datasets.filter(|(spec, bound)| bound.personal_key && !spec.has_secret_key);
        personal.map(|(spec, _)| spec.name.clone()).collect()
    }

    /// Marks the datasets whose keys are secret or personal. A key is secret if it includes a secret column. It is
    /// personal if it is secret, includes a subject's id or identifier, or is declared to be personal. A made-up key is computed from
    /// every column, so it counts as including them all.
    fn classify_keys(&mut self) {
        let secret = self.with_repeated_keys(|dataset| {
            let spec = &self.compiled.datasets[dataset];
            self.secrets(dataset).iter().any(|column| spec.is_keyless() || spec.key().contains(column))
        });
        let personal = self.with_repeated_keys(|dataset| {
            let spec = &self.compiled.datasets[dataset];
            self.bound[dataset].personal_key
                || spec.is_keyless()
                || spec.named_people().any(|person| person.column.index < spec.key_len)
                || self.compiled.identifiers.iter().any(|identifier| {
                    identifier.dataset == dataset && spec.key().contains(&identifier.column)
                })
        });
        for ((dataset, is_secret), is_personal) in secret.into_iter_enumerated().zip(personal) {
            self.compiled.datasets[dataset].has_secret_key = is_secret;
            self.bound[dataset].personal_key = is_secret || is_personal;
        }
    }

    /// Returns, for each dataset, whether its key passes the test or repeats a key that does.
    fn with_repeated_keys(&self, test: impl Fn(DatasetId) -> bool) -> ByDataset<bool> {
        let mut passes: ByDataset<bool> = self.compiled.datasets.keys().map(test).collect();
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for (dataset, spec) in self.compiled.datasets.iter_enumerated() {
                let repeats = |target: DatasetId, columns: &[String]| {
                    passes[target] && columns.iter().any(|column| spec.key().contains(column))
                };
                let mut references =
                    self.references.iter().filter(|reference| reference.dataset == Some(dataset));
                if !passes[dataset]
                    && (spec.parent_datasets().any(|parent| repeats(parent, &spec.via))
                        || references.any(|reference| repeats(reference.target, &reference.columns)))
                {
                    passes[dataset] = true;
                    changed = true;
                }
            }
        }
        passes
    }
}

impl BoundDataset {
    fn new(table: Table) -> BoundDataset {
        BoundDataset {
            table,
            side_effects: Vec::new(),
            column_effects: Vec::new(),
            anonymize: Vec::new(),
            personal_key: false,
            referrers: Vec::new(),
        }
    }
}

fn find_table<'a>(catalog: &'a Catalog, name: &Name, problems: &mut Problems) -> Option<&'a Table> {
    let table = catalog.table(&name.text);
    if table.is_none() {
        let known = catalog.tables.iter().map(Table::short_name);
        let message = format!("the database has no ordinary table {}", quoted(&name.text));
        problems.unknown(&name.place, message, &name.text, known);
    }
    table
}
