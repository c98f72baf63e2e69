//! Reads some of a column's values. None of these functions returns NULL.

use crate::base::Value;
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::{Extra, Pager, Reader, column_values};
use crate::eval::ColumnRef;
use crate::policy::DatasetId;
use crate::store::{Access, Filter, Paging, Table};

/// The number of values in a sample.
const SIZE: usize = 20;

/// Returns the first values of a dataset's column. It also works for a dataset of objects.
pub(super) async fn of_dataset(
    reader: &Reader<'_>,
    dataset: DatasetId,
    column: &ColumnRef,
) -> Result<Vec<Value>> {
    if reader.schema.compiled.source(dataset).is_none() {
        return first(reader.engine, &reader.schema.bound[dataset].table, &column.name).await;
    }
    let paging = Paging { after: None, limit: SIZE, reverse: false };
    let (records, _) =
        reader.open(Access::Read).await?.scan(dataset, &Filter::All, paging, Extra::None).await?;
    Ok(records.iter().map(|record| record.get(column).clone()).filter(|value| !value.is_null()).collect())
}

pub(super) async fn first(engine: &Engine, table: &Table, column: &String) -> Result<Vec<Value>> {
    at_end(engine, table, column, false).await
}

/// Returns the values of the last rows, which are usually the newest.
pub(super) async fn last(engine: &Engine, table: &Table, column: &String) -> Result<Vec<Value>> {
    at_end(engine, table, column, true).await
}

async fn at_end(engine: &Engine, table: &Table, column: &String, reverse: bool) -> Result<Vec<Value>> {
    let paging = Paging { after: None, limit: SIZE, reverse };
    Ok(column_values(&mut engine.store.begin(Access::Read).await?, table, column, paging).await?.0)
}

/// Returns whether any value passes a test. It starts from the last row, and stops at the first value that passes.
pub(super) async fn any(
    engine: &Engine,
    table: &Table,
    column: &String,
    mut passes: impl FnMut(&Value) -> bool,
) -> Result<bool> {
    let mut after = None;
    loop {
        let limit = if after.is_none() { SIZE } else { Pager::SIZE };
        let paging = Paging { after: after.as_ref(), limit, reverse: true };
        let (values, next) =
            column_values(&mut engine.store.begin(Access::Read).await?, table, column, paging).await?;
        let found = values.iter().any(&mut passes);
        after = next;
        if found || after.is_none() {
            return Ok(found);
        }
    }
}
