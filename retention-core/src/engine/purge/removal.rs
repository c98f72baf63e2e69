//! Removing objects from a store, and what became of each.

use foldhash::HashMap;

use crate::engine::Result;
use crate::engine::external::{clocks, journal};
use crate::engine::write::handles::stores::MOST_OBJECTS;
use crate::store::{Object, Removal, Transaction};

/// What became of each object or key, by name. For a key or a transition, `Gone` stands for done.
pub(super) type Outcomes = HashMap<String, Removal>;

/// Removes objects in calls that are short enough for the transaction to be kept alive between them.
pub(super) async fn remove_from(
    store: crate::engine::write::handles::stores::NamedStore<'_>,
    tx: &mut dyn Transaction,
    objects: &[Object],
) -> Result<Vec<Removal>> {
    /// What overwriting may have to write in one call.
    const MOST_BYTES: u64 = 256 << 20;
    let mut removals = Vec::new();
    let mut rest = objects;
    while !rest.is_empty() {
        let mut bytes = 0u64;
        let is_local = store.store.location().starts_with("file:");
        let fitting = rest.iter().take(MOST_OBJECTS).take_while(|object| {
            bytes = bytes.saturating_add(object.size);
            !is_local || bytes <= MOST_BYTES
        });
        let (some, others) = rest.split_at(fitting.count().max(1));
        journal::lock(tx).await?;
        removals.extend(store.remove(some).await?);
        rest = others;
    }
    let gone = objects.iter().zip(&removals).filter(|(_, removal)| matches!(removal, Removal::Gone(_)));
    clocks::forget(tx, &gone.map(|(object, _)| object).collect::<Vec<_>>()).await?;
    Ok(removals)
}
