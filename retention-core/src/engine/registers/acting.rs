//! Beginning the transaction in which a register is changed.

use super::Control;
use crate::audit::{Recorder, agreement};
use crate::base::{Actor, ErrorKind};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::write::handles::Tx;
use crate::store::{Access, Trail};

/// An open transaction, and the recorder that appends to the audit trail in it.
pub(crate) type Acting<'a> = (Tx, Recorder<'a>);

impl Engine {
    /// Begins a change that every later batch must see. It takes the fence exclusively, and fails if another stored
    /// policy is active.
    ///
    /// The clock is read after the fence is taken, because the wait can be long.
    pub(crate) async fn begin_exclusive<'a>(&'a self, actor: &'a Actor) -> Result<Acting<'a>> {
        let (mut tx, recorder) = self.begin_under_any_policy(actor).await?;
        Control::read(&mut tx).await?.require_active(&self.policy)?;
        Ok((tx, recorder))
    }

    /// Does the same as [`Engine::begin_exclusive`], but does not require the policy to be the active one.
    pub(crate) async fn begin_under_any_policy<'a>(&'a self, actor: &'a Actor) -> Result<Acting<'a>> {
        self.policy.authorize(actor, None)?;
        self.store.migrate().await?;
        let mut tx = self.store.begin(Access::Exclusive).await?;
        // Reading this fails if a newer program has upgraded the stored state.
        Control::read(&mut tx).await?;
        agreement::settle(&mut tx).await?;
        Ok((tx, self.recorder(actor)))
    }

    /// Begins a change that need not wait for the batches in progress. It locks the head of the audit trail, so such
    /// changes still happen one at a time.
    pub(crate) async fn begin_shared<'a>(&'a self, actor: &'a Actor) -> Result<Acting<'a>> {
        self.policy.authorize(actor, None)?;
        self.store.migrate().await?;
        // `Busy` can mean that a new hold is already waiting for the fence. Queue for it exclusively, as a hold does.
        let mut tx = match self.store.begin(Access::Dispose).await {
            Err(error) if error.kind() == ErrorKind::Busy => self.store.begin(Access::Exclusive).await?,
            begun => begun?,
        };
        tx.head().await?;
        Control::read(&mut tx).await?.require_active(&self.policy)?;
        agreement::settle(&mut tx).await?;
        Ok((tx, self.recorder(actor)))
    }
}

/// Retries a transaction that the database rolled back because it conflicted with another, as a cluster can.
pub(crate) async fn retry_on_conflict<T, F>(attempt: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    const MOST_TRIES: usize = 20;
    for _ in 1..MOST_TRIES {
        match attempt().await {
            Err(error) if error.store_kind() == Some(ErrorKind::Contended) => {}
            outcome => return outcome,
        }
    }
    attempt().await
}
