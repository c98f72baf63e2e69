//! Reading whole rows for an archive, and inserting them again to restore it.
//!
//! To evaluate a rule, the engine reads a number in its simplest form. An archive must keep every digit, so here
//! decimals are transferred as text.

use retention_core::store::{Column, ColumnKind, ErrorKind, Result, Row, StoreError, Target};
use retention_core::{Key, Value};

use crate::dialect::{Write, WriteKind};
use crate::sql::syntax::Lock;
use crate::sql::{Sql, column_of};
use crate::transaction::SqlTransaction;
use crate::{Statement, keyless};

/// The limit on parameters in one `INSERT`. It is below what every supported database accepts.
const MOST_PARAMETERS: usize = 20_000;
const MOST_BYTES: usize = 1 << 20;

impl SqlTransaction {
    pub(crate) async fn copy_rows(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
        most_bytes: usize,
    ) -> Result<Vec<Row>> {
        let exact: Vec<Column> =
            target.table.columns.iter().map(|column| self.dialect.exact(column)).collect();
        let settings = self.dialect.pin_text_format(&mut *self.connection).await?;
        let lock = self.dialect.lock(self.locking(Lock::Update));
        let mut rows = Vec::new();
        let mut bytes = 0;
        for keys in keys.chunks(self.dialect.most_keys()) {
            let mut sql = Sql::new(&*self.dialect, "SELECT ");
            sql.select("t", exact.iter().cloned());
            let made_up = target.is_keyless().then_some(exact.len());
            if made_up.is_some() {
                sql.select_named("t", target.table, target.key);
            }
            sql.push(" FROM ").table(target.table);
            sql.push(" AS t WHERE ").has_key("t", target, keys).push(lock);
            let mut found =
                self.connection.select(&mut sql, (most_bytes - bytes).saturating_add(1)).await?.rows;
            bytes += found.iter().flatten().map(Value::footprint).sum::<usize>();
            keyless::finish(&*self.dialect, (target, keys), made_up, &mut found)?;
            rows.extend(found);
            if bytes > most_bytes {
                break;
            }
        }
        self.connection.execute(settings).await?;
        // The columns are counted only now, because the table cannot be altered while its rows are locked.
        if self.connection.number(self.dialect.count_columns(target.table)).await? != exact.len() as u64 {
            let message = format!(
                "the columns of `{}` have changed since the run began; run again",
                target.table.short_name()
            );
            return Err(StoreError::new(ErrorKind::Other, message));
        }
        let columns = || target.table.columns.iter().zip(&exact);
        for (value, (column, read_as)) in rows.iter_mut().flat_map(|row| row.iter_mut().zip(columns())) {
            // A JSON document is never empty. MySQL sends an empty string, with only a warning, for a
            // document that is too long as text.
            if column.is_json() && matches!(value, Value::Text(text) if text.is_empty()) {
                let message = format!(
                    "its value in `{}` is too long for the server to send; raise max_allowed_packet",
                    column.name
                );
                return Err(StoreError::new(ErrorKind::Rejected, message));
            }
            // Decimals that were read as text become decimals again, except for `NaN` and `Infinity`.
            if let Value::Text(digits) = value
                && column.kind == ColumnKind::Fraction
                && read_as.kind != column.kind
                && digits.ends_with(|c: char| c.is_ascii_digit())
            {
                *value = Value::Decimal(std::mem::take(digits));
            }
        }
        Ok(rows)
    }

    pub(crate) async fn insert_rows(
        &mut self,
        target: Target<'_>,
        names: &[String],
        rows: &[Row],
    ) -> Result<()> {
        let columns: Vec<Column> =
            names.iter().map(|name| self.dialect.exact(&column_of(target.table, name))).collect();
        let (verb, clause) = self.dialect.insert_words();
        let each: Vec<&Row> = rows.iter().collect();
        let offsets = self.dialect.offsets(&mut *self.connection, target.table, &columns, &each).await?;
        let each: Vec<(&Row, Option<i64>)> = each.into_iter().zip(offsets).collect();
        let mut statements = Vec::<Statement>::new();
        let mut rest = each.as_slice();
        while let Some(&(_, offset)) = rest.first() {
            let mut bytes = 0;
            let fitting =
                rest.iter().take(MOST_PARAMETERS / columns.len().max(1)).take_while(|(row, own)| {
                    bytes += row.iter().map(Value::footprint).sum::<usize>();
                    bytes <= MOST_BYTES && *own == offset
                });
            let (some, others) = rest.split_at(fitting.count().max(1));
            let mut sql = Sql::new(&*self.dialect, verb);
            sql.table(target.table)
                .push(" (")
                .list(", ", names, |sql, name| sql.name(name))
                .push(")")
                .push(clause)
                .push(" VALUES ");
            sql.list(", ", some, |sql, (row, _)| {
                sql.push("(")
                    .list(", ", columns.iter().zip(*row), |sql, (column, value)| sql.value_for(column, value))
                    .push(")")
            });
            statements.extend(self.dialect.at_offset(sql.finish(), offset));
            rest = others;
        }
        let settings = self.dialect.pin_text_format(&mut *self.connection).await?;
        // An insert's triggers could change a held row, just as a delete's could, so it has the same guard.
        let write =
            Write { target, statements, keys: &[], kind: WriteKind::Insert { rows: rows.len() as u64 } };
        self.dialect.write(&mut *self.connection, write).await?;
        self.connection.execute(settings).await.map(drop)
    }
}
