//! Links, compiled, and the reduction of a record's linked rows to the few values that its rules read.

use super::matcher::Purpose;
use super::predicate::{Predicate, Trial};
use super::{ColumnRef, CompiledDataset, EvalContext, LoadedRecord, Names};
use crate::base::derived::UNKNOWN;
use crate::base::{Instant, NEVER, Value};
use crate::policy::{ByDataset, DatasetId, Link, Model, Pick, Usage};
use crate::store::{Row, Table};

#[derive(Debug)]
pub(crate) struct CompiledLink {
    pub(crate) name: String,
    /// The record's columns of `on`.
    pub(crate) ours: Vec<ColumnRef>,
    /// The linked table, with the columns to read from it. Its "key" is its side of `on`, which need not be unique.
    pub(crate) target: CompiledDataset,
    /// The linked table's dataset, if it has one.
    pub(crate) dataset: Option<DatasetId>,
    /// See [`Link::list`].
    pub(crate) list: Option<usize>,
    /// See [`Link::at_least`].
    pub(crate) at_least: Option<usize>,
    when: Predicate,
    /// What the rules read, each with its position among a record's linked values.
    reads: Vec<(usize, Read)>,
}

/// One value that the rules read through a link.
#[derive(Debug)]
enum Read {
    Exists,
    /// The column of the one linked row.
    Column(ColumnRef),
    /// The latest time in a column of any linked row.
    Latest(ColumnRef),
    /// The next instant at which time alone makes a row start or stop meeting the link's `when`.
    NextChange,
}

impl CompiledLink {
    pub(super) fn compile(
        link: &Link,
        owner: DatasetId,
        datasets: &mut ByDataset<CompiledDataset>,
        model: &Model,
        names: &dyn Names,
    ) -> CompiledLink {
        let found = names.any_table(&link.table.text);
        let table = found.map_or(&link.table.text, |table| &table.name);
        let dataset = datasets.position(|spec| spec.table == *table);
        let theirs = link.on.iter().map(|(_, theirs)| spell(found, &theirs.text)).collect();
        let mut target = CompiledDataset::new(link.name.text.clone(), table.clone(), theirs);
        // A format that the dataset declares as `"link.column"` comes first, and so wins over the linked dataset's.
        let declared = &model.datasets[owner];
        for (name, format) in &datasets[owner].times {
            let is_declared = declared
                .times
                .iter()
                .map(|(own, _)| own)
                .chain(declared.real_dates.iter().map(|(own, _)| own))
                .any(|own| own.text == *name);
            let column = name.strip_prefix(&format!("{}.", link.name.text)).filter(|_| is_declared);
            target.times.extend(column.map(|column| (spell(found, column), format.clone())));
        }
        target.times.extend(dataset.iter().flat_map(|&dataset| datasets[dataset].times.clone()));
        let prefix = format!("{}.", link.name.text);
        let unset = datasets[owner].unset.iter();
        target.unset.extend(
            unset.filter_map(|(name, values)| {
                Some((spell(found, name.strip_prefix(&prefix)?), values.clone()))
            }),
        );
        target.unset.extend(dataset.iter().flat_map(|&dataset| datasets[dataset].unset.clone()));
        target.typed_as_times = found.map(Table::typed_as_times).unwrap_or_default();
        let when = Predicate::compile(&link.when, &model.calendar, |column, _| {
            target.column(spell(found, &column.name.text))
        });
        let ours =
            link.on.iter().map(|(ours, _)| datasets[owner].column(names.column(owner, &ours.text))).collect();
        CompiledLink {
            name: link.name.text.clone(),
            ours,
            target,
            dataset,
            list: link.list,
            at_least: link.at_least,
            when,
            reads: Vec::new(),
        }
    }

    pub(crate) fn is_read(&self) -> bool {
        !self.reads.is_empty()
    }

    /// Returns when time alone next changes which rows the record's link has.
    pub(super) fn next_change(&self, record: &LoadedRecord) -> Option<Instant> {
        let (index, _) = self.reads.iter().find(|(_, read)| matches!(read, Read::NextChange))?;
        if let Value::Time(time) = record.linked.get()?[*index] { Some(time) } else { None }
    }

    /// Returns the columns of the linked table that the link's `when` tests.
    pub(crate) fn tested(&self) -> impl Iterator<Item = &ColumnRef> {
        self.when.columns()
    }
}

fn spell(table: Option<&Table>, name: &str) -> String {
    table.and_then(|table| table.spell(name)).unwrap_or_else(|| name.to_owned())
}

impl CompiledDataset {
    /// Returns a reference to a value that is read through one of the dataset's links.
    pub(super) fn linked_column(
        &mut self,
        link: usize,
        name: &str,
        usage: Usage,
        pick: Pick,
        names: &dyn Names,
    ) -> ColumnRef {
        let index = self.linked_values();
        let link = &mut self.links[link];
        let (read, described) = if usage == Usage::Exists {
            (Read::Exists, link.target.column_in(&mut Vec::new(), link.name.clone()))
        } else {
            let column = link.target.column(spell(names.any_table(&link.target.table), name));
            let described = ColumnRef {
                name: format!("{}.{}", link.name, column.name),
                is_time: column.is_time || usage.is_time(),
                ..column.clone()
            };
            (
                if usage == Usage::Start && pick == Pick::LastActivity {
                    Read::Latest(column)
                } else {
                    Read::Column(column)
                },
                described,
            )
        };
        link.reads.push((index, read));
        if link.reads.len() == 1 && link.when.depends_on_time() {
            link.reads.push((index + 1, Read::NextChange));
        }
        ColumnRef {
            index,
            is_linked: true,
            is_time: described.is_time && usage != Usage::Exists,
            ..described
        }
    }

    /// Returns how many values the rules read through the dataset's links.
    pub(crate) fn linked_values(&self) -> usize {
        self.links.iter().map(|link| link.reads.len()).sum()
    }
}

/// What has been seen of one record's rows in one link. Its size does not grow with their number.
#[derive(Clone, Default)]
pub(crate) struct LinkedRows {
    /// How many rows certainly meet the link's `when`.
    certain: usize,
    /// How many more may meet it.
    doubtful: usize,
    next_change: Option<Instant>,
    /// For each of the link's reads, the value so far, with its time if the latest is wanted.
    values: Vec<Option<(Instant, Value)>>,
}

impl LinkedRows {
    /// Takes in one linked row, which has the columns of the link's target.
    pub(crate) fn add(&mut self, link: &CompiledLink, row: Row, context: &EvalContext<'_>) {
        let calendar = context.compiled.calendar();
        let row = LoadedRecord::new(link.dataset.unwrap_or(0.into()), row, None);
        // A row can keep a record as well as make it due, so it is certain only if both readings agree.
        let [strict, wide] = [Purpose::Dispose, Purpose::Keep].map(|purpose| {
            let trial = Trial { purpose, calendar, now: context.now.rules };
            self.next_change = self.next_change.into_iter().chain(link.when.next_change(&row, trial)).min();
            link.when.test(&row, trial, |_| false)
        });
        match (strict, wide) {
            (None, None) => return,
            (Some(None), Some(None)) => self.certain += 1,
            _ => self.doubtful += 1,
        }
        for (position, (_, read)) in link.reads.iter().enumerate() {
            let (time, column) = match read {
                Read::Exists | Read::NextChange => continue,
                Read::Column(column) => (NEVER, column),
                Read::Latest(column) => match column.moment(&row, calendar) {
                    Ok(None) => continue,
                    Ok(Some(moment)) => (moment.end(), column),
                    // An unreadable time wins, so that the record is reported.
                    Err(_) => (NEVER, column),
                },
            };
            self.values.resize(link.reads.len(), None);
            if self.values[position].as_ref().is_none_or(|(latest, _)| *latest < time) {
                self.values[position] = Some((time, row.stored(column).clone()));
            }
        }
    }

    /// Writes what the rules read into a record's linked values.
    pub(crate) fn write(&self, link: &CompiledLink, linked: &mut [Value]) {
        let needed = link.at_least.unwrap_or(1);
        for (position, (index, read)) in link.reads.iter().enumerate() {
            let found =
                || self.values.get(position).cloned().flatten().map_or(Value::Null, |(_, value)| value);
            linked[*index] = match read {
                Read::Exists if self.certain >= needed => Value::Bool(true),
                Read::Exists if self.certain + self.doubtful < needed => Value::Bool(false),
                Read::Column(_) if self.certain <= 1 && self.doubtful == 0 => found(),
                // A later time only keeps the record for longer, so doubtful rows count.
                Read::Latest(_) => found(),
                Read::NextChange => self.next_change.map_or(Value::Null, Value::Time),
                Read::Exists | Read::Column(_) => UNKNOWN.clone(),
            };
        }
    }
}
