//! A bucket, a keyring and a format for archives, all in memory. Clones share their contents.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use retention_core::store::{
    Absence, ErrorKind, Listing, Object, ObjectStore, Removal, Result, Sheet, StoreError, TableFormat, Upload,
};
use retention_core::{DataKey, KeyState, Keyring};

use crate::app::NOW;
use crate::support::at;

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

    pub fn content(&self, path: &str) -> Vec<u8> {
        self.objects.lock().unwrap()[path].1.clone()
    }

    fn write(&self, path: &str, modified: &str, bytes: Vec<u8>) {
        let object = Object::new(path, at(modified), bytes.len() as u64, modified);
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
        Ok(Listing { objects, next: None })
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let objects = self.objects.lock().unwrap();
        Ok(paths.iter().map(|path| Ok(objects.get(path).map(|own| own.0.clone()))).collect())
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        self.objects.lock().unwrap().retain(|path, _| objects.iter().all(|own| own.path != *path));
        Ok(vec![Removal::Gone(Absence::Verified); objects.len()])
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        Ok(self.content(path)[range.start as usize..range.end as usize].to_vec())
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        if self.objects.lock().unwrap().contains_key(path) {
            return Err(StoreError::new(ErrorKind::Duplicate, "the path is taken"));
        }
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
        self.bucket.write(&self.path, NOW, self.bytes);
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct Keys(Arc<Mutex<BTreeMap<String, KeyState>>>);

impl Keys {
    pub fn live(&self) -> Vec<String> {
        let keys = self.0.lock().unwrap();
        keys.iter()
            .filter(|(_, key)| matches!(key, KeyState::Live(_)))
            .map(|(name, _)| name.clone())
            .collect()
    }
}

#[async_trait]
impl Keyring for Keys {
    async fn create(&self, name: &str) -> Result<DataKey> {
        let key = DataKey::from_bytes([7; 32]);
        self.0.lock().unwrap().insert(name.to_owned(), KeyState::Live(key.clone()));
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
