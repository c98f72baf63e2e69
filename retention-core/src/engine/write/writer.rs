//! The [`Writer`], which commits each transaction together with its evidence.

use std::time::Duration;

use super::evidence::{Draft, Evidence};
use super::handles::Database;
use crate::audit::{Disposal, Event, KeyForm};
use crate::base::{Actor, ErrorKind, NotificationId, SecretKey, StoreError};
use crate::engine::load::View;
use crate::engine::registers::{Topic, outbox};
use crate::engine::report::telemetry;
use crate::engine::{Result, registers};
use crate::store::{Access, EntryQuery, Head, Trail};

/// Disposes of records on behalf of one actor, for the length of one run. Each effect's module adds a method to it.
pub(crate) struct Writer<'a> {
    pub(crate) actor: &'a Actor,
    /// The reason that was given for a deletion on request. A run has none.
    pub(super) reason: Option<&'a str>,
    /// The database's own secret key.
    pub(super) own_key: SecretKey,
    /// The key for pseudonyms, and for the digests of personal keys.
    pub(super) key: SecretKey,
    evidence: Option<(u64, u64)>,
    notice: Option<NotificationId>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(actor: &'a Actor, reason: Option<&'a str>, own_key: SecretKey, key: SecretKey) -> Self {
        Writer { actor, reason, own_key, key, evidence: None, notice: None }
    }

    /// Returns the numbers of the first and the last audit entry that have been committed for a disposal.
    pub(crate) fn evidence(&self) -> Option<(u64, u64)> {
        self.evidence
    }

    /// Returns the notification that reports the disposals if the run never finishes.
    pub(crate) fn notice(&self) -> Option<NotificationId> {
        self.notice
    }

    pub(crate) fn is_on_request(&self) -> bool {
        self.reason.is_some()
    }

    pub(super) fn key_form(&self, is_personal: bool) -> KeyForm<'_> {
        if is_personal { KeyForm::Digested(&self.key) } else { KeyForm::Plain }
    }

    /// Appends the evidence and commits.
    pub(super) async fn commit(&mut self, mut view: View<'_>, evidence: Evidence) -> Result<()> {
        match evidence {
            Evidence::Disposals(drafts) => self.commit_disposals(view, drafts).await,
            Evidence::Event(event) => {
                view.reader.engine.recorder(self.actor).append(&mut view.tx, None, |_| *event).await?;
                Ok(view.tx.commit().await?)
            }
        }
    }

    async fn commit_disposals(&mut self, mut view: View<'_>, drafts: Vec<Draft>) -> Result<()> {
        let engine = view.reader.engine;
        let mut run = self.evidence.map(|(first, _)| first);
        let mut head = None;
        let to = engine.policy.owners(drafts.iter().map(|draft| &draft.disposal.dataset));
        for Draft { disposal, .. } in &drafts {
            registers::erasures::count(&mut view.tx, disposal, view.now.holds).await?;
        }
        for Draft { disposal, keys } in drafts {
            let event = |seq| Event::Disposal(Disposal { run: *run.get_or_insert(seq), ..disposal });
            head = Some(engine.recorder(self.actor).append(&mut view.tx, Some(keys), event).await?);
        }
        let mut notice = self.notice;
        if let Some(run) = run.filter(|_| notice.is_none()) {
            let topic = Topic::DisposalDone { run, records: None, certificate: None };
            notice = Some(outbox::post(&mut view.tx, view.now.holds, to, topic).await?);
        }
        if let Err(error) = view.tx.commit().await {
            match &head {
                Some(head)
                    if error.kind() == ErrorKind::Unavailable
                        && was_committed(&engine.store, head).await? => {}
                Some(_) | None => return Err(error.into()),
            }
        }
        if !engine.is_rehearsal {
            telemetry::committed(view.now.holds, engine.clock.now());
        }
        self.notice = notice;
        self.evidence = run.zip(head.map(|head| head.seq)).or(self.evidence);
        tracing::debug!(entries = ?self.evidence, "batch committed");
        Ok(())
    }
}

/// Returns whether a commit succeeded although its reply was lost, by looking for its last audit entry.
async fn was_committed(store: &Database, head: &Head) -> Result<bool> {
    let look = || async {
        let mut tx = store.begin(Access::Dispose).await?;
        // This waits for the lost transaction to end, one way or the other.
        tx.head().await?;
        tx.entries(EntryQuery { after: Some(head.seq - 1), about: None }).await
    };
    for pause in [0, 1, 4] {
        tokio::time::sleep(Duration::from_secs(pause)).await;
        if let Ok(entries) = look().await {
            return Ok(entries.first().is_some_and(|entry| entry.hash == head.hash));
        }
    }
    let message = format!(
        "the connection was lost during a commit; the batch is counted as failed, \
         but it was committed if audit entry {} has the hash {}",
        head.seq, head.hash
    );
    Err(StoreError::new(ErrorKind::Other, message).into())
}
