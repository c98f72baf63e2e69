//! Checks that each store, and the keyring, is the one that this database has used before.
//!
//! A volume that is not mounted looks like an empty directory, and a keyring does not show which database it belongs
//! to. So the first run leaves a marker in each of these *places*, and records in the database that it did. The
//! marker's name is derived from the database's secret key. Later runs refuse a place that lacks its marker. Until a
//! place has been marked, its content must agree with what the database says is there.

pub(crate) mod keyring;
pub(crate) mod overlap;
pub(crate) mod stores;

use crate::audit::Event;
use crate::base::{Actor, Error, Refusal, require_text};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::registers::Secrets;
use crate::engine::write::handles::Tx;

const KIND: &str = "place";

/// Returns an id for a place that only this database, or a backup of it, can compute. Returns `None` if the database
/// has no secret key yet.
async fn name(tx: &mut Tx, place: &str) -> Result<Option<String>> {
    Ok(Secrets::read(tx).await?.map(|secrets| secrets.own.hex_digest("place", place)))
}

fn refusal(store: Option<&str>, why: &'static str) -> Error {
    Refusal::WrongPlace { store: store.map(str::to_owned), why }.into()
}

/// Accepts a store as it is now, and marks it as this database's. If `store` is `None`, it accepts the keyring.
pub(crate) async fn adopt(engine: &Engine, actor: &Actor, store: Option<&str>, reason: &str) -> Result<()> {
    engine.policy.authorize(actor, engine.policy.model.archive_role.as_deref())?;
    require_text("reason", reason)?;
    match store {
        Some(name) => stores::require_reachable(engine, name).await?,
        None => keyring::require_reachable(engine).await?,
    }
    // The evidence comes first, since the marker takes effect as soon as it is written.
    let (mut tx, recorder) = engine.begin_exclusive(actor).await?;
    Secrets::establish(&mut tx, None, &recorder).await?;
    let event = Event::PlaceAdopted { store: store.map(str::to_owned), reason: reason.to_owned() };
    recorder.append(&mut tx, None, |_| event).await?;
    tx.commit().await?;
    match store {
        Some(name) => stores::mark(engine, name).await,
        None => keyring::adopt(engine).await,
    }
}
