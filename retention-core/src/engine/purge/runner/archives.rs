//! Extends existing archives, removes those that have expired, and replaces them for an erasure.

use super::archiving::UnlistedArchives;
use crate::audit::Event;
use crate::base::{Actor, ArchiveId, ErrorKind, Instant, NEVER, StoreError};
use crate::engine::Result;
use crate::engine::archive::{rewriting, writing};
use crate::engine::external::{RecordSnapshot, journal};
use crate::engine::load::{Reader, View};
use crate::engine::purge::Run;
use crate::engine::purge::archive_erasure::ArchiveErasure;
use crate::engine::purge::executor::Execution;
use crate::engine::registers::{ARCHIVES, Losses};
use crate::engine::write::{ArchiveCopy, Writer};
use crate::model::{Archive, ArchiveState};
use crate::store::{Access, Trail};

/// Postpones an archive's expiry to `expires_at`. It never brings the expiry forward.
pub(super) async fn extend(
    actor: &Actor,
    reader: &Reader<'_>,
    id: ArchiveId,
    expires_at: Option<Instant>,
) -> Result<()> {
    let mut tx = reader.open(Access::Dispose).await?.tx;
    tx.head().await?;
    let is_shorter = |archive: &Archive| {
        archive.state == ArchiveState::Kept
            && archive.expires_at.is_some_and(|end| end < expires_at.unwrap_or(NEVER))
    };
    let Some(current) = ARCHIVES.find(&mut tx, id).await?.filter(is_shorter) else {
        return Ok(());
    };
    let archive = Archive { expires_at, sealed: false, ..current };
    reader
        .engine
        .recorder(actor)
        .append(&mut tx, None, |_| Event::ArchiveExtended { archive: id, expires_at })
        .await?;
    ARCHIVES.put(&mut tx, &archive).await?;
    tx.commit().await?;
    writing::seal(reader.engine, &archive).await
}

/// Removes an expired archive in two calls. The first commits the state `Expiring`, and the second removes the files.
pub(super) async fn expire(
    writer: &mut Writer<'_>,
    run: &mut Run<'_>,
    mut view: View<'_>,
    archive: Archive,
    snapshot: Option<&RecordSnapshot>,
    losses: &Losses,
) -> Result<Execution> {
    if archive.state == ArchiveState::Kept {
        view.tx.head().await?;
        ARCHIVES.put(&mut view.tx, &Archive { state: ArchiveState::Expiring, ..archive }).await?;
        view.tx.commit().await?;
        return Ok(Execution::Again);
    }
    writer.expire_archive(view, archive, snapshot, losses).await?;
    run.totals.archives.expired += 1;
    Ok(Execution::Done)
}

/// Replaces an archive for an erasure, and returns the id of the intent to destroy the old one.
///
/// The records that stay are written to a new archive without the fence. One transaction then evaluates the other
/// records again, lists the new archive, and commits the intent.
pub(super) async fn replace(
    writer: &Writer<'_>,
    unlisted: &mut UnlistedArchives,
    run: &mut Run<'_>,
    erasure: ArchiveErasure<'_>,
) -> Result<Option<String>> {
    let reader = run.reader;
    let old = erasure.folder.archive;
    let rest = erasure.snapshot.without(&erasure.going);
    let mut new = Vec::new();
    if !rest.parts.is_empty() {
        let mut view = reader.open(Access::Dispose).await?;
        let begun = rewriting::begin(&mut view, old, &rest).await?;
        view.tx.commit().await?;
        unlisted.begun.push(begun.clone());
        let archive = rewriting::write(&erasure.folder, reader.schema, &begun, rest).await?;
        new.push(ArchiveCopy { archive, records: Vec::new() });
    }

    let changed = || {
        StoreError::new(
            ErrorKind::Contended,
            "the archive, or what keeps its records, changed while it was rewritten; the next run tries again",
        )
    };
    let mut view = reader.open(Access::Dispose).await?;
    journal::lock(&mut view.tx).await?;
    let (steps, going) = erasure.evaluate(&mut run.gate, &mut view).await?;
    if going != erasure.going {
        return Err(changed().into());
    }
    let intent = writer.supersede_archive(view, old, &steps, &mut new).await?.ok_or_else(changed)?;
    run.totals.archives.rewritten += 1;
    unlisted.seal(run, &new).await;
    Ok(Some(intent))
}

pub(super) async fn destroy_replaced(writer: &mut Writer<'_>, run: &mut Run<'_>, intent: &str) -> Result<()> {
    if let Some((archive, status, reasons)) = writer.destroy_superseded_archive(run.reader, intent).await? {
        run.totals.archives.keep(archive, status, reasons, run.options.listed);
    }
    Ok(())
}
