//! Noticing when a changed policy would let a hold lapse.
//!
//! A hold on a subject names no column: it reaches records through the policy's `subject` and
//! `parent` keys. So each arrangement of those keys that a hold has met is kept, and a policy that
//! gives the hold less reach than one of them is refused.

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
use crate::model::Scope;
use crate::policy::DatasetId;

const KIND: &str = "layout";

#[derive(Serialize, Deserialize)]
pub(crate) struct Layout {
    /// Holds that were bound at or before this audit entry have met the layout.
    used_at: u64,
    datasets: Vec<Reach>,
}

/// What decides which of a dataset's records a hold covers.
#[derive(PartialEq, Serialize, Deserialize)]
struct Reach {
    name: String,
    table: String,
    key: Vec<String>,
    subjects: Vec<String>,
    tenant: Option<String>,
    dated_by: Option<String>,
    /// The unit and zone of each column that declares one.
    times: BTreeMap<String, (Option<String>, Option<String>)>,
    /// The `real_dates` of each column that has any. `None` stands for all dates.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    real_dates: BTreeMap<String, Option<Vec<chrono::NaiveDate>>>,
    /// The parent's table and key, and the columns that match it.
    parent: Option<(String, Vec<String>, Vec<String>)>,
    /// For objects, the pattern that their fields are read by.
    pattern: Option<String>,
    ties: Vec<ContentLocation>,
}

impl Layout {
    pub(crate) fn of(schema: &Schema) -> Layout {
        let specs = &schema.compiled.datasets;
        let datasets = specs.iter_enumerated().map(|(dataset, spec)| Reach {
            pattern: schema
                .compiled
                .source(dataset)
                .and_then(|source| Some(source.pattern.as_ref()?.text.clone())),
            ties: ContentLocation::all(schema, dataset),
            name: spec.name.clone(),
            table: spec.table.clone(),
            key: spec.key().to_vec(),
            subjects: spec.subjects.iter().map(|column_ref| column_ref.name.clone()).collect(),
            tenant: spec.tenant.as_ref().map(|column_ref| column_ref.name.clone()),
            dated_by: spec.dated_by.as_ref().map(|column_ref| column_ref.name.clone()),
            times: spec
                .times
                .iter()
                .filter(|(_, format)| format.unit.is_some() || format.zone.is_some())
                .map(|(column, format)| {
                    (
                        column.clone(),
                        (
                            format.unit.map(|unit| unit.name().to_owned()),
                            format.zone.map(|zone| zone.name().to_owned()),
                        ),
                    )
                })
                .collect(),
            real_dates: (spec.times.iter())
                .filter_map(|(column, format)| match &format.real_dates {
                    RealDates::None => None,
                    RealDates::These(dates) => Some((column.clone(), Some(dates.to_vec()))),
                    RealDates::All => Some((column.clone(), None)),
                })
                .collect(),
            parent: spec
                .parent
                .map(|parent| (specs[parent].table.clone(), specs[parent].key().to_vec(), spec.via.clone())),
        });
        Layout { used_at: 0, datasets: datasets.collect() }
    }

    /// The stored layouts that differ from this one.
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

    /// A table in which an event, recorded under this layout, would start the clocks of other records under `current`.
    pub(crate) fn repointed<'a>(
        &self,
        current: &'a Layout,
        scope: &Scope,
        counting: &[DatasetId],
        schema: &Schema,
    ) -> Option<&'a str> {
        let counting = counting.iter().filter_map(|&dataset| current.datasets.get(usize::from(dataset)));
        let mut reached =
            counting.filter(|new| current.reaches(new, scope)).flat_map(|new| current.lineage(new));
        let differs = |new: &&Reach| {
            let named = scope.dataset.as_ref() == Some(&new.name);
            let Some(old) = self.by_table(&new.table) else {
                let former = self.datasets.iter().find(|old| old.name == new.name);
                return named && former.is_some_and(|old| schema.catalog.table(&old.table).is_some());
            };
            // A column that no longer exists is taken to have been renamed.
            let moved = |old: Option<&String>, now: Option<&String>| {
                let exists = |name: &String| {
                    schema.catalog.table(&new.table).is_some_and(|table| table.column(name).is_some())
                };
                old != now && old.is_some_and(exists)
            };
            (named && (old.name != new.name || (!scope.keys.is_empty() && old.key != new.key)))
                || (scope.subjects.is_some() && moved(old.subjects.first(), new.subjects.first()))
                || (scope.tenant.is_some() && moved(old.tenant.as_ref(), new.tenant.as_ref()))
                || moved(old.dated_by.as_ref(), new.dated_by.as_ref())
                || (old.parent.is_some() && old.parent != new.parent)
                || (old.pattern.is_some() && old.pattern != new.pattern)
        };
        reached.find(differs).map(|new| new.table.as_str())
    }

    pub(crate) async fn record_use(mut self, tx: &mut Tx, used_at: u64) -> Result<()> {
        let id = self.id()?;
        if documents::get::<Layout>(tx, KIND, &id).await?.is_some_and(|known| known.used_at >= used_at) {
            return Ok(());
        }
        self.used_at = used_at;
        documents::put(tx, KIND, &id, false, &self).await
    }

    /// How a scope that was bound at some audit entry would cover less under this layout, given the
    /// `earlier` ones and the outcome of indexing it.
    pub(crate) fn lapse(
        &self,
        earlier: &[Layout],
        indexed: Result<()>,
        (scope, bound_at): (&Scope, u64),
        schema: &Schema,
    ) -> Option<String> {
        match indexed {
            // What is missing is worth saying, but not the remedy that suits someone stating the scope.
            Err(error) => error.to_string().split("; ").next().map(str::to_owned),
            Ok(()) => earlier
                .iter()
                .filter(|layout| layout.used_at >= bound_at)
                .find_map(|layout| layout.weakening(self, scope, schema)),
        }
    }

    /// The first way in which `current` would cover less of the scope than this layout did.
    fn weakening(&self, current: &Layout, scope: &Scope, schema: &Schema) -> Option<String> {
        let reached = self.datasets.iter().filter(|dataset| self.reaches(dataset, scope));
        // A dataset's ancestors supply the subjects, tenant and date that it lacks.
        reached.flat_map(|dataset| self.lineage(dataset)).find_map(|old| {
            let named = scope.dataset.as_ref() == Some(&old.name);
            let change = match current.by_table(&old.table) {
                Some(new) if named && new.name != old.name => Some("now belongs to another dataset"),
                Some(new) => old.weakening(new, scope),
                None if named || current.datasets.iter().any(|new| new.name == old.name) => {
                    Some("is no longer its dataset's table")
                }
                // If it was renamed, its records may be in a dataset that the hold cannot be compared with.
                None if schema.catalog.table(&old.table).is_none() => Some("no longer exists"),
                None if schema.exposes(&old.table) => Some("has become one that triggers may change"),
                None if old.ties.iter().any(|tie| tie.is_in_reach(schema)) => {
                    Some("is no longer a dataset, though its files or keys are still in reach")
                }
                // The policy leaves the table alone.
                None => None,
            };
            Some(format!("the table {} {}", quoted(&old.table), change.filter(|_| *scope != Scope::all())?))
        })
    }

    fn by_table(&self, table: &str) -> Option<&Reach> {
        self.datasets.iter().find(|dataset| dataset.table == table)
    }

    fn lineage<'a>(&'a self, dataset: &'a Reach) -> impl Iterator<Item = &'a Reach> {
        std::iter::successors(Some(dataset), |child| self.by_table(&child.parent.as_ref()?.0))
            .take(self.datasets.len())
    }

    fn reaches(&self, dataset: &Reach, scope: &Scope) -> bool {
        let mut lineage = self.lineage(dataset);
        match (&scope.dataset, &scope.subjects, &scope.tenant) {
            (Some(name), ..) => lineage.any(|level| level.name == *name),
            (None, Some(_), _) => lineage.any(|level| !level.subjects.is_empty()),
            (None, None, Some(_)) => lineage.any(|level| level.tenant.is_some()),
            (None, None, None) => true,
        }
    }
}

impl Reach {
    fn weakening(&self, new: &Reach, scope: &Scope) -> Option<&'static str> {
        let named = scope.dataset.as_ref() == Some(&self.name);
        let reads_differently = |column: &String| {
            let format = |reach: &Reach| {
                reach
                    .times
                    .iter()
                    .find(|(own, _)| own.eq_ignore_ascii_case(column))
                    .map(|(_, format)| format.clone())
            };
            // A hold covers a record whose date is a placeholder, and may not once the date is believed.
            let real = new.real_dates.iter().find(|(own, _)| own.eq_ignore_ascii_case(column));
            format(self) != format(new)
                || real.is_some_and(|(own, dates)| self.real_dates.get(own) != Some(dates))
        };
        // Where a tenant or date was unknown the hold covered the record, so gaining one narrows it too.
        let narrows_by_tenant =
            scope.tenant.is_some() && (scope.subjects.is_some() || scope.dataset.is_some());
        if scope.subjects.is_some() && !self.subjects.iter().all(|subject| new.subjects.contains(subject)) {
            Some("has lost a `subject` or `also_about` column")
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
            Some("has other `times` for a column that the hold tests")
        } else if named && !scope.keys.is_empty() && self.key != new.key {
            Some("has another `key`")
        } else if self.parent != new.parent
            && (self.parent.is_some() || narrows_by_tenant || scope.is_dated())
        {
            Some("has another `parent`")
        } else if !self.ties.iter().all(|tie| new.ties.contains(tie)) {
            Some("has lost a store, or has another `url`, `files` or `shred`")
        } else {
            None
        }
    }
}
