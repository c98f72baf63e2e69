//! Writing a hold together with its audit entry. The caller must have the fence exclusively, and commits afterwards.

use super::holds::StoredHold;
use super::layout::Layout;
use super::scopes::digested;
use super::{HOLDS, Secrets};
use crate::audit::{Event, Recorder};
use crate::base::HoldId;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers};
use crate::model::{Hold, HoldEvent, NewHold, Scope};

/// Adds a new hold to the register, and notifies the owners of its datasets.
pub(crate) async fn enter(
    tx: &mut Tx,
    schema: &Schema,
    recorder: &Recorder<'_>,
    new: NewHold,
) -> Result<Hold> {
    let hold = Hold::new(HOLDS.next_id(tx).await?, new, recorder.actor, recorder.at, recorder.policy)?;
    registers::holds::announce(tx, recorder, &hold).await?;
    let event = |scope| Event::HoldPlaced {
        hold: hold.id,
        case: hold.case.clone(),
        reason: hold.reason.clone(),
        scope,
        expires_at: hold.expires_at,
    };
    bind(tx, schema, recorder, hold.clone(), event).await
}

/// Stores a hold and its audit entry, and binds the hold to the current [`Layout`].
pub(crate) async fn bind(
    tx: &mut Tx,
    schema: &Schema,
    recorder: &Recorder<'_>,
    hold: Hold,
    event: impl FnOnce(Scope) -> Event,
) -> Result<Hold> {
    let scope = digested(&hold.scope, &Secrets::establish(tx, None, recorder).await?.own);
    let bound_at = recorder.append(tx, None, |_| event(scope)).await?.seq;
    let stored = StoredHold { hold, bound_at };
    HOLDS.put(tx, &stored).await?;
    registers::identifiers::remember(tx, schema, Some(&stored.hold.scope), recorder.at).await?;
    Layout::of(schema).record_use(tx, bound_at).await?;
    Ok(stored.hold)
}

/// Applies the change that `step` returns to a hold, and appends its audit event.
pub(crate) async fn advance(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    id: HoldId,
    step: impl FnOnce(&Hold, &Recorder<'_>) -> (HoldEvent, Event),
) -> Result<Hold> {
    let mut stored = registers::holds::get(tx, id).await?;
    let (event, evidence) = step(&stored.hold, recorder);
    stored.hold = stored.hold.apply(event, recorder.at)?;
    recorder.append(tx, None, |_| evidence).await?;
    if stored.hold.release.is_some() {
        registers::holds::announce(tx, recorder, &stored.hold).await?;
    }
    if stored.hold.protects_at(recorder.at) {
        HOLDS.put(tx, &stored).await?;
    } else {
        HOLDS.close(tx, id, &stored).await?;
        registers::identifiers::forget_released(tx, recorder.at).await?;
    }
    Ok(stored.hold)
}
