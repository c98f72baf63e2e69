//! Finishes the work that a crashed run or a failed batch has left half done outside the database.

use super::{archives, files};
use crate::base::{ErrorCode, Place, quoted};
use crate::engine::archive::writing;
use crate::engine::external::{Header, Task, journal};
use crate::engine::purge::Run;
use crate::engine::registers::ARCHIVES;
use crate::engine::report::Failure;
use crate::engine::write::Writer;
use crate::engine::{Result, write};
use crate::model::ArchiveState;
use crate::policy::DatasetId;
use crate::store::Access;

pub(super) async fn recover(writer: &mut Writer<'_>, run: &mut Run<'_>) -> Result<()> {
    let engine = run.reader.engine;
    let mut tx = engine.store.begin(Access::Read).await?;
    let mut intents = journal::open(&mut tx).await?;
    let mut archives = ARCHIVES.open(&mut tx).await?;
    drop(tx);

    archives.retain(|archive| run.reaches(archive.records.keys()));
    for archive in archives {
        let finished = match archive.state {
            ArchiveState::Writing | ArchiveState::Abandoned => {
                write::abandon_archive(engine, archive.id, false).await
            }
            ArchiveState::Kept if !archive.sealed => writing::seal(engine, &archive).await,
            ArchiveState::Kept
            | ArchiveState::Shredded
            | ArchiveState::Expiring
            | ArchiveState::Expired
            | ArchiveState::Superseded
            | ArchiveState::Erased => Ok(()),
        };
        run.totals.archives.note(archive.id, finished);
    }

    intents.retain(|intent| run.reaches([&intent.table].into_iter()));
    for intent in intents {
        let dataset = run.reader.schema.compiled.by_table(&intent.table);
        // Once a dataset's store has failed, each of its other intents would only wait for the same store again.
        let has_failed = dataset
            .and_then(|dataset| run.totals.datasets.get(&dataset))
            .is_some_and(|counts| counts.error.is_some());
        if !run.throttle.may_go_on() || has_failed {
            continue;
        }
        let Err(failure) = finish(writer, run, &intent, dataset).await else { continue };
        if let Some(dataset) = dataset {
            run.totals.of(dataset).fail(failure);
            continue;
        }
        let message = format!("the policy has no dataset for {}: {}", quoted(&intent.table), failure.message);
        let warning = Place::default().problem(message, "put the dataset and its store back in the policy");
        if !run.totals.warnings.contains(&warning) {
            run.totals.warnings.push(warning);
        }
    }
    Ok(())
}

async fn finish(
    writer: &mut Writer<'_>,
    run: &mut Run<'_>,
    intent: &Header,
    dataset: Option<DatasetId>,
) -> std::result::Result<(), Failure> {
    match intent.task {
        Task::Archive => {
            if let Err(error) = archives::destroy_replaced(writer, run, &intent.id).await {
                run.totals
                    .archives
                    .fail(Failure::because("an archive that an erasure replaced remains", &error));
            }
            Ok(())
        }
        Task::Files if dataset.is_none() => Err(Failure::new(
            ErrorCode::PolicyMismatch,
            "its files wait to be removed, and their holds cannot be checked",
        )),
        Task::Files => files::remove(writer, run, intent).await,
        Task::Delete | Task::Transition | Task::Shred => settle(writer, run, &intent.id, true)
            .await
            .map_err(|error| Failure::because("an unfinished disposal could not be looked into", &error)),
    }
}

/// Closes an intent without acting on it, and counts what turns out to have been done.
pub(super) async fn settle(
    writer: &mut Writer<'_>,
    run: &mut Run<'_>,
    intent: &str,
    may_have_acted: bool,
) -> Result<()> {
    for (dataset, action) in writer.settle(run.reader, intent, may_have_acted).await? {
        run.totals.count_action(dataset, action, 1, 1);
    }
    Ok(())
}
