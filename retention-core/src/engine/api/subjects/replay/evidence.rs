//! What an exported audit trail says about erasures, holds, exceptions and archives.

use std::collections::BTreeMap;

use crate::audit::{Entry, Event, Method, Recorder};
use crate::base::{
    ArchiveId, ExceptionId, HoldId, Instant, NEVER, Refusal, SecretKey, SubjectRequestId, SubjectState,
};
use crate::engine::Result;
use crate::engine::api::exceptions::Exceptions;
use crate::engine::api::holds::Holds;
use crate::engine::context::Engine;
use crate::engine::registers::ARCHIVES;
use crate::engine::registers::scopes::digested;
use crate::engine::write::handles::Tx;
use crate::model::{Archive, ArchiveState, Exception, Hold, Scope};
use crate::store::Trail;

/// An erasure as the exported trail records it.
pub(super) struct PastErasure {
    /// The random value that identifies the erasure in every copy of the database.
    pub(super) token: String,
    /// The digest of the subject's id.
    pub(super) subject: String,
    pub(super) subject_kind: Option<String>,
    /// The outside services that have confirmed it. Restoring a backup does not undo that.
    pub(super) services: BTreeMap<String, Instant>,
    pub(super) tenant: Option<String>,
    pub(super) every_tenant: bool,
    pub(super) received_at: Instant,
    pub(super) begun_at: Instant,
    /// The time of the erasure's last disposal, or of its start if it has had none.
    pub(super) last_active: Instant,
    /// The state in which the erasure ended early, if it did: rejected, or partly fulfilled and closed.
    pub(super) stopped: Option<SubjectState>,
}

/// The state of the registers at the end of an exported trail.
#[derive(Default)]
pub(super) struct Evidence {
    pub(super) erasures: BTreeMap<SubjectRequestId, PastErasure>,
    /// Each hold's case, digested scope, start and end.
    holds: BTreeMap<HoldId, (String, Scope, Instant, Instant)>,
    exceptions: BTreeMap<ExceptionId, Exception>,
    archives: BTreeMap<ArchiveId, Archive>,
}

impl Evidence {
    /// Updates the state with the next entry of the trail.
    pub(super) fn add(&mut self, Entry { at, event, .. }: Entry) {
        if let Event::HoldPlaced { hold, case, scope, .. } = &event {
            self.holds.insert(*hold, (case.clone(), scope.clone(), at, NEVER));
        }
        if let Some((hold, ends)) = event.hold_end() {
            self.holds.entry(hold).and_modify(|known| known.3 = ends);
        }
        match event {
            Event::HoldRebound { hold, scope, .. } => {
                self.holds.get_mut(&hold).into_iter().for_each(|known| known.1 = scope.clone())
            }
            Event::ExceptionRequested { exception } => drop(self.exceptions.insert(exception.id, *exception)),
            Event::ExceptionChanged { exception, state, .. } => {
                self.exceptions.get_mut(&exception).into_iter().for_each(|known| known.state = state)
            }
            Event::ErasureBegun {
                request,
                token,
                subject,
                subject_kind,
                tenant,
                every_tenant,
                received_at,
                begun_at,
            } => {
                let earlier = self.erasures.values().filter(|past| past.token == token);
                let services = earlier.flat_map(|past| past.services.clone()).collect();
                self.erasures.retain(|_, past| past.token != token);
                self.erasures.insert(
                    request,
                    PastErasure {
                        token,
                        subject,
                        subject_kind,
                        services,
                        tenant,
                        every_tenant,
                        received_at,
                        begun_at,
                        last_active: at,
                        stopped: None,
                    },
                );
            }
            Event::SubjectRequestChanged { request, state, step, .. }
                if state == SubjectState::Rejected || step == "closed" =>
            {
                self.erasures.get_mut(&request).into_iter().for_each(|past| past.stopped = Some(state))
            }
            Event::ServiceConfirmed { request, service, .. } => {
                if let Some(past) = self.erasures.get_mut(&request) {
                    past.services.insert(service, at);
                }
            }
            Event::ArchiveCreated { archive } => {
                archive
                    .replaces
                    .and_then(|old| self.archives.get_mut(&old))
                    .into_iter()
                    .for_each(|old| old.replaced_by = Some(archive.id));
                self.archives.insert(archive.id, *archive);
            }
            Event::ArchiveExtended { archive, expires_at } => {
                self.archives.get_mut(&archive).into_iter().for_each(|known| known.expires_at = expires_at)
            }
            Event::Disposal(disposal) => {
                disposal
                    .request
                    .and_then(|request| self.erasures.get_mut(&request))
                    .into_iter()
                    .for_each(|past| past.last_active = at);
                let state = match (disposal.method, disposal.request) {
                    (Method::ShredCopy, _) => ArchiveState::Shredded,
                    (Method::DeleteCopy, Some(_)) => ArchiveState::Erased,
                    (Method::DeleteCopy, None) => ArchiveState::Expired,
                    _ => return,
                };
                disposal
                    .archives
                    .first()
                    .and_then(|id| self.archives.get_mut(id))
                    .into_iter()
                    .for_each(|known| known.state = state);
            }
            _ => {}
        }
    }

    /// Closes the archives that were destroyed after the backup, and returns how many it closed.
    ///
    /// It also registers the archives that replaced them, which contain the other people's records.
    pub(super) async fn update_archives(&self, tx: &mut Tx, recorder: &Recorder<'_>) -> Result<u64> {
        let all = ARCHIVES.all(tx).await?;
        let mut closed = 0;
        for stored in &all {
            // Compare the folders too, because an id can be given out again after a restore and a folder cannot.
            let exported = self.archives.get(&stored.id).filter(|exported| exported.folder == stored.folder);
            let Some(exported) =
                exported.filter(|exported| stored.state == ArchiveState::Kept && !exported.is_extant())
            else {
                continue;
            };
            let next = |archive: &&Archive| {
                self.archives.get(&archive.replaced_by.filter(|later| *later > archive.id)?)
            };
            let replacement = std::iter::successors(Some(exported), next).find(|archive| archive.is_extant());
            let mut replaced_by = None;
            if let Some(replacement) =
                replacement.filter(|replacement| all.iter().all(|other| other.folder != replacement.folder))
            {
                let id = ARCHIVES.next_id(tx).await?;
                let entry = tx.head().await?.map_or(1, |head| head.seq + 1);
                let archive = Archive {
                    id,
                    entry: Some(entry),
                    replaces: Some(stored.id),
                    replaced_by: None,
                    ..replacement.clone()
                };
                recorder
                    .append(tx, None, |_| Event::ArchiveCreated { archive: Box::new(archive.clone()) })
                    .await?;
                ARCHIVES.put(tx, &archive).await?;
                replaced_by = Some(id);
            }
            ARCHIVES.put(tx, &Archive { state: exported.state, replaced_by, ..stored.clone() }).await?;
            closed += 1;
        }
        Ok(closed)
    }

    /// Fails if the export has a hold or an exception in force that the database lacks.
    ///
    /// The restore loses any hold that was placed after the backup. It cannot be recreated from the export, which has
    /// only digests of the hold's scope.
    pub(super) async fn check_restraints(&self, engine: &Engine, secret: &SecretKey) -> Result<()> {
        let now = engine.clock.now();
        let holds = Holds::new(engine).list().await?;
        let exceptions = Exceptions { engine }.list().await?;
        let sorted = |mut scope: Scope| {
            scope.subjects.iter_mut().for_each(|subjects| subjects.sort());
            scope.keys.sort();
            scope
        };
        let is_same =
            |stored: &Scope, exported: &Scope| sorted(digested(stored, secret)) == sorted(exported.clone());
        let mut lost = Vec::new();
        for (id, (case, scope, placed_at, _)) in self.holds.iter().filter(|(_, hold)| now < hold.3) {
            let is_released = |hold: &Hold| {
                hold.case == *case && hold.release.as_ref().is_some_and(|release| release.at > *placed_at)
            };
            if !holds
                .iter()
                .any(|hold| is_same(&hold.scope, scope) && (hold.protects_at(now) || is_released(hold)))
            {
                lost.push(format!("hold {id} (case {case})"));
            }
        }
        for exported in self.exceptions.values().filter(|exception| now < exception.ends()) {
            if !exceptions
                .iter()
                .any(|exception| is_same(&exception.scope, &exported.scope) && now < exception.ends())
            {
                lost.push(format!("exception {}", exported.id));
            }
        }
        if lost.is_empty() { Ok(()) } else { Err(Refusal::RestraintsLost(lost).into()) }
    }
}
