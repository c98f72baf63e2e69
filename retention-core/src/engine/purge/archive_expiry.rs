//! Removes the archives that have expired. An archive is removed whole, once nothing keeps any of its records.

use super::Run;
use super::executor::{Execution, Executor};
use crate::base::{ErrorKind, Instant, finite};
use crate::engine::external::{Folder, RecordSnapshot};
use crate::engine::load::View;
use crate::engine::registers::{ARCHIVES, Losses};
use crate::engine::write::expiry;
use crate::engine::{Result, write};
use crate::model::{Archive, ArchiveState};
use crate::store::Access;

pub(super) async fn expire_all(run: &mut Run<'_>, executor: &mut dyn Executor) -> Result<()> {
    let mut view = run.reader.open(Access::Read).await?;
    let mut archives = ARCHIVES.open(&mut view.tx).await?;
    let new_end = |archive: &Archive| {
        Some((archive.id, end(&view, archive))).filter(|(_, end)| *end != archive.expires_at)
    };
    let extended: Vec<_> = archives.iter().filter_map(new_end).collect();
    let is_shredded = |archive: &Archive| archive.state == ArchiveState::Shredded;
    archives.retain(|archive| {
        (is_due(&view, archive) || is_shredded(archive)) && run.reaches(archive.records.keys())
    });
    drop(view);

    for (id, expires_at) in extended {
        run.totals.archives.note(id, executor.extend_archive(run.reader, id, expires_at).await);
    }
    for archive in archives {
        if !executor.await_batch(run).await? {
            break;
        }
        let outcome = if is_shredded(&archive) {
            remove_shredded(run, executor, &archive).await
        } else {
            expire(run, executor, &archive).await
        };
        run.totals.archives.note(archive.id, outcome);
    }
    Ok(())
}

async fn expire(run: &mut Run<'_>, executor: &mut dyn Executor, archive: &Archive) -> Result<()> {
    let folder = Folder::of(run.reader.engine, archive)?;
    let snapshot = match folder.read_records().await {
        Err(error) if error.store_kind() == Some(ErrorKind::NewerFormat) => return Err(error),
        _ if archive.aggregate => None,
        // Its minimum retention periods had ended when its removal began.
        Err(_) if archive.state == ArchiveState::Expiring && folder.lacks_files().await? => None,
        snapshot => Some(snapshot?),
    };
    // In a run, the first iteration commits the intent and the second acts on it.
    for _ in 0..2 {
        let mut view = executor.begin_external(run.reader).await?;
        let current = ARCHIVES.find(&mut view.tx, archive.id).await?;
        let Some(current) = current.filter(|current| is_due(&view, current)) else { return Ok(()) };
        if let Some((status, reasons)) =
            write::archive_restraint(&mut view, archive, snapshot.as_ref()).await?
        {
            run.totals.archives.keep(archive.id, status, reasons, run.options.listed);
            return Ok(());
        }
        let losses = losses(&mut view, snapshot.as_ref()).await?;
        if executor.expire_archive(run, view, current, snapshot.as_ref(), &losses).await? == Execution::Done {
            run.totals.losses.merge(losses);
            break;
        }
    }
    run.totals.archives.due += 1;
    Ok(())
}

/// Removes the files of an archive whose keys have been destroyed, once their lock has ended.
///
/// Nobody can read the files, so a hold on particular subjects or record keys does not keep them. Any wider hold does.
async fn remove_shredded(run: &mut Run<'_>, executor: &mut dyn Executor, archive: &Archive) -> Result<()> {
    if Folder::of(run.reader.engine, archive)?.is_locked() {
        return Ok(());
    }
    let mut view = executor.begin_external(run.reader).await?;
    // Another worker may have removed the files already.
    let current = ARCHIVES.find(&mut view.tx, archive.id).await?;
    if current.is_none_or(|current| current.state != ArchiveState::Shredded) {
        return Ok(());
    }
    if let Some((status, reasons)) = write::archive_restraint(&mut view, archive, None).await? {
        run.totals.archives.keep(archive.id, status, reasons, run.options.listed);
        return Ok(());
    }
    executor.remove_shredded_archive(view, archive).await
}

/// Returns when an archive expires, or `None` if it never does. A later policy can postpone that, but cannot bring it
/// forward.
fn end(view: &View<'_>, archive: &Archive) -> Option<Instant> {
    let rule = view.schema().compiled.policy.model.rules.iter().find(|rule| rule.id == archive.rule);
    let by_rule = rule
        .and_then(|rule| rule.archive.as_ref())
        .map(|archival| expiry(view, archival, archive.created_at));
    finite(by_rule.into_iter().fold(archive.expires_at?, Instant::max))
}

fn is_due(view: &View<'_>, archive: &Archive) -> bool {
    end(view, archive).is_some_and(|end| end <= view.now.rules)
        && matches!(archive.state, ArchiveState::Kept | ArchiveState::Expiring)
}

/// Returns the records that pending exports would lose if the archive were removed.
async fn losses(view: &mut View<'_>, records: Option<&RecordSnapshot>) -> Result<Losses> {
    let compiled = &view.schema().compiled;
    let mut losses = Losses::default();
    let Some(snapshot) = records.filter(|_| !view.holds.awaited.all.is_empty()) else { return Ok(losses) };
    for (part_index, part) in snapshot.parts.iter().enumerate().filter(|(_, part)| part.whole) {
        let Some(dataset) = compiled.by_table(&part.table) else { continue };
        let copies: Vec<_> = (0..part.parents.len())
            .filter_map(|row| snapshot.record(view, dataset, (part_index, row)))
            .collect();
        view.compare_ids(&copies).await?;
        losses.merge(Losses::of(compiled, &view.holds, copies.iter().map(|record| &**record)));
    }
    Ok(losses)
}
