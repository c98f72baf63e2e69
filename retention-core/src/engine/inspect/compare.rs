//! Works out how a change of policy would affect the existing records.

use crate::engine::load::View;
use crate::eval::LoadedRecord;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use foldhash::HashMap;
use serde::Serialize;

use crate::base::{Error, ErrorCode, Key, Printable, count_of, quoted, quoted_list};
use crate::engine::context::Engine;
use crate::engine::load::{Extra, Pager, Reader};
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::eval::{HoldIndex, Outlook};
use crate::policy::{Action, DatasetId, Policy};
use crate::store::{Access, Filter};

type Outlooks = [Outlook; Action::ALL.len()];

/// How the engine's policy differs in effect from an earlier one.
///
/// Holds, exceptions and references are left out, because they are the same under both policies. A minimum retention
/// period counts only for its own record, and not for that record's ancestors.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The hash of the earlier policy.
    pub against: String,
    /// The ids of the rules that are new.
    pub added: Vec<String>,
    /// The ids of the rules that have been removed.
    pub removed: Vec<String>,
    /// The ids of the rules whose text has changed.
    pub changed: Vec<String>,
    /// The changes, for each dataset and action in which any record is affected.
    pub datasets: BTreeMap<String, BTreeMap<Action, Shift>>,
}

/// How a change of policy affects one action on one dataset's records.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Shift {
    /// Records that fall due sooner, including those that would never have fallen due.
    pub sooner: u64,
    /// Those of the `sooner` records that are due at the plan's instant, and were not due under the earlier policy.
    pub due_at_once: u64,
    /// Records that fall due later, or never.
    pub later: u64,
    /// Records that no longer need an approval that the earlier policy required.
    pub approval_dropped: u64,
}

/// Evaluates every record under both the engine's policy and `earlier`, and counts the differences.
pub(crate) async fn compare(engine: &Engine, earlier: &Policy, as_of: DateTime<Utc>) -> Result<Comparison> {
    let new = engine.schema().await?;
    let old = Schema::bind(earlier, engine.store.catalog().await?)?;
    let now = engine.policy.rule_texts();
    let before = earlier.rule_texts();
    let ids = |rules: &BTreeMap<&str, String>, wanted: &dyn Fn(&str) -> bool| {
        rules.keys().copied().filter(|id| wanted(id)).map(str::to_owned).collect()
    };
    let mut comparison = Comparison {
        against: earlier.hash().to_owned(),
        added: ids(&now, &|id| !before.contains_key(id)),
        removed: ids(&before, &|id| !now.contains_key(id)),
        changed: ids(&now, &|id| before.get(id).is_some_and(|text| Some(text) != now.get(id))),
        datasets: BTreeMap::new(),
    };
    let new = reader(engine, &new).await?;
    let old = reader(engine, &old).await?;
    let by_table = |reader: &Reader<'_>, table: &str| {
        reader.schema.compiled.declared().find(|&id| reader.schema.compiled.datasets[id].table == table)
    };
    let mut pairs = Vec::new();
    for dataset in new.schema.compiled.declared() {
        let spec = &new.schema.compiled.datasets[dataset];
        pairs.push((
            &spec.name,
            (&new, dataset),
            by_table(&old, &spec.table).map(|old_dataset| (&old, old_dataset)),
            false,
        ));
    }
    for dataset in old.schema.compiled.declared() {
        let spec = &old.schema.compiled.datasets[dataset];
        pairs.extend(by_table(&new, &spec.table).is_none().then_some((
            &spec.name,
            (&old, dataset),
            None,
            true,
        )));
    }
    for (name, (scanned, dataset), other, is_dropped) in pairs {
        if other.is_some_and(|(other, other_dataset)| {
            other.schema.compiled.datasets[other_dataset].key()
                != scanned.schema.compiled.datasets[dataset].key()
        }) {
            return Err(Error::input(
                ErrorCode::PolicyMismatch,
                format!(
                    "the two policies give {} different keys, so its records cannot be compared",
                    quoted(name)
                ),
            ));
        }
        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let mut view = scanned.open(Access::Read).await?;
            let (records, next) = view.scan(dataset, &Filter::All, paging, Extra::None).await?;
            let outlooks = by_key(&mut view, &records).await?;
            drop(view);
            let mut others = match other {
                Some((other, other_dataset)) => {
                    fetch(other, other_dataset, outlooks.keys().cloned().collect()).await?
                }
                None => HashMap::default(),
            };
            for (key, scanned_outlooks) in outlooks {
                // If the second read did not find the record, it has just been deleted.
                let Some(other_outlooks) =
                    others.remove(&key).or_else(|| other.is_none().then(Default::default))
                else {
                    continue;
                };
                let (now, before) = if is_dropped {
                    (other_outlooks, scanned_outlooks)
                } else {
                    (scanned_outlooks, other_outlooks)
                };
                comparison.count(name, now, before, as_of);
            }
            pager.advance(next);
        }
    }
    Ok(comparison)
}

/// Returns a reader that knows the recorded events, but no holds or exceptions.
async fn reader<'a>(engine: &'a Engine, schema: &'a Schema) -> Result<Reader<'a>> {
    let mut index = HoldIndex::new(&schema.compiled);
    registers::events::index(&mut engine.store.begin(Access::Read).await?, schema, &mut index).await?;
    Ok(Reader::with_holds(engine, schema, index))
}

async fn fetch(reader: &Reader<'_>, dataset: DatasetId, keys: Vec<Key>) -> Result<HashMap<Key, Outlooks>> {
    let mut view = reader.open(Access::Read).await?;
    let records = view.fetch(dataset, &keys, Extra::None).await?;
    by_key(&mut view, &records).await
}

async fn by_key(view: &mut View<'_>, records: &[Arc<LoadedRecord>]) -> Result<HashMap<Key, Outlooks>> {
    let compiled = &view.schema().compiled;
    Ok(records.iter().map(|record| record.key(compiled)).zip(view.outlooks(records).await?).collect())
}

impl Comparison {
    /// Adds one record to the counts, given its outlooks under the new policy and the earlier one.
    fn count(&mut self, dataset: &str, now: Outlooks, before: Outlooks, as_of: DateTime<Utc>) {
        for ((action, now), before) in Action::ALL.into_iter().zip(now).zip(before) {
            let dropped =
                now.due.is_some() && before.approvals.iter().any(|name| !now.approvals.contains(name));
            if now.due == before.due && !dropped {
                continue;
            }
            let sooner = now.due.is_some_and(|due| before.due.is_none_or(|was| due < was));
            let is_due = |outlook: &Outlook| outlook.due.is_some_and(|due| due <= as_of);
            let shift = self.datasets.entry(dataset.to_owned()).or_default().entry(action).or_default();
            shift.sooner += u64::from(sooner);
            shift.due_at_once += u64::from(is_due(&now) && !is_due(&before));
            shift.later += u64::from(!sooner && now.due != before.due);
            shift.approval_dropped += u64::from(dropped);
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Against the earlier policy:")?;
        let shifts = || {
            self.datasets.iter().flat_map(|(name, actions)| {
                actions.iter().map(move |(action, shift)| (Printable(name), action, shift))
            })
        };
        for (name, action, shift) in shifts().filter(|(.., shift)| shift.sooner > 0) {
            write!(
                f,
                "\n  SOONER  {name}: {action} of {}, {} of them at once",
                count_of(shift.sooner, "record"),
                shift.due_at_once
            )?;
        }
        for (name, action, shift) in shifts().filter(|(.., shift)| shift.approval_dropped > 0) {
            write!(
                f,
                "\n  APPROVAL DROPPED  {name}: {action} of {}",
                count_of(shift.approval_dropped, "record")
            )?;
        }
        for (name, action, shift) in shifts().filter(|(.., shift)| shift.later > 0) {
            write!(f, "\n  later or never  {name}: {action} of {}", count_of(shift.later, "record"))?;
        }
        if self.datasets.is_empty() {
            write!(f, "\n  No record's date changes.")?;
        }
        let rules = [("added", &self.added), ("removed", &self.removed), ("changed", &self.changed)];
        rules
            .into_iter()
            .filter(|(_, ids)| !ids.is_empty())
            .try_for_each(|(what, ids)| write!(f, "\n  Rules {what}: {}", quoted_list(ids)))
    }
}
