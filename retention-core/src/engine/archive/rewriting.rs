//! Writes a new archive with the records that an erasure leaves in an old one.

use std::collections::{BTreeMap, BTreeSet};

use super::writing::new_folder;
use crate::base::{Error, ErrorCode};
use crate::engine::Result;
use crate::engine::external::folder::LOG;
use crate::engine::external::snapshot::is_named;
use crate::engine::external::{Folder, RecordSnapshot};
use crate::engine::load::View;
use crate::engine::registers::ARCHIVES;
use crate::engine::schema::Schema;
use crate::eval::{CompiledPolicy, is_folder};
use crate::model::{Archive, ArchiveState};
use crate::store::Trail;

/// Adds the new archive to the register, as [`writing::begin`](super::writing::begin) does. It has the old archive's
/// dates, so its retention period does not start again.
pub(crate) async fn begin(view: &mut View<'_>, old: &Archive, rest: &RecordSnapshot) -> Result<Archive> {
    view.tx.head().await?;
    let id = ARCHIVES.next_id(&mut view.tx).await?;
    let whole = rest.parts.iter().filter(|part| part.whole);
    let archive = Archive {
        id,
        state: ArchiveState::Writing,
        folder: new_folder(id, &old.dataset, old.tenant.as_deref(), old.year)?,
        records: whole.map(|part| (part.table.clone(), part.parents.len() as u64)).collect(),
        encrypted: old.encrypted
            || view.schema().compiled.policy.model.store(&old.store).is_some_and(|store| store.encrypt),
        manifest: String::new(),
        entry: None,
        log: None,
        sealed: false,
        replaces: Some(old.id),
        ..old.clone()
    };
    // Until the archive is listed, the register has the current time for it. Other runs use that time to tell whether
    // its files may still be being written.
    ARCHIVES.put(&mut view.tx, &Archive { created_at: view.now.holds, ..archive.clone() }).await?;
    Ok(archive)
}

/// Returns the store and path of each file or folder that the fully archived rows link to.
pub(crate) fn named_files(
    compiled: &CompiledPolicy,
    snapshot: &RecordSnapshot,
) -> BTreeSet<(String, String)> {
    let mut named = BTreeSet::new();
    for part in snapshot.parts.iter().filter(|part| part.whole) {
        for link in
            compiled.by_table(&part.table).into_iter().flat_map(|dataset| &compiled.datasets[dataset].files)
        {
            let paths = (0..part.parents.len())
                .filter_map(|row| link.paths(&part.value(row, &link.column.name)?).ok())
                .flatten();
            named.extend(paths.map(|path| (link.store.clone(), path)));
        }
    }
    named
}

/// Fails if the archive has a file that none of its rows links to under this policy. Such a file could belong to
/// anyone, including the person who is being erased.
pub(crate) async fn check_files(
    folder: &Folder<'_>,
    compiled: &CompiledPolicy,
    snapshot: &RecordSnapshot,
) -> Result<()> {
    let named = named_files(compiled, snapshot);
    if folder.copies().await?.into_iter().all(|(store, path, _)| is_named(&named, &store, &path)) {
        return Ok(());
    }
    Err(Error::input(
        ErrorCode::PolicyMismatch,
        "the archive has files to which the policy no longer links its records; put `files` back in the policy",
    ))
}

/// Writes the remaining records, their linked files and the old deletion log to the new archive. The records and files
/// are read back.
pub(crate) async fn write(
    old: &Folder<'_>,
    schema: &Schema,
    archive: &Archive,
    mut rest: RecordSnapshot,
) -> Result<Archive> {
    let new = Folder::of(old.engine, archive)?;
    let named = named_files(&schema.compiled, &rest);
    for part in &mut rest.parts {
        // The table format does not preserve a column's kind, so it is taken from the live table.
        for column in &mut part.sheet.columns {
            let live = schema.catalog.table(&part.table).and_then(|table| table.column(&column.name));
            column.kind =
                live.filter(|live| live.declared == column.declared).map_or(column.kind, |live| live.kind);
        }
    }
    let files = new.put_records(rest).await?;
    let mut links = Vec::new();
    let mut copies: BTreeMap<_, _> =
        old.copies().await?.into_iter().map(|(store, path, file)| ((store, path), file)).collect();
    let mut places: BTreeSet<(String, String)> =
        copies.keys().filter(|(store, path)| is_named(&named, store, path)).cloned().collect();
    places.extend(named.into_iter().filter(|(_, path)| !is_folder(path)));
    for place in places {
        let mut copy = None;
        if let Some(file) = copies.remove(&place) {
            let name = new.file_name(links.len());
            let mut source = old.open(&file.name).await?;
            let mut writing = new.create(&name).await?;
            let content = source.read_to_end(Some(&mut writing)).await?;
            old.confirm(&file.name, &source, &file.sha256)?;
            copy = Some(new.finish_file(name, writing, &content).await?);
        }
        links.push((place.0, place.1, copy));
    }
    if let Some(hash) = &old.archive.log {
        new.put(LOG, &old.read(LOG, hash).await?).await?;
    }
    Ok(Archive { log: old.archive.log.clone(), ..new.put_manifest(files, links).await? })
}
