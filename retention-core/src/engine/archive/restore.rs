//! Restores an archive's records and files. A live row or file is never overwritten.

use crate::eval::claimants;
use std::collections::BTreeMap;
use std::fmt;

use foldhash::HashMap;
use serde::Serialize;

use super::restored_files::ArchivedFile;
use super::{keyless, restored_files};
use crate::base::{Actor, ArchiveId, Error, ErrorCode, ErrorKind, Key, Printable, StoreError, Value, quoted};
use crate::engine::context::Engine;
use crate::engine::external::{Folder, Part, RecordSnapshot, journal};
use crate::engine::load::{Reader, view};
use crate::engine::registers::{ARCHIVES, Control};
use crate::engine::safety::places;
use crate::engine::schema::{Reference, Schema};
use crate::engine::write::NewRows;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, erasure, write};
use crate::model::Archive;
use crate::policy::DatasetId;
use crate::store::{Access, Column, Row, Table};

/// How many rows are compared at a time. A live row may be much larger than the archived one.
const COMPARE_CHUNK_SIZE: usize = 100;

/// What restoring an archive did.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Restoration {
    /// The archive that was restored. Restoring does not change it.
    pub id: ArchiveId,
    /// For each dataset, how many rows were put back.
    pub restored: BTreeMap<String, u64>,
    /// How many rows already existed with the same values.
    pub present: u64,
    /// The dataset and key of each row that was not restored, because a different row now has its key or the key of one
    /// of its ancestors.
    pub conflicts: Vec<(String, Vec<String>)>,
    /// How many linked files were put back.
    pub files: u64,
}

/// How an archived row compares with the live row that has the same key.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Standing {
    /// No live row has the key.
    New,
    /// The live row has the same values.
    Present,
    /// The live row has other values, or an ancestor is in conflict.
    Conflict,
}

/// The archived rows of one table, and the dataset into which they are restored.
struct Load<'a> {
    position: usize,
    part: &'a Part,
    dataset: DatasetId,
    /// For each column that can be written, its position in the part and its position in the table.
    columns: Vec<(usize, usize)>,
}

/// An archive's records, and how each compared with the live rows before anything was written.
struct Restore<'a> {
    folder: &'a Folder<'a>,
    schema: &'a Schema,
    snapshot: &'a RecordSnapshot,
    loads: Vec<Load<'a>>,
    standings: Vec<Vec<Standing>>,
}

pub(super) async fn restore(folder: &Folder<'_>, actor: &Actor) -> Result<Restoration> {
    let engine = folder.engine;
    let snapshot = folder.read_records().await?;
    let schema = engine.schema().await?;
    places::stores::verify(engine, &schema).await?;
    let loads = loads(&schema, &snapshot)?;
    let mut tx = engine.store.begin(Access::Read).await?;
    Control::read(&mut tx).await?.require_active(&engine.policy)?;
    let standings = compare_with_live(&mut tx, &schema, (folder.archive, &snapshot), &loads).await?;
    drop(tx);
    let files = linked_files(folder, &schema, &loads, &standings).await?;
    let restore = Restore { folder, schema: &schema, snapshot: &snapshot, loads, standings };
    let mut written = Vec::new();
    let put_back = async {
        for file in restored_files::absent(folder, &files).await? {
            written.push(restored_files::write(folder, file).await?);
        }
        commit(&restore, actor, &files, written.len() as u64).await
    };
    match put_back.await {
        Err(cause) => Err(restored_files::take_back(folder, &schema, &written, cause).await),
        done => done,
    }
}

/// Begins the transaction that adds the rows. It reads the holds only if the rows' triggers may change what one tests.
async fn begin(engine: &Engine, schema: &Schema, loads: &[Load<'_>]) -> Result<Tx> {
    if loads.iter().all(|load| schema.target(load.dataset).column_effects.is_empty()) {
        return Ok(engine.store.begin(Access::Dispose).await?);
    }
    let reader = Reader::new(engine, schema, engine.clock.now());
    let view = reader.open(Access::Dispose).await?;
    loads.iter().try_for_each(|load| write::side_effects::check(&view, load.dataset))?;
    Ok(view.tx)
}

/// Adds the rows and the evidence in one transaction, once the files are in place.
async fn commit<'a>(
    restore: &Restore<'a>,
    actor: &Actor,
    files: &[ArchivedFile],
    restored_files: u64,
) -> Result<Restoration> {
    let Restore { folder, schema, snapshot, ref loads, ref standings } = *restore;
    let engine = folder.engine;
    let mut tx = begin(engine, schema, loads).await?;
    // A run may be about to remove these same files, because no row names them.
    journal::lock_to_add(&mut tx).await?;
    Control::read(&mut tx).await?.require_active(&engine.policy)?;
    // An erasure replaces an archive under the same lock. So if the state is unchanged, no erasure has removed any of
    // the rows that were read.
    let state = ARCHIVES.find(&mut tx, folder.archive.id).await?.map(|archive| archive.state);
    if state != Some(folder.archive.state) {
        let message = format!(
            "archive {} was replaced or removed while it was being restored; list the archives and try again",
            folder.archive.id
        );
        return Err(StoreError::new(ErrorKind::Contended, message).into());
    }
    let mut is_unchanged =
        compare_with_live(&mut tx, schema, (folder.archive, snapshot), loads).await? == *standings;
    for (store, path, _) in files {
        is_unchanged &= engine.external.store(store)?.find_one(path).await?.is_some();
    }
    if !is_unchanged {
        return Err(StoreError::new(
            ErrorKind::Contended,
            "its rows or files changed while it was being restored; try again",
        )
        .into());
    }
    let new_rows = |load: &Load<'a>| NewRows {
        dataset: load.dataset,
        part: load.part,
        columns: load.columns.iter().map(|&(column, _)| column).collect(),
        rows: (0..load.part.parents.len())
            .filter(|&row| standings[load.position][row] == Standing::New)
            .collect(),
    };
    let tables: Vec<NewRows<'_>> = loads.iter().map(new_rows).collect();
    let mut added = write::add_rows(tx, schema, &tables).await?;
    for (NewRows { dataset, part, rows, .. }, load) in tables.iter().zip(loads) {
        let target = schema.target(*dataset);
        let keys: Vec<Key> = if target.is_keyless() {
            keyless::note_restore(added.tx(), folder.archive.id, &part.table).await?;
            let live = keyless::pair(added.tx(), target, part, &load.columns).await?;
            rows.iter().filter_map(|&row| live[row].clone()).collect()
        } else {
            rows.iter().map(|&row| part.key(row)).collect()
        };
        erasure::enrol::cover_restored(added.tx(), schema, folder.archive.id, *dataset, &keys).await?;
    }
    let mut done = Restoration {
        id: folder.archive.id,
        restored: BTreeMap::new(),
        present: 0,
        conflicts: Vec::new(),
        files: restored_files,
    };
    let after = compare_with_live(added.tx(), schema, (folder.archive, snapshot), loads).await?;
    for load in loads {
        let name = &schema.compiled.datasets[load.dataset].name;
        for (row, standings) in standings[load.position].iter().zip(&after[load.position]).enumerate() {
            match standings {
                (Standing::New, Standing::Present) => *done.restored.entry(name.clone()).or_default() += 1,
                (Standing::New, _) => {
                    let message = format!(
                        "a row of {} reads back with other values; a trigger or a changed type altered it, \
                         so extract the archive instead",
                        quoted(name)
                    );
                    return Err(StoreError::new(ErrorKind::Rejected, message).into());
                }
                (Standing::Present, _) => done.present += 1,
                (Standing::Conflict, _) => done
                    .conflicts
                    .push((name.clone(), schema.compiled.datasets[load.dataset].shown(&load.part.key(row)))),
            }
        }
    }
    added.commit(&engine.recorder(actor), done.id, done.files).await?;
    Ok(done)
}

/// Returns the parts in an order in which their rows can be inserted. Each comes after its parent, and after the tables
/// that it refers to through columns that cannot be NULL.
fn loads<'a>(schema: &Schema, snapshot: &'a RecordSnapshot) -> Result<Vec<Load<'a>>> {
    let compiled = &schema.compiled;
    let mut waiting = Vec::new();
    for (position, part) in snapshot.parts.iter().enumerate().filter(|(_, part)| part.whole) {
        let unfit = |what: String| {
            Error::input(
                ErrorCode::PolicyMismatch,
                format!("{what}; undo that change first, or extract the archive instead"),
            )
        };
        let dataset = compiled.by_table(&part.table).ok_or_else(|| {
            unfit(format!("the policy has no dataset for the table {}", quoted(&part.table)))
        })?;
        let live = &schema.bound[dataset].table.columns;
        let mut columns = Vec::new();
        let stored = part.sheet.columns.iter().enumerate();
        for (part_position, column) in stored.filter(|(_, column)| column.name != Table::ROW_KEY) {
            let live_position = live.iter().position(|live| live.name == column.name);
            let live_position = live_position.ok_or_else(|| {
                unfit(format!(
                    "the table {} has lost the column {}",
                    quoted(&part.table),
                    quoted(&column.name)
                ))
            })?;
            columns.extend(
                (!live[live_position].generated || live[live_position].identity)
                    .then_some((part_position, live_position)),
            );
        }
        if compiled.datasets[dataset].key() != part.key {
            return Err(unfit(format!(
                "the table {} has a different key than when it was archived",
                quoted(&part.table)
            )));
        }
        waiting.push(Load { position, part, dataset, columns });
    }
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let needs = |dataset: DatasetId, other: DatasetId| {
            let refers = |reference: &Reference| {
                reference.dataset == Some(dataset)
                    && reference.target == other
                    && reference.nullable.is_empty()
            };
            dataset != other
                && (compiled.datasets[dataset].is_child_of(other) || schema.references.iter().any(refers))
        };
        let ready =
            waiting.iter().position(|load| !waiting.iter().any(|other| needs(load.dataset, other.dataset)));
        ordered.push(waiting.remove(ready.unwrap_or(0)));
    }
    Ok(ordered)
}

/// Compares each row of each part with the live row that has the same key.
async fn compare_with_live(
    tx: &mut Tx,
    schema: &Schema,
    (archive, snapshot): (&Archive, &RecordSnapshot),
    loads: &[Load<'_>],
) -> Result<Vec<Vec<Standing>>> {
    let mut standings = vec![Vec::new(); snapshot.parts.len()];
    for Load { position, part, dataset, columns } in loads {
        let target = schema.target(*dataset);
        let parent_of = |standings: &[Vec<Standing>], row: usize| {
            let (parent_part, parent_row) = part.parents[row]?;
            standings.get(parent_part)?.get(parent_row).copied()
        };
        if target.is_keyless() {
            let may_be_back = keyless::may_be_back(tx, archive, &part.table).await?;
            let live = keyless::pair(tx, target, part, columns).await?;
            let standing = |(row, live): (usize, &Option<Key>)| match parent_of(&standings, row) {
                Some(Standing::Conflict) => Standing::Conflict,
                parent if live.is_some() && (may_be_back || parent == Some(Standing::Present)) => {
                    Standing::Present
                }
                Some(_) | None => Standing::New,
            };
            standings[*position] = live.iter().enumerate().map(standing).collect();
            continue;
        }
        let key: Vec<usize> = target
            .key
            .iter()
            .filter_map(|name| target.table.columns.iter().position(|column| column.name == *name))
            .collect();
        let loose = |key_parts: Vec<&Value>| {
            Key::new(
                key_parts
                    .into_iter()
                    .zip(&key)
                    .map(|(value, &live_position)| normalized(&target.table.columns[live_position], value)),
            )
        };
        for first in (0..part.parents.len()).step_by(COMPARE_CHUNK_SIZE) {
            let keys: Vec<Key> = (first..part.parents.len().min(first + COMPARE_CHUNK_SIZE))
                .map(|row| part.key(row))
                .collect();
            let live = tx.copy(target, &keys, usize::MAX).await?;
            view::check_width(&live, target.table.columns.len())?;
            let live: HashMap<Key, &Row> = live
                .iter()
                .map(|row| (loose(key.iter().map(|&live_position| &row[live_position]).collect()), row))
                .collect();
            for (row, key) in (first..).zip(&keys) {
                let is_same = |live: &Row| {
                    columns.iter().all(|&(part_position, live_position)| {
                        let column = &target.table.columns[live_position];
                        let archived = &part.sheet.rows[row][part_position];
                        live[live_position] == *archived
                            || normalized(column, &live[live_position]) == normalized(column, archived)
                    })
                };
                let parent = parent_of(&standings, row);
                standings[*position].push(match live.get(&loose(key.parts().iter().collect())) {
                    // The parent's key may have been reused, and the child would be attached to another record.
                    _ if parent == Some(Standing::Conflict) => Standing::Conflict,
                    None => Standing::New,
                    Some(live) if is_same(live) => Standing::Present,
                    Some(_) => Standing::Conflict,
                });
            }
        }
    }
    Ok(standings)
}

/// Returns a number in a form that does not depend on the column's scale, which may have grown since the archiving.
pub(super) fn normalized(column: &Column, value: &Value) -> Value {
    match value {
        Value::Int(_) | Value::Decimal(_) => column.fit(value).unwrap_or_else(|| value.clone()),
        other => other.clone(),
    }
}

/// Returns the archive's linked files, except those that are named only by rows in conflict.
async fn linked_files(
    folder: &Folder<'_>,
    schema: &Schema,
    loads: &[Load<'_>],
    standings: &[Vec<Standing>],
) -> Result<Vec<ArchivedFile>> {
    let mut is_wanted = HashMap::<(String, String), bool>::default();
    for load in loads {
        for (link, (row, standing)) in schema.compiled.datasets[load.dataset]
            .files
            .iter()
            .flat_map(|link| std::iter::repeat(link).zip(standings[load.position].iter().enumerate()))
        {
            for path in load
                .part
                .value(row, &link.column.name)
                .and_then(|value| link.paths(&value).ok())
                .unwrap_or_default()
            {
                *is_wanted.entry((link.store.clone(), path)).or_default() |= *standing != Standing::Conflict;
            }
        }
    }
    let mut files = folder.copies().await?;
    files.retain(|(store, path, _)| {
        let named = claimants(path).filter_map(|name| is_wanted.get(&(store.clone(), name.to_owned())));
        named.max() != Some(&false)
    });
    Ok(files)
}

impl fmt::Display for Restoration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let records: u64 = self.restored.values().sum();
        write!(
            f,
            "Archive {}: rows restored {records}, files restored {}, rows there already {}.",
            self.id, self.files, self.present
        )?;
        for (dataset, key) in &self.conflicts {
            write!(
                f,
                "\n  left out: {} {}, since a different row has its key or an ancestor's",
                Printable(dataset),
                Printable(key.join(" "))
            )?;
        }
        if records > 0 {
            write!(f, "\nThe next run disposes of them again, unless a hold or an exception keeps them.")?;
        }
        Ok(())
    }
}
