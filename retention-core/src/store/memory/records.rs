//! The application's rows, in memory.

use std::collections::{BTreeMap, HashMap, HashSet};

use async_trait::async_trait;

use super::MemoryTransaction;
use crate::base::store_error::Result;
use crate::base::{ErrorKind, Key, StoreError, Value};
use crate::store::{
    Cursor, Filter, Join, Lookup, PAGE_BYTES, Page, Paging, Records, Row, Scan, Table, Target, Update,
};

/// One table and its rows.
#[derive(Debug, Clone)]
pub(super) struct Rows {
    pub(super) table: Table,
    /// The rows by insertion number. Scans return them in this order.
    rows: BTreeMap<i64, Row>,
    inserted: i64,
}

fn pick(row: &Row, positions: &[usize]) -> Row {
    positions.iter().map(|&position| row[position].clone()).collect()
}

/// Returns the values at these positions, or `None` if one is NULL, because NULL equals nothing.
fn pick_non_null(row: &Row, positions: &[usize]) -> Option<Row> {
    Some(pick(row, positions)).filter(|values| !values.iter().any(Value::is_null))
}

fn rejected(message: String) -> StoreError {
    StoreError::new(ErrorKind::Rejected, message)
}

impl Rows {
    pub(super) fn new(table: Table) -> Self {
        Rows { table, rows: BTreeMap::new(), inserted: 0 }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Row> {
        self.rows.values()
    }

    pub(super) fn insert(&mut self, rows: impl IntoIterator<Item = Row>) -> Result<()> {
        for row in rows {
            if row.len() != self.table.columns.len() {
                return Err(rejected(format!(
                    "a row of `{}` needs {} values",
                    self.table.name,
                    self.table.columns.len()
                )));
            }
            self.inserted += 1;
            self.rows.insert(self.inserted, row);
        }
        self.check_constraints()
    }

    pub(super) fn set_where(&mut self, key: (&str, &Value), new: (&str, &Value)) -> Result<()> {
        let key_column = self.position(key.0)?;
        let column = self.position(new.0)?;
        self.rows
            .values_mut()
            .filter(|row| row[key_column] == *key.1)
            .for_each(|row| row[column] = new.1.clone());
        self.check_constraints()
    }

    fn position(&self, name: &str) -> Result<usize> {
        let missing =
            || StoreError::new(ErrorKind::Other, format!("`{}` has no column `{name}`", self.table.name));
        self.table.columns.iter().position(|column| column.name == name).ok_or_else(missing)
    }

    fn positions(&self, names: &[String]) -> Result<Vec<usize>> {
        names.iter().map(|name| self.position(name)).collect()
    }

    fn admitted<'a>(&'a self, filter: &'a Filter) -> impl DoubleEndedIterator<Item = (&'a i64, &'a Row)> {
        self.rows.iter().filter(|(_, row)| {
            filter.admits(&|name| self.position(name).map_or(&Value::Null, |position| &row[position]))
        })
    }

    fn with_keys(&self, target: Target<'_>, keys: &[Key]) -> Result<Vec<(i64, &Row)>> {
        let positions = self.positions(target.key)?;
        let wanted: HashSet<&[Value]> = keys.iter().map(Key::parts).collect();
        let is_wanted =
            |row: &Row| pick_non_null(row, &positions).is_some_and(|key| wanted.contains(key.as_slice()));
        Ok(self.rows.iter().filter(|(_, row)| is_wanted(row)).map(|(number, row)| (*number, row)).collect())
    }

    fn check_constraints(&self) -> Result<()> {
        for (position, column) in self.table.columns.iter().enumerate() {
            if !column.nullable && self.all().any(|row| row[position].is_null()) {
                return Err(rejected(format!("`{}` cannot be NULL", column.name)));
            }
        }
        for unique in self.table.unique_keys() {
            let positions = self.positions(unique)?;
            let mut seen = HashSet::new();
            if !self.all().filter_map(|row| pick_non_null(row, &positions)).all(|values| seen.insert(values))
            {
                return Err(StoreError::new(
                    ErrorKind::Duplicate,
                    format!("`{}` must be unique", unique.join(", ")),
                ));
            }
        }
        Ok(())
    }
}

/// Takes one page from an ordered sequence of rows, each of which comes with its position.
fn page(rows: impl Iterator<Item = ([i64; 2], Row)>, paging: Paging<'_>) -> Page {
    let is_ahead = |position: &[i64; 2]| match paging.after.map(|cursor| cursor.0.as_slice()) {
        Some([Value::Int(first), Value::Int(second)]) => {
            *position != [*first, *second] && (*position < [*first, *second]) == paging.reverse
        }
        _ => true,
    };
    let mut page = Page::default();
    let mut bytes = 0;
    for (position, row) in rows.filter(|(position, _)| is_ahead(position)) {
        bytes += row.iter().map(Value::footprint).sum::<usize>();
        page.rows.push(row);
        if page.rows.len() >= paging.limit || bytes >= PAGE_BYTES {
            page.next = Some(Cursor(position.map(Value::Int).into()));
            break;
        }
    }
    page
}

#[async_trait]
impl Records for MemoryTransaction {
    async fn scan(&mut self, scan: Scan<'_>) -> Result<Page> {
        let stored = self.contents.table(&scan.table.name)?;
        let columns = stored.positions(scan.columns)?;
        let rows = stored.admitted(scan.filter).map(|(number, row)| ([*number, 0], pick(row, &columns)));
        Ok(if scan.paging.reverse { page(rows.rev(), scan.paging) } else { page(rows, scan.paging) })
    }

    async fn claim_page(&mut self, scan: Scan<'_>) -> Result<Option<Page>> {
        self.scan(scan).await.map(Some)
    }

    async fn count(&mut self, table: &Table, filter: &Filter) -> Result<u64> {
        Ok(self.contents.table(&table.name)?.admitted(filter).count() as u64)
    }

    async fn fetch(&mut self, target: Target<'_>, keys: &[Key], columns: &[String]) -> Result<Vec<Row>> {
        let stored = self.contents.table(&target.table.name)?;
        let columns = stored.positions(columns)?;
        Ok(stored.with_keys(target, keys)?.into_iter().map(|(_, row)| pick(row, &columns)).collect())
    }

    async fn lookup(&mut self, lookup: Lookup<'_>) -> Result<Page> {
        let stored = self.contents.table(&lookup.target.table.name)?;
        let compared = stored.positions(lookup.target.key)?;
        let columns = stored.positions(lookup.columns)?;
        let wanted: foldhash::HashSet<&[Value]> = lookup.values.iter().map(Key::parts).collect();
        let rows = stored.rows.iter().filter(|(_, row)| wanted.contains(pick(row, &compared).as_slice()));
        Ok(page(rows.map(|(number, row)| ([*number, 0], pick(row, &columns))), lookup.paging))
    }

    async fn insert(&mut self, target: Target<'_>, columns: &[String], rows: &[Row]) -> Result<()> {
        self.writable()?.change(&target.table.name, |stored| {
            let positions = stored.positions(columns)?;
            let width = stored.table.columns.len();
            stored.insert(rows.iter().map(|given| {
                let mut row = vec![Value::Null; width];
                positions.iter().zip(given).for_each(|(&position, value)| row[position] = value.clone());
                row
            }))
        })
    }

    async fn join(&mut self, join: Join<'_>) -> Result<Page> {
        let known = self.contents.table(&join.known.table.name)?;
        let wanted = self.contents.table(&join.table.name)?;
        let key = known.positions(join.known.key)?;
        let known_end = known.positions(join.known_columns)?;
        let wanted_end = wanted.positions(join.on)?;
        let columns = wanted.positions(join.columns)?;
        let mut by_end: HashMap<Row, Vec<(i64, &Row)>> = HashMap::new();
        for (number, row) in known.with_keys(join.known, join.keys)? {
            if let Some(end) = pick_non_null(row, &known_end) {
                by_end.entry(end).or_default().push((number, row));
            }
        }
        let pairs = wanted.rows.iter().flat_map(|(number, row)| {
            let matches = by_end.get(&pick(row, &wanted_end)).into_iter().flatten();
            matches.map(|(known_number, known)| {
                ([*number, *known_number], [pick(known, &key), pick(row, &columns)].concat())
            })
        });
        if columns.is_empty() {
            let distinct: BTreeMap<i64, Row> = pairs.map(|(position, key)| (position[1], key)).collect();
            return Ok(Page { rows: distinct.into_values().collect(), next: None });
        }
        Ok(page(pairs, Paging { reverse: false, ..join.paging }))
    }

    async fn delete(&mut self, target: Target<'_>, keys: &[Key]) -> Result<()> {
        let name = &target.table.name;
        let before = self.contents.table(name)?.clone();
        let to_delete = before.with_keys(target, keys)?;
        if to_delete.len() != keys.len() {
            return Err(rejected(format!("some rows to delete are not in `{name}`")));
        }
        self.writable()?.change(name, |stored| {
            to_delete.iter().for_each(|(number, _)| drop(stored.rows.remove(number)));
            Ok(())
        })?;
        for other in self.contents.tables.values() {
            for foreign_key in other.table.foreign_keys.iter().filter(|key| key.table == *name) {
                let from = other.positions(&foreign_key.columns)?;
                let to = before.positions(&foreign_key.references)?;
                let deleted_values: HashSet<Row> =
                    to_delete.iter().filter_map(|(_, row)| pick_non_null(row, &to)).collect();
                if other.all().any(|row| deleted_values.contains(&pick(row, &from))) {
                    return Err(rejected(format!(
                        "a row of `{}` refers to a row to delete",
                        other.table.name
                    )));
                }
            }
        }
        Ok(())
    }

    async fn update(&mut self, target: Target<'_>, update: Update<'_>) -> Result<()> {
        self.writable()?.change(&target.table.name, |stored| {
            let key = stored.positions(target.key)?;
            let columns = stored.positions(update.columns)?;
            let mut pending: HashMap<&[Value], &Row> =
                update.rows.iter().map(|(key, new)| (key.parts(), new)).collect();
            for row in stored.rows.values_mut() {
                if let Some(new) = pending.remove(pick(row, &key).as_slice()) {
                    columns.iter().zip(new).for_each(|(&column, value)| row[column] = value.clone());
                }
            }
            if !pending.is_empty() {
                return Err(rejected(format!("some rows to change are not in `{}`", target.table.name)));
            }
            stored.check_constraints()
        })
    }
}
