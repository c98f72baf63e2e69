//! Remembers the original modification times of moved objects. A transition writes an object anew, which would
//! otherwise restart its retention period.

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::class_changes;
use crate::base::{Instant, Value};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::registers::documents;
use crate::engine::write::handles::{NamedStore, Tx};
use crate::store::{Access, Mark, Object, State};

const SCOPE: &str = "clock";

/// Returns the key of an object's mark. The size and time distinguish the moved object from one that the application
/// later writes at the same path. The store's name is left out, because a store can be renamed.
fn mark_key(object: &Object) -> Vec<u8> {
    let mut bytes = object.size.to_be_bytes().to_vec();
    Value::Time(object.modified).encode(&mut bytes);
    Sha256::new().chain_update(bytes).chain_update(&object.path).finalize()[..20].to_vec()
}

/// Returns whether an object has ever been moved. Until then, a listing need not look for marks.
async fn is_used(tx: &mut Tx) -> Result<bool> {
    Ok(tx.document(SCOPE, "used").await?.is_some())
}

/// Returns, for each object that has been moved, its modification time from before the move.
pub(crate) async fn read(tx: &mut Tx, objects: &[Object]) -> Result<Vec<Option<Instant>>> {
    if !is_used(tx).await? {
        return Ok(vec![None; objects.len()]);
    }
    let keys: Vec<Vec<u8>> = objects.iter().map(mark_key).collect();
    let marks: HashMap<_, _> =
        tx.marks(SCOPE, &keys).await?.into_iter().map(|mark| (mark.key, mark.value)).collect();
    let original = |key: &Vec<u8>| match Value::decode(&mut marks.get(key)?.as_slice())? {
        Value::Time(time) => Some(time),
        _ => None,
    };
    Ok(keys.iter().map(original).collect())
}

/// Records the modification time that an object had before it was moved.
pub(crate) async fn carry_over(tx: &mut Tx, moved: &Object, original: Instant) -> Result<()> {
    let mut value = Vec::new();
    Value::Time(original).encode(&mut value);
    documents::put(tx, SCOPE, "used", false, &true).await?;
    Ok(tx.put_marks(SCOPE, &[Mark { key: mark_key(moved), value }]).await?)
}

/// Removes the marks of objects that have been deleted or moved.
pub(crate) async fn forget(tx: &mut Tx, objects: &[&Object]) -> Result<()> {
    class_changes::end(tx, objects).await?;
    if is_used(tx).await? {
        tx.remove_marks(SCOPE, &objects.iter().copied().map(mark_key).collect::<Vec<_>>()).await?;
    }
    Ok(())
}

/// Returns whether a transition wrote any object on the first page of a folder's listing. It returns false if the store
/// cannot be listed.
pub(crate) async fn any_moved(engine: &Engine, store: NamedStore<'_>, folder: &str) -> Result<bool> {
    if !is_used(&mut engine.store.begin(Access::Read).await?).await? {
        return Ok(false);
    }
    let objects = store.list(folder, None).await.unwrap_or_default().objects;
    Ok(read(&mut engine.store.begin(Access::Read).await?, &objects).await?.iter().any(Option::is_some))
}
