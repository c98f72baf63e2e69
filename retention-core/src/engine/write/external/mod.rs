//! The two-phase driver for effects on objects, files and keys.
//!
//! A directory, a bucket or a keyring shares no transaction with the database, so an effect there takes two:
//!
//! 1. The first commits an [`Intent`], which has the items and the evidence in draft.
//! 2. The second passes the hold check, acts while it has the fence, confirms each item with its store, and commits the
//!    evidence for those that are done. That is [`Writer::complete`].
//!
//! If the process dies between the action and the commit, the intent is still there. The next run asks the store what
//! was done, and writes the evidence for exactly that. See [`recovery`].

mod archives;
pub(crate) mod files;
pub(crate) mod folders;
pub(crate) mod records;
mod recovery;
mod transitions;

use foldhash::HashMap;

use super::cleared::{Affected, Effect, Permit, WriterEffect, clear};
use super::evidence::Evidence;
use super::handles::{MOST_OBJECTS, NamedStore, Tx};
use super::{Writer, evidence};
use crate::engine::Result;
use crate::engine::external::{Header, Intent, Item, Task, clocks, journal};
use crate::engine::load::View;
use crate::store::{Object, Removal};

/// What became of each object or key, by its name. For a key or a transition, `Gone` means done.
pub(super) type Outcomes = HashMap<String, Removal>;

/// The action that an intent describes, outside the database.
trait ExternalAction: Send + Sync {
    type Receipt: Send;

    fn affected<'e>(&'e self, intent: &'e Intent) -> Affected<'e>;

    /// Acts on the intent's items, and confirms each with its store.
    fn act(
        &mut self,
        view: &mut View<'_>,
        intent: &mut Intent,
        permit: &Permit,
    ) -> impl Future<Output = Result<Outcomes>> + Send;

    /// Brings the registers up to date. It returns the items that a later run is to try again.
    fn record(
        self,
        view: &mut View<'_>,
        intent: &Intent,
        outcomes: &Outcomes,
    ) -> impl Future<Output = Result<(Vec<Item>, Self::Receipt)>> + Send;
}

/// The second phase of an intent.
struct Completion<A> {
    intent: Intent,
    action: A,
}

impl Writer<'_> {
    /// Carries out an intent that has been committed. The view must have [locked the journal](journal::lock).
    async fn complete<A: ExternalAction>(
        &mut self,
        view: View<'_>,
        intent: Intent,
        action: A,
    ) -> Result<A::Receipt> {
        clear(view, Completion { intent, action }).await?.commit(self).await
    }
}

impl<A: ExternalAction> Effect for Completion<A> {
    fn affected(&self) -> Affected<'_> {
        self.action.affected(&self.intent)
    }
}

impl<A: ExternalAction> WriterEffect for Completion<A> {
    type Receipt = A::Receipt;

    async fn apply(
        mut self,
        view: &mut View<'_>,
        writer: &Writer<'_>,
        permit: &Permit,
    ) -> Result<(Evidence, A::Receipt)> {
        let outcomes = self.action.act(view, &mut self.intent, permit).await?;
        let (unfinished, receipt) = self.action.record(view, &self.intent, &outcomes).await?;
        Ok((close(&mut view.tx, writer, self.intent, &outcomes, unfinished).await?, receipt))
    }
}

/// Leaves only the unfinished items in the journal, and returns the evidence for those that were done.
async fn close(
    tx: &mut Tx,
    writer: &Writer<'_>,
    mut intent: Intent,
    outcomes: &Outcomes,
    unfinished: Vec<Item>,
) -> Result<Evidence> {
    let drafts = evidence::drafts_for_intent(writer, &intent, outcomes);
    intent.items = unfinished;
    intent.put(tx).await?;
    // A file is removed only once no other intent names it.
    if intent.header.task != Task::Files {
        forget_elsewhere(tx, &intent.header, outcomes).await?;
    }
    Ok(Evidence::Disposals(drafts))
}

/// Removes the completed items from other workers' intents. Otherwise, if such a worker died, recovery would write
/// their evidence a second time.
async fn forget_elsewhere(tx: &mut Tx, completed: &Header, outcomes: &Outcomes) -> Result<()> {
    let is_done = |item: &Item| matches!(outcomes.get(&item.name), Some(Removal::Gone(_)));
    let is_alike = |other: &&Header| {
        other.task == completed.task && (completed.task == Task::Shred || other.table == completed.table)
    };
    for other in journal::open(tx).await?.iter().filter(is_alike) {
        if let Some(mut other) =
            journal::get(tx, &other.id).await?.filter(|other| other.items.iter().any(is_done))
        {
            other.items.retain(|item| !is_done(item));
            other.put(tx).await?;
        }
    }
    Ok(())
}

/// Removes objects in several short calls, so that the transaction can be kept alive between them.
async fn remove_from(
    store: NamedStore<'_>,
    tx: &mut Tx,
    permit: &Permit,
    objects: &[Object],
) -> Result<Vec<Removal>> {
    /// The maximum size of the local files in one call, since removing them may mean overwriting them.
    const MOST_BYTES: u64 = 256 << 20;
    let mut removals = Vec::new();
    let mut rest = objects;
    while !rest.is_empty() {
        let mut bytes = 0u64;
        let is_local = store.location().starts_with("file:");
        let fitting = rest.iter().take(MOST_OBJECTS).take_while(|object| {
            bytes = bytes.saturating_add(object.size);
            !is_local || bytes <= MOST_BYTES
        });
        let (chunk, others) = rest.split_at(fitting.count().max(1));
        journal::lock(tx).await?;
        removals.extend(store.remove(permit, chunk).await?);
        rest = others;
    }
    let gone = objects.iter().zip(&removals).filter(|(_, removal)| matches!(removal, Removal::Gone(_)));
    clocks::forget(tx, &gone.map(|(object, _)| object).collect::<Vec<_>>()).await?;
    Ok(removals)
}
