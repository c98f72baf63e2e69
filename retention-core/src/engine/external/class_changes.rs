//! Tracks changes of storage class that have begun and are not known to have finished.
//!
//! A bucket changes an object's class by copying it and then deleting the old version. If only the copy happens, the
//! object looks as if it had been moved and newly written. So a mark is committed before the copy is requested. While
//! the mark exists, the copy is evaluated with the class and the time of its original, and is still due to move.

use chrono::TimeDelta;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::base::{Error, Instant};
use crate::engine::Result;
use crate::engine::registers::documents;
use crate::engine::write::handles::Tx;
use crate::store::{Mark, Object, State};

const SCOPE: &str = "class_change";

/// The state of an object before its change of class began.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ClassChange {
    pub(crate) version: String,
    pub(crate) versions: usize,
    pub(crate) class: Option<String>,
    /// The time from which the object's rules count.
    pub(crate) modified: Instant,
    size: u64,
    /// Every class that the object was to move to. A later transition can become due before an earlier one has
    /// finished.
    targets: Vec<String>,
    /// When the last copy was requested.
    asked_at: Instant,
}

impl ClassChange {
    pub(crate) fn of(original: &Object, modified: Instant, now: Instant) -> Self {
        ClassChange {
            version: original.version.clone(),
            versions: original.versions,
            class: original.class.clone(),
            modified,
            size: original.size,
            targets: Vec::new(),
            asked_at: now,
        }
    }

    /// Records that a copy into this class is about to be requested. It changes nothing if that is already recorded.
    pub(crate) fn towards(mut self, class: &str, now: Instant) -> Self {
        if !self.targets.iter().any(|target| target == class) {
            self.targets.push(class.to_owned());
            self.asked_at = now;
        }
        self
    }

    /// Returns whether the object is the copy that this change made, rather than the original or something that the
    /// application has written since.
    fn has_made(&self, object: &Object) -> bool {
        !object.deleted
            && object.size == self.size
            && object.class.as_ref().is_some_and(|class| self.targets.contains(class))
            && object.modified.signed_duration_since(self.asked_at) < TimeDelta::days(1)
    }
}

fn mark_key(path: &str) -> Vec<u8> {
    Sha256::digest(path)[..20].to_vec()
}

/// Returns whether a class has ever been changed. Until then, a listing need not look for marks.
async fn is_used(tx: &mut Tx) -> Result<bool> {
    Ok(tx.document(SCOPE, "used").await?.is_some())
}

/// Returns, for each object, the unfinished change that made it, if there is one.
pub(crate) async fn read(tx: &mut Tx, objects: &[Object]) -> Result<Vec<Option<ClassChange>>> {
    if objects.iter().all(|object| object.class.is_none()) || !is_used(tx).await? {
        return Ok(vec![None; objects.len()]);
    }
    let keys: Vec<Vec<u8>> = objects.iter().map(|object| mark_key(&object.path)).collect();
    let mut changes = HashMap::<Vec<u8>, ClassChange>::default();
    for mark in tx.marks(SCOPE, &keys).await? {
        changes.insert(mark.key, serde_json::from_slice(&mark.value).map_err(Error::damaged)?);
    }
    let change = |(key, object)| changes.remove(key).filter(|change| change.has_made(object));
    Ok(keys.iter().zip(objects).map(change).collect())
}

/// Stores a mark for each change, which is given with its object's path.
pub(crate) async fn begin(tx: &mut Tx, changes: &[(&str, ClassChange)]) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let mut marks = Vec::new();
    for (path, change) in changes {
        marks.push(Mark { key: mark_key(path), value: serde_json::to_vec(change).map_err(Error::damaged)? });
    }
    documents::put(tx, SCOPE, "used", false, &true).await?;
    Ok(tx.put_marks(SCOPE, &marks).await?)
}

/// Removes the marks of these objects.
pub(crate) async fn end(tx: &mut Tx, objects: &[&Object]) -> Result<()> {
    if objects.iter().any(|object| object.class.is_some()) && is_used(tx).await? {
        let keys: Vec<Vec<u8>> = objects.iter().map(|object| mark_key(&object.path)).collect();
        tx.remove_marks(SCOPE, &keys).await?;
    }
    Ok(())
}
