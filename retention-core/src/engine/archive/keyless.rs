//! Deciding which archived rows of a table with no key are in that table already.
//!
//! Such rows can be compared only by their values. That alone would not do, because a run can put identical rows in
//! different archives, and restoring the second archive would take the first one's rows for its own.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::restore::normalized;
use crate::base::{ArchiveId, Key, Value};
use crate::engine::Result;
use crate::engine::external::Part;
use crate::engine::load::{Pager, check_width};
use crate::engine::registers::{ARCHIVES, documents};
use crate::engine::write::handles::Tx;
use crate::model::Archive;
use crate::store::{Column, ColumnKind, Filter, Row, Scan, State, Target};

/// The kind of the document that is kept for each restored archive with such rows.
const RESTORED: &str = "restored";
/// How many live rows are read whole at a time.
const CHUNK_SIZE: usize = 500;

/// The tables of a restored archive, each with the number of the newest archive when it was first restored.
type Restored = BTreeMap<String, u64>;

/// Returns whether an earlier restore may have put the archive's rows in this table. It may have, if it restored this
/// archive, or if it was over before this one was written, so that the same rows can be in both.
pub(super) async fn may_be_back(tx: &mut Tx, archive: &Archive, table: &str) -> Result<bool> {
    for document in tx.documents(RESTORED, false).await? {
        let restored: Restored = documents::parse(RESTORED, &document)?;
        let is_own = document.id == archive.id.to_string();
        if restored.get(table).is_some_and(|&newest| is_own || newest < archive.id.0) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Records that an archive's rows are being restored into this table.
pub(super) async fn note_restore(tx: &mut Tx, archive: ArchiveId, table: &str) -> Result<()> {
    let id = archive.to_string();
    let mut restored: Restored = documents::get(tx, RESTORED, &id).await?.unwrap_or_default();
    let newest = ARCHIVES.last_number(tx).await?;
    restored.entry(table.to_owned()).or_insert(newest);
    documents::put(tx, RESTORED, &id, false, &restored).await
}

/// Pairs archived rows with live rows that have the same values. Returns, for each archived row, the key of its own live
/// row if there are enough of them.
///
/// `columns` has the position in the part and the position in the table of each column to compare.
pub(super) async fn pair(
    tx: &mut Tx,
    target: Target<'_>,
    part: &Part,
    columns: &[(usize, usize)],
) -> Result<Vec<Option<Key>>> {
    let table = target.table;
    let values = |row: &Row, is_live: bool| -> Row {
        let value = |&(archived, live): &(usize, usize)| {
            normalized(&table.columns[live], &row[if is_live { live } else { archived }])
        };
        columns.iter().map(value).collect()
    };
    let mut waiting = HashMap::<Row, Vec<usize>>::default();
    for (position, row) in part.sheet.rows.iter().enumerate() {
        waiting.entry(values(row, false)).or_default().push(position);
    }
    let mut paired = vec![None; part.sheet.rows.len()];
    let mut search = Search::new(target, part, columns);
    let mut seen = HashSet::default();
    while let Some(mut keys) = search.next(tx).await? {
        // Under a loose collation, two values can find the same row.
        keys.retain(|key| !search.has_probe() || seen.insert(key.clone()));
        for chunk in keys.chunks(CHUNK_SIZE) {
            let rows = tx.copy(target, chunk, usize::MAX).await?;
            check_width(&rows, table.columns.len() + 1)?;
            for row in rows {
                if let Some(position) = waiting.get_mut(&values(&row, true)).and_then(Vec::pop) {
                    paired[position] = Some(Key::of(&row[table.columns.len()..]));
                }
            }
        }
    }
    Ok(paired)
}

/// A search for the live rows that may equal some archived rows.
struct Search<'a> {
    target: Target<'a>,
    /// A column that is set in every archived row, with the values that are still to be looked up. Without one, the
    /// whole table is scanned.
    probe: Option<(&'a Column, Vec<Key>)>,
    pager: Pager,
}

impl<'a> Search<'a> {
    /// Chooses the column that narrows the search most, preferring one that has an index.
    fn new(target: Target<'a>, part: &Part, columns: &[(usize, usize)]) -> Self {
        use ColumnKind::{Date, Integer, LocalTime, Text, Time, Uuid};
        let probe = |&(archived, live): &(usize, usize)| {
            let column = &target.table.columns[live];
            let values: HashSet<&Value> = part.sheet.rows.iter().map(|row| &row[archived]).collect();
            let is_short = |value: &&Value| !value.is_null() && value.footprint() <= 1_000;
            (matches!(column.kind, Date | Integer | LocalTime | Text | Time | Uuid)
                && values.iter().all(is_short))
            .then(|| (column, values.into_iter().cloned().map(Key::from).collect::<Vec<_>>()))
        };
        let probes = columns.iter().filter_map(probe);
        let probe =
            probes.max_by_key(|(column, values)| (target.table.indexed.contains(&column.name), values.len()));
        Search { target, probe, pager: Pager::default() }
    }

    fn has_probe(&self) -> bool {
        self.probe.is_some()
    }

    /// Returns the keys of some more rows, or `None` at the end.
    async fn next(&mut self, tx: &mut Tx) -> Result<Option<Vec<Key>>> {
        let Target { table, key, .. } = self.target;
        let rows = match (&mut self.probe, self.pager.page()) {
            (Some((_, values)), _) if values.is_empty() => return Ok(None),
            (Some((column, values)), _) => {
                let some = values.split_off(values.len().saturating_sub(CHUNK_SIZE));
                tx.fetch(Target::new(table, std::slice::from_ref(&column.name)), &some, key).await?
            }
            (None, Some(paging)) => {
                let page = tx.scan(Scan { table, columns: key, filter: &Filter::All, paging }).await?;
                self.pager.advance(page.next);
                page.rows
            }
            (None, None) => return Ok(None),
        };
        Ok(Some(rows.into_iter().map(Key::new).collect()))
    }
}
