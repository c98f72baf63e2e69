//! Reading a table one page at a time.

use crate::base::Value;
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::write::handles::Tx;
use crate::store::{Access, Cursor, Filter, Paging, Scan, Table};

/// The position of a scan that goes through a whole table.
#[derive(Default)]
pub(crate) struct Pager {
    after: Option<Cursor>,
    is_finished: bool,
}

impl Pager {
    /// The most rows that are asked for at a time.
    pub(crate) const SIZE: usize = 5_000;

    /// Returns the next page to ask for, or `None` after the last one.
    pub(crate) fn page(&self) -> Option<Paging<'_>> {
        (!self.is_finished).then_some(Paging {
            after: self.after.as_ref(),
            limit: Pager::SIZE,
            reverse: false,
        })
    }

    /// Moves on to the cursor that the last page ended with.
    pub(crate) fn advance(&mut self, next: Option<Cursor>) {
        self.is_finished = next.is_none();
        self.after = next;
    }
}

/// Reads one page of a column's values that are not NULL, and returns them with the cursor of the next page.
pub(crate) async fn column_values(
    tx: &mut Tx,
    table: &Table,
    column: &String,
    paging: Paging<'_>,
) -> Result<(Vec<Value>, Option<Cursor>)> {
    let filter = &Filter::NotNull(column.clone());
    let page = tx.scan(Scan { table, columns: std::slice::from_ref(column), filter, paging }).await?;
    Ok((page.rows.into_iter().flatten().filter(|value| !value.is_null()).collect(), page.next))
}

/// Reads the values of a column that are not NULL, from the first rows of its table.
pub(crate) async fn first_values(engine: &Engine, table: &Table, column: &String) -> Result<Vec<Value>> {
    let paging = Paging { after: None, limit: Pager::SIZE, reverse: false };
    Ok(column_values(&mut engine.store.begin(Access::Read).await?, table, column, paging).await?.0)
}
