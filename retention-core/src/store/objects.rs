//! What the engine needs from a directory or a bucket.

use std::ops::Range;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::BucketRules;
use crate::base::store_error::Result;
use crate::base::{ErrorKind, StoreError};

/// The folder that holds archives. Nothing in a folder of this name is ever a record or a linked file.
pub const ARCHIVE_FOLDER: &str = "retention-archives";

/// A store may first write an object to a temporary path that has this suffix. Such an object is never a record.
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
    /// For the store's own use: a token that changes whenever the object is written again.
    pub version: String,
    /// Why this entry of a listing cannot be read or removed. It must not contain the path. See
    /// [`Object::unreachable`].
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

/// How certain it is that a removed object is gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Absence {
    /// The store looked for the object after removing it, and found no version of it.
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

/// The result of trying to remove an object.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Removal {
    /// It is gone.
    Gone(Absence),
    /// It is still there, or some version of it is.
    Remains {
        /// Why the object remains. It must not contain the path.
        why: String,
        /// Whether some of the object's versions were removed.
        partly: bool,
    },
}

/// A directory or a bucket. It makes no decisions, and does not take part in the database's transactions.
///
/// No call may reach outside the store's root, whatever a path says or a link points to. No error may
/// name an object, since a path can be personal data.
///
/// With the feature `conformance`, `object_store_conformance_tests!` tests an implementation.
#[async_trait]
pub trait ObjectStore: Send + Sync + 'static {
    /// Returns the store's root as a URL that ends in `/` and has no credentials. Stores whose locations overlap are
    /// refused.
    fn location(&self) -> String;

    /// Checks that the root exists and can be listed. Without this check, a missing store would look like one whose
    /// objects have all been removed.
    async fn probe(&self) -> Result<()>;

    /// Lists one page of the objects below `folder`, which is empty or ends in `/`. The page starts at the path `from`,
    /// inclusive.
    ///
    /// An entry that cannot be read must not fail the rest: list it as [`Object::unreachable`].
    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing>;

    /// Looks up objects by their paths, which are distinct. Returns one result for each path, in the same order. A
    /// result is `None` only if there is certainly no such object.
    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>>;

    /// Durably removes these objects, with every version that they had when they were found, and then looks for them
    /// again. Content that has been written since they were found stays. The results are in the same order as
    /// `objects`.
    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>>;

    /// Reads a range of an object's newest content. The range is not empty, and lies within the object's size.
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

    /// Cleans up after a call of [`set_class`](Self::set_class) that failed or was interrupted. It is called once the
    /// object at `path` is in the new class. `original` is the [`Object::version`] that the earlier call was given.
    ///
    /// It is safe to repeat. A store that changes a class in one step has nothing to do.
    async fn finish_class_change(&self, _path: &str, _original: &str) -> Result<()> {
        Ok(())
    }

    /// Returns those of these paths that are aliases, such as symbolic links, each with the path of its target. The
    /// engine keeps an object while a row names it by either path.
    async fn resolve_links(&self, _paths: &[String]) -> Result<Vec<(String, String)>> {
        Ok(Vec::new())
    }

    /// Removes those of these folders that are empty, in the order given, and never an object. The paths end in `/`.
    ///
    /// It is safe to repeat. A store that has no folders of their own has nothing to do.
    async fn remove_empty_folders(&self, _folders: &[String]) -> Result<()> {
        Ok(())
    }

    /// Returns the rules that the store itself applies to objects. It is called before each run.
    async fn rules(&self) -> Result<BucketRules> {
        Ok(BucketRules::default())
    }

    /// Locks a file of an archive until an instant, or indefinitely if that is `None`. It does nothing unless the store
    /// is configured to lock files. It is safe to repeat.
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
    /// Creates an object that has one version, no storage class and no delete marker.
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

    /// Creates a listing entry for something that cannot be read or addressed, such as a folder without permission. A
    /// run reports the entry as failed, with this reason, and continues.
    pub fn unreachable(path: impl Into<String>, why: impl Into<String>) -> Self {
        Object { fault: Some(why.into()), ..Object::new(path, DateTime::<Utc>::MAX_UTC, 0, "") }
    }
}

impl Removal {
    /// Reports that the object was left untouched, for this reason.
    pub fn refused(why: impl ToString) -> Removal {
        Removal::Remains { why: why.to_string(), partly: false }
    }
}

/// Returns whether a path is relative and in canonical form: no segment is empty, `.` or `..`, and it has no backslash
/// or NUL.
pub fn is_plain_path(path: &str) -> bool {
    !path.contains(['\\', '\0']) && path.split('/').all(|segment| !matches!(segment, "" | "." | ".."))
}

/// Returns whether a path is reserved for the engine's archives or for partly written objects.
pub(crate) fn is_reserved(path: &str) -> bool {
    path.ends_with(PARTIAL_SUFFIX)
        || path.split('/').any(|segment| segment.eq_ignore_ascii_case(ARCHIVE_FOLDER))
}
