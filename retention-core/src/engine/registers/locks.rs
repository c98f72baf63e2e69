//! Enforces locked minimum retention periods.
//!
//! A locked minimum is stored when a run or an activation first sees it. Every later policy must then have a minimum
//! that keeps the same records for at least as long.

use chrono::{DateTime, TimeDelta};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::documents;
use crate::audit::{Event, Recorder};
use crate::base::time::Calendar;
use crate::base::{Error, Period, Refusal, Rounding};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::engine::schema::locations::ContentLocation;
use crate::engine::write::handles::Tx;
use crate::policy;
use crate::policy::{Action, ColumnPath, DatasetId, KeepFor, Pick, Rule, Test};
use crate::store::State;

const KIND: &str = "lock";

/// One rule's minimum retention period on one table, described without reference to the rest of its policy.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Minimum {
    rule: String,
    dataset: String,
    table: String,
    when: Vec<(Source, Test)>,
    /// The columns that the period counts from. For an event, the columns by which the event finds the record.
    from: Vec<Source>,
    pick: Pick,
    event: Option<String>,
    round_to: Option<String>,
    zone: String,
    fiscal_year_end: Option<(u32, u32)>,
    /// The period, or `None` if the records are kept for ever.
    keep_for: Option<String>,
    /// The actions that are allowed during the period.
    allow: Vec<Action>,
    /// The columns that the allowed actions overwrite.
    rewritten: Vec<String>,
    allows_archive: bool,
    /// For a dataset of objects, the pattern that extracts fields from their paths.
    pattern: Option<String>,
    /// Where the records have content outside the database.
    ties: Vec<ContentLocation>,
}

/// A column of the record or of an ancestor, and how it is read.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Source {
    /// For each step up to the ancestor, the columns that refer to the parent, and the parent's key.
    via: Vec<(Vec<String>, Vec<String>)>,
    table: String,
    column: String,
    /// The column's unit or encoding.
    unit: Option<String>,
    zone: Option<String>,
    /// The values that mean NULL.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unset: Vec<String>,
}

impl Source {
    fn of(schema: &Schema, dataset: DatasetId, path: &ColumnPath) -> Source {
        let compiled = &schema.compiled;
        let owner = compiled.lineage(dataset).nth(path.up).unwrap_or(dataset);
        let column = schema.column_name(owner, &path.name.text).unwrap_or_else(|_| path.name.text.clone());
        let format = compiled.datasets[owner].format(&column);
        Source {
            via: (compiled.lineage(dataset).zip(compiled.lineage(dataset).skip(1)).take(path.up))
                .map(|(level, above)| {
                    (compiled.datasets[level].via.clone(), compiled.datasets[above].key().to_vec())
                })
                .collect(),
            table: compiled.datasets[owner].table.clone(),
            unit: format.identity(),
            unset: format.unset.identity(),
            zone: format.zone.map(|zone| zone.name().to_owned()),
            column,
        }
    }

    /// Returns whether `new` is the same column, read in the same way.
    ///
    /// A table or column that no longer exists is assumed to have been renamed. Otherwise a migration would stop all
    /// runs permanently.
    fn is_now(&self, new: &Source, schema: &Schema) -> bool {
        let is_renamed = match schema.catalog.table(&self.table) {
            None => self.column == new.column,
            Some(table) => self.table == new.table && table.column(&self.column).is_none(),
        };
        let is_read_alike = (&self.unit, &self.zone, &self.unset) == (&new.unit, &new.zone, &new.unset);
        self == new || (is_renamed && self.via == new.via && is_read_alike)
    }
}

impl Minimum {
    fn of(schema: &Schema, rule: &Rule, dataset: DatasetId) -> Option<Minimum> {
        let model = &schema.compiled.policy.model;
        let spec = &schema.compiled.datasets[dataset];
        let source = |path: &ColumnPath| Source::of(schema, dataset, path);
        let anonymized =
            schema.bound[dataset].anonymize.iter().filter(|_| rule.allow.contains(&Action::Anonymize));
        let stamp = spec.soft_delete.as_ref().filter(|_| rule.allow.contains(&Action::SoftDelete));
        Some(Minimum {
            keep_for: match rule.keep_for? {
                KeepFor::Period(period) => Some(period.to_string()),
                KeepFor::Forever => None,
            },
            rule: rule.id.clone(),
            dataset: spec.name.clone(),
            table: spec.table.clone(),
            when: model
                .conditions(rule, dataset)
                .into_iter()
                .map(|when| (source(&when.column), when.test))
                .collect(),
            from: rule
                .from
                .iter()
                .cloned()
                .chain(
                    model
                        .event_columns(rule, dataset)
                        .map(|(up, name)| ColumnPath { up, name: name.clone() }),
                )
                .map(|path| source(&path))
                .collect(),
            pick: rule.pick,
            event: rule.event.clone(),
            round_to: rule.round_to.map(|rounding| rounding.name().to_owned()),
            zone: model.calendar.zone.name().to_owned(),
            fiscal_year_end: model
                .calendar
                .fiscal_year_end
                .filter(|_| rule.round_to == Some(Rounding::FiscalYear)),
            allow: rule.allow.clone(),
            allows_archive: rule.allows_archive,
            ties: ContentLocation::all(schema, dataset),
            pattern: schema
                .compiled
                .source(dataset)
                .and_then(|source| Some(source.pattern.as_ref()?.text.clone())),
            rewritten: anonymized
                .map(|(column, _)| column.name.clone())
                .chain(stamp.map(|stamp| stamp.column.name.clone()))
                .collect(),
        })
    }

    /// Describes how `new` is weaker than this minimum, if it is.
    fn weakening(&self, new: &Minimum, schema: &Schema) -> Option<&'static str> {
        let is_implied = |(source, test): &(Source, Test)| {
            self.when.iter().any(|(old, was)| old.is_now(source, schema) && implies(was, test))
        };
        let same_start = self.from.len() == new.from.len()
            && self.from.iter().zip(&new.from).all(|(old, new)| old.is_now(new, schema))
            && (self.pick, &self.event, &self.zone) == (new.pick, &new.event, &new.zone)
            && (self.round_to.is_none()
                || (&self.round_to, self.fiscal_year_end) == (&new.round_to, new.fiscal_year_end));
        let reads_pattern = new
            .from
            .iter()
            .chain(new.when.iter().map(|(source, _)| source))
            .any(|source| !policy::Source::FIELDS.contains(&source.column.as_str()));
        let is_narrower = match (policy::Source::of_table(&self.table), policy::Source::of_table(&new.table))
        {
            (Some((_, old)), Some((_, folder))) => {
                !old.starts_with(folder) || (reads_pattern && (&self.pattern, old) != (&new.pattern, folder))
            }
            (old, new) => old.is_some() || new.is_some(),
        };
        let is_exposed = |location: &ContentLocation| {
            !new.ties.iter().any(|kept| location.is_now(kept, &new.table, schema))
                && location.is_in_reach(schema)
        };
        if is_narrower || !new.when.iter().all(is_implied) {
            Some("would cover fewer records")
        } else if self.ties.iter().any(is_exposed) {
            Some("would no longer cover its objects, files or keys where they are")
        } else if (new.allows_archive && !self.allows_archive)
            || !new.allow.iter().all(|action| self.allow.contains(action))
            || !new.rewritten.iter().all(|column| self.rewritten.contains(column))
        {
            Some("would allow more")
        } else {
            match (&self.keep_for, &new.keep_for) {
                (_, None) => None,
                (Some(_), Some(_)) if !same_start => Some("would count from another time"),
                (Some(old), Some(new)) if lasts_as_long(new, old, schema.compiled.calendar()) => None,
                (_, Some(_)) => Some("would be shorter"),
            }
        }
    }
}

/// Returns whether every value that passes `old` is certain to pass `new`.
fn implies(old: &Test, new: &Test) -> bool {
    match (old, new) {
        (Test::Is(fewer), Test::Is(more)) | (Test::Not(more), Test::Not(fewer)) => {
            fewer.iter().all(|value| more.contains(value))
        }
        _ => old == new,
    }
}

/// Returns whether the period `new` is at least as long as `old`, from any start date.
///
/// Periods have no fixed order: 2,556 days is seven years from some dates and not from others. So they are compared
/// from every day of two leap cycles, and of the years around 2100, which has no leap day.
fn lasts_as_long(new: &str, old: &str, calendar: &Calendar) -> bool {
    const DAYS_SINCE_1970: [std::ops::Range<i64>; 2] = [18_262..21_184, 45_656..48_578];
    let (Ok(new), Ok(old)) = (new.parse::<Period>(), old.parse::<Period>()) else { return false };
    let mut starts =
        DAYS_SINCE_1970.into_iter().flatten().map(|day| DateTime::UNIX_EPOCH + TimeDelta::days(day));
    new == old || starts.all(|start| calendar.add(start, new) >= calendar.add(start, old))
}

/// Returns every minimum retention period in the policy, each with whether it is locked.
fn floors(schema: &Schema) -> Vec<(bool, Minimum)> {
    let rules = schema.compiled.policy.model.rules.iter();
    rules
        .flat_map(|rule| {
            rule.datasets
                .iter()
                .filter_map(move |&dataset| Some((rule.locked, Minimum::of(schema, rule, dataset)?)))
        })
        .collect()
}

/// Returns whether a lock's objects may now belong to another dataset: under an overlapping prefix, in a renamed store,
/// or as linked files.
fn may_have_moved(lock: &Minimum, schema: &Schema) -> bool {
    let (Some((store, folder)), model) =
        (policy::Source::of_table(&lock.table), &schema.compiled.policy.model)
    else {
        return false;
    };
    let overlaps = |source: &policy::Source| {
        let nested = source.folder.starts_with(folder) || folder.starts_with(&source.folder);
        model.store(store).is_none() || (source.store.text == store && nested)
    };
    model.datasets.iter().filter_map(|dataset| dataset.source.as_ref()).any(overlaps)
        || lock.ties.iter().any(|location| location.is_in_reach(schema))
}

/// Refuses a policy that weakens a locked minimum.
pub(crate) async fn check(tx: &mut Tx, schema: &Schema) -> Result<()> {
    let locks: Vec<Minimum> = documents::all(tx, KIND, false).await?;
    let floors = if locks.is_empty() { Vec::new() } else { floors(schema) };
    for lock in locks {
        let exists = schema.catalog.table(&lock.table).is_some();
        if !exists
            && !may_have_moved(&lock, schema)
            && schema.compiled.find(&lock.dataset).is_err()
            && !floors.iter().any(|(_, new)| new.rule == lock.rule)
        {
            continue;
        }
        let is_successor = |new: &&Minimum| {
            if exists {
                new.table == lock.table
            } else {
                new.dataset == lock.dataset || new.rule == lock.rule
            }
        };
        let successors = floors.iter().map(|(_, new)| new).filter(is_successor);
        if !successors.clone().any(|new| lock.weakening(new, schema).is_none()) {
            let change =
                successors.filter(|new| new.rule == lock.rule).find_map(|new| lock.weakening(new, schema));
            return Err(Refusal::Locked {
                change: change.unwrap_or("would be dropped"),
                rule: lock.rule,
                table: lock.table,
            }
            .into());
        }
    }
    Ok(())
}

/// Returns the number of stored locks, so that a batch can tell cheaply whether it must check them again.
pub(crate) async fn revision(tx: &mut Tx) -> Result<u64> {
    Ok(documents::get(tx, "revision", KIND).await?.unwrap_or(0))
}

/// Returns the minimums that this policy locks and that are not stored yet, each with its id.
async fn unrecorded(tx: &mut Tx, schema: &Schema) -> Result<Vec<(String, Minimum)>> {
    let mut new = Vec::new();
    for (_, lock) in floors(schema).into_iter().filter(|(locked, _)| *locked) {
        let id = HEXLOWER.encode(&Sha256::digest(serde_json::to_vec(&lock).map_err(Error::damaged)?));
        if tx.document(KIND, &id).await?.is_none() {
            new.push((id, lock));
        }
    }
    Ok(new)
}

/// Returns whether [`record`] has anything to write. If so, the caller must take the fence exclusively.
pub(crate) async fn any_new(tx: &mut Tx, schema: &Schema) -> Result<bool> {
    Ok(!unrecorded(tx, schema).await?.is_empty())
}

/// Runs [`check`], and then stores the minimums that this policy locks.
pub(crate) async fn record(tx: &mut Tx, schema: &Schema, recorder: &Recorder<'_>) -> Result<()> {
    check(tx, schema).await?;
    for (id, lock) in unrecorded(tx, schema).await? {
        documents::put(tx, KIND, &id, false, &lock).await?;
        let count = revision(tx).await?.saturating_add(1);
        documents::put(tx, "revision", KIND, false, &count).await?;
        recorder.append(tx, None, |_| Event::MinimumLocked { rule: lock.rule, table: lock.table }).await?;
    }
    Ok(())
}
