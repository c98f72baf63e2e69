//! What the engine needs from a directory or a bucket.

use std::ops::Range;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{BucketRules, Result};
use crate::base::{ErrorKind, StoreError};

/// The folder that holds archives. Nothing in a folder of this name is ever a record or a linked file.
pub const ARCHIVE_FOLDER: &str = "retention-archives";

/// A store may write an object under its path with this ending first. Such an object is never a record.
pub const PARTIAL_SUFFIX: &str = ".retention-partial";

/// One object, with all of its versions.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    /// Its path from the store's root, with `/` between segments.
    pub path: String,
    /// When its newest content was written.
    pub modified: DateTime<Utc>,
    /// The size of that content in bytes.
    pub size: u64,
    /// Its storage class, if the store has classes.
    pub class: Option<String>,
    /// Whether a delete marker hides it, so that only earlier versions are left.
    pub deleted: bool,
    /// How many versions have content, the newest included.
    pub versions: usize,
    /// For the store's own use. It differs once the object has been written again.
    pub version: String,
    /// Why this entry of a listing cannot be read or removed, without its path. See [`Object::unreachable`].
    pub fault: Option<String>,
}

/// One page of a folder.
#[derive(Debug, Clone, Default)]
pub struct Listing {
    /// The objects, in the byte order of their paths. There may be none even though more follow.
    pub objects: Vec<Object>,
    /// The path at which the next page starts; `None` once there are no more.
    pub next: Option<String>,
}

/// How surely an object has gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Absence {
    /// It was looked for afterwards, and no version of it was found.
    #[strum(to_string = "verified absent")]
    Verified,
    /// As [`Absence::Verified`], and its bytes were overwritten first.
    #[strum(to_string = "overwritten, and verified absent")]
    Overwritten,
    /// It was gone already.
    #[strum(to_string = "found to be gone already")]
    Missing,
    /// Its name is gone, but earlier versions, replicas or other hard links may keep its content.
    #[strum(to_string = "unverified: earlier versions, replicas or other links may remain")]
    Unverified,
}

/// What became of an object that was to be removed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Removal {
    /// It is gone.
    Gone(Absence),
    /// It is still there, or some version of it is.
    Remains {
        /// Why, without its path.
        why: String,
        /// Whether any of its versions went.
        partly: bool,
    },
}

/// A directory or a bucket. It decides nothing, and shares no transaction with the database.
///
/// No call may reach outside the store's root, whatever a path says or a link points to. No error may
/// name an object, since a path can be personal data.
///
/// With the feature `conformance`, `object_store_conformance_tests!` tests an implementation.
#[async_trait]
pub trait ObjectStore: Send + Sync + 'static {
    /// Its root as a URL that ends in `/`, with no credentials. Stores whose locations overlap are refused.
    fn location(&self) -> String;

    /// Fails unless the root exists and can be listed. Without this, a store that is absent would
    /// pass for one whose objects have all gone.
    async fn probe(&self) -> Result<()>;

    /// The objects below `folder`, which is empty or ends in `/`, from the path `from` on, that one included.
    ///
    /// An entry that cannot be read must not fail the rest: list it as [`Object::unreachable`].
    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing>;

    /// For each of these distinct paths, in the same order, its object or `None` if there certainly is none.
    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>>;

    /// Removes these objects durably, with every version that they had when they were found, and looks
    /// for them again. Content that has been written since stays. The results are in the same order.
    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>>;

    /// Some bytes of an object's newest content. The range is not empty, and lies within its size.
    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>>;

    /// Starts to write a new object. If the path is taken, this or [`Upload::finish`] fails with
    /// [`ErrorKind::Duplicate`] and the object there stays as it is.
    async fn create(&self, path: &str) -> Result<Box<dyn Upload>>;

    /// Moves an object to another storage class, unless it has been written since it was found.
    async fn set_class(&self, _object: &Object, _class: &str) -> Result<()> {
        Err(StoreError::new(
            ErrorKind::Rejected,
            "this store has no storage classes; name another store in `to`",
        ))
    }

    /// Removes what a call of [`set_class`](Self::set_class) that failed or was cut short has left behind, once the
    /// object at `path` is in the new class. `original` is the [`Object::version`] that the call was given.
    ///
    /// It is safe to repeat. A store that changes a class in one step has nothing to do.
    async fn finish_class_change(&self, _path: &str, _original: &str) -> Result<()> {
        Ok(())
    }

    /// Those of these paths that are only another name for an object, as a symbolic link is, each with that object's
    /// path. A row that has the one name keeps the object from going with a row that has the other.
    async fn resolve_links(&self, _paths: &[String]) -> Result<Vec<(String, String)>> {
        Ok(Vec::new())
    }

    /// What the store does to objects of its own accord. It is asked before each run.
    async fn rules(&self) -> Result<BucketRules> {
        Ok(BucketRules::default())
    }

    /// Locks a file of an archive until an instant, or for good, if the store is set up to. It is safe to repeat.
    async fn protect(&self, _path: &str, _until: Option<DateTime<Utc>>) -> Result<()> {
        Ok(())
    }
}

/// An object that is being written. It appears whole or not at all.
#[async_trait]
pub trait Upload: Send {
    /// Appends bytes.
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()>;

    /// Makes the object visible and durable.
    async fn finish(self: Box<Self>) -> Result<()>;
}

impl Object {
    /// An object with no storage class that is not deleted.
    pub fn new(
        path: impl Into<String>,
        modified: DateTime<Utc>,
        size: u64,
        version: impl Into<String>,
    ) -> Self {
        Object {
            path: path.into(),
            modified,
            size,
            class: None,
            deleted: false,
            versions: 1,
            version: version.into(),
            fault: None,
        }
    }

    /// Stands in a listing for something that cannot be read or addressed, such as a folder without permission.
    /// A run reports it as failed, with this reason, and goes on.
    pub fn unreachable(path: impl Into<String>, why: impl Into<String>) -> Self {
        Object { fault: Some(why.into()), ..Object::new(path, DateTime::<Utc>::MAX_UTC, 0, "") }
    }
}

impl Removal {
    /// The object is untouched, for this reason.
    pub fn refused(why: impl ToString) -> Removal {
        Removal::Remains { why: why.to_string(), partly: false }
    }
}

/// Whether a path is relative, and is the only spelling of what it names: no segment is empty, `.` or
/// `..`, and it has no backslash or NUL.
pub fn is_plain_path(path: &str) -> bool {
    !path.contains(['\\', '\0']) && path.split('/').all(|segment| !matches!(segment, "" | "." | ".."))
}

/// Whether a path is the engine's own.
pub(crate) fn is_reserved(path: &str) -> bool {
    path.ends_with(PARTIAL_SUFFIX)
        || path.split('/').any(|segment| segment.eq_ignore_ascii_case(ARCHIVE_FOLDER))
}
