//! Adding records to a [`RecordSnapshot`], and evaluating the holds and floors of the records in one.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{Extra, View};
use crate::base::{Key, Reason, Value};
use crate::engine::Result;
use crate::engine::external::journal::{get, open};
use crate::engine::external::{Part, RecordSnapshot, Restraint, RowPosition};
use crate::eval::{CompiledPolicy, LoadedRecord, ReasonCollector, Status};
use crate::policy::{Action, DatasetId};
use crate::store::{Column, ColumnKind, Row, Sheet, Table};

impl RecordSnapshot {
    /// Adds a record and any of its ancestors that are not in the snapshot yet, and returns its position. It stores the
    /// `whole` row if that is given, and otherwise only the columns that evaluation reads.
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
        let part_index = found.unwrap_or_else(|| {
            let table = &schema.bound[record.dataset].table;
            let column = |name: &String| {
                table.column(name).cloned().unwrap_or_else(|| Column::new(name, ColumnKind::Any))
            };
            let sheet = Sheet {
                columns: if whole.is_some() {
                    let made_up = spec.is_keyless().then(|| Column::new(Table::ROW_KEY, ColumnKind::Text));
                    table.columns.iter().cloned().chain(made_up).collect()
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
        let part = &mut self.parts[part_index];
        part.sheet
            .rows
            .push(whole.unwrap_or_else(|| record.values.iter().take(read.len()).cloned().collect()));
        part.parents.push(parent);
        let position = (part_index, part.parents.len() - 1);
        self.positions.insert(id, position);
        position
    }

    /// Returns the dataset of the part at `above`, if the current policy still links `part` to it by the same columns as
    /// when the snapshot was made.
    fn linked_parent(
        &self,
        compiled: &CompiledPolicy,
        dataset: DatasetId,
        part: &Part,
        above: usize,
    ) -> Option<DatasetId> {
        let spec = &compiled.datasets[dataset];
        let above = self.parts.get(above).filter(|_| part.via == spec.via)?;
        spec.parent_datasets().find(|&parent| {
            compiled.datasets[parent].table == above.table && compiled.datasets[parent].key() == above.key
        })
    }

    /// Returns the keys of the ancestors that say whose these records are, and that stayed in the database.
    pub(crate) fn staying_owners(
        &self,
        compiled: &CompiledPolicy,
        records: &[Arc<LoadedRecord>],
    ) -> BTreeMap<DatasetId, Vec<Key>> {
        let has_stayed = |owner: &&LoadedRecord| {
            self.parts.iter().any(|part| !part.whole && part.table == compiled.datasets[owner.dataset].table)
        };
        let owners = records.iter().filter_map(|record| compiled.owning_record(record)).filter(has_stayed);
        let distinct: HashSet<_> = owners.map(|owner| (owner.dataset, owner.key(compiled))).collect();
        let mut keys = BTreeMap::<DatasetId, Vec<Key>>::new();
        distinct.into_iter().for_each(|(dataset, key)| keys.entry(dataset).or_default().push(key));
        keys
    }

    /// Rebuilds one row of the snapshot as a record of a dataset, with its ancestors.
    pub(crate) fn record(
        &self,
        view: &View<'_>,
        dataset: DatasetId,
        (part, row): RowPosition,
    ) -> Option<Arc<LoadedRecord>> {
        let spec = &view.schema().compiled.datasets[dataset];
        let part = self.parts.get(part).filter(|part| part.table == spec.table)?;
        let parent = part.parents.get(row)?.and_then(|position| {
            self.record(
                view,
                self.linked_parent(&view.schema().compiled, dataset, part, position.0)?,
                position,
            )
        });
        let values: Vec<Option<Value>> =
            view.holds.columns(dataset).iter().map(|column| part.value(row, column)).collect();
        (row < part.sheet.rows.len()).then(|| rebuild(view, dataset, &values, parent))
    }

    /// Returns what now keeps each row of each part: holds, exceptions and, if `with_floors` is set, floors. Returns
    /// `None` if the policy no longer has one of the tables.
    ///
    /// Each row is evaluated under its ancestors as they were in the snapshot, and again under its ancestors as they
    /// are now. If the record still exists, its live row is evaluated too.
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
        // Parents come first, because their children inherit what keeps them.
        order.sort_by_key(|&part| compiled.lineage(datasets[part]).count());
        let mut rebuilt = vec![Vec::<[Arc<LoadedRecord>; 2]>::new(); order.len()];
        let mut keeping = vec![Vec::<Restraint>::new(); order.len()];
        for part_index in order {
            let part = &self.parts[part_index];
            let dataset = datasets[part_index];
            let live = live_records(view, dataset, part, with_floors).await?;

            let parent_of = |row: usize| {
                part.parents[row].filter(|(above, _)| {
                    datasets.get(*above).is_some_and(|&above| compiled.datasets[dataset].is_child_of(above))
                })
            };
            let mut copies = Vec::new();
            for row in 0..part.sheet.rows.len().min(part.parents.len()) {
                let values: Vec<Option<Value>> =
                    view.holds.columns(dataset).iter().map(|column| part.value(row, column)).collect();
                let above = parent_of(row).and_then(|(part, row)| rebuilt[part].get(row));
                let is_linked = parent_of(row)
                    .and_then(|(above, _)| self.linked_parent(compiled, dataset, part, above))
                    .is_some();
                let parents = [above.map(|[then, _]| then), above.filter(|_| is_linked).map(|[_, now]| now)];
                copies.push(parents.map(|above| rebuild(view, dataset, &values, above.cloned())));
            }
            view.compare_ids(copies.as_flattened()).await?;
            if with_floors {
                view.follow_links(copies.as_flattened()).await?;
            }
            for (row, [then, now]) in copies.into_iter().enumerate() {
                let parent = parent_of(row);
                let live = live.get(&part.key(row));
                // In an archive, as in a table, a child escapes its parent's floor only by a rule of its own.
                let is_due_by_own_rule = || {
                    view.context()
                        .schedule(&then, Action::Delete, &mut ReasonCollector::off())
                        .reached(view.now)
                        .is_ok()
                };
                let inherited = parent
                    .and_then(|(part, row)| keeping[part].get(row)?.clone())
                    .filter(|(status, _)| *status == Status::Held || (with_floors && !is_due_by_own_rule()));
                let causes = [
                    restraint_of(view, &then, with_floors),
                    restraint_of(view, &now, with_floors),
                    live.and_then(|record| restraint_of(view, record, with_floors && !part.whole)),
                    inherited,
                ];
                keeping[part_index].push(causes.into_iter().flatten().reduce(merge_restraints));
                rebuilt[part_index].push([then, live.map_or(now, Arc::clone)]);
            }
        }
        Ok(Some(keeping))
    }
}

/// Rebuilds a record from a copy of its values. Columns and ancestors that the copy lacks are marked as unknown, and an
/// unknown value matches any hold.
fn rebuild(
    view: &View<'_>,
    dataset: DatasetId,
    values: &[Option<Value>],
    parent: Option<Arc<LoadedRecord>>,
) -> Arc<LoadedRecord> {
    let compiled = &view.schema().compiled;
    let known = values.iter().cloned().map(Value::from);
    let unknown = (0..values.len()).filter(|&index| values[index].is_none()).collect();
    let record = LoadedRecord { unknown, ..LoadedRecord::new(dataset, known.collect(), None) };
    let parent = parent.or_else(|| view.holds.unknown_ancestors(compiled, compiled.parents_of(&record)));
    Arc::new(LoadedRecord { parent, ..record })
}

/// Combines the reasons of two restraints. The first one's status is used, unless the second is a hold.
fn merge_restraints(
    (status, mut reasons): (Status, Vec<Reason>),
    (other, more): (Status, Vec<Reason>),
) -> (Status, Vec<Reason>) {
    reasons.extend(more);
    reasons.sort();
    reasons.dedup();
    (if other == Status::Held { other } else { status }, reasons)
}

fn restraint_of(view: &View<'_>, record: &LoadedRecord, with_floors: bool) -> Restraint {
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

/// Loads the records of a part that still exist in the database, if they can affect the result. A hold flag, or a
/// column that a hold or a floor tests, may have changed since the copy was made.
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

/// Returns the number of items in open intents that the view's holds cover.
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
