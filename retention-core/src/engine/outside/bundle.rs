//! Records that have left the database, with their ancestors, in a form that holds can still be checked against.

use std::collections::BTreeSet;
use std::sync::Arc;

use data_encoding::BASE64;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::eligibility::{Facts, Notes, Rulebook};
use crate::engine::Result;
use crate::engine::read::{Extra, View};
use crate::store::{Column, ColumnKind, Row, Sheet};
use crate::{Action, Key, Reason, Status, Value};

/// The position of a part, and of a row in it.
pub(in crate::engine) type Spot = (usize, usize);

/// What keeps a record, with the reasons.
pub(in crate::engine) type Keeping = Option<(Status, Vec<Reason>)>;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(in crate::engine) struct Bundle {
    pub(in crate::engine) parts: Vec<Part>,
    #[serde(skip)]
    spots: HashMap<(usize, Key), Spot>,
}

/// Some records of one table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(into = "Packed", try_from = "Packed")]
pub(in crate::engine) struct Part {
    pub(in crate::engine) table: String,
    pub(in crate::engine) key: Vec<String>,
    /// The columns by which the parents were found.
    pub(in crate::engine) via: Vec<String>,
    /// The columns that the policy called secret.
    pub(in crate::engine) secret: Vec<String>,
    /// Whether it has every column, or only those that the policy and the holds read.
    pub(in crate::engine) whole: bool,
    pub(in crate::engine) sheet: Sheet,
    /// One for each row.
    pub(in crate::engine) parents: Vec<Option<Spot>>,
}

/// A part as the journal stores it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Packed {
    table: String,
    key: Vec<String>,
    via: Vec<String>,
    columns: Vec<String>,
    /// All the values, row by row, encoded as keys are and then in Base64.
    values: String,
    parents: Vec<Option<Spot>>,
}

impl From<Part> for Packed {
    fn from(Part { table, key, via, sheet, parents, .. }: Part) -> Packed {
        let mut values = Vec::new();
        sheet.rows.iter().flatten().for_each(|value| value.encode(&mut values));
        Packed {
            table,
            key,
            via,
            columns: sheet.columns.into_iter().map(|column| column.name).collect(),
            values: BASE64.encode(&values),
            parents,
        }
    }
}

impl TryFrom<Packed> for Part {
    type Error = &'static str;

    fn try_from(
        Packed { table, key, via, columns, values, parents }: Packed,
    ) -> std::result::Result<Part, &'static str> {
        let bytes = BASE64.decode(values.as_bytes()).map_err(|_| "its values are not Base64")?;
        let mut rest = bytes.as_slice();
        let rows = parents.iter().map(|_| columns.iter().map(|_| Value::decode(&mut rest)).collect());
        let rows = rows.collect::<Option<_>>().ok_or("its values are cut short")?;
        let columns = columns.into_iter().map(|name| Column::new(name, ColumnKind::Any)).collect();
        Ok(Part {
            table,
            key,
            via,
            secret: Vec::new(),
            whole: false,
            sheet: Sheet { columns, rows },
            parents,
        })
    }
}

impl Part {
    pub(in crate::engine) fn position(&self, column: &str) -> Option<usize> {
        self.sheet.columns.iter().position(|own| own.name == column)
    }

    pub(in crate::engine) fn value(&self, row: usize, column: &str) -> Option<&Value> {
        self.sheet.rows.get(row)?.get(self.position(column)?)
    }

    pub(in crate::engine) fn key(&self, row: usize) -> Key {
        Key::new(self.key.iter().map(|column| self.value(row, column).cloned()))
    }
}

impl Bundle {
    pub(in crate::engine) fn of(parts: Vec<Part>) -> Bundle {
        Bundle { parts, spots: HashMap::default() }
    }

    /// One record of each of these tables, of which nothing is known.
    pub(in crate::engine) fn unknown<'a>(tables: impl Iterator<Item = &'a String>) -> Bundle {
        let sheet = Sheet { columns: Vec::new(), rows: vec![Vec::new()] };
        Bundle::of(
            tables
                .map(|table| Part {
                    table: table.clone(),
                    key: Vec::new(),
                    via: Vec::new(),
                    secret: Vec::new(),
                    whole: true,
                    sheet: sheet.clone(),
                    parents: vec![None],
                })
                .collect(),
        )
    }

    /// Adds a record, with its whole row if that is given, and any of its ancestors that have not been added yet.
    pub(in crate::engine) fn add(&mut self, view: &View<'_>, facts: &Facts, whole: Option<Row>) -> Spot {
        let (schema, read) = (view.schema(), view.holds.columns(facts.dataset));
        let (shape, id) = (&schema.book.shapes[facts.dataset], (facts.dataset, facts.key(&schema.book)));
        if let Some(&spot) = self.spots.get(&id) {
            return spot;
        }
        let parent = facts.parent.as_ref().map(|parent| self.add(view, parent, None));
        let found =
            self.parts.iter().position(|part| part.table == shape.table && part.whole == whole.is_some());
        let at = found.unwrap_or_else(|| {
            let table = &schema.bound[facts.dataset].table;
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
                table: shape.table.clone(),
                key: shape.key().to_vec(),
                via: shape.via.clone(),
                secret: schema.secrets(facts.dataset),
                whole: whole.is_some(),
                sheet,
                parents: Vec::new(),
            });
            self.parts.len() - 1
        });
        let part = &mut self.parts[at];
        part.sheet
            .rows
            .push(whole.unwrap_or_else(|| facts.values.iter().take(read.len()).cloned().collect()));
        part.parents.push(parent);
        let spot = (at, part.parents.len() - 1);
        self.spots.insert(id, spot);
        spot
    }

    /// The whole rows that stay, and as much of their ancestors as they need.
    pub(in crate::engine) fn without(&self, gone: &HashSet<Spot>) -> Bundle {
        let mut needed = BTreeSet::new();
        for (at, part) in self.parts.iter().enumerate().filter(|(_, part)| part.whole) {
            for spot in (0..part.parents.len()).map(|row| (at, row)).filter(|spot| !gone.contains(spot)) {
                let mut next = Some(spot);
                while let Some((part, row)) =
                    next.filter(|spot| spot.0 < self.parts.len() && needed.insert(*spot))
                {
                    next = self.parts[part].parents.get(row).copied().flatten();
                }
            }
        }
        let (mut parts, mut moved, mut last) = (Vec::<Part>::new(), HashMap::<Spot, Spot>::default(), None);
        for (at, row) in needed {
            let (old, Some(values)) = (&self.parts[at], self.parts[at].sheet.rows.get(row)) else { continue };
            if last.replace(at) != Some(at) {
                let sheet = Sheet { columns: old.sheet.columns.clone(), rows: Vec::new() };
                let (table, key, via, secret) =
                    (old.table.clone(), old.key.clone(), old.via.clone(), old.secret.clone());
                parts.push(Part { table, key, via, secret, whole: old.whole, sheet, parents: Vec::new() });
            }
            let position = parts.len() - 1;
            moved.insert((at, row), (position, parts[position].parents.len()));
            parts[position].sheet.rows.push(values.clone());
            parts[position].parents.push(old.parents[row]);
        }
        for parent in parts.iter_mut().flat_map(|part| &mut part.parents) {
            *parent = parent.and_then(|spot| moved.get(&spot).copied());
        }
        Bundle::of(parts)
    }

    pub(in crate::engine) fn key(&self, (part, row): Spot) -> Option<Key> {
        self.parts.get(part).map(|part| part.key(row))
    }

    /// Whether the policy would still find a part's parents in the other part, by the same columns.
    fn is_linked(&self, book: &Rulebook, dataset: usize, part: &Part, above: usize) -> bool {
        let shape = &book.shapes[dataset];
        part.via == shape.via
            && shape
                .parent
                .zip(self.parts.get(above))
                .is_some_and(|(parent, above)| book.shapes[parent].key() == above.key)
    }

    /// One of its rows as a record of a dataset, with its ancestors.
    pub(in crate::engine) fn record(
        &self,
        view: &View<'_>,
        dataset: usize,
        (part, row): Spot,
    ) -> Option<Arc<Facts>> {
        let shape = &view.schema().book.shapes[dataset];
        let part = self.parts.get(part).filter(|part| part.table == shape.table)?;
        let spot = part
            .parents
            .get(row)?
            .filter(|(above, _)| self.is_linked(&view.schema().book, dataset, part, *above));
        let parent = shape.parent.zip(spot).and_then(|(above, spot)| self.record(view, above, spot));
        let positions: Vec<_> =
            view.holds.columns(dataset).iter().map(|column| part.position(column)).collect();
        Some(revive(view, dataset, (&positions, part.sheet.rows.get(row)?), parent))
    }

    /// The error for when [`Bundle::keeping`] has no answer.
    pub(in crate::engine) fn unjudgeable(&self) -> crate::Error {
        let tables = crate::text::quoted_list(self.parts.iter().map(|part| &part.table));
        crate::Error::Input(format!(
            "its holds and floors cannot be checked unless the policy has datasets for {tables}, related as they were"
        ))
    }

    /// For each part and row, what keeps it now: holds, exceptions and, if asked for, floors. Each is judged under
    /// its ancestors as they were and as they are. `None` if the policy lacks one of the tables.
    pub(in crate::engine) async fn keeping(
        &self,
        view: &mut View<'_>,
        with_floors: bool,
    ) -> Result<Option<Vec<Vec<Keeping>>>> {
        let book = &view.schema().book;
        let Some(datasets) =
            self.parts.iter().map(|part| book.by_table(&part.table)).collect::<Option<Vec<_>>>()
        else {
            return Ok(None);
        };
        let mut order: Vec<usize> = (0..datasets.len()).collect();
        order.sort_by_key(|&part| book.lineage(datasets[part]).count());
        let mut revived = vec![Vec::<[Arc<Facts>; 2]>::new(); order.len()];
        let mut keeping = vec![Vec::<Keeping>::new(); order.len()];
        for at in order {
            let (part, dataset) = (&self.parts[at], datasets[at]);
            let live = live_records(view, dataset, part, with_floors).await?;
            let positions: Vec<Option<usize>> =
                view.holds.columns(dataset).iter().map(|column| part.position(column)).collect();
            for (row, (values, parent)) in part.sheet.rows.iter().zip(&part.parents).enumerate() {
                let parent =
                    parent.filter(|(above, _)| datasets.get(*above).copied() == book.shapes[dataset].parent);
                let above = parent.and_then(|(part, row)| revived[part].get(row));
                let is_linked = parent.is_some_and(|(above, _)| self.is_linked(book, dataset, part, above));
                let [then, now] =
                    [above.map(|[then, _]| then), above.filter(|_| is_linked).map(|[_, now]| now)]
                        .map(|above| revive(view, dataset, (&positions, values), above.cloned()));
                let live = live.get(&part.key(row));
                // Only a rule of its own lets a child leave a floored parent, in an archive as in a table.
                let has_left = || {
                    view.judge().schedule(&then, Action::Delete, &mut Notes::off()).reached(view.now).is_ok()
                };
                let inherited = parent
                    .and_then(|(part, row)| keeping[part].get(row)?.clone())
                    .filter(|(status, _)| *status == Status::Held || (with_floors && !has_left()));
                let causes = [
                    restrain(view, &then, with_floors),
                    restrain(view, &now, with_floors),
                    live.and_then(|facts| restrain(view, facts, with_floors && !part.whole)),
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
    dataset: usize,
    (positions, values): (&[Option<usize>], &[Value]),
    parent: Option<Arc<Facts>>,
) -> Arc<Facts> {
    let unknown_parent =
        |above: usize| revive(view, above, (&vec![None; view.holds.columns(above).len()], &[]), None);
    let parent = parent.or_else(|| view.schema().book.shapes[dataset].parent.map(unknown_parent));
    let known = positions
        .iter()
        .map(|position| position.and_then(|at| values.get(at)).cloned().unwrap_or(Value::Null));
    let unknown = (0..positions.len()).filter(|&at| positions[at].is_none()).collect();
    Arc::new(Facts { unknown, ..Facts::new(dataset, known.collect(), parent) })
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

fn restrain(view: &View<'_>, facts: &Facts, with_floors: bool) -> Keeping {
    let judge = view.judge();
    let restraints = |notes: &mut Notes| match with_floors {
        true => judge.restraints_on_copy(facts, notes),
        false => judge.held(facts, notes).and(judge.excepted(facts, notes)),
    };
    let status = restraints(&mut Notes::off()).status(judge.now)?;
    let mut notes = Notes::on();
    restraints(&mut notes);
    Some((if judge.is_held(facts) { Status::Held } else { status }, notes.into_vec()))
}

/// A live record's hold flag, or a column that a hold or a floor tests, may have changed since the copy was made.
async fn live_records(
    view: &mut View<'_>,
    dataset: usize,
    part: &Part,
    with_floors: bool,
) -> Result<HashMap<Key, Arc<Facts>>> {
    let book = &view.schema().book;
    let has_flags = book.lineage(dataset).any(|level| book.shapes[level].hold_flag.is_some());
    let matters = with_floors || has_flags || !view.holds.is_empty();
    if !matters || book.shapes[dataset].object.is_some() || book.shapes[dataset].key() != part.key {
        return Ok(HashMap::default());
    }
    let keys: Vec<Key> = (0..part.parents.len()).map(|row| part.key(row)).collect();
    let live = view.fetch(dataset, &keys, Extra::None).await?;
    Ok(live.into_iter().map(|facts| (facts.key(book), facts)).collect())
}
