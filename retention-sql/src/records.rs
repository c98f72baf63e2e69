//! Reading and changing the application's rows.

use async_trait::async_trait;
use retention_core::Key;
use retention_core::store::{
    ErrorKind, Filter, Join, Page, Records, Result, Row, Scan, StoreError, Table, Target, Update,
};

use crate::dialect::Write;
use crate::scan;
use crate::sql::Sql;
use crate::store::SqlTransaction;

#[async_trait]
impl Records for SqlTransaction {
    async fn scan(&mut self, request: Scan<'_>) -> Result<Page> {
        scan::scan(&*self.dialect, &mut *self.connection, request).await
    }

    async fn count(&mut self, table: &Table, filter: &Filter) -> Result<u64> {
        let ranges = self
            .dialect
            .index_ranges(table, filter)
            .map_or_else(|| vec!["1 = 1".to_owned()], |index| index.ranges);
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
        let mut rows = Vec::with_capacity(keys.len());
        for keys in keys.chunks(Join::MOST_KEYS) {
            let mut sql = Sql::new(&*self.dialect, "SELECT ");
            sql.list(", ", columns, |sql, column| sql.column("t", column));
            sql.push(" FROM ").table(target.table).push(" AS t WHERE ").has_key("t", target, keys);
            rows.extend(self.connection.all(sql.finish()).await?);
        }
        Ok(rows)
    }

    async fn join(&mut self, request: Join<'_>) -> Result<Page> {
        scan::join(&*self.dialect, &mut *self.connection, request).await
    }

    async fn delete(&mut self, target: Target<'_>, keys: &[Key]) -> Result<()> {
        let statement = |keys| {
            Sql::new(&*self.dialect, "DELETE FROM ")
                .table(target.table)
                .push(" AS t WHERE ")
                .has_key("t", target, keys)
                .finish()
        };
        let statements = keys.chunks(Join::MOST_KEYS).map(statement).collect();
        let write = Write { target, statements, rows: keys.len() as u64, deletes: true };
        let had_triggers = self.dialect.write(&mut *self.connection, write).await?;
        if had_triggers && !self.fetch(target, keys, target.key).await?.is_empty() {
            let message = format!("a trigger put a deleted row back into `{}`", target.table.name);
            return Err(StoreError::new(ErrorKind::Rejected, message));
        }
        Ok(())
    }

    async fn update(&mut self, target: Target<'_>, update: Update<'_>) -> Result<()> {
        let verb = self.dialect.update_verb(&mut *self.connection, target.table).await?;
        // Neighbours that get the same values, as in a soft delete, share a statement.
        let alike = update
            .rows
            .chunk_by(|left, right| left.1 == right.1)
            .flat_map(|rows| rows.chunks(Join::MOST_KEYS));
        let statement = |rows: &[(Key, Row)]| {
            let keys: Vec<Key> = rows.iter().map(|(key, _)| key.clone()).collect();
            let mut sql = Sql::new(&*self.dialect, verb);
            sql.push(" ").table(target.table).push(" AS t SET ");
            sql.list(", ", update.columns.iter().zip(&rows[0].1), |sql, (column, value)| {
                sql.name(column).push(" = ").value_for(target.table, column, value)
            });
            sql.push(" WHERE ").has_key("t", target, &keys).finish()
        };
        let write = Write {
            target,
            statements: alike.map(statement).collect(),
            rows: update.rows.len() as u64,
            deletes: false,
        };
        self.dialect.write(&mut *self.connection, write).await.map(drop)
    }
}

impl Write<'_> {
    /// Fails unless the statements themselves changed as many rows as they named.
    pub(crate) fn check_count(&self, changed: u64) -> Result<()> {
        let (verb, table) = (if self.deletes { "deleted" } else { "updated" }, &self.target.table.name);
        if changed == self.rows {
            return Ok(());
        }
        let message = format!(
            "the database {verb} {changed} of {} rows in `{table}`; a trigger may have skipped them",
            self.rows
        );
        Err(StoreError::new(ErrorKind::Rejected, message))
    }
}
