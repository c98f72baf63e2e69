//! Writing a hold with its evidence, in a transaction that has the fence exclusively and that the caller commits.

use super::Layout;
use super::register::{self, StoredHold};
use crate::audit::{Event, Recorder};
use crate::engine::secrets::Secrets;
use crate::engine::{Result, Schema};
use crate::store::Transaction;
use crate::{Hold, HoldEvent, HoldId, Literal, NewHold, Scope, SecretKey, Test};

pub(in crate::engine) async fn enter(
    tx: &mut dyn Transaction,
    schema: &Schema,
    recorder: &Recorder<'_>,
    new: NewHold,
) -> Result<Hold> {
    let hold = Hold::new(register::next_id(tx).await?, new, recorder.actor, recorder.at, recorder.policy)?;
    register::announce(tx, recorder, &hold).await?;
    let event = |scope| Event::HoldPlaced {
        hold: hold.id,
        case: hold.case.clone(),
        reason: hold.reason.clone(),
        scope,
        expires_at: hold.expires_at,
    };
    bind(tx, schema, recorder, hold.clone(), event).await
}

/// Stores a hold with the layout of the policy that it is to be read under.
pub(super) async fn bind(
    tx: &mut dyn Transaction,
    schema: &Schema,
    recorder: &Recorder<'_>,
    hold: Hold,
    event: impl FnOnce(Scope) -> Event,
) -> Result<Hold> {
    let scope = digested(&hold.scope, &Secrets::establish(tx, None, recorder).await?.own);
    let bound_at = recorder.append(tx, None, |_| event(scope)).await?.seq;
    let stored = StoredHold { hold, bound_at };
    register::put(tx, &stored, true).await?;
    Layout::of(schema).record_use(tx, bound_at).await?;
    Ok(stored.hold)
}

pub(in crate::engine) async fn advance(
    tx: &mut dyn Transaction,
    recorder: &Recorder<'_>,
    id: HoldId,
    step: impl FnOnce(&Hold, &Recorder<'_>) -> (HoldEvent, Event),
) -> Result<Hold> {
    let mut stored = register::get(tx, id).await?;
    let (event, evidence) = step(&stored.hold, recorder);
    stored.hold = stored.hold.apply(event, recorder.at)?;
    recorder.append(tx, None, |_| evidence).await?;
    if stored.hold.release.is_some() {
        register::announce(tx, recorder, &stored.hold).await?;
    }
    register::put(tx, &stored, stored.hold.protects_at(recorder.at)).await?;
    Ok(stored.hold)
}

/// The scope as the evidence shows it. Tested values are digested too, being records' content.
pub(in crate::engine) fn digested(scope: &Scope, secret: &SecretKey) -> Scope {
    let hide = |text: &mut String| *text = secret.hex_digest("scope", text);
    let mut scope = scope.clone();
    scope.subjects.iter_mut().flatten().chain(scope.keys.iter_mut().flatten()).for_each(hide);
    for (_, test) in &mut scope.when {
        let values = match test {
            Test::Is(values) | Test::Not(values) => values.as_mut_slice(),
            Test::Gt(value) | Test::Ge(value) | Test::Lt(value) | Test::Le(value) => {
                std::slice::from_mut(value)
            }
            Test::IsNull(_) => &mut [],
        };
        for value in values {
            *value = Literal::Text(secret.hex_digest("scope", &value.to_value().to_string()));
        }
    }
    scope
}
