//! Changes of storage class that have begun, and are not known to have ended.
//!
//! A bucket changes an object's class by copying it and then deleting the old version. If only the copy
//! happens, the object looks moved, and newly written. So a mark is committed before the copy is asked for.
//! While the mark stands, the copy has the class and the time of its original, and is still due to move.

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

/// An object as it was before its class was to change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ClassChange {
    pub(crate) version: String,
    pub(crate) versions: usize,
    pub(crate) class: Option<String>,
    /// The time that its rules count from.
    pub(crate) modified: Instant,
    size: u64,
    /// Each class that it was to move to. A later stage can fall due before an earlier one has ended.
    targets: Vec<String>,
    /// When the last copy was asked for.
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

    /// Notes that a copy into this class is about to be asked for, unless that copy exists already.
    pub(crate) fn towards(mut self, class: &str, now: Instant) -> Self {
        if !self.targets.iter().any(|target| target == class) {
            self.targets.push(class.to_owned());
            self.asked_at = now;
        }
        self
    }

    /// Whether this is the copy, and not the original or something that the application has written since.
    fn made(&self, object: &Object) -> bool {
        !object.deleted
            && object.size == self.size
            && object.class.as_ref().is_some_and(|class| self.targets.contains(class))
            && object.modified.signed_duration_since(self.asked_at) < TimeDelta::days(1)
    }
}

fn mark_key(path: &str) -> Vec<u8> {
    Sha256::digest(path)[..20].to_vec()
}

/// Until a class has been changed, no page of a listing need look for marks.
async fn any(tx: &mut Tx) -> Result<bool> {
    Ok(tx.document(SCOPE, "used").await?.is_some())
}

/// For each object, the unfinished change that it is the copy of, if it is one.
pub(crate) async fn read(tx: &mut Tx, objects: &[Object]) -> Result<Vec<Option<ClassChange>>> {
    if objects.iter().all(|object| object.class.is_none()) || !any(tx).await? {
        return Ok(vec![None; objects.len()]);
    }
    let keys: Vec<Vec<u8>> = objects.iter().map(|object| mark_key(&object.path)).collect();
    let mut changes = HashMap::<Vec<u8>, ClassChange>::default();
    for mark in tx.marks(SCOPE, &keys).await? {
        changes.insert(mark.key, serde_json::from_slice(&mark.value).map_err(Error::damaged)?);
    }
    let change = |(key, object)| changes.remove(key).filter(|change| change.made(object));
    Ok(keys.iter().zip(objects).map(change).collect())
}

/// Each change comes with its object's path.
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

pub(crate) async fn end(tx: &mut Tx, objects: &[&Object]) -> Result<()> {
    if objects.iter().any(|object| object.class.is_some()) && any(tx).await? {
        let keys: Vec<Vec<u8>> = objects.iter().map(|object| mark_key(&object.path)).collect();
        tx.remove_marks(SCOPE, &keys).await?;
    }
    Ok(())
}
