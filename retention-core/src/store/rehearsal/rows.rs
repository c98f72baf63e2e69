//! The stand-in for the application's tables. It reads the real rows, and applies the rehearsed changes to them.

use async_trait::async_trait;
use foldhash::HashMap;

use super::database::Rehearsal;
use crate::base::store_error::Result;
use crate::base::{Key, Value};
use crate::store::{Filter, Join, Lookup, Page, Paging, Records, Row, Scan, Table, Target, Update};

/// The new values of a row, by column. `None` stands for a row that was deleted.
type Change = Option<Vec<(String, Value)>>;

#[derive(Default)]
pub(super) struct ChangedTable {
    key: Vec<String>,
    rows: HashMap<Key, Change>,
}

impl ChangedTable {
    pub(super) fn merge(&mut self, later: ChangedTable) {
        self.key = later.key;
        self.rows.extend(later.rows);
    }
}

/// One read of a table. It asks for the columns that show whether a row has changed, besides the wanted ones.
struct Reading<'r> {
    table: &'r Table,
    columns: Vec<String>,
    wanted: usize,
    /// The positions of the key's columns. It is empty if nothing in the table has changed.
    key: Vec<usize>,
    /// The positions of the columns by which the rows are found. A row is no longer found once one of them has changed.
    found_by: Vec<usize>,
}

impl Rehearsal {
    fn reading<'r>(&self, table: &'r Table, wanted: &[String], found_by: &[String]) -> Reading<'r> {
        let key = self
            .changed(|changes| changes.tables.get(&table.name).map(|changed| changed.key.clone()))
            .unwrap_or_default();
        let mut columns = wanted.to_vec();
        let mut position = |name: &String| {
            columns.iter().position(|column| column == name).unwrap_or_else(|| {
                columns.push(name.clone());
                columns.len() - 1
            })
        };
        let key: Vec<usize> = key.iter().map(&mut position).collect();
        let found_by = found_by.iter().filter(|_| !key.is_empty()).map(position).collect();
        Reading { table, columns, wanted: wanted.len(), key, found_by }
    }

    fn change(&self, table: &Table, key: &Key) -> Option<Change> {
        self.changed(|changes| changes.tables.get(&table.name)?.rows.get(key).cloned())
    }

    /// Applies the changes to rows that were read. The table's columns start at `offset` in each.
    fn apply(&self, reading: &Reading<'_>, rows: &mut Vec<Row>, offset: usize) {
        rows.retain_mut(|row| {
            // The engine reports a row of the wrong width.
            if reading.key.is_empty() || row.len() != offset + reading.columns.len() {
                return true;
            }
            let key = Key::new(reading.key.iter().map(|position| row[offset + position].clone()));
            let Some(values) = self.change(reading.table, &key).unwrap_or(Some(Vec::new())) else {
                return false;
            };
            for (position, column) in reading.columns.iter().enumerate() {
                let Some((_, value)) = values.iter().rfind(|(name, _)| name == column) else { continue };
                if reading.found_by.contains(&position) && row[offset + position] != *value {
                    return false;
                }
                row[offset + position] = value.clone();
            }
            row.truncate(offset + reading.wanted);
            true
        });
    }

    fn write(&mut self, target: Target<'_>, key: &Key, change: Change) {
        let table = self.pending.tables.entry(target.table.name.clone()).or_default();
        if table.key.is_empty() {
            table.key = target.key.to_vec();
        }
        table.rows.insert(key.clone(), change);
    }
}

#[async_trait]
impl Records for Rehearsal {
    async fn scan(&mut self, scan: Scan<'_>) -> Result<Page> {
        let reading = self.reading(scan.table, scan.columns, &[]);
        let mut page = self.real.scan(Scan { columns: &reading.columns, ..scan }).await?;
        self.apply(&reading, &mut page.rows, 0);
        Ok(page)
    }

    /// It ignores the changes, because a count is only used to show progress.
    async fn count(&mut self, table: &Table, filter: &Filter) -> Result<u64> {
        self.real.count(table, filter).await
    }

    async fn fetch(&mut self, target: Target<'_>, keys: &[Key], columns: &[String]) -> Result<Vec<Row>> {
        let reading = self.reading(target.table, columns, &[]);
        let mut rows = self.real.fetch(target, keys, &reading.columns).await?;
        self.apply(&reading, &mut rows, 0);
        Ok(rows)
    }

    async fn copy(&mut self, target: Target<'_>, keys: &[Key], most_bytes: usize) -> Result<Vec<Row>> {
        self.real.copy(target, keys, most_bytes).await
    }

    async fn occurring(&mut self, table: &Table, column: &str, values: &[Key]) -> Result<Vec<Row>> {
        let columns = &[column.to_owned()];
        if self.reading(table, columns, &[]).key.is_empty() {
            return self.real.occurring(table, column, values).await;
        }
        let mut rows = Vec::new();
        let mut after = None;
        loop {
            let paging = Paging { after: after.as_ref(), limit: 5_000, reverse: false };
            let page =
                self.lookup(Lookup { target: Target::new(table, columns), values, columns, paging }).await?;
            rows.extend(page.rows);
            after = page.next;
            if after.is_none() {
                return Ok(rows);
            }
        }
    }

    async fn group_equal(&mut self, table: &Table, column: &str, texts: &[&str]) -> Result<Vec<usize>> {
        self.real.group_equal(table, column, texts).await
    }

    async fn join(&mut self, join: Join<'_>) -> Result<Page> {
        let reading = self.reading(join.table, join.columns, join.on);
        let mut page = self.real.join(Join { columns: &reading.columns, ..join }).await?;
        self.apply(&reading, &mut page.rows, join.known.key.len());
        Ok(page)
    }

    async fn lookup(&mut self, lookup: Lookup<'_>) -> Result<Page> {
        let reading = self.reading(lookup.target.table, lookup.columns, lookup.target.key);
        let mut page = self.real.lookup(Lookup { columns: &reading.columns, ..lookup }).await?;
        self.apply(&reading, &mut page.rows, 0);
        Ok(page)
    }

    async fn delete(&mut self, target: Target<'_>, keys: &[Key]) -> Result<()> {
        keys.iter().for_each(|key| self.write(target, key, None));
        Ok(())
    }

    async fn update(&mut self, target: Target<'_>, update: Update<'_>) -> Result<()> {
        for (key, row) in update.rows {
            let mut values = self.change(target.table, key).flatten().unwrap_or_default();
            values.extend(update.columns.iter().cloned().zip(row.iter().cloned()));
            self.write(target, key, Some(values));
        }
        Ok(())
    }
}
