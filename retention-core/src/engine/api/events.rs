//! Recording and withdrawing events.

use std::sync::Arc;

use chrono::{DateTime, Utc};

use crate::audit::Event;
use crate::base::time::is_placeholder;
use crate::base::{Actor, Ending, Error, ErrorCode, EventId, quoted, require_text, suggest};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::{Reader, View};
use crate::engine::registers::Secrets;
use crate::engine::registers::events::{EVENTS, StoredEvent, counting, put};
use crate::engine::registers::layout::Layout;
use crate::engine::registers::scopes::{digested, reaches};
use crate::eval::{HoldIndex, LoadedRecord};
use crate::model::{RecordedEvent, Scope};
use crate::store::Access;

/// The register of events. A rule with `from = { event = ... }` counts its period from one of these.
#[derive(Debug, Clone, Copy)]
pub struct Events<'a> {
    pub(crate) engine: &'a Engine,
}

impl Events<'_> {
    /// Records that the event `name` happened at the time `at`, for the records in `scope`.
    ///
    /// If several events with the same name cover a record, the rules count from the latest.
    ///
    /// # Errors
    /// [`Error::Input`] if no rule counts from this event, or if the time is in the future or is a placeholder date.
    /// Also if the scope uses anything but subjects, a tenant, a dataset and keys, or includes no dataset whose rule
    /// counts from the event. [`Error::Refused`] if the actor lacks the policy's role for events.
    pub async fn record(
        &self,
        actor: &Actor,
        name: &str,
        scope: Scope,
        at: DateTime<Utc>,
    ) -> Result<RecordedEvent> {
        let engine = self.engine;
        let model = &self.engine.policy.model;
        engine.policy.authorize(actor, model.event_role.as_deref())?;
        let names: std::collections::BTreeSet<&str> =
            model.rules.iter().filter_map(|rule| rule.event.as_deref()).collect();
        if !names.contains(name) {
            return Err(Error::input(
                ErrorCode::UnknownEvent,
                format!("no rule counts from the event {}; {}", quoted(name), suggest(name, names)),
            ));
        }
        scope.validate()?;
        scope.require_kind(&engine.policy)?;
        if scope == Scope::all() || scope.is_dated() || !scope.when.is_empty() {
            return Err(Error::input(
                ErrorCode::InvalidScope,
                "an event needs a scope of subjects, a tenant, a dataset or keys, without dates or conditions",
            ));
        }
        let recorded_by = actor.name().to_owned();
        let recorded_at = engine.clock.now();
        if at > recorded_at {
            return Err(Error::input(
                ErrorCode::InvalidTime,
                "an event cannot be in the future; record it once it has happened",
            ));
        }
        if is_placeholder(at.date_naive(), false) {
            return Err(Error::input(
                ErrorCode::InvalidTime,
                format!(
                    "{} is a date that programs store for \"unset\", and would make every record in the scope due; \
                     give the day on which the event happened",
                    at.date_naive()
                ),
            ));
        }
        let mut event = RecordedEvent {
            id: EventId(0),
            name: name.to_owned(),
            scope,
            at,
            recorded_by,
            recorded_at,
            withdrawn: None,
        };
        let schema = engine.schema().await?;
        HoldIndex::new(&schema.compiled).add_event(&schema.compiled, &event)?;
        if !counting(&schema, name)
            .into_iter()
            .any(|dataset| reaches(&schema.compiled, dataset, &event.scope))
        {
            return Err(Error::input(
                ErrorCode::InvalidScope,
                format!(
                    "the scope reaches no dataset with a rule that counts from the event {}",
                    quoted(name)
                ),
            ));
        }

        let (mut tx, recorder) = engine.begin_exclusive(actor).await?;
        event.id = EVENTS.next_id(&mut tx).await?;
        let scope = digested(&event.scope, &Secrets::establish(&mut tx, None, &recorder).await?.own);
        let head = recorder
            .append(&mut tx, None, |_| Event::EventRecorded {
                event: event.id,
                name: name.to_owned(),
                scope,
                at,
            })
            .await?;
        let layout = Layout::of(&schema);
        let stored = StoredEvent { event, layout: layout.id()? };
        layout.record_use(&mut tx, 0).await?;
        put(tx, stored, head.seq).await
    }

    /// Withdraws an event that was recorded by mistake.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is no such event, [`Error::Input`] if it has been withdrawn already, or
    /// [`Error::Refused`] if the actor lacks the policy's role for events.
    pub async fn withdraw(&self, actor: &Actor, id: EventId, reason: &str) -> Result<RecordedEvent> {
        self.engine.policy.authorize(actor, self.engine.policy.model.event_role.as_deref())?;
        require_text("reason", reason)?;
        EVENTS.get(&mut self.engine.store.begin(Access::Read).await?, id).await?;
        let (mut tx, recorder) = self.engine.begin_exclusive(actor).await?;
        let mut stored = EVENTS.get(&mut tx, id).await?;
        if stored.event.withdrawn.replace(Ending::new(actor, reason)).is_some() {
            return Err(Error::input(
                ErrorCode::NothingToDo,
                format!("event {id} has been withdrawn already"),
            ));
        }
        let head = recorder
            .append(&mut tx, None, |_| Event::EventWithdrawn { event: id, reason: reason.to_owned() })
            .await?;
        put(tx, stored, head.seq).await
    }

    /// Counts the records whose period an event starts.
    ///
    /// This reads every record of each dataset that has a rule which counts from the event.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is no such event, or [`Error::Input`] if its scope does not fit the policy.
    pub async fn covered(&self, id: EventId) -> Result<u64> {
        let event = EVENTS.get(&mut self.engine.store.begin(Access::Read).await?, id).await?.event;
        let schema = self.engine.schema().await?;
        let mut index = HoldIndex::new(&schema.compiled);
        index.add_event(&schema.compiled, &event)?;
        let reader = Reader::with_holds(self.engine, &schema, index);
        let mut covered = 0;
        for dataset in counting(&schema, &event.name) {
            let count = |view: &View<'_>, records: &[Arc<LoadedRecord>]| {
                covered += records
                    .iter()
                    .filter(|record| view.holds.has_event(&schema.compiled, record, &event.name))
                    .count() as u64;
            };
            reader.each_page(dataset, count).await?;
        }
        Ok(covered)
    }

    /// Returns every event, including withdrawn ones, in the order in which they were recorded.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<RecordedEvent>> {
        let all: Vec<StoredEvent> = EVENTS.all(&mut self.engine.store.begin(Access::Read).await?).await?;
        Ok(all.into_iter().map(|stored| stored.event).collect())
    }
}
