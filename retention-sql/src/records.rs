//! Reading and changing the application's rows.

use std::collections::HashSet;

use async_trait::async_trait;

use retention_core::store::{
    Access, ColumnEffect, Direction, ErrorKind, Filter, Join, Lookup, Page, Records, Result, Row, Scan,
    StoreError, Table, Target, Update,
};
use retention_core::{Key, Value};

use crate::dialect::{Write, WriteKind};
use crate::sql::syntax::Lock;
use crate::sql::{Sql, column_of, path_of};
use crate::transaction::SqlTransaction;
use crate::{Statement, keyless, ranges, scan};

impl SqlTransaction {
    /// Returns `lock`, or [`Lock::None`] in a read-only transaction.
    pub(crate) fn locking(&self, lock: Lock) -> Lock {
        if self.access == Access::Read { Lock::None } else { lock }
    }

    pub(crate) async fn by_key(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
        columns: &[String],
        lock: Lock,
    ) -> Result<Vec<Row>> {
        let mut rows = Vec::with_capacity(keys.len());
        for keys in keys.chunks(self.dialect.most_keys()) {
            let mut sql = Sql::new(&*self.dialect, "SELECT ");
            sql.select_named("t", target.table, columns).push(" FROM ").table(target.table);
            sql.push(" AS t WHERE ").has_key("t", target, keys).push(self.dialect.lock(lock));
            let mut found = self.connection.select_page(&mut sql, keys.len(), usize::MAX).await?.rows;
            keyless::finish(&*self.dialect, (target, keys), keyless::position(columns), &mut found)?;
            rows.extend(found);
        }
        Ok(rows)
    }

    /// Returns the statements that delete the rows with these keys.
    fn deletes(&self, target: Target<'_>, keys: &[Key]) -> Vec<Statement> {
        // MariaDB allows no alias here, so columns are qualified with the table's own name.
        let table = path_of(&*self.dialect, target.table);
        let start = || Sql::new(&*self.dialect, &format!("DELETE FROM {table} WHERE "));
        let (ranges, others) = ranges::split(&*self.dialect, &table, target, keys);
        let listed = others
            .chunks(self.dialect.most_keys())
            .map(|keys| start().has_key(&table, target, keys).finish());
        ranges.iter().map(|ranges| start().push(ranges).finish()).chain(listed).collect()
    }

    /// Returns whether the keys of this target's rows depend on how many identical rows there are.
    fn is_numbered(&self, target: Target<'_>) -> bool {
        target.is_keyless() && self.dialect.numbers_copies()
    }
}

#[async_trait]
impl Records for SqlTransaction {
    async fn scan(&mut self, request: Scan<'_>) -> Result<Page> {
        scan::scan(&*self.dialect, &mut *self.connection, request).await
    }

    async fn claim_page(&mut self, request: Scan<'_>) -> Result<Option<Page>> {
        let lock = self.locking(Lock::NoWait);
        scan::claim(&*self.dialect, &mut *self.connection, request, lock).await
    }

    async fn count(&mut self, table: &Table, filter: &Filter) -> Result<u64> {
        let ranges = scan::index_ranges(&*self.dialect, table, filter)
            .map_or_else(|| vec!["1 = 1".to_owned()], |index| index.1);
        let mut count = 0;
        for range in ranges {
            let mut sql = Sql::new(&*self.dialect, "SELECT count(*) FROM ");
            let statement = sql
                .table(table)
                .push(" AS t WHERE ")
                .filter(table, filter)
                .push(" AND ")
                .push(&range)
                .finish();
            count += self.connection.number(statement).await?;
        }
        Ok(count)
    }

    async fn fetch(&mut self, target: Target<'_>, keys: &[Key], columns: &[String]) -> Result<Vec<Row>> {
        self.by_key(target, keys, columns, self.locking(Lock::Update)).await
    }

    async fn claim(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
        columns: &[String],
    ) -> Result<(Vec<Row>, Vec<Key>)> {
        // Skipping some of a set of identical rows would change the numbers of the others.
        if self.is_numbered(target) {
            return Ok((self.fetch(target, keys, columns).await?, Vec::new()));
        }
        let lock = self.locking(Lock::SkipLocked);
        let rows = self.by_key(target, keys, columns, lock).await?;
        if self.dialect.lock(lock).is_empty() {
            return Ok((rows, Vec::new()));
        }
        let claimed: HashSet<&[Value]> = rows.iter().filter_map(|row| row.get(..target.key.len())).collect();
        let missing: Vec<Key> = keys.iter().filter(|key| !claimed.contains(key.parts())).cloned().collect();
        // If `SKIP LOCKED` skipped a row that still exists, another transaction has locked it.
        let locked = self.by_key(target, &missing, target.key, Lock::None).await?;
        Ok((rows, locked.into_iter().map(Key::new).collect()))
    }

    async fn copy(&mut self, target: Target<'_>, keys: &[Key], most_bytes: usize) -> Result<Vec<Row>> {
        self.copy_rows(target, keys, most_bytes).await
    }

    async fn occurring(&mut self, table: &Table, column: &str, values: &[Key]) -> Result<Vec<Row>> {
        let described = column_of(table, column);
        let key = [column.to_owned()];
        let mut found = Vec::new();
        let term = self.dialect.bytewise(
            self.dialect.select(format!("t.{}", self.dialect.quote(column)), &described),
            &described,
        );
        for values in values.chunks(self.dialect.most_keys()) {
            let mut sql = Sql::new(&*self.dialect, &format!("SELECT DISTINCT {term} FROM "));
            let statement =
                sql.table(table).push(" AS t WHERE ").has_key("t", Target::new(table, &key), values).finish();
            let rows = self.connection.all(statement).await?.into_iter().flatten();
            found.extend(rows.map(|value| vec![self.dialect.decode(value, &described)]));
        }
        Ok(found)
    }

    async fn group_equal(&mut self, table: &Table, column: &str, texts: &[&str]) -> Result<Vec<usize>> {
        self.first_equal(table, column, texts).await
    }

    async fn insert(&mut self, target: Target<'_>, columns: &[String], rows: &[Row]) -> Result<()> {
        self.insert_rows(target, columns, rows).await
    }

    async fn join(&mut self, request: Join<'_>) -> Result<Page> {
        // An ancestor is only read, so batches that share one need not wait for each other.
        let lock =
            self.locking(if request.direction == Direction::Referenced { Lock::Share } else { Lock::Update });
        scan::join(&*self.dialect, &mut *self.connection, request, lock).await
    }

    async fn lookup(&mut self, request: Lookup<'_>) -> Result<Page> {
        let lock = self.locking(Lock::Share);
        crate::lookup::lookup(&*self.dialect, &mut *self.connection, request, lock).await
    }

    async fn delete(&mut self, target: Target<'_>, keys: &[Key]) -> Result<()> {
        let statements = if target.is_keyless() {
            self.keyless_deletes(target, keys).await?
        } else {
            self.deletes(target, keys)
        };
        let write = Write { target, statements, keys, kind: WriteKind::Delete };
        let may_be_back = self.dialect.write(&mut *self.connection, write).await?;
        // A deleted row's number may have passed to an identical row. MySQL's triggers cannot write to their own table.
        if may_be_back
            && !self.is_numbered(target)
            && !self.by_key(target, keys, target.key, Lock::None).await?.is_empty()
        {
            return Err(rejected(format!(
                "a trigger kept a deleted row, or put it back, in `{}`; change the trigger to allow the delete",
                target.table.short_name()
            )));
        }
        Ok(())
    }

    async fn update(&mut self, target: Target<'_>, update: Update<'_>) -> Result<()> {
        if target.is_keyless() {
            let table = target.table.short_name();
            return Err(rejected(format!("`{table}` has no key, so its rows cannot be updated")));
        }
        let verb = self.dialect.update_verb(&mut *self.connection, target.table).await?;
        let columns: Vec<_> = update.columns.iter().map(|name| column_of(target.table, name)).collect();
        // Adjacent rows that get the same values, as in a soft delete, share one statement.
        let alike: Vec<&[(Key, Row)]> = update
            .rows
            .chunk_by(|left, right| left.1 == right.1)
            .flat_map(|rows| rows.chunks(self.dialect.most_keys()))
            .collect();
        let values: Vec<&Row> = alike.iter().map(|rows| &rows[0].1).collect();
        let offsets = self.dialect.offsets(&mut *self.connection, target.table, &columns, &values).await?;
        let statements = |(rows, offset): (&[(Key, Row)], Option<i64>)| {
            let keys: Vec<Key> = rows.iter().map(|(key, _)| key.clone()).collect();
            let mut sql = Sql::new(&*self.dialect, verb);
            sql.push(" ").table(target.table).push(" AS t SET ");
            sql.list(", ", columns.iter().zip(&rows[0].1), |sql, (column, value)| {
                sql.name(&column.name).push(" = ").value_for(column, value)
            });
            self.dialect.at_offset(sql.push(" WHERE ").has_key("t", target, &keys).finish(), offset)
        };
        let statements = alike.into_iter().zip(offsets).flat_map(statements).collect();
        let keys: Vec<Key> = update.rows.iter().map(|(key, _)| key.clone()).collect();
        let write = Write { target, statements, keys: &keys, kind: WriteKind::Update };
        self.dialect.write(&mut *self.connection, write).await.map(drop)
    }
}

pub(crate) fn rejected(message: String) -> StoreError {
    StoreError::new(ErrorKind::Rejected, message)
}

impl Write<'_> {
    /// Returns how many rows the statements themselves are to add, update or delete.
    pub(crate) fn rows(&self) -> u64 {
        match self.kind {
            WriteKind::Insert { rows } => rows,
            WriteKind::Update | WriteKind::Delete => self.existing_rows(),
        }
    }

    /// Returns how many rows that were there before may be updated or deleted.
    pub(crate) fn existing_rows(&self) -> u64 {
        self.keys.len() as u64
    }

    pub(crate) fn deletes(&self) -> bool {
        self.kind == WriteKind::Delete
    }

    /// Fails unless the statements themselves changed exactly as many rows as they were meant to.
    pub(crate) fn check_count(&self, changed: u64) -> Result<()> {
        if changed == self.rows() {
            return Ok(());
        }
        let table = self.target.table.short_name();
        let verb = match self.kind {
            WriteKind::Insert { .. } => {
                return Err(rejected(format!(
                    "a trigger on `{table}` skipped or redirected some of the rows"
                )));
            }
            WriteKind::Update => "updated",
            WriteKind::Delete => "deleted",
        };
        let cause = if changed < self.rows() {
            "a trigger may have skipped them"
        } else {
            "the dataset's key is not unique"
        };
        Err(rejected(format!(
            "the database {verb} {changed} rows in `{table}` instead of {}; {cause}",
            self.rows()
        )))
    }

    /// Returns the columns of a table that triggers may change, if only some may be.
    pub(crate) fn column_effect(&self, table: &str) -> Option<&ColumnEffect> {
        self.target.column_effects.iter().find(|effect| effect.table.name == table)
    }

    /// Returns the error for a write that did more to a table than to change the columns that it may.
    pub(crate) fn column_effect_error(&self, effect: &ColumnEffect) -> StoreError {
        rejected(format!(
            "a trigger or foreign key on `{}` would delete a row of `{}`, or change more of it than `{}`; if a trigger \
             may change another column, list that in `side_effects` too",
            self.target.table.short_name(),
            effect.table.short_name(),
            effect.columns.join("`, `")
        ))
    }

    /// Returns the error for a write that changed other rows than its own. `rows_of` describes their table.
    pub(crate) fn side_effect_error(&self, rows_of: &str) -> StoreError {
        rejected(format!(
            "a trigger or foreign key on `{}` would change or delete rows of {rows_of} that were not judged; if a \
             trigger may do that, list the table in `side_effects`, or for a dataset the column, and on MySQL grant TRIGGER on both",
            self.target.table.short_name()
        ))
    }
}
