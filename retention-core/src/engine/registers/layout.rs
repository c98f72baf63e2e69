//! Detects when a changed policy would make a hold lapse, that is, cover fewer records than it did.
//!
//! A hold on a subject names no column. It finds its records through the policy's `subject` and `parent` settings. One
//! arrangement of such settings is a *layout*. Every layout that a hold has been used with is stored, and a policy
//! under which the hold would cover less than under one of them is refused.

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::documents;
use crate::base::time::RealDates;
use crate::base::{Error, quoted};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::engine::schema::locations::ContentLocation;
use crate::engine::write::handles::Tx;
use crate::eval::{CompiledDataset, PersonRef};
use crate::model::Scope;
use crate::policy::DatasetId;

const KIND: &str = "layout";

/// The settings of a policy that decide which records a scope covers.
#[derive(Serialize, Deserialize)]
pub(crate) struct Layout {
    /// The number of an audit entry. Holds that were bound at or before it have been used with this layout.
    used_at: u64,
    datasets: Vec<DatasetLayout>,
}

/// The settings that decide which of one dataset's records a hold covers.
#[derive(PartialEq, Serialize, Deserialize)]
struct DatasetLayout {
    name: String,
    table: String,
    key: Vec<String>,
    subjects: Vec<String>,
    /// For each of `subjects` in turn, what else decides whom it names. It is empty if nothing does for any of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    namings: Vec<Naming>,
    /// Each table and column whose records own this dataset's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    owners: Vec<(String, String)>,
    tenant: Option<String>,
    dated_by: Option<String>,
    /// The unit or encoding, and the zone, of each column that declares one.
    times: BTreeMap<String, (Option<String>, Option<String>)>,
    /// The `real_dates` of each column that has any. `None` stands for all dates.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    real_dates: BTreeMap<String, Option<Vec<chrono::NaiveDate>>>,
    /// The values that mean NULL, for each column that has any.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    unset: BTreeMap<String, Vec<String>>,
    /// The parent's table, the parent's key, and the columns of this table that refer to that key.
    parent: Option<ParentLayout>,
    /// The same for each polymorphic parent, with its `when`. They take the place of `parent`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    typed_parents: Vec<(ParentLayout, Vec<String>)>,
    /// For a dataset of objects, the pattern that extracts fields from their paths.
    pattern: Option<String>,
    /// Where the records have content outside the database.
    ties: Vec<ContentLocation>,
}

/// The `kind`, `matches` and `when` of one column that names people.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Naming {
    kind: Option<String>,
    /// The table and the column of the identifier.
    matches: Option<(String, String)>,
    when: Vec<String>,
}

type ParentLayout = (String, Vec<String>, Vec<String>);

impl Layout {
    pub(crate) fn of(schema: &Schema) -> Layout {
        let specs = &schema.compiled.datasets;
        let link = |spec: &CompiledDataset, parent: DatasetId| {
            (specs[parent].table.clone(), specs[parent].key().to_vec(), spec.via.clone())
        };
        let namings = |spec: &CompiledDataset| {
            let naming = |person: &PersonRef| Naming {
                kind: person.namespace.kind.clone(),
                matches: (person.identifier().and_then(|name| schema.compiled.identifier(name)))
                    .map(|identifier| (specs[identifier.dataset].table.clone(), identifier.column.clone())),
                when: person.selector.clone(),
            };
            let all: Vec<Naming> = spec.named_people().map(naming).collect();
            if all.iter().all(|naming| *naming == Naming::default()) { Vec::new() } else { all }
        };
        let datasets = specs.iter_enumerated().map(|(dataset, spec)| DatasetLayout {
            pattern: schema
                .compiled
                .source(dataset)
                .and_then(|source| Some(source.pattern.as_ref()?.text.clone())),
            ties: ContentLocation::all(schema, dataset),
            name: spec.name.clone(),
            table: spec.table.clone(),
            key: spec.key().to_vec(),
            subjects: spec.named_people().map(|person| person.column.name.clone()).collect(),
            namings: namings(spec),
            owners: spec
                .owned_by
                .iter()
                .map(|owner| (specs[owner.dataset].table.clone(), owner.via.name.clone()))
                .collect(),
            tenant: spec.tenant.as_ref().map(|column_ref| column_ref.name.clone()),
            dated_by: spec.dated_by.as_ref().map(|column_ref| column_ref.name.clone()),
            times: spec
                .times
                .iter()
                .map(|(column, format)| {
                    (column.clone(), (format.identity(), format.zone.map(|zone| zone.name().to_owned())))
                })
                .filter(|(_, (unit, zone))| unit.is_some() || zone.is_some())
                .collect(),
            real_dates: (spec.times.iter())
                .filter_map(|(column, format)| match &format.real_dates {
                    RealDates::None => None,
                    RealDates::These(dates) => Some((column.clone(), Some(dates.to_vec()))),
                    RealDates::All => Some((column.clone(), None)),
                })
                .collect(),
            unset: spec.unset.iter().map(|(column, values)| (column.clone(), values.identity())).collect(),
            parent: spec.parent_datasets().find(|_| !spec.is_polymorphic()).map(|parent| link(spec, parent)),
            typed_parents: spec
                .parents
                .iter()
                .filter(|_| spec.is_polymorphic())
                .map(|parent| (link(spec, parent.dataset), parent.selector.clone()))
                .collect(),
        });
        Layout { used_at: 0, datasets: datasets.collect() }
    }

    /// Returns the stored layouts that differ from this one.
    pub(crate) async fn others(&self, tx: &mut Tx) -> Result<Vec<Layout>> {
        let mut stored: Vec<Layout> = documents::all(tx, KIND, false).await?;
        stored.retain(|layout| layout.datasets != self.datasets);
        Ok(stored)
    }

    pub(crate) fn id(&self) -> Result<String> {
        Ok(HEXLOWER.encode(&Sha256::digest(serde_json::to_vec(&self.datasets).map_err(Error::damaged)?)))
    }

    pub(crate) async fn get(tx: &mut Tx, id: &str) -> Result<Layout> {
        documents::get(tx, KIND, id).await?.ok_or_else(|| Error::damaged("a stored layout is missing"))
    }

    /// Returns a table in which an event that was recorded under this layout would apply to different records under
    /// `current`, if there is one.
    pub(crate) fn retargeted_table<'a>(
        &self,
        current: &'a Layout,
        scope: &Scope,
        counting: &[DatasetId],
        schema: &Schema,
    ) -> Option<&'a str> {
        let counting = counting.iter().filter_map(|&dataset| current.datasets.get(usize::from(dataset)));
        let mut reached =
            counting.filter(|new| current.reaches(new, scope)).flat_map(|new| current.lineage(new));
        let differs = |new: &&DatasetLayout| {
            let named = scope.dataset.as_ref() == Some(&new.name);
            let Some(old) = self.by_table(&new.table) else {
                let former = self.datasets.iter().find(|old| old.name == new.name);
                return named && former.is_some_and(|old| schema.catalog.table(&old.table).is_some());
            };
            // A column that no longer exists is assumed to have been renamed.
            let moved = |old: Option<&String>, now: Option<&String>| {
                let exists = |name: &String| {
                    schema.catalog.table(&new.table).is_some_and(|table| table.spell(name).is_some())
                };
                old != now && old.is_some_and(exists)
            };
            (named && (old.name != new.name || (!scope.keys.is_empty() && old.key != new.key)))
                || (scope.subjects.is_some() && moved(old.subjects.first(), new.subjects.first()))
                || (scope.tenant.is_some() && moved(old.tenant.as_ref(), new.tenant.as_ref()))
                || moved(old.dated_by.as_ref(), new.dated_by.as_ref())
                || old.loses_parent(new)
                || (old.pattern.is_some() && old.pattern != new.pattern)
        };
        reached.find(differs).map(|new| new.table.as_str())
    }

    /// Stores the layout, and records that the holds bound up to the audit entry `used_at` have been used with it.
    pub(crate) async fn record_use(mut self, tx: &mut Tx, used_at: u64) -> Result<()> {
        let id = self.id()?;
        if documents::get::<Layout>(tx, KIND, &id).await?.is_some_and(|known| known.used_at >= used_at) {
            return Ok(());
        }
        self.used_at = used_at;
        documents::put(tx, KIND, &id, false, &self).await
    }

    /// Describes how a scope would cover less under this layout than under the `earlier` ones, if it would.
    ///
    /// `bound_at` is the audit entry at which the scope was bound, and `indexed` is the result of indexing the scope.
    pub(crate) fn lapse(
        &self,
        earlier: &[Layout],
        indexed: Result<()>,
        (scope, bound_at): (&Scope, u64),
        schema: &Schema,
    ) -> Option<String> {
        match indexed {
            // Keep the cause, but drop the remedy after "; ", which is meant for someone who is entering a new scope.
            Err(error) => error.to_string().split("; ").next().map(str::to_owned),
            Ok(()) => earlier
                .iter()
                .filter(|layout| layout.used_at >= bound_at)
                .find_map(|layout| layout.weakening(self, scope, schema)),
        }
    }

    /// Describes the first way in which the scope would cover less under `current` than under this layout.
    fn weakening(&self, current: &Layout, scope: &Scope, schema: &Schema) -> Option<String> {
        let reached = self.datasets.iter().filter(|dataset| self.reaches(dataset, scope));
        // Ancestors are checked too, because they supply the subjects, tenant and date that a dataset lacks.
        reached.flat_map(|dataset| self.lineage(dataset)).find_map(|old| {
            let named = scope.dataset.as_ref() == Some(&old.name);
            let change = match current.by_table(&old.table) {
                Some(new) if named && new.name != old.name => Some("now belongs to another dataset"),
                Some(new) => old.weakening(new, scope),
                None if named || current.datasets.iter().any(|new| new.name == old.name) => {
                    Some("is no longer its dataset's table")
                }
                // If the table was renamed, its records may now be in a dataset that cannot be compared with it.
                None if schema.catalog.table(&old.table).is_none() => Some("no longer exists"),
                None if schema.triggers_may_change(&old.table) => {
                    Some("is no longer a dataset, and triggers may now change it")
                }
                None if old.ties.iter().any(|location| location.is_in_reach(schema)) => {
                    Some("is no longer a dataset, but another dataset can still remove its files or keys")
                }
                // The policy no longer touches the table, so its records are safe.
                None => None,
            };
            Some(format!("the table {} {}", quoted(&old.table), change.filter(|_| *scope != Scope::all())?))
        })
    }

    fn by_table(&self, table: &str) -> Option<&DatasetLayout> {
        self.datasets.iter().find(|dataset| dataset.table == table)
    }

    fn lineage<'a>(&'a self, dataset: &'a DatasetLayout) -> impl Iterator<Item = &'a DatasetLayout> {
        let mut levels = vec![dataset];
        let mut next = 0;
        while let Some(&child) = levels.get(next) {
            let links = child.parent.iter().chain(child.typed_parents.iter().map(|(link, _)| link));
            let tables = links.map(|(table, ..)| table).chain(child.owners.iter().map(|(table, _)| table));
            for parent in tables.filter_map(|table| self.by_table(table)) {
                levels.extend(levels.iter().all(|level| level.table != parent.table).then_some(parent));
            }
            next += 1;
        }
        levels.into_iter()
    }

    /// Returns whether the scope can cover records of the dataset.
    fn reaches(&self, dataset: &DatasetLayout, scope: &Scope) -> bool {
        let mut lineage = self.lineage(dataset);
        match (&scope.dataset, &scope.subjects, &scope.tenant) {
            (Some(name), ..) => lineage.any(|level| level.name == *name),
            (None, Some(_), _) => lineage.any(|level| !level.subjects.is_empty()),
            (None, None, Some(_)) => lineage.any(|level| level.tenant.is_some()),
            (None, None, None) => true,
        }
    }
}

impl DatasetLayout {
    fn people(&self) -> impl Iterator<Item = (&String, Naming)> {
        let namings = self.namings.iter().cloned().chain(std::iter::repeat_with(Naming::default));
        self.subjects.iter().zip(namings)
    }

    /// Returns whether a column that named people of the scope's kind names fewer of them under `new`.
    fn names_fewer(&self, new: &DatasetLayout, scope: &Scope) -> bool {
        let has_kind = |naming: &Naming| {
            naming.kind.is_none() || scope.subject_kind.is_none() || naming.kind == scope.subject_kind
        };
        self.people().filter(|(_, old)| has_kind(old)).any(|(column, old)| {
            !new.people().any(|(own, now)| {
                own == column
                    && has_kind(&now)
                    && now.matches == old.matches
                    && (now.when.is_empty() || now.when == old.when)
            })
        })
    }

    /// Returns whether some records would no longer have the same parent under `new`.
    fn loses_parent(&self, new: &DatasetLayout) -> bool {
        (self.parent.is_some() && self.parent != new.parent)
            || self.typed_parents.iter().any(|parent| !new.typed_parents.contains(parent))
    }

    /// Describes how the scope would cover fewer of this dataset's records under `new`, if it would.
    fn weakening(&self, new: &DatasetLayout, scope: &Scope) -> Option<&'static str> {
        let named = scope.dataset.as_ref() == Some(&self.name);
        let reads_differently = |column: &String| {
            let format = |layout: &DatasetLayout| {
                layout
                    .times
                    .iter()
                    .find(|(name, _)| name.eq_ignore_ascii_case(column))
                    .map(|(_, format)| format.clone())
            };
            let unset = |layout: &DatasetLayout| {
                let mut listed = layout.unset.iter();
                listed.find(|(name, _)| name.eq_ignore_ascii_case(column)).map(|(_, values)| values.clone())
            };
            // A hold covers a record whose date is a placeholder. It may stop covering it once that date counts as
            // real.
            let real = new.real_dates.iter().find(|(name, _)| name.eq_ignore_ascii_case(column));
            format(self) != format(new)
                || unset(self) != unset(new)
                || real.is_some_and(|(name, dates)| self.real_dates.get(name) != Some(dates))
        };
        // A hold covers a record whose tenant or date is unknown, so adding either column can narrow the hold too.
        let narrows_by_tenant =
            scope.tenant.is_some() && (scope.subjects.is_some() || scope.dataset.is_some());
        if scope.subjects.is_some() && !self.subjects.iter().all(|subject| new.subjects.contains(subject)) {
            Some("has lost a `subject` or `also_about` column")
        } else if scope.subjects.is_some() && self.names_fewer(new, scope) {
            Some("has another `kind`, `matches` or `when` for a column that names people")
        } else if !self.owners.iter().all(|owner| new.owners.contains(owner)) {
            Some("has lost an `owned_by`")
        } else if self.pattern.is_some()
            && self.pattern != new.pattern
            && (scope.subjects.is_some()
                || scope.tenant.is_some()
                || scope.is_dated()
                || !scope.when.is_empty())
        {
            Some("has another `pattern`")
        } else if self.tenant != new.tenant
            && (narrows_by_tenant || scope.tenant.is_some() && self.tenant.is_some())
        {
            Some("has another `tenant`")
        } else if scope.is_dated()
            && (self.dated_by != new.dated_by || self.dated_by.iter().any(reads_differently))
        {
            Some("has another `dated_by`, or reads it differently")
        } else if named && scope.when.iter().any(|(column, _)| reads_differently(column)) {
            Some("has other `times` or `unset` for a column that the hold tests")
        } else if named && !scope.keys.is_empty() && self.key != new.key {
            Some("has another `key`")
        } else if self.loses_parent(new)
            || (new.loses_parent(self) && (narrows_by_tenant || scope.is_dated()))
        {
            Some("has another `parent`")
        } else if !self.ties.iter().all(|location| new.ties.contains(location)) {
            Some("has lost a store, or has another `url`, `files` or `shred`")
        } else {
            None
        }
    }
}
