//! The stand-ins for an object store and the keyring.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use chrono::DateTime;

use super::lock;
use crate::base::store_error::Result;
use crate::base::{DataKey, ErrorKind, StoreError};
use crate::store::{Absence, BucketRules, KeyState, Keyring, Listing, Object, ObjectStore, Removal, Upload};

/// The content of each object that was written, by path. `None` stands for an object that was removed.
type Contents = Arc<Mutex<BTreeMap<String, Option<Vec<u8>>>>>;

pub(crate) struct RehearsedObjects {
    real: Arc<dyn ObjectStore>,
    changed: Contents,
}

struct RehearsedUpload {
    path: String,
    bytes: Vec<u8>,
    into: Contents,
}

pub(crate) struct RehearsedKeyring {
    real: Arc<dyn Keyring>,
    changed: Mutex<BTreeMap<String, KeyState>>,
}

impl RehearsedObjects {
    pub(crate) fn new(real: Arc<dyn ObjectStore>) -> Self {
        RehearsedObjects { real, changed: Contents::default() }
    }
}

fn describe(path: &str, content: &Option<Vec<u8>>) -> Option<Object> {
    content.as_ref().map(|bytes| Object::new(path, DateTime::UNIX_EPOCH, bytes.len() as u64, "rehearsed"))
}

#[async_trait]
impl ObjectStore for RehearsedObjects {
    fn location(&self) -> String {
        self.real.location()
    }

    async fn probe(&self) -> Result<()> {
        self.real.probe().await
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        let mut listing = self.real.list(folder, from).await?;
        let changed = lock(&self.changed);
        listing.objects.retain(|object| !changed.contains_key(&object.path));
        let added = changed.iter().filter(|(path, _)| listing.next.is_none() && path.starts_with(folder));
        listing.objects.extend(added.filter_map(|(path, content)| describe(path, content)));
        Ok(listing)
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let found = self.real.find(paths).await?;
        let changed = lock(&self.changed);
        let apply = |(path, found): (&String, _)| {
            changed.get(path).map_or(found, |content| Ok(describe(path, content)))
        };
        Ok(paths.iter().zip(found).map(apply).collect())
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        lock(&self.changed).extend(objects.iter().map(|object| (object.path.clone(), None)));
        Ok(vec![Removal::Gone(Absence::Verified); objects.len()])
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let part = |bytes: &Vec<u8>| {
            bytes.iter().take(range.end as usize).skip(range.start as usize).copied().collect()
        };
        let changed = lock(&self.changed).get(path).map(|content| content.as_ref().map(part));
        match changed {
            Some(bytes) => {
                bytes.ok_or_else(|| StoreError::new(ErrorKind::Other, "the object has been removed"))
            }
            None => self.real.read(path, range).await,
        }
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        Ok(Box::new(RehearsedUpload {
            path: path.to_owned(),
            bytes: Vec::new(),
            into: Arc::clone(&self.changed),
        }))
    }

    async fn resolve_links(&self, paths: &[String]) -> Result<Vec<(String, String)>> {
        self.real.resolve_links(paths).await
    }

    async fn rules(&self) -> Result<BucketRules> {
        self.real.rules().await
    }
}

#[async_trait]
impl Upload for RehearsedUpload {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.bytes.extend(bytes);
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<()> {
        lock(&self.into).insert(self.path, Some(self.bytes));
        Ok(())
    }
}

impl RehearsedKeyring {
    pub(crate) fn new(real: Arc<dyn Keyring>) -> Self {
        RehearsedKeyring { real, changed: Mutex::default() }
    }
}

#[async_trait]
impl Keyring for RehearsedKeyring {
    fn location(&self) -> Option<String> {
        self.real.location()
    }

    async fn create(&self, name: &str) -> Result<DataKey> {
        if let KeyState::Live(key) = self.get(name).await? {
            return Ok(key);
        }
        let key = DataKey::generate()?;
        lock(&self.changed).insert(name.to_owned(), KeyState::Live(key.clone()));
        Ok(key)
    }

    async fn get(&self, name: &str) -> Result<KeyState> {
        let changed = lock(&self.changed).get(name).cloned();
        match changed {
            Some(state) => Ok(state),
            None => self.real.get(name).await,
        }
    }

    async fn destroy(&self, name: &str) -> Result<()> {
        lock(&self.changed).insert(name.to_owned(), KeyState::Destroyed);
        Ok(())
    }
}
