//! The register of recorded events.

use chrono::{DateTime, Utc};

use super::holds::digested;
use super::secrets::Secrets;
use super::{Engine, Result, Schema, documents};
use crate::audit::Event;
use crate::eligibility::HoldIndex;
use crate::hold::require_text;
use crate::store::{Access, Transaction};
use crate::text::{quoted, suggest};
use crate::{Actor, Error, EventId, RecordedEvent, Scope};

const KIND: &str = "event";

/// The register of the events that start the clocks of rules with `from = { event = ... }`.
#[derive(Clone, Copy)]
pub struct Events<'a> {
    pub(super) engine: &'a Engine,
}

impl Events<'_> {
    /// Records that something happened, for the records in a scope. Where several events of one name
    /// cover a record, the latest counts.
    ///
    /// # Errors
    /// [`Error::Input`] if no rule counts from this name, the time is in the future, or the scope is not
    /// one of subjects, a tenant, a dataset and keys. [`Error::Refused`] if the actor lacks the role.
    pub async fn record(
        &self,
        actor: &Actor,
        name: &str,
        scope: Scope,
        at: DateTime<Utc>,
    ) -> Result<RecordedEvent> {
        let (engine, model) = (self.engine, &self.engine.policy.model);
        engine.policy.authorise(actor, model.event_role.as_deref())?;
        let names: std::collections::BTreeSet<&str> =
            model.rules.iter().filter_map(|rule| rule.event.as_deref()).collect();
        if !names.contains(name) {
            return Err(Error::Input(format!(
                "no rule counts from the event {}; {}",
                quoted(name),
                suggest(name, names)
            )));
        }
        scope.validate()?;
        if scope == Scope::all() || scope.is_dated() || !scope.when.is_empty() {
            return Err(Error::Input("an event needs a scope of subjects, a tenant, a dataset or keys, and takes no dates or tests".to_owned()));
        }
        let (recorded_by, recorded_at) = (actor.name().to_owned(), engine.clock.now());
        if at > recorded_at {
            return Err(Error::Input(
                "an event cannot be in the future; record it once it has happened".to_owned(),
            ));
        }
        let mut event = RecordedEvent {
            id: EventId(0),
            name: name.to_owned(),
            scope,
            at,
            recorded_by,
            recorded_at,
            withdrawn_by: None,
        };
        let book = engine.schema().await?.book;
        HoldIndex::new(&book).add_event(&book, &event)?;

        let (mut tx, recorder) = engine.begin_deciding(actor).await?;
        event.id = EventId(documents::next_number(&mut *tx, KIND).await?);
        let scope = digested(&event.scope, &Secrets::establish(&mut *tx, None, &recorder).await?.own);
        let head = recorder
            .append(&mut *tx, None, |_| Event::EventRecorded {
                event: event.id,
                name: name.to_owned(),
                scope,
                at,
            })
            .await?;
        put(tx, event, head.seq).await
    }

    /// Withdraws an event that was recorded by mistake.
    ///
    /// # Errors
    /// [`Error::NotFound`], [`Error::Input`] if it has been withdrawn, or [`Error::Refused`] if the actor lacks the role.
    pub async fn withdraw(&self, actor: &Actor, id: EventId, reason: &str) -> Result<RecordedEvent> {
        self.engine.policy.authorise(actor, self.engine.policy.model.event_role.as_deref())?;
        require_text("reason", reason)?;
        get(&mut *self.engine.store.begin(Access::Read).await?, id).await?;
        let (mut tx, recorder) = self.engine.begin_deciding(actor).await?;
        let mut event = get(&mut *tx, id).await?;
        if event.withdrawn_by.replace((actor.name().to_owned(), reason.to_owned())).is_some() {
            return Err(Error::Input(format!("event {id} has been withdrawn already")));
        }
        let head = recorder
            .append(&mut *tx, None, |_| Event::EventWithdrawn { event: id, reason: reason.to_owned() })
            .await?;
        put(tx, event, head.seq).await
    }

    /// Every event, in the order recorded.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<RecordedEvent>> {
        documents::all(&mut *self.engine.store.begin(Access::Read).await?, KIND, false).await
    }
}

async fn get(tx: &mut dyn Transaction, id: EventId) -> Result<RecordedEvent> {
    documents::get(tx, KIND, &documents::padded(id.0)).await?.ok_or_else(|| documents::missing(KIND, id))
}

async fn put(mut tx: Box<dyn Transaction>, event: RecordedEvent, revision: u64) -> Result<RecordedEvent> {
    documents::put(&mut *tx, KIND, &documents::padded(event.id.0), event.withdrawn_by.is_none(), &event)
        .await?;
    documents::put(&mut *tx, "revision", KIND, false, &revision).await?;
    tx.commit().await?;
    Ok(event)
}

/// A number that changes whenever the events do, since there may be too many to read for each batch.
pub(super) async fn revision(tx: &mut dyn Transaction, schema: &Schema) -> Result<Option<u64>> {
    if schema.book.policy.model.rules.iter().all(|rule| rule.event.is_none()) {
        return Ok(None);
    }
    documents::get(tx, "revision", KIND).await
}

/// Indexes the events that a rule counts from. Leaving one out could let an earlier one decide, so that is an error.
pub(super) async fn index(tx: &mut dyn Transaction, schema: &Schema, index: &mut HoldIndex) -> Result<()> {
    let rules = &schema.book.policy.model.rules;
    for event in documents::all::<RecordedEvent>(tx, KIND, true).await? {
        if rules.iter().any(|rule| rule.event.as_ref() == Some(&event.name)) {
            index.add_event(&schema.book, &event).map_err(|error| {
                Error::Input(format!(
                    "event {} no longer fits the policy, so withdraw it and record it anew: {error}",
                    event.id
                ))
            })?;
        }
    }
    Ok(())
}
