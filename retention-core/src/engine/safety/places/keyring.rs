//! Recognises the keyring, and makes sure that only one database uses it.
//!
//! A run sees only its own database's holds, so it must not destroy keys that another database uses. The markers are
//! keys themselves, so they work in any [`Keyring`](crate::store::Keyring).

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
/// The marker that shows that some database has claimed the keyring.
const CLAIMED: &str = "claimed";
/// The marker that shows that another database, which also uses the keyring, has placed a hold.
const DISPUTED: &str = "disputed";

const NO_MARKER: &str =
    "it lacks the marker that an earlier run left there, so its volume may not be mounted";
const NO_KEYS: &str =
    "it lacks the keys of the archives that the register lists, so its volume may not be mounted";
const OTHER_DATABASE: &str = "it belongs to another database, whose holds this one cannot see; or the retention tables \
have been dropped with their holds";
const SHARED: &str = "another database that uses it has placed a hold, which this one cannot see";

async fn has_marker(keyring: KeyringHandle<'_>, marker: &str) -> Result<bool> {
    Ok(matches!(keyring.get(&format!("{ARCHIVE_KEYS}.{marker}")).await?, KeyState::Live(_)))
}

async fn put_marker(keyring: KeyringHandle<'_>, marker: &str) -> Result<()> {
    Ok(keyring.create(&format!("{ARCHIVE_KEYS}.{marker}")).await.map(drop)?)
}

/// Returns the keyring, if one is attached and the policy uses it.
fn in_use(engine: &Engine) -> Option<KeyringHandle<'_>> {
    let model = &engine.policy.model;
    let is_used = model.stores.iter().any(|store| store.encrypt)
        || model.datasets.iter().any(|dataset| dataset.shred.is_some());
    engine.external.keyring().ok().filter(|_| is_used)
}

/// Returns the name of this database's marker, and whether the database has recorded that it marked a keyring. There
/// is no name until the database has a secret key.
async fn own_marker(engine: &Engine) -> Result<(Option<String>, bool)> {
    let mut tx = engine.store.begin(Access::Read).await?;
    let marker = places::name(&mut tx, ID).await?.map(|id| format!("database-{id}"));
    Ok((marker, tx.document(KIND, ID).await?.is_some()))
}

/// Whether the keyring belongs to this database.
enum Ownership {
    /// It does, and both the keyring and the database record that.
    Marked,
    /// Nothing suggests otherwise, but it has not been fully marked yet.
    Unmarked,
    /// It must not be used, for this reason.
    Wrong(&'static str),
}

async fn ownership(engine: &Engine, keyring: KeyringHandle<'_>) -> Result<Ownership> {
    // Another worker of this database may be marking the keyring now. It writes the database's marker before
    // `CLAIMED`, so reading them in the opposite order never finds the claim without the marker.
    let is_claimed = has_marker(keyring, CLAIMED).await?;
    let (marker, was_marked) = own_marker(engine).await?;
    let expected = marker.as_ref().filter(|_| was_marked).map(|marker| format!("{ARCHIVE_KEYS}.{marker}"));
    engine.external.expect_marker(None, expected);
    let is_ours = match &marker {
        Some(marker) => has_marker(keyring, marker).await?,
        None => false,
    };
    Ok(match (is_ours, is_claimed) {
        (true, _) if has_marker(keyring, DISPUTED).await? => Ownership::Wrong(SHARED),
        (true, true) if was_marked => Ownership::Marked,
        (true, _) => Ownership::Unmarked,
        (false, true) => Ownership::Wrong(OTHER_DATABASE),
        (false, false) if was_marked => Ownership::Wrong(NO_MARKER),
        (false, false) if lacks_archive_keys(engine, keyring).await? => Ownership::Wrong(NO_KEYS),
        (false, false) => Ownership::Unmarked,
    })
}

/// Returns whether the keyring has never had the key of a file in the oldest encrypted archive that is still kept.
async fn lacks_archive_keys(engine: &Engine, keyring: KeyringHandle<'_>) -> Result<bool> {
    let archives = ARCHIVES.all(&mut engine.store.begin(Access::Read).await?).await?;
    let oldest = archives.iter().find(|archive| archive.encrypted && archive.state == ArchiveState::Kept);
    let Some(archive) = oldest else { return Ok(false) };
    let folder = Folder::of(engine, archive)?;
    // An archive that cannot be read proves nothing about the keyring.
    let Some(file) = folder.manifest().await.ok().and_then(|mut manifest| manifest.files.pop()) else {
        return Ok(false);
    };
    Ok(matches!(keyring.get(&folder.path(&file.name)).await?, KeyState::Unknown))
}

/// Returns whether the first rows of the datasets name keys, and the keyring knows none of them. A run reports such
/// rows as unreadable, and keeps them.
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

/// Refuses a keyring that is not this database's, and returns whether it still has to be marked. An unreachable
/// keyring passes here, and fails when it is used.
pub(crate) async fn verify(engine: &Engine) -> Result<bool> {
    let Some(keyring) = in_use(engine) else { return Ok(false) };
    match ownership(engine, keyring).await {
        Ok(Ownership::Wrong(why)) => Err(refusal(None, why)),
        Ok(Ownership::Unmarked) => Ok(true),
        Ok(Ownership::Marked) | Err(_) => Ok(false),
    }
}

/// Marks a keyring that has no marker yet, unless it seems to be the wrong one.
pub(crate) async fn claim(engine: &Engine, schema: &Schema) -> Result<()> {
    let Some(keyring) = in_use(engine) else { return Ok(()) };
    let encrypts = engine.policy.model.stores.iter().any(|store| store.encrypt);
    if verify(engine).await?
        && (encrypts || matches!(lacks_record_keys(engine, schema, keyring).await, Ok(false)))
    {
        // The error can be ignored: if the keyring cannot be written to, none of its keys can be destroyed either.
        drop(mark(engine, keyring).await);
    }
    Ok(())
}

/// Makes sure that no other database destroys the keys of records under a new hold. Returns a warning if it cannot.
pub(crate) async fn protect_for_hold(engine: &Engine, schema: &Schema) -> Option<String> {
    schema.compiled.datasets.iter().find(|spec| spec.shred.is_some())?;
    let Some(keyring) = in_use(engine) else {
        const UNSEEN: &str = "no keyring was given, and this database has not marked one as its own, so another \
            database that uses the same keyring could still destroy these records' keys; give the keyring and rebind the hold";
        return own_marker(engine).await.is_ok_and(|(_, was_marked)| !was_marked).then(|| UNSEEN.to_owned());
    };
    let protect = async {
        if matches!(ownership(engine, keyring).await?, Ownership::Wrong(OTHER_DATABASE)) {
            put_marker(keyring, DISPUTED).await?;
        }
        claim(engine, schema).await
    };
    protect.await.err().map(|error| format!("the hold is in force, but {error}"))
}

/// Returns the error from reading the keyring, if the policy needs one and it cannot be read.
pub(crate) async fn fault(engine: &Engine) -> Option<Error> {
    has_marker(in_use(engine)?, CLAIMED).await.err()
}

pub(super) async fn require_reachable(engine: &Engine) -> Result<()> {
    has_marker(engine.external.keyring()?, CLAIMED).await.map(drop)
}

/// Marks the keyring as this database's, and clears any dispute over it.
pub(super) async fn adopt(engine: &Engine) -> Result<()> {
    let keyring = engine.external.keyring()?;
    mark(engine, keyring).await?;
    write::remove_keyring_marker(keyring, DISPUTED).await
}

async fn mark(engine: &Engine, keyring: KeyringHandle<'_>) -> Result<()> {
    let marker =
        own_marker(engine).await?.0.ok_or_else(|| Error::damaged("the stored secret key is missing"))?;
    put_marker(keyring, &marker).await?;
    put_marker(keyring, CLAIMED).await?;
    let mut tx = engine.store.begin(Access::Dispose).await?;
    documents::put(&mut tx, KIND, ID, false, &true).await?;
    tx.commit().await?;
    engine.external.expect_marker(None, Some(format!("{ARCHIVE_KEYS}.{marker}")));
    Ok(())
}
