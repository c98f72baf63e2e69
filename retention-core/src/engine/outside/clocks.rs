//! The times that objects had before a transition wrote them anew.

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::Value;
use crate::engine::{Result, documents};
use crate::store::{Mark, Object, Transaction};
use crate::time::Instant;

const SCOPE: &str = "clock";

/// The key of a mark on an object.
pub(super) fn mark_key(store: &str, path: &str) -> Vec<u8> {
    Sha256::new().chain_update(store).chain_update("/").chain_update(path).finalize()[..20].to_vec()
}

/// What tells the moved object from one that the application writes there later.
fn identity(object: &Object) -> Vec<u8> {
    let mut bytes = object.size.to_be_bytes().to_vec();
    Value::Time(object.modified).encode(&mut bytes);
    bytes
}

/// Until there has been a transition, no page of a listing need look for marks.
async fn any(tx: &mut dyn Transaction) -> Result<bool> {
    Ok(tx.document(SCOPE, "used").await?.is_some())
}

/// For each object, its time from before it was moved, if it was.
pub(super) async fn read(
    tx: &mut dyn Transaction,
    store: &str,
    objects: &[Object],
) -> Result<Vec<Option<Instant>>> {
    if !any(tx).await? {
        return Ok(vec![None; objects.len()]);
    }
    let keys: Vec<Vec<u8>> = objects.iter().map(|object| mark_key(store, &object.path)).collect();
    let marks: HashMap<_, _> =
        tx.marks(SCOPE, &keys).await?.into_iter().map(|mark| (mark.key, mark.value)).collect();
    let original = |(key, object): (&Vec<u8>, &Object)| match Value::decode(
        &mut marks.get(key)?.strip_prefix(identity(object).as_slice())?,
    )? {
        Value::Time(time) => Some(time),
        _ => None,
    };
    Ok(keys.iter().zip(objects).map(original).collect())
}

pub(in crate::engine) async fn carry_over(
    tx: &mut dyn Transaction,
    store: &str,
    moved: &Object,
    original: Instant,
) -> Result<()> {
    let mut value = identity(moved);
    Value::Time(original).encode(&mut value);
    documents::put(tx, SCOPE, "used", false, &true).await?;
    Ok(tx.put_marks(SCOPE, &[Mark { key: mark_key(store, &moved.path), value }]).await?)
}

pub(in crate::engine) async fn forget(tx: &mut dyn Transaction, store: &str, paths: &[&str]) -> Result<()> {
    if any(tx).await? {
        tx.remove_marks(SCOPE, &paths.iter().map(|path| mark_key(store, path)).collect::<Vec<_>>()).await?;
    }
    Ok(())
}
