//! Recorded events as the store keeps them.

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
    /// The id of the layout that said which records its scope means.
    pub(crate) layout: String,
}

/// The datasets that have a rule which counts from the event.
pub(crate) fn counting(schema: &Schema, name: &str) -> Vec<DatasetId> {
    let has_rule = |dataset: &DatasetId| {
        schema.compiled.datasets[*dataset]
            .clauses
            .iter()
            .any(|clause| schema.compiled.rule(clause.rule).event.as_deref() == Some(name))
    };
    schema.compiled.declared().filter(has_rule).collect()
}

pub(crate) async fn put(mut tx: Tx, stored: StoredEvent, revision: u64) -> Result<RecordedEvent> {
    EVENTS.put(&mut tx, &stored).await?;
    EVENTS.set_revision(&mut tx, revision).await?;
    tx.commit().await?;
    Ok(stored.event)
}

/// A number that changes whenever the events do, since there may be too many to read for each batch.
pub(crate) async fn revision(tx: &mut Tx, schema: &Schema) -> Result<Option<u64>> {
    if schema.compiled.policy.model.rules.iter().all(|rule| rule.event.is_none()) {
        return Ok(None);
    }
    EVENTS.revision(tx).await
}

/// Indexes the events that a rule counts from. Leaving one out could let an earlier one decide, so that is an error.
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
                    "event {} no longer fits the policy, so withdraw it and record it anew: {why}",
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
        if let Some(table) = earlier.repointed(&current, &event.scope, &counting, schema) {
            return Err(unfit(format!("it would mean other records of {} than it did", quoted(table))));
        }
    }
    Ok(())
}
