//! Holds as the store keeps them.

use serde::{Deserialize, Serialize};

use super::layout::Layout;
use crate::audit::{Event, Recorder};
use crate::eligibility::HoldIndex;
use crate::engine::{Result, Schema, documents};
use crate::store::{Document, Transaction};
use crate::time::Instant;
use crate::{Error, Hold, HoldEvent, HoldId, Refusal};

const KIND: &str = "hold";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StoredHold {
    pub(super) hold: Hold,
    /// The number of the audit entry that placed it, or last rebound it.
    pub(super) bound_at: u64,
}

/// Padded, so that the order of ids as text is their order as numbers.
fn document_id(id: HoldId) -> String {
    format!("{:012}", id.0)
}

pub(super) async fn next_id(tx: &mut dyn Transaction) -> Result<HoldId> {
    let next = documents::get::<u64>(tx, "counter", KIND).await?.unwrap_or(0).saturating_add(1);
    if tx.document(KIND, &document_id(HoldId(next))).await?.is_some() {
        return Err(Error::damaged("the count of holds is behind the register"));
    }
    documents::put(tx, "counter", KIND, false, &next).await?;
    Ok(HoldId(next))
}

pub(super) async fn get(tx: &mut dyn Transaction, id: HoldId) -> Result<StoredHold> {
    let missing = || Error::NotFound(format!("there is no hold {id}; list the holds to see their ids"));
    documents::get(tx, KIND, &document_id(id)).await?.ok_or_else(missing)
}

pub(super) async fn all(tx: &mut dyn Transaction) -> Result<Vec<StoredHold>> {
    documents::all(tx, KIND, false).await
}

pub(super) async fn put(tx: &mut dyn Transaction, stored: &StoredHold, open: bool) -> Result<()> {
    documents::put(tx, KIND, &document_id(stored.hold.id), open, stored).await
}

/// The holds that may be in force, unparsed, so that a batch can tell cheaply whether they have changed.
pub(in crate::engine) async fn open_documents(tx: &mut dyn Transaction) -> Result<Vec<Document>> {
    Ok(tx.documents(KIND, true).await?)
}

/// Indexes the holds in force, and refuses if one would cover less under this schema than it has.
pub(in crate::engine) async fn index(
    tx: &mut dyn Transaction,
    open: &[Document],
    schema: &Schema,
    now: Instant,
) -> Result<HoldIndex> {
    let mut index = HoldIndex::new(&schema.book);
    if open.is_empty() {
        return Ok(index);
    }
    let current = Layout::of(schema);
    let earlier = current.others(tx).await?;
    let mut lapsing = Vec::new();
    for document in open {
        let StoredHold { hold, bound_at } = documents::parse(KIND, document)?;
        if !hold.protects_at(now) {
            continue;
        }
        let change = match index.add(&schema.book, &hold, |dataset, column| schema.spell(dataset, column)) {
            // What is missing is worth saying, but not the remedy that suits someone placing the hold.
            Err(error) => error.to_string().split("; ").next().map(str::to_owned),
            Ok(()) => {
                let mut since_placed = earlier.iter().filter(|layout| layout.used_at >= bound_at);
                since_placed.find_map(|layout| layout.weakening(&current, &hold.scope, schema))
            }
        };
        lapsing.extend(change.map(|change| (hold.id, change)));
    }
    let mut lapsing = lapsing.into_iter();
    match lapsing.next() {
        Some((hold, change)) => {
            Err(Refusal::HoldWouldLapse { hold, change, others: lapsing.map(|(id, _)| id).collect() }.into())
        }
        None => Ok(index),
    }
}

/// Before a run: records the holds that have expired, and that the others have met this layout.
pub(in crate::engine) async fn prepare(
    tx: &mut dyn Transaction,
    schema: &Schema,
    recorder: &Recorder<'_>,
) -> Result<()> {
    let open = open_documents(tx).await?;
    index(tx, &open, schema, recorder.at).await?;
    let mut newest = None;
    for document in &open {
        let mut stored: StoredHold = documents::parse(KIND, document)?;
        if stored.hold.protects_at(recorder.at) {
            newest = newest.max(Some(stored.bound_at));
            continue;
        }
        // A released hold whose grace has ended has nothing more to record.
        if let Ok(expired) = stored.hold.apply(HoldEvent::Expire, recorder.at) {
            recorder.append(tx, None, |_| Event::HoldExpired { hold: expired.id }).await?;
            stored.hold = expired;
        }
        put(tx, &stored, false).await?;
    }
    match newest {
        Some(newest) => Layout::of(schema).record_use(tx, newest).await,
        None => Ok(()),
    }
}
