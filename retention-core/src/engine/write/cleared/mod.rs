//! The hold check, and the types that prove that a write has passed it.
//!
//! A workflow has already left out the records that are held, and has reported them. This check is the one that the
//! guarantee rests on, so it trusts none of that and looks again.
//!
//! The race that it prevents is this. A run reads a record and finds it due. A hold is then placed, and its caller is
//! told so. The run then deletes the record. Placing a hold takes the fence exclusively, and [`clear`] accepts only a
//! transaction that took the fence before it read the holds. So the hold is either seen here, or waits until this
//! transaction has ended.

pub(crate) mod exempt;

use std::sync::Arc;

use super::evidence::Evidence;
use super::handles::Call;
use super::rows::RowChanges;
use super::{CorrectionEffect, ServiceErasure, Writer};
use crate::audit::Recorder;
use crate::base::{Error, ErrorKind, Reason, StoreError};
use crate::engine::Result;
use crate::engine::external::{RecordSnapshot, Restraint, RowPosition};
use crate::engine::load::View;
use crate::eval::{ActiveErasure, HoldIndex, LoadedRecord, Status};
use crate::model::{Archive, ArchiveState};
use crate::store::Access;

/// Allows a write. Every method of a handle that deletes or changes something takes one, and only this module can
/// make one.
pub(crate) struct Permit(());

/// The records whose data an effect would destroy or change.
pub(super) enum Affected<'e> {
    /// Records that this transaction has loaded.
    Records(Vec<&'e LoadedRecord>),
    /// Records that have left the database, and of which files or archived copies remain. The `objects` are those
    /// among the files that are also records of a dataset of objects.
    Copies { snapshot: &'e RecordSnapshot, positions: Vec<RowPosition>, objects: Vec<&'e LoadedRecord> },
    /// All the records of an archive. There is no snapshot if they cannot be read any more.
    Archive { archive: &'e Archive, snapshot: Option<&'e RecordSnapshot> },
    /// Records that were too many for one transaction, and have passed this check earlier, under these holds.
    CheckedUnder(&'e Arc<HoldIndex>),
    /// Whatever an outside service has about a person. Their records here have been checked under these holds.
    Person(&'e ActiveErasure, &'e Arc<HoldIndex>),
}

/// A write that a hold could forbid.
pub(super) trait Effect: Send + Sync {
    /// How its transaction must have been opened. A disposal is refused while disposal is switched off.
    const ACCESS: Access = Access::Dispose;

    fn affected(&self) -> Affected<'_>;
}

/// An effect that a [`Writer`] commits in a transaction of its own.
pub(super) trait WriterEffect: Effect {
    /// What the workflow learns once the effect is committed.
    type Receipt;

    /// Makes the change, and returns the evidence that must be committed with it.
    fn apply(
        self,
        view: &mut View<'_>,
        writer: &Writer<'_>,
        permit: &Permit,
    ) -> impl Future<Output = Result<(Evidence, Self::Receipt)>> + Send;
}

/// An effect that no hold covers, with the transaction in which that stays true.
pub(super) struct Cleared<'v, E> {
    view: View<'v>,
    effect: E,
    permit: Permit,
}

/// An effect that has been applied. Its transaction can be committed only with its evidence, or dropped.
pub(crate) struct Applied<'v, R> {
    view: View<'v>,
    evidence: Evidence,
    receipt: R,
}

/// Checks an effect against the holds. It fails unless the view has the fence and no affected record is held.
pub(super) async fn clear<E: Effect>(mut view: View<'_>, effect: E) -> Result<Cleared<'_, E>> {
    if !view.is_fenced(E::ACCESS) {
        return Err(fault("a write was attempted without the fence"));
    }
    require_unheld(&mut view, effect.affected()).await?;
    Ok(Cleared { view, effect, permit: Permit(()) })
}

/// Fails if a hold covers one of the records. By itself it permits nothing.
pub(super) async fn require_unheld(view: &mut View<'_>, affected: Affected<'_>) -> Result<()> {
    let is_any_held = |view: &View<'_>, records: &[&LoadedRecord]| {
        let context = view.context();
        records.iter().any(|record| context.is_held(record))
    };
    let is_held = match affected {
        Affected::Records(records) => is_any_held(view, &records),
        Affected::Copies { snapshot, positions, objects } => {
            let restraints =
                snapshot.restraints(view, false).await?.ok_or_else(|| snapshot.policy_mismatch())?;
            let is_free = |&(part, row): &RowPosition| {
                restraints.get(part).and_then(|rows| rows.get(row)) == Some(&None)
            };
            !positions.iter().all(is_free) || is_any_held(view, &objects)
        }
        Affected::Archive { archive, snapshot } => {
            archive_restraint(view, archive, snapshot).await?.is_some()
        }
        Affected::CheckedUnder(holds) => !Arc::ptr_eq(holds, &view.holds),
        Affected::Person(erasing, holds) => {
            !Arc::ptr_eq(holds, &view.holds) || holds.covers_person(erasing, view.now.holds)
        }
    };
    if is_held { Err(fault("a held record reached the final check")) } else { Ok(()) }
}

/// Returns what keeps an archive: a hold, an exception or a minimum retention period on one of its records.
///
/// With no snapshot to go by, any hold or exception that could reach its records keeps it.
pub(crate) async fn archive_restraint(
    view: &mut View<'_>,
    archive: &Archive,
    records: Option<&RecordSnapshot>,
) -> Result<Restraint> {
    let stand_ins = RecordSnapshot::unknown(archive.records.keys());
    let snapshot = records.unwrap_or(&stand_ins);
    let each =
        snapshot.restraints(view, records.is_some()).await?.ok_or_else(|| snapshot.policy_mismatch())?;
    let own =
        snapshot.parts.iter().zip(each).filter(|(part, _)| part.whole).flat_map(|(_, each)| each).flatten();
    // An aggregate is about nobody, and nor is an archive that has been shredded.
    let is_impersonal = archive.aggregate || archive.state == ArchiveState::Shredded;
    let is_personal =
        |reason: &Reason| matches!(reason, Reason::Held { hold, .. } if view.holds.names_records(*hold));
    let own = own.filter(|(_, reasons)| !(is_impersonal && reasons.iter().all(is_personal)));
    Ok(own.min_by_key(|(status, _)| *status != Status::Held))
}

fn fault(what: &str) -> Error {
    StoreError::new(ErrorKind::Other, format!("{what}; please report this fault")).into()
}

impl<'v, E: WriterEffect> Cleared<'v, E> {
    /// Applies the effect, and commits it together with its evidence.
    pub(super) async fn commit(self, writer: &mut Writer<'_>) -> Result<E::Receipt> {
        self.apply(writer).await?.commit(writer).await
    }

    /// Does the first half of [`Cleared::commit`], for a caller that treats a failed commit differently.
    pub(super) async fn apply(mut self, writer: &Writer<'_>) -> Result<Applied<'v, E::Receipt>> {
        let (evidence, receipt) = self.effect.apply(&mut self.view, writer, &self.permit).await?;
        Ok(Applied { view: self.view, evidence, receipt })
    }
}

impl<R> Applied<'_, R> {
    pub(crate) async fn commit(self, writer: &mut Writer<'_>) -> Result<R> {
        writer.commit(self.view, self.evidence).await?;
        Ok(self.receipt)
    }
}

impl Cleared<'_, RowChanges<'_>> {
    /// Makes the changes and rolls them back, to learn whether the database accepts them.
    pub(super) async fn rehearse(mut self, writer: &Writer<'_>) -> Result<()> {
        self.effect.write_rows(&mut self.view, writer, &self.permit).await
    }
}

impl Cleared<'_, ServiceErasure<'_>> {
    /// Commits a note of the attempts, which releases the fence, and only then gives out the calls.
    pub(super) async fn begin_calls(mut self) -> Result<Vec<Call<()>>> {
        self.effect.note_attempts(&mut self.view).await?;
        self.view.tx.commit().await?;
        Ok(self.effect.calls(&self.permit))
    }
}

impl<'v> Cleared<'v, CorrectionEffect<'_>> {
    /// Applies the correction and appends its evidence. The transaction is given back only if both have succeeded.
    pub(super) async fn apply_and_record(mut self, recorder: &Recorder<'_>) -> Result<View<'v>> {
        let (keys, event) = self.effect.apply(&mut self.view, recorder, &self.permit).await?;
        recorder.append(&mut self.view.tx, Some(keys), |_| event).await?;
        Ok(self.view)
    }
}
