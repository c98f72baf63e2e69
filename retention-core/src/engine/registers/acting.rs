//! What every change to a register starts with: a transaction and a recorder.

use super::Control;
use crate::audit::{Recorder, agreement};
use crate::base::{Actor, ErrorKind};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::write::handles::Tx;
use crate::store::{Access, Trail};

pub(crate) type Acting<'a> = (Tx, Recorder<'a>);

impl Engine {
    /// For a change that disposals must see. The clock is read once the fence is taken, since the wait can be long.
    pub(crate) async fn begin_deciding<'a>(&'a self, actor: &'a Actor) -> Result<Acting<'a>> {
        let (mut tx, recorder) = self.begin_under_any_policy(actor).await?;
        Control::read(&mut tx).await?.require_active(&self.policy)?;
        Ok((tx, recorder))
    }

    /// As [`Engine::begin_deciding`], for what a policy may do without being the active one.
    pub(crate) async fn begin_under_any_policy<'a>(&'a self, actor: &'a Actor) -> Result<Acting<'a>> {
        self.policy.authorize(actor, None)?;
        self.store.migrate().await?;
        let mut tx = self.store.begin(Access::Exclusive).await?;
        // This refuses state that a newer program has upgraded.
        Control::read(&mut tx).await?;
        agreement::settle(&mut tx).await?;
        Ok((tx, self.recorder(actor)))
    }

    /// For a change that need not halt the workers that are under way. Such changes still go one at a time.
    pub(crate) async fn begin_noting<'a>(&'a self, actor: &'a Actor) -> Result<Acting<'a>> {
        self.policy.authorize(actor, None)?;
        self.store.migrate().await?;
        // If a hold has the workers waiting already, this joins the queue as a hold would.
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

/// Repeats a transaction that the database has rolled back in favour of another, as a cluster does.
pub(crate) async fn despite_conflicts<T, F>(attempt: impl Fn() -> F) -> Result<T>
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
