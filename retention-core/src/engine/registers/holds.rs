//! Reading the stored holds, and indexing them for the evaluator.

use serde::{Deserialize, Serialize};

use super::layout::Layout;
use super::scopes::reaches;
use super::{Register, Registered, Topic, outbox};
use crate::audit::{Event, Recorder};
use crate::base::{HoldId, HoldState, Instant, Refusal};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::eval::{CompiledPolicy, HoldIndex};
use crate::model::{Hold, HoldEvent, Scope};
use crate::store::Document;

pub(crate) const HOLDS: Register<StoredHold> = Register::new("hold");

impl Registered for StoredHold {
    type Id = HoldId;

    fn id(&self) -> HoldId {
        self.hold.id
    }

    /// Whether a hold protects anything depends on the time, so it stays open until it is [closed](Register::close).
    fn is_open(&self) -> bool {
        true
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredHold {
    pub(crate) hold: Hold,
    /// The number of the audit entry that placed it, or last rebound it.
    pub(super) bound_at: u64,
}

pub(crate) async fn get(tx: &mut Tx, id: HoldId) -> Result<StoredHold> {
    if let Some(stored) = HOLDS.find(tx, id).await? {
        return Ok(stored);
    }
    let hold = lost(tx).await?.into_iter().find(|hold| hold.id == id);
    hold.map(|hold| StoredHold { hold, bound_at: 0 }).ok_or_else(|| HOLDS.missing(id))
}

/// Returns a stand-in for each hold whose id was given out but that is missing from the register. Its scope is unknown,
/// so it covers everything.
pub(crate) async fn lost(tx: &mut Tx) -> Result<Vec<Hold>> {
    let hold = |id| Hold {
        id,
        state: HoldState::Active,
        scope: Scope::all(),
        case: "lost from the register".to_owned(),
        reason: "unknown".to_owned(),
        placed_by: "unknown".to_owned(),
        placed_at: Instant::UNIX_EPOCH,
        expires_at: None,
        release: None,
    };
    Ok(HOLDS.lost_ids(tx).await?.into_iter().map(hold).collect())
}

/// Returns the holds that protect records now. It refuses if one would cover less under this schema than before.
pub(crate) async fn in_force(tx: &mut Tx, schema: &Schema, now: Instant) -> Result<Vec<Hold>> {
    let open = HOLDS.documents(tx, true).await?;
    index(tx, &open, schema, now).await?;
    let stored: Vec<StoredHold> = HOLDS.open(tx).await?;
    let holds = stored.into_iter().map(|stored| stored.hold).chain(lost(tx).await?);
    Ok(holds.filter(|hold| hold.protects_at(now)).collect())
}

/// Indexes the holds in force. It refuses if one would cover less under this schema than before.
pub(crate) async fn index(
    tx: &mut Tx,
    open: &[Document],
    schema: &Schema,
    now: Instant,
) -> Result<HoldIndex> {
    let mut index = HoldIndex::new(&schema.compiled);
    for hold in lost(tx).await? {
        index.add(&schema.compiled, &hold, |dataset, column: &str| schema.readable_name(dataset, column))?;
    }
    if open.is_empty() {
        return Ok(index);
    }
    let current = Layout::of(schema);
    let earlier = current.others(tx).await?;
    let mut lapsing = Vec::new();
    for document in open {
        let StoredHold { hold, bound_at } = HOLDS.parse(document)?;
        if !hold.protects_at(now) {
            continue;
        }
        let indexed =
            index.add(&schema.compiled, &hold, |dataset, column: &str| schema.readable_name(dataset, column));
        let change = current.lapse(&earlier, indexed, (&hold.scope, bound_at), schema);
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

/// Closes the holds that have ended, and records that the others have been used with the current layout. It is called
/// before a run.
pub(crate) async fn prepare(tx: &mut Tx, schema: &Schema, recorder: &Recorder<'_>) -> Result<()> {
    let open = HOLDS.documents(tx, true).await?;
    index(tx, &open, schema, recorder.at).await?;
    let mut newest = None;
    for document in &open {
        let mut stored: StoredHold = HOLDS.parse(document)?;
        if stored.hold.protects_at(recorder.at) {
            newest = newest.max(Some(stored.bound_at));
            continue;
        }
        // This fails for a released hold whose grace period has ended, which needs no further audit entry.
        if let Ok(expired) = stored.hold.apply(HoldEvent::Expire, recorder.at) {
            recorder.append(tx, None, |_| Event::HoldExpired { hold: expired.id }).await?;
            announce(tx, recorder, &expired).await?;
            stored.hold = expired;
        }
        HOLDS.close(tx, stored.hold.id, &stored).await?;
    }
    match newest {
        Some(newest) => Layout::of(schema).record_use(tx, newest).await,
        None => Ok(()),
    }
}

/// Notifies the owners of the affected datasets that a hold has begun or ended.
pub(super) async fn announce(tx: &mut Tx, recorder: &Recorder<'_>, hold: &Hold) -> Result<()> {
    let compiled = CompiledPolicy::as_written(recorder.policy);
    let reached = compiled.declared().filter(|&dataset| reaches(&compiled, dataset, &hold.scope));
    let datasets: Vec<String> = reached.map(|dataset| compiled.datasets[dataset].name.clone()).collect();
    let to = recorder.policy.owners(&datasets);
    let case = hold.case.clone();
    let state = hold.state;
    let topic = match state {
        HoldState::Active | HoldState::Extended => Topic::HoldPlaced { hold: hold.id, case, datasets },
        HoldState::Released | HoldState::Expired => {
            Topic::HoldReleased { hold: hold.id, case, datasets, state }
        }
    };
    outbox::post(tx, recorder.at, to, topic).await.map(drop)
}
