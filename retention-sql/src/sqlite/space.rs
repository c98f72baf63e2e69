//! Clearing the write-ahead log, and returning free space to the file system.

use retention_core::store::{CopyKind, ErrorKind, Result, Space, StoreError};

use super::catalog;
use super::locking::PAUSE;
use crate::Connection;

/// Runs `VACUUM` if `compact` is set, and clears the write-ahead log. `pages_before` is the file's size before the
/// disposals, or 0 if there were none.
pub(super) async fn reclaim(
    connection: &mut dyn Connection,
    compact: bool,
    pages_before: u64,
) -> Result<Space> {
    let pages_before = pages_before.max(connection.number("PRAGMA main.page_count").await?);
    let renumbered = if compact { indexed_by_rowid(connection).await? } else { None };
    if compact && renumbered.is_none() {
        connection.script("VACUUM main").await?;
    }
    let page = connection.number("PRAGMA main.page_size").await?;
    let mut space = Space::default();
    space.free_bytes = connection.number("PRAGMA main.freelist_count").await? * page;
    space.returned_bytes =
        pages_before.saturating_sub(connection.number("PRAGMA main.page_count").await?) * page;
    space.log_cleared = clear_log(connection).await?;
    let Some(table) = renumbered else { return Ok(space) };
    let message = format!(
        "compacting could renumber the rows of `{table}`, and its search index would then find the wrong ones; \
         give it an INTEGER PRIMARY KEY"
    );
    Err(StoreError::new(ErrorKind::Other, message))
}

/// Returns a table that feeds a search index and whose rowids `VACUUM` may change, if there is one. `VACUUM` renumbers
/// a table that has neither a primary key nor an index.
async fn indexed_by_rowid(connection: &mut dyn Connection) -> Result<Option<String>> {
    let catalog = catalog::read(connection).await?;
    let indexes = catalog.copies.iter().filter(|place| place.kind == CopyKind::SearchIndex);
    let mut sources = indexes.filter_map(|place| catalog.table(place.source.as_ref()?));
    Ok(sources
        .find(|table| table.primary_key.is_empty() && table.indexed.is_empty())
        .map(|table| table.name.clone()))
}

/// Checkpoints and truncates the write-ahead log, and returns whether that succeeded.
///
/// The main file keeps the old pages until a checkpoint, and the log may keep them until it is truncated. Without a
/// write-ahead log, both pragmas do nothing and report success.
async fn clear_log(connection: &mut dyn Connection) -> Result<bool> {
    // Truncating blocks writers while it waits for readers. So the timeout is short, and a passive checkpoint does most
    // of the copying first.
    connection.script("PRAGMA busy_timeout = 200").await?;
    for _ in 0..5 {
        connection.number("PRAGMA main.wal_checkpoint(PASSIVE)").await?;
        if connection.number("PRAGMA main.wal_checkpoint(TRUNCATE)").await? == 0 {
            return Ok(true);
        }
        tokio::time::sleep(PAUSE).await;
    }
    Ok(false)
}
