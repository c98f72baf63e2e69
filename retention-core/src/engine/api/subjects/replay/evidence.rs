//! What an exported trail says has happened since a backup.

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

/// An erasure as the evidence has it.
pub(super) struct Past {
    pub(super) token: String,
    pub(super) subject: String,
    pub(super) tenant: Option<String>,
    pub(super) every_tenant: bool,
    pub(super) received_at: Instant,
    pub(super) begun_at: Instant,
    pub(super) last_active: Instant,
    /// The state in which it was stopped short: rejected, or partly fulfilled and closed.
    pub(super) stopped: Option<SubjectState>,
}

/// What stood at the end of an export.
#[derive(Default)]
pub(super) struct Evidence {
    pub(super) erasures: BTreeMap<SubjectRequestId, Past>,
    /// Each with its case, its digested scope, its start and its end.
    holds: BTreeMap<HoldId, (String, Scope, Instant, Instant)>,
    exceptions: BTreeMap<ExceptionId, Exception>,
    archives: BTreeMap<ArchiveId, Archive>,
}

impl Evidence {
    pub(super) fn add(&mut self, Entry { at, event, .. }: Entry) {
        if let Event::HoldPlaced { hold, case, scope, .. } = &event {
            self.holds.insert(*hold, (case.clone(), scope.clone(), at, NEVER));
        }
        if let Some((hold, ends)) = event.hold_end() {
            self.holds.entry(hold).and_modify(|own| own.3 = ends);
        }
        match event {
            Event::HoldRebound { hold, scope, .. } => {
                self.holds.get_mut(&hold).into_iter().for_each(|own| own.1 = scope.clone())
            }
            Event::ExceptionRequested { exception } => drop(self.exceptions.insert(exception.id, *exception)),
            Event::ExceptionChanged { exception, state, .. } => {
                self.exceptions.get_mut(&exception).into_iter().for_each(|own| own.state = state)
            }
            Event::ErasureBegun { request, token, subject, tenant, every_tenant, received_at, begun_at } => {
                self.erasures.retain(|_, own| own.token != token);
                self.erasures.insert(
                    request,
                    Past {
                        token,
                        subject,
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
                self.erasures.get_mut(&request).into_iter().for_each(|own| own.stopped = Some(state))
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
                self.archives.get_mut(&archive).into_iter().for_each(|own| own.expires_at = expires_at)
            }
            Event::Disposal(disposal) => {
                disposal
                    .request
                    .and_then(|request| self.erasures.get_mut(&request))
                    .into_iter()
                    .for_each(|own| own.last_active = at);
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
                    .for_each(|own| own.state = state);
            }
            _ => {}
        }
    }

    /// Closes the archives that have been destroyed since the backup, and lists those that replaced them, in which
    /// other people's records are. Returns how many it closed.
    pub(super) async fn update_archives(&self, tx: &mut Tx, recorder: &Recorder<'_>) -> Result<u64> {
        let all = ARCHIVES.all(tx).await?;
        let mut closed = 0;
        for own in &all {
            // Ids are given out again after a restore, but folders are not.
            let shown = self.archives.get(&own.id).filter(|shown| shown.folder == own.folder);
            let Some(shown) = shown.filter(|shown| own.state == ArchiveState::Kept && !shown.is_extant())
            else {
                continue;
            };
            let next = |archive: &&Archive| {
                self.archives.get(&archive.replaced_by.filter(|later| *later > archive.id)?)
            };
            let heir = std::iter::successors(Some(shown), next).find(|archive| archive.is_extant());
            let mut replaced_by = None;
            if let Some(heir) = heir.filter(|heir| all.iter().all(|own| own.folder != heir.folder)) {
                let id = ARCHIVES.next_id(tx).await?;
                let entry = tx.head().await?.map_or(1, |head| head.seq + 1);
                let archive = Archive {
                    id,
                    entry: Some(entry),
                    replaces: Some(own.id),
                    replaced_by: None,
                    ..heir.clone()
                };
                recorder
                    .append(tx, None, |_| Event::ArchiveCreated { archive: Box::new(archive.clone()) })
                    .await?;
                ARCHIVES.put(tx, &archive).await?;
                replaced_by = Some(id);
            }
            ARCHIVES.put(tx, &Archive { state: shown.state, replaced_by, ..own.clone() }).await?;
            closed += 1;
        }
        Ok(closed)
    }

    /// A hold that was placed after the backup was taken has been lost with it, and the evidence has only digests to go by.
    pub(super) async fn check_restraints(&self, engine: &Engine, secret: &SecretKey) -> Result<()> {
        let now = engine.clock.now();
        let holds = Holds::new(engine).list().await?;
        let exceptions = Exceptions { engine }.list().await?;
        let sorted = |mut scope: Scope| {
            scope.subjects.iter_mut().for_each(|subjects| subjects.sort());
            scope.keys.sort();
            scope
        };
        let is_same = |own: &Scope, shown: &Scope| sorted(digested(own, secret)) == sorted(shown.clone());
        let mut lost = Vec::new();
        for (id, (case, scope, placed_at, _)) in self.holds.iter().filter(|(_, own)| now < own.3) {
            let is_released = |own: &Hold| {
                own.case == *case && own.release.as_ref().is_some_and(|release| release.at > *placed_at)
            };
            if !holds
                .iter()
                .any(|own| is_same(&own.scope, scope) && (own.protects_at(now) || is_released(own)))
            {
                lost.push(format!("hold {id} (case {case})"));
            }
        }
        for shown in self.exceptions.values().filter(|own| now < own.ends()) {
            if !exceptions.iter().any(|own| is_same(&own.scope, &shown.scope) && now < own.ends()) {
                lost.push(format!("exception {}", shown.id));
            }
        }
        if lost.is_empty() { Ok(()) } else { Err(Refusal::RestraintsLost(lost).into()) }
    }
}
