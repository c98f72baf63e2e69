//! Running a query on the application's tables.

use std::ops::RangeInclusive;

use retention_core::store::Result;

use crate::connection::{Connection, Rows, Statement};
use crate::sql::Sql;

impl dyn Connection + '_ {
    /// Runs a query on the application's tables, and decodes its rows into the engine's values.
    pub(crate) async fn select(&mut self, sql: &mut Sql<'_>, most_bytes: usize) -> Result<Rows> {
        let (statement, decoder) = sql.finish_query();
        let mut found = self.query(statement, most_bytes).await?;
        decoder.apply(&mut found.rows);
        Ok(found)
    }

    /// Works like `select`, for a query that returns at most about `expected` rows. Where the dialect supports it, the
    /// rows are fetched packed into one.
    pub(crate) async fn select_page(
        &mut self,
        sql: &mut Sql<'_>,
        expected: usize,
        most_bytes: usize,
    ) -> Result<Rows> {
        // Packing fewer rows is not worth the cost, and packing more would take too much memory at once.
        const PACKED: RangeInclusive<usize> = 16..=50_000;
        if let Some(packing) = sql.syntax.packing().filter(|_| PACKED.contains(&expected)) {
            let packed = (packing.pack)(&sql.statement.sql, sql.selected(), expected);
            let packed = self.all(Statement::new(packed, sql.statement.params.clone())).await?;
            if let Some(mut found) = packed.first().and_then(|row| (packing.unpack)(row, most_bytes)) {
                sql.finish_query().1.apply(&mut found.rows);
                return Ok(found);
            }
        }
        self.select(sql, most_bytes).await
    }
}
