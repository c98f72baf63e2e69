//! A bucket, a keyring and a format for archives, all in memory. Clones share their contents.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use retention_core::conformance::{KeyringHarness, ObjectFixture, ObjectHarness};
use retention_core::store::{
    Absence, ErrorKind, Listing, Object, ObjectStore, Removal, Result, Sheet, StoreError, TableFormat,
    Upload, is_plain_path,
};
use retention_core::{DataKey, KeyState, Keyring};

use crate::app::NOW;
use crate::support::at;

const PAGE: usize = 1_000;

type Stored = (Object, Vec<u8>);

#[derive(Clone)]
pub struct Bucket {
    name: &'static str,
    objects: Arc<Mutex<BTreeMap<String, Stored>>>,
}

impl Bucket {
    pub fn new(name: &'static str) -> Bucket {
        Bucket { name, objects: Arc::default() }
    }

    pub fn put(&self, path: &str, modified: &str) {
        self.write(path, modified, b"content".to_vec());
    }

    pub fn edit(&self, path: &str, edit: impl FnOnce(&mut Object)) {
        edit(&mut self.objects.lock().unwrap().get_mut(path).unwrap().0);
    }

    pub fn paths(&self) -> Vec<String> {
        self.objects.lock().unwrap().keys().cloned().collect()
    }

    pub fn class(&self, path: &str) -> Option<String> {
        self.objects.lock().unwrap()[path].0.class.clone()
    }

    fn require_free(&self, path: &str) -> Result<()> {
        match self.objects.lock().unwrap().contains_key(path) {
            true => Err(StoreError::new(ErrorKind::Duplicate, "the path is taken")),
            false => Ok(()),
        }
    }

    fn write(&self, path: &str, modified: &str, bytes: Vec<u8>) {
        let object =
            Object::new(path, at(modified), bytes.len() as u64, format!("{modified} {}", bytes.len()));
        self.objects.lock().unwrap().insert(path.to_owned(), (object, bytes));
    }
}

#[async_trait]
impl ObjectStore for Bucket {
    fn location(&self) -> String {
        format!("s3://{}/", self.name)
    }

    async fn probe(&self) -> Result<()> {
        Ok(())
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        let mut objects: Vec<_> = self.objects.lock().unwrap().values().map(|own| own.0.clone()).collect();
        objects.retain(|own| own.path.starts_with(folder) && Some(own.path.as_str()) >= from);
        let next = objects.get(PAGE).map(|own| own.path.clone());
        objects.truncate(PAGE);
        Ok(Listing { objects, next })
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let objects = self.objects.lock().unwrap();
        Ok(paths.iter().map(|path| Ok(objects.get(path).map(|own| own.0.clone()))).collect())
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let mut stored = self.objects.lock().unwrap();
        let remove = |object: &Object| {
            if stored.get(&object.path).is_some_and(|own| own.0.version != object.version) {
                return Removal::refused("it has been written again");
            }
            stored.remove(&object.path);
            Removal::Gone(Absence::Verified)
        };
        Ok(objects.iter().map(remove).collect())
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let objects = self.objects.lock().unwrap();
        let (_, content) =
            objects.get(path).ok_or_else(|| StoreError::new(ErrorKind::Other, "it is not there"))?;
        Ok(content[range.start as usize..range.end as usize].to_vec())
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        if !is_plain_path(path) {
            return Err(StoreError::new(ErrorKind::Other, "its path is not plain"));
        }
        self.require_free(path)?;
        Ok(Box::new(Partial { bucket: self.clone(), path: path.to_owned(), bytes: Vec::new() }))
    }

    async fn set_class(&self, object: &Object, class: &str) -> Result<()> {
        self.edit(&object.path, |object| object.class = Some(class.to_owned()));
        Ok(())
    }
}

struct Partial {
    bucket: Bucket,
    path: String,
    bytes: Vec<u8>,
}

#[async_trait]
impl Upload for Partial {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.bytes.extend(bytes);
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<()> {
        self.bucket.require_free(&self.path)?;
        self.bucket.write(&self.path, NOW, self.bytes);
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct Keys(Arc<Mutex<BTreeMap<String, KeyState>>>);

impl Keys {
    /// The names of the keys that have not been destroyed, without the markers.
    pub fn live(&self) -> Vec<String> {
        let keys = self.0.lock().unwrap();
        keys.iter()
            .filter(|(name, key)| {
                matches!(key, KeyState::Live(_)) && !name.starts_with("retention-archives/.")
            })
            .map(|(name, _)| name.clone())
            .collect()
    }
}

#[async_trait]
impl Keyring for Keys {
    async fn create(&self, name: &str) -> Result<DataKey> {
        let mut keys = self.0.lock().unwrap();
        if let Some(KeyState::Live(key)) = keys.get(name) {
            return Ok(key.clone());
        }
        let key = DataKey::generate()?;
        keys.insert(name.to_owned(), KeyState::Live(key.clone()));
        Ok(key)
    }

    async fn get(&self, name: &str) -> Result<KeyState> {
        Ok(self.0.lock().unwrap().get(name).cloned().unwrap_or(KeyState::Unknown))
    }

    async fn destroy(&self, name: &str) -> Result<()> {
        self.0.lock().unwrap().entry(name.to_owned()).and_modify(|key| *key = KeyState::Destroyed);
        Ok(())
    }
}

/// A file in this format is the position of its sheet in a list.
#[derive(Clone, Default)]
pub struct Sheets(Arc<Mutex<Vec<Sheet>>>);

#[async_trait]
impl TableFormat for Sheets {
    fn extension(&self) -> &'static str {
        "sheet"
    }

    async fn encode(&self, sheet: Sheet) -> Result<Vec<u8>> {
        let mut sheets = self.0.lock().unwrap();
        sheets.push(sheet);
        Ok((sheets.len() - 1).to_be_bytes().to_vec())
    }

    async fn decode(&self, file: Vec<u8>) -> Result<Sheet> {
        Ok(self.0.lock().unwrap()[usize::from_be_bytes(file.try_into().unwrap())].clone())
    }
}

/// Other tests take these for the real thing, so they are held to the same contract.
struct InMemory;

#[async_trait]
impl ObjectHarness for InMemory {
    async fn create(&self) -> Arc<dyn ObjectFixture> {
        Arc::new(Bucket::new("bucket"))
    }
}

#[async_trait]
impl ObjectFixture for Bucket {
    async fn store(&self) -> Arc<dyn ObjectStore> {
        Arc::new(self.clone())
    }

    async fn put(&self, path: &str, content: &[u8]) {
        self.write(path, NOW, content.to_vec());
    }

    async fn get(&self, path: &str) -> Option<Vec<u8>> {
        self.objects.lock().unwrap().get(path).map(|own| own.1.clone())
    }
}

#[async_trait]
impl KeyringHarness for InMemory {
    async fn create(&self) -> [Arc<dyn Keyring>; 2] {
        let keys = Arc::new(Keys::default());
        [keys.clone(), keys]
    }
}

retention_core::object_store_conformance_tests!(InMemory);
retention_core::keyring_conformance_tests!(InMemory);
