//! The writes that skip the hold check, because no record can be lost by them.
//!
//! Each either adds rows, or removes something that the engine made itself and of which the original still exists.
//! This list is complete: no other module can make a [`Permit`] without the check.

use chrono::TimeDelta;
use foldhash::HashSet;

use super::Permit;
use crate::audit::{Event, Recorder};
use crate::base::{ArchiveId, ErrorKind, Value};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::external::{Folder, NewObject, Part, Reading, journal};
use crate::engine::load::{Reader, linked_files};
use crate::engine::registers::ARCHIVES;
use crate::engine::schema::Schema;
use crate::engine::write::external::folders::remove_files;
use crate::engine::write::handles::{KeyringHandle, Tx};
use crate::engine::write::update::Notice;
use crate::model::{Archive, ArchiveState};
use crate::policy::DatasetId;
use crate::store::keyring::ARCHIVE_KEYS;
use crate::store::{Access, Object, Removal, Row, Trail, Update};

const EXEMPT: Permit = Permit(());

/// Rows of one table that a restore puts back.
pub(crate) struct NewRows<'a> {
    pub(crate) dataset: DatasetId,
    pub(crate) part: &'a Part,
    /// The positions in the part of the columns that can be written.
    pub(crate) columns: Vec<usize>,
    /// The positions in the part of the rows.
    pub(crate) rows: Vec<usize>,
}

/// A transaction in which rows have been added. It can be committed only with its evidence, or dropped.
pub(crate) struct AddedRows {
    tx: Tx,
    count: u64,
}

/// Adds archived rows to their tables, in the order given. A row whose key is taken is an error.
pub(crate) async fn add_rows(mut tx: Tx, schema: &Schema, tables: &[NewRows<'_>]) -> Result<AddedRows> {
    let mut postponed = Vec::new();
    for (turn, NewRows { dataset, part, columns, rows }) in tables.iter().enumerate() {
        // References may form a cycle. So a nullable reference to a row that is not inserted yet starts as NULL, and is
        // set at the end.
        let ahead = schema.references.iter().filter(|reference| {
            reference.dataset == Some(*dataset)
                && tables[turn..].iter().any(|table| table.dataset == reference.target)
        });
        let set_last: HashSet<&String> = ahead
            .flat_map(|reference| &reference.nullable)
            .filter(|name| !schema.compiled.datasets[*dataset].via.contains(name))
            .collect();
        let names: Vec<String> =
            columns.iter().map(|&column| part.sheet.columns[column].name.clone()).collect();
        let values = |&row: &usize| -> Row {
            let value = |(&column, name): (&usize, &String)| {
                if set_last.contains(name) { Value::Null } else { part.sheet.rows[row][column].clone() }
            };
            columns.iter().zip(&names).map(value).collect()
        };
        tx.insert(&EXEMPT, schema.target(*dataset), &names, &rows.iter().map(values).collect::<Vec<_>>())
            .await?;
        for name in set_last {
            let set = rows.iter().filter_map(|&row| {
                Some((part.key(row), vec![part.value(row, name).filter(|value| !value.is_null())?]))
            });
            postponed.push((*dataset, [name.clone()], set.collect::<Vec<_>>()));
        }
    }
    for (dataset, columns, rows) in postponed.iter().filter(|(.., rows)| !rows.is_empty()) {
        let notice = Notice::post(&mut tx, schema, *dataset).await?;
        tx.update(&EXEMPT, schema.target(*dataset), Update { columns, rows }).await?;
        notice.withdraw(&mut tx).await?;
    }
    Ok(AddedRows { tx, count: tables.iter().map(|table| table.rows.len() as u64).sum() })
}

impl AddedRows {
    /// Lends the transaction, so that the rows can be read back.
    pub(crate) fn tx(&mut self) -> &mut Tx {
        &mut self.tx
    }

    /// Commits the rows, with the evidence that they and some files came from this archive.
    pub(crate) async fn commit(
        mut self,
        recorder: &Recorder<'_>,
        archive: ArchiveId,
        files: u64,
    ) -> Result<()> {
        let records = self.count;
        if records + files > 0 {
            recorder
                .append(&mut self.tx, None, |_| Event::ArchiveRestored { archive, records, files })
                .await?;
        }
        Ok(self.tx.commit().await?)
    }
}

/// Removes the files that a failed restore has written. The archive still has them.
///
/// A file stays if the application has written it again. It also stays if a row names it by now, as when another
/// restore of the same archive has succeeded.
pub(crate) async fn take_back_files(
    engine: &Engine,
    schema: &Schema,
    written: &[NewObject<'_>],
) -> Result<()> {
    let reader = Reader::new(engine, schema, engine.clock.now());
    let mut view = reader.open(Access::Exclusive).await?;
    let mut outcome = Ok(());
    for file in written {
        journal::lock(&mut view.tx).await?;
        let store = file.store();
        if linked_files::linked(&mut view, store.name, std::slice::from_ref(file.path())).await?.is_empty()
            && let Some(object) = store.find_one(file.path()).await?.filter(|object| !object.deleted)
            && Reading::new(store, object.clone(), None).read_to_end(None).await? == file.sha256()
        {
            outcome = outcome.and(remove_new(file, object).await);
        }
    }
    outcome
}

/// Removes an object that the engine has just written, as it was `found` afterwards.
///
/// A path that looked free can have earlier versions behind a delete marker. A store would remove those too, and they
/// may be held, so such an object stays.
pub(in crate::engine::write) async fn remove_new(new: &NewObject<'_>, found: Object) -> Result<()> {
    let store = new.store();
    if found.path != *new.path() || found.versions > 1 {
        return Err(store.fault(
            ErrorKind::Other,
            "a copy stays, because its path has other versions that would go with it",
        ));
    }
    match store.remove(&EXEMPT, &[found]).await?.pop() {
        Some(Removal::Remains { why, .. }) => Err(store.fault(ErrorKind::Other, &why)),
        Some(Removal::Gone(_)) | None => Ok(()),
    }
}

/// Removes an archive whose records are still in the database. It does nothing to one that has been listed.
///
/// `is_own` says whether the caller was writing the archive. If not, its writer may still add files, so the archive
/// stays in the register until it is a day old.
pub(crate) async fn abandon_archive(engine: &Engine, id: ArchiveId, is_own: bool) -> Result<()> {
    let mut tx = engine.store.begin(Access::Dispose).await?;
    tx.head().await?;
    let unlisted =
        |archive: &Archive| matches!(archive.state, ArchiveState::Writing | ArchiveState::Abandoned);
    let Some(found) = ARCHIVES.find(&mut tx, id).await?.filter(unlisted) else { return Ok(()) };
    let archive = Archive { state: ArchiveState::Abandoned, ..found };
    ARCHIVES.put(&mut tx, &archive).await?;
    tx.commit().await?;
    remove_files(&Folder::of(engine, &archive)?, None, &EXEMPT).await?;
    if is_own || engine.clock.now() - archive.created_at > TimeDelta::days(1) {
        let mut tx = engine.store.begin(Access::Dispose).await?;
        ARCHIVES.remove(&mut tx, id).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// Destroys one of the keys by which the engine marks a keyring. It encrypts nothing, and no record can name it.
pub(crate) async fn remove_keyring_marker(keyring: KeyringHandle<'_>, marker: &str) -> Result<()> {
    Ok(keyring.destroy(&EXEMPT, &format!("{ARCHIVE_KEYS}.{marker}")).await?)
}
