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
use crate::eval::CompiledDataset;
use crate::policy;
use crate::policy::{Action, Check, ColumnPath, Condition, DatasetId, Length, Pick, Rule, Test, Usage, When};
use crate::store::State;

const KIND: &str = "lock";

/// One rule's minimum retention period on one table, described without reference to the rest of its policy.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Minimum {
    rule: String,
    dataset: String,
    table: String,
    /// The conditions of the rule's first alternative.
    when: Vec<(Source, Asks)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    or_when: Vec<Vec<(Source, Asks)>>,
    /// The columns that the period counts from. For an event, the columns by which the event finds the record.
    from: Vec<Source>,
    pick: Pick,
    event: Option<String>,
    round_to: Option<String>,
    zone: String,
    fiscal_year_end: Option<(u32, u32)>,
    /// The period, or `None` if the records are kept for ever. For a period from the data, this is its `min`.
    keep_for: Option<String>,
    /// The column and the other settings of a period from the data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    from_data: Option<(Source, String)>,
    /// Whether the policy disposes of rows that the minimum reads through a link.
    #[serde(skip)]
    is_eroded: bool,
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

/// What a condition asks of its column.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Asks {
    Value(Test),
    /// A comparison that is not with a written value: its description, and any other column in it.
    Other(String, Option<Source>),
}

impl Asks {
    fn of(check: &Check, source: impl Fn(&ColumnPath, Usage) -> Source) -> Asks {
        match check {
            Check::Value(test) => Asks::Value(test.clone()),
            Check::Exists(exists) => Asks::Other(format!("exists {exists}"), None),
            Check::Column(operator, other) => {
                Asks::Other(operator.name().to_owned(), Some(source(other, Usage::Tested)))
            }
            Check::Ago(operator, period) => Asks::Other(
                format!(
                    "{} {}",
                    operator.name(),
                    period.map_or("now".to_owned(), |period| period.to_string())
                ),
                None,
            ),
        }
    }

    /// Returns whether every value that passes this is certain to pass `new`.
    fn implies(&self, new: &Asks) -> bool {
        match (self, new) {
            (Asks::Value(Test::Is(fewer)), Asks::Value(Test::Is(more)))
            | (Asks::Value(Test::Not(more)), Asks::Value(Test::Not(fewer))) => {
                fewer.iter().all(|value| more.contains(value))
            }
            _ => self == new,
        }
    }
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
    /// The link that the column is read through: its table, its `on` and its `when`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    link: Option<serde_json::Value>,
    /// The values that mean NULL.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unset: Vec<String>,
}

impl Source {
    fn of(schema: &Schema, dataset: DatasetId, path: &ColumnPath, usage: Usage) -> Source {
        let compiled = &schema.compiled;
        let owner = compiled.lineage(dataset).nth(path.up).unwrap_or(dataset);
        let declared = &compiled.policy.model.datasets[owner];
        let own = Source::in_table(schema, &compiled.datasets[owner], &path.name.text);
        let read = declared.link_of(&path.name.text, usage).map_or(own, |(position, name)| {
            let link = &compiled.datasets[owner].links[position];
            let linked = |path: &ColumnPath, _| Source::in_table(schema, &link.target, &path.name.text);
            let ours: Vec<Source> = link
                .ours
                .iter()
                .map(|column| Source::in_table(schema, &compiled.datasets[owner], &column.name))
                .collect();
            let when = conditions(&declared.links[position].when, linked);
            let options = link.list.or(link.at_least).map(|_| (link.list, link.at_least));
            Source {
                link: Some(serde_json::json!([ours, link.target.key(), when, options])),
                ..Source::in_table(schema, &link.target, name)
            }
        });
        let steps = compiled.lineage(dataset).zip(compiled.lineage(dataset).skip(1)).take(path.up);
        let via = steps.map(|(level, above)| {
            let spec = &compiled.datasets[level];
            let link = spec.via.iter().chain(spec.parents.iter().flat_map(|parent| &parent.selector));
            (link.cloned().collect(), compiled.datasets[above].key().to_vec())
        });
        Source { via: via.collect(), ..read }
    }

    fn in_table(schema: &Schema, spec: &CompiledDataset, name: &str) -> Source {
        let column = schema
            .catalog
            .table(&spec.table)
            .and_then(|table| table.spell(name))
            .unwrap_or_else(|| name.to_owned());
        let format = spec.format(&column);
        Source {
            via: Vec::new(),
            link: None,
            table: spec.table.clone(),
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
            Some(table) => {
                self.table == new.table && !self.column.is_empty() && table.spell(&self.column).is_none()
            }
        };
        let is_read_alike = (&self.unit, &self.zone, &self.unset) == (&new.unit, &new.zone, &new.unset);
        self == new || (is_renamed && (&self.via, &self.link) == (&new.via, &new.link) && is_read_alike)
    }
}

/// Describes each alternative of a `when`.
fn conditions(when: &When, source: impl Fn(&ColumnPath, Usage) -> Source + Copy) -> Vec<Vec<(Source, Asks)>> {
    let describe = |condition: &Condition| {
        let usage = if matches!(condition.check, Check::Exists(_)) { Usage::Exists } else { Usage::Tested };
        (source(&condition.column, usage), Asks::of(&condition.check, source))
    };
    when.0.iter().map(|conditions| conditions.iter().map(describe).collect()).collect()
}

impl Minimum {
    fn of(schema: &Schema, rule: &Rule, dataset: DatasetId) -> Option<Minimum> {
        let model = &schema.compiled.policy.model;
        let spec = &schema.compiled.datasets[dataset];
        let source = |path: &ColumnPath, usage: Usage| Source::of(schema, dataset, path, usage);
        let keep_for = rule.keep_for.as_ref()?;
        let mut alternatives = conditions(&model.conditions(rule, dataset), source).into_iter();
        let anonymized =
            schema.bound[dataset].anonymize.iter().filter(|_| rule.allow.contains(&Action::Anonymize));
        let stamp = spec.soft_delete.as_ref().filter(|_| rule.allow.contains(&Action::SoftDelete));
        Some(Minimum {
            keep_for: match keep_for {
                Length::Fixed(fixed) => fixed.period().map(|period| period.to_string()),
                Length::FromData(data) => Some(data.min.map(|min| min.to_string()).unwrap_or_default()),
            },
            from_data: keep_for.data().map(|data| {
                let default = data
                    .default
                    .map(|default| default.period().map(|period| period.to_string()).unwrap_or_default());
                let terms = serde_json::json!([
                    data.unit.name(),
                    default,
                    data.max.map(|max| max.to_string()),
                    data.amount.forever
                ]);
                (source(&data.amount.column, Usage::Amount), terms.to_string())
            }),
            is_eroded: schema
                .linked_reads(rule, dataset)
                .any(|read| read.usage != Usage::Amount && read.eroded_by(schema).is_some()),
            rule: rule.id.clone(),
            dataset: spec.name.clone(),
            table: spec.table.clone(),
            when: alternatives.next().unwrap_or_default(),
            or_when: alternatives.collect(),
            from: rule
                .from
                .iter()
                .cloned()
                .chain(
                    model
                        .event_columns(rule, dataset)
                        .map(|(up, name)| ColumnPath { up, name: name.clone() }),
                )
                .map(|path| source(&path, Usage::Start))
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

    fn alternatives(&self) -> impl Iterator<Item = &Vec<(Source, Asks)>> {
        std::iter::once(&self.when).chain(&self.or_when)
    }

    /// Describes how `new` is weaker than this minimum, if it is.
    fn weakening(&self, new: &Minimum, schema: &Schema) -> Option<&'static str> {
        let is_covered = |old: &Vec<(Source, Asks)>| {
            let is_implied = |(source, asks): &(Source, Asks)| {
                old.iter().any(|(old, was)| old.is_now(source, schema) && was.implies(asks))
            };
            new.alternatives().any(|conditions| conditions.iter().all(is_implied))
        };
        let has_same_data = self.from_data.as_ref().is_none_or(|(old, was)| {
            new.from_data.as_ref().is_some_and(|(source, terms)| old.is_now(source, schema) && was == terms)
        });
        let same_start = self.from.len() == new.from.len()
            && self.from.iter().zip(&new.from).all(|(old, new)| old.is_now(new, schema))
            && (self.pick, &self.event, &self.zone) == (new.pick, &new.event, &new.zone)
            && (self.round_to.is_none()
                || (&self.round_to, self.fiscal_year_end) == (&new.round_to, new.fiscal_year_end));
        let reads_pattern = new
            .from
            .iter()
            .chain(new.alternatives().flatten().map(|(source, _)| source))
            .chain(new.from_data.iter().map(|(source, _)| source))
            .any(|source| source.link.is_some() || !policy::Source::FIELDS.contains(&source.column.as_str()));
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
        if is_narrower || !self.alternatives().all(is_covered) {
            Some("would cover fewer records")
        } else if new.is_eroded {
            Some("would depend on linked rows that the policy disposes of")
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
                (Some(_), Some(_)) if !has_same_data => {
                    Some("would take its period from the data in another way")
                }
                (Some(old), Some(new)) if lasts_as_long(new, old, schema.compiled.calendar()) => None,
                (_, Some(_)) => Some("would be shorter"),
            }
        }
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
