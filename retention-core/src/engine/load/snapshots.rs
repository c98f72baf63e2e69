//! Putting records into a bundle, and judging those that are in one.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Extra, View};
use crate::base::{Key, Reason, Value};
use crate::engine::Result;
use crate::engine::external::journal::{get, open};
use crate::engine::external::{Part, RecordSnapshot, Restraint, RowPosition};
use crate::eval::{CompiledPolicy, LoadedRecord, ReasonCollector, Status};
use crate::policy::{Action, DatasetId};
use crate::store::{Column, ColumnKind, Row, Sheet};

impl RecordSnapshot {
    /// Adds a record, with its whole row if that is given, and any of its ancestors that have not been added yet.
    pub(crate) fn add(&mut self, view: &View<'_>, record: &LoadedRecord, whole: Option<Row>) -> RowPosition {
        let schema = view.schema();
        let read = view.holds.columns(record.dataset);
        let spec = &schema.compiled.datasets[record.dataset];
        let id = (record.dataset, record.key(&schema.compiled));
        if let Some(&position) = self.positions.get(&id) {
            return position;
        }
        let parent = record.parent.as_ref().map(|parent| self.add(view, parent, None));
        let found =
            self.parts.iter().position(|part| part.table == spec.table && part.whole == whole.is_some());
        let at = found.unwrap_or_else(|| {
            let table = &schema.bound[record.dataset].table;
            let column = |name: &String| {
                table.column(name).cloned().unwrap_or_else(|| Column::new(name, ColumnKind::Any))
            };
            let sheet = Sheet {
                columns: if whole.is_some() {
                    table.columns.clone()
                } else {
                    read.iter().map(column).collect()
                },
                rows: Vec::new(),
            };
            self.parts.push(Part {
                table: spec.table.clone(),
                key: spec.key().to_vec(),
                via: spec.via.clone(),
                secret: schema.secrets(record.dataset),
                whole: whole.is_some(),
                sheet,
                parents: Vec::new(),
            });
            self.parts.len() - 1
        });
        let part = &mut self.parts[at];
        part.sheet
            .rows
            .push(whole.unwrap_or_else(|| record.values.iter().take(read.len()).cloned().collect()));
        part.parents.push(parent);
        let position = (at, part.parents.len() - 1);
        self.positions.insert(id, position);
        position
    }

    /// Whether the policy would still find a part's parents in the other part, by the same columns.
    fn is_linked(&self, compiled: &CompiledPolicy, dataset: DatasetId, part: &Part, above: usize) -> bool {
        let spec = &compiled.datasets[dataset];
        part.via == spec.via
            && spec
                .parent
                .zip(self.parts.get(above))
                .is_some_and(|(parent, above)| compiled.datasets[parent].key() == above.key)
    }

    /// One of its rows as a record of a dataset, with its ancestors.
    pub(crate) fn record(
        &self,
        view: &View<'_>,
        dataset: DatasetId,
        (part, row): RowPosition,
    ) -> Option<Arc<LoadedRecord>> {
        let spec = &view.schema().compiled.datasets[dataset];
        let part = self.parts.get(part).filter(|part| part.table == spec.table)?;
        let position = part
            .parents
            .get(row)?
            .filter(|(above, _)| self.is_linked(&view.schema().compiled, dataset, part, *above));
        let parent =
            spec.parent.zip(position).and_then(|(above, position)| self.record(view, above, position));
        let positions: Vec<_> =
            view.holds.columns(dataset).iter().map(|column| part.position(column)).collect();
        Some(revive(view, dataset, (&positions, part.sheet.rows.get(row)?), parent))
    }

    /// For each part and row, what keeps it now: holds, exceptions and, if asked for, floors. Each is judged under
    /// its ancestors as they were and as they are. `None` if the policy lacks one of the tables.
    pub(crate) async fn restraints(
        &self,
        view: &mut View<'_>,
        with_floors: bool,
    ) -> Result<Option<Vec<Vec<Restraint>>>> {
        let compiled = &view.schema().compiled;
        let Some(datasets) =
            self.parts.iter().map(|part| compiled.by_table(&part.table)).collect::<Option<Vec<_>>>()
        else {
            return Ok(None);
        };
        let mut order: Vec<usize> = (0..datasets.len()).collect();
        order.sort_by_key(|&part| compiled.lineage(datasets[part]).count());
        let mut revived = vec![Vec::<[Arc<LoadedRecord>; 2]>::new(); order.len()];
        let mut keeping = vec![Vec::<Restraint>::new(); order.len()];
        for at in order {
            let part = &self.parts[at];
            let dataset = datasets[at];
            let live = live_records(view, dataset, part, with_floors).await?;
            let positions: Vec<Option<usize>> =
                view.holds.columns(dataset).iter().map(|column| part.position(column)).collect();
            let parent_of = |row: usize| {
                part.parents[row]
                    .filter(|(above, _)| datasets.get(*above).copied() == compiled.datasets[dataset].parent)
            };
            let mut copies = Vec::new();
            for (row, values) in part.sheet.rows.iter().enumerate().take(part.parents.len()) {
                let above = parent_of(row).and_then(|(part, row)| revived[part].get(row));
                let is_linked =
                    parent_of(row).is_some_and(|(above, _)| self.is_linked(compiled, dataset, part, above));
                let parents = [above.map(|[then, _]| then), above.filter(|_| is_linked).map(|[_, now]| now)];
                copies.push(parents.map(|above| revive(view, dataset, (&positions, values), above.cloned())));
            }
            view.compare_ids(copies.as_flattened()).await?;
            for (row, [then, now]) in copies.into_iter().enumerate() {
                let parent = parent_of(row);
                let live = live.get(&part.key(row));
                // Only a rule of its own lets a child leave a floored parent, in an archive as in a table.
                let has_left = || {
                    view.context()
                        .schedule(&then, Action::Delete, &mut ReasonCollector::off())
                        .reached(view.now)
                        .is_ok()
                };
                let inherited = parent
                    .and_then(|(part, row)| keeping[part].get(row)?.clone())
                    .filter(|(status, _)| *status == Status::Held || (with_floors && !has_left()));
                let causes = [
                    restrain(view, &then, with_floors),
                    restrain(view, &now, with_floors),
                    live.and_then(|record| restrain(view, record, with_floors && !part.whole)),
                    inherited,
                ];
                keeping[at].push(causes.into_iter().flatten().reduce(together));
                revived[at].push([then, live.map_or(now, Arc::clone)]);
            }
        }
        Ok(Some(keeping))
    }
}

/// What the copy lacks is unknown, and so is every ancestor that it lacks. What is unknown fits any hold.
fn revive(
    view: &View<'_>,
    dataset: DatasetId,
    (positions, values): (&[Option<usize>], &[Value]),
    parent: Option<Arc<LoadedRecord>>,
) -> Arc<LoadedRecord> {
    let unknown_parent =
        |above: DatasetId| revive(view, above, (&vec![None; view.holds.columns(above).len()], &[]), None);
    let parent = parent.or_else(|| view.schema().compiled.datasets[dataset].parent.map(unknown_parent));
    let known = positions
        .iter()
        .map(|position| position.and_then(|at| values.get(at)).cloned().unwrap_or(Value::Null));
    let unknown = (0..positions.len()).filter(|&at| positions[at].is_none()).collect();
    Arc::new(LoadedRecord { unknown, ..LoadedRecord::new(dataset, known.collect(), parent) })
}

fn together(
    (status, mut reasons): (Status, Vec<Reason>),
    (other, more): (Status, Vec<Reason>),
) -> (Status, Vec<Reason>) {
    reasons.extend(more);
    reasons.sort();
    reasons.dedup();
    (if other == Status::Held { other } else { status }, reasons)
}

fn restrain(view: &View<'_>, record: &LoadedRecord, with_floors: bool) -> Restraint {
    let context = view.context();
    let restraints = |collector: &mut ReasonCollector| match with_floors {
        true => context.restraints_on_copy(record, collector),
        false => context.held(record, collector).and(context.excepted(record, collector)),
    };
    let status = restraints(&mut ReasonCollector::off()).status(context.now)?;
    let mut collector = ReasonCollector::on();
    restraints(&mut collector);
    Some((if context.is_held(record) { Status::Held } else { status }, collector.into_vec()))
}

/// A live record's hold flag, or a column that a hold or a floor tests, may have changed since the copy was made.
async fn live_records(
    view: &mut View<'_>,
    dataset: DatasetId,
    part: &Part,
    with_floors: bool,
) -> Result<HashMap<Key, Arc<LoadedRecord>>> {
    let compiled = &view.schema().compiled;
    let has_flags = compiled.lineage(dataset).any(|level| compiled.datasets[level].hold_flag.is_some());
    let matters = with_floors || has_flags || !view.holds.is_empty();
    if !matters || compiled.datasets[dataset].object.is_some() || compiled.datasets[dataset].key() != part.key
    {
        return Ok(HashMap::default());
    }
    let keys: Vec<Key> = (0..part.parents.len()).map(|row| part.key(row)).collect();
    let live = view.fetch(dataset, &keys, Extra::None).await?;
    Ok(live.into_iter().map(|record| (record.key(compiled), record)).collect())
}

/// How many items of open intents the view's holds cover.
pub(crate) async fn held(view: &mut View<'_>) -> Result<u64> {
    let mut count = 0;
    for header in open(&mut view.tx).await? {
        let Some(intent) = get(&mut view.tx, &header.id).await? else { continue };
        let keeping = intent.records.restraints(view, false).await?.unwrap_or_default();
        let statuses =
            intent.items.iter().filter_map(|item| keeping.get(item.record.0)?.get(item.record.1)?.as_ref());
        count += statuses.filter(|(status, _)| *status == Status::Held).count() as u64;
    }
    Ok(count)
}
