//! Storing recorded events, and indexing them for the evaluator.

use std::collections::btree_map::{BTreeMap, Entry};

use serde::{Deserialize, Serialize};

use super::layout::Layout;
use super::{Register, Registered};
use crate::base::{Error, ErrorCode, EventId, quoted};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::eval::HoldIndex;
use crate::model::RecordedEvent;
use crate::policy::DatasetId;

pub(crate) const EVENTS: Register<StoredEvent> = Register::new("event");

impl Registered for StoredEvent {
    type Id = EventId;

    fn id(&self) -> EventId {
        self.event.id
    }

    fn is_open(&self) -> bool {
        self.event.withdrawn.is_none()
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredEvent {
    pub(crate) event: RecordedEvent,
    /// The id of the [`Layout`] under which the event was recorded. It determines which records the scope meant.
    pub(crate) layout: String,
}

/// Returns the datasets that have a rule which counts from the named event.
pub(crate) fn counting(schema: &Schema, name: &str) -> Vec<DatasetId> {
    let has_rule = |dataset: &DatasetId| {
        schema.compiled.datasets[*dataset]
            .clauses
            .iter()
            .any(|clause| schema.compiled.rule(clause.rule).event.as_deref() == Some(name))
    };
    schema.compiled.declared().filter(has_rule).collect()
}

/// Stores an event, sets the register's revision, and commits the transaction.
pub(crate) async fn put(mut tx: Tx, stored: StoredEvent, revision: u64) -> Result<RecordedEvent> {
    EVENTS.put(&mut tx, &stored).await?;
    EVENTS.set_revision(&mut tx, revision).await?;
    tx.commit().await?;
    Ok(stored.event)
}

/// Returns a number that changes whenever the events do. A batch compares it, because there may be too many events to
/// read each time.
pub(crate) async fn revision(tx: &mut Tx, schema: &Schema) -> Result<Option<u64>> {
    if schema.compiled.policy.model.rules.iter().all(|rule| rule.event.is_none()) {
        return Ok(None);
    }
    EVENTS.revision(tx).await
}

/// Adds the events that a rule counts from to the index.
///
/// An event that no longer fits the policy is an error. Skipping it could let an earlier event start the period.
pub(crate) async fn index(tx: &mut Tx, schema: &Schema, index: &mut HoldIndex) -> Result<()> {
    let current = Layout::of(schema);
    let mut layouts = BTreeMap::new();
    for StoredEvent { event, layout } in EVENTS.open(tx).await? {
        let counting = counting(schema, &event.name);
        if counting.is_empty() {
            continue;
        }
        let unfit = |why: String| {
            Error::input(
                ErrorCode::PolicyMismatch,
                format!(
                    "event {} no longer fits the policy, so withdraw it and record it again: {why}",
                    event.id
                ),
            )
        };
        index.add_event(&schema.compiled, &event).map_err(|error| unfit(error.to_string()))?;
        let earlier = match layouts.entry(layout) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let layout = Layout::get(tx, place.key()).await?;
                place.insert(layout)
            }
        };
        if let Some(table) = earlier.retargeted_table(&current, &event.scope, &counting, schema) {
            return Err(unfit(format!(
                "it would mean other records of {} than when it was recorded",
                quoted(table)
            )));
        }
    }
    Ok(())
}
