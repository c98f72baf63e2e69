//! Recognising the keyring, and keeping it to one database.
//!
//! A run sees only its own database's holds, so it must not destroy keys that another database uses. The markers are
//! keys themselves, so they work in any [`Keyring`].

use super::{KIND, refusal};
use crate::base::Error;
use crate::engine::context::Engine;
use crate::engine::external::Folder;
use crate::engine::load::first_values;
use crate::engine::registers::{ARCHIVES, documents};
use crate::engine::safety::places;
use crate::engine::schema::Schema;
use crate::engine::write::handles::KeyringHandle;
use crate::engine::{Result, write};
use crate::model::ArchiveState;
use crate::store::keyring::ARCHIVE_KEYS;
use crate::store::{Access, KeyState, State};

const ID: &str = "keyring";
/// Some database has marked the keyring as its own.
const CLAIMED: &str = "claimed";
/// A hold was placed in another database that uses the keyring.
const DISPUTED: &str = "disputed";

const NO_MARKER: &str =
    "it lacks the marker that an earlier run left there, so its volume may not be mounted";
const NO_KEYS: &str =
    "it lacks the keys of the archives that the register lists, so its volume may not be mounted";
const ANOTHERS: &str = "it belongs to another database, whose holds this one cannot see; or the retention tables \
have been dropped with their holds";
const SHARED: &str = "another database that uses it has placed a hold, which this one cannot see";

async fn has(keyring: KeyringHandle<'_>, marker: &str) -> Result<bool> {
    Ok(matches!(keyring.get(&format!("{ARCHIVE_KEYS}.{marker}")).await?, KeyState::Live(_)))
}

async fn put(keyring: KeyringHandle<'_>, marker: &str) -> Result<()> {
    Ok(keyring.create(&format!("{ARCHIVE_KEYS}.{marker}")).await.map(drop)?)
}

/// The keyring, if the policy has any use for one.
fn in_use(engine: &Engine) -> Option<KeyringHandle<'_>> {
    let model = &engine.policy.model;
    let is_used = model.stores.iter().any(|store| store.encrypt)
        || model.datasets.iter().any(|own| own.shred.is_some());
    engine.external.keyring().ok().filter(|_| is_used)
}

/// This database's marker, if it can have one yet, and whether it has left that in a keyring.
async fn own_marker(engine: &Engine) -> Result<(Option<String>, bool)> {
    let mut tx = engine.store.begin(Access::Read).await?;
    let marker = places::name(&mut tx, ID).await?.map(|id| format!("database-{id}"));
    Ok((marker, tx.document(KIND, ID).await?.is_some()))
}

enum Standing {
    /// It is this database's, and both sides say so.
    Settled,
    /// Nothing speaks against its being this database's, but it has yet to be marked.
    Unmarked,
    Wrong(&'static str),
}

async fn standing(engine: &Engine, keyring: KeyringHandle<'_>) -> Result<Standing> {
    // Another worker of this database writes its own marker first, so that is looked for last.
    let is_claimed = has(keyring, CLAIMED).await?;
    let (marker, was_left) = own_marker(engine).await?;
    let expected = marker.as_ref().filter(|_| was_left).map(|marker| format!("{ARCHIVE_KEYS}.{marker}"));
    engine.external.expect_marker(None, expected);
    let is_ours = match &marker {
        Some(marker) => has(keyring, marker).await?,
        None => false,
    };
    Ok(match (is_ours, is_claimed) {
        (true, _) if has(keyring, DISPUTED).await? => Standing::Wrong(SHARED),
        (true, true) if was_left => Standing::Settled,
        (true, _) => Standing::Unmarked,
        (false, true) => Standing::Wrong(ANOTHERS),
        (false, false) if was_left => Standing::Wrong(NO_MARKER),
        (false, false) if lacks_archive_keys(engine, keyring).await? => Standing::Wrong(NO_KEYS),
        (false, false) => Standing::Unmarked,
    })
}

async fn lacks_archive_keys(engine: &Engine, keyring: KeyringHandle<'_>) -> Result<bool> {
    let archives = ARCHIVES.all(&mut engine.store.begin(Access::Read).await?).await?;
    let oldest = archives.iter().find(|archive| archive.encrypted && archive.state == ArchiveState::Kept);
    let Some(archive) = oldest else { return Ok(false) };
    let folder = Folder::of(engine, archive)?;
    // An archive that cannot be read says nothing of the keyring.
    let Some(file) = folder.manifest().await.ok().and_then(|mut manifest| manifest.files.pop()) else {
        return Ok(false);
    };
    Ok(matches!(keyring.get(&folder.path(&file.name)).await?, KeyState::Unknown))
}

/// Whether rows name keys, and the keyring knows none of the first. Such rows are unreadable, and stay.
async fn lacks_record_keys(engine: &Engine, schema: &Schema, keyring: KeyringHandle<'_>) -> Result<bool> {
    let mut any_named = false;
    for (spec, bound) in schema.compiled.datasets.iter().zip(&schema.bound) {
        let Some(key) = &spec.shred else { continue };
        let values = first_values(engine, &bound.table, &key.column.name).await?;
        for name in values.iter().filter_map(|value| key.name(value).ok()?) {
            if !matches!(keyring.get(&name).await?, KeyState::Unknown) {
                return Ok(false);
            }
            any_named = true;
        }
    }
    Ok(any_named)
}

/// Refuses a keyring that is not this database's, and says whether it has yet to be marked. One that cannot be
/// reached fails when it is used.
pub(crate) async fn verify(engine: &Engine) -> Result<bool> {
    let Some(keyring) = in_use(engine) else { return Ok(false) };
    match standing(engine, keyring).await {
        Ok(Standing::Wrong(why)) => Err(refusal(None, why)),
        Ok(Standing::Unmarked) => Ok(true),
        Ok(Standing::Settled) | Err(_) => Ok(false),
    }
}

/// Marks a keyring that has no marker yet, unless it seems to be the wrong one.
pub(crate) async fn claim(engine: &Engine, schema: &Schema) -> Result<()> {
    let Some(keyring) = in_use(engine) else { return Ok(()) };
    let encrypts = engine.policy.model.stores.iter().any(|store| store.encrypt);
    if verify(engine).await?
        && (encrypts || matches!(lacks_record_keys(engine, schema, keyring).await, Ok(false)))
    {
        // A keyring that cannot be written to loses no key either.
        drop(mark(engine, keyring).await);
    }
    Ok(())
}

/// After a hold has been placed, makes sure that no other database destroys its keys. Returns a warning, if there is one.
pub(crate) async fn protect_for_hold(engine: &Engine, schema: &Schema) -> Option<String> {
    schema.compiled.datasets.iter().find(|spec| spec.shred.is_some())?;
    let Some(keyring) = in_use(engine) else {
        const UNSEEN: &str = "no keyring was given, and this database has not marked one as its own, so another \
            database that uses the same keyring could still destroy these records' keys; give the keyring and rebind the hold";
        return own_marker(engine).await.is_ok_and(|(_, was_left)| !was_left).then(|| UNSEEN.to_owned());
    };
    let protect = async {
        if matches!(standing(engine, keyring).await?, Standing::Wrong(ANOTHERS)) {
            put(keyring, DISPUTED).await?;
        }
        claim(engine, schema).await
    };
    protect.await.err().map(|error| format!("the hold is in force, but {error}"))
}

/// Why the keyring that the policy needs cannot be read, if it cannot.
pub(crate) async fn fault(engine: &Engine) -> Option<Error> {
    has(in_use(engine)?, CLAIMED).await.err()
}

pub(super) async fn require_reachable(engine: &Engine) -> Result<()> {
    has(engine.external.keyring()?, CLAIMED).await.map(drop)
}

pub(super) async fn adopt(engine: &Engine) -> Result<()> {
    let keyring = engine.external.keyring()?;
    mark(engine, keyring).await?;
    write::remove_keyring_marker(keyring, DISPUTED).await
}

async fn mark(engine: &Engine, keyring: KeyringHandle<'_>) -> Result<()> {
    let marker =
        own_marker(engine).await?.0.ok_or_else(|| Error::damaged("the stored secret key is missing"))?;
    put(keyring, &marker).await?;
    put(keyring, CLAIMED).await?;
    let mut tx = engine.store.begin(Access::Dispose).await?;
    documents::put(&mut tx, KIND, ID, false, &true).await?;
    tx.commit().await?;
    engine.external.expect_marker(None, Some(format!("{ARCHIVE_KEYS}.{marker}")));
    Ok(())
}
