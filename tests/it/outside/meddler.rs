//! A store or a keyring that fails, spoils what it is given, or stops the process when it is told to.

use std::ops::Range;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use retention_core::store::{ErrorKind, Listing, Object, ObjectStore, Removal, Result, StoreError, Upload};
use retention_core::{BucketRules, DataKey, KeyState, Keyring};
use retention_objectstore::FileKeyring;
use tokio::sync::Notify;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    Unreachable,
    Full,
    Corrupt,
    Truncated,
    /// It says that it has written an object, and has not.
    Forgetful,
    /// It refuses to remove the objects whose paths have this text.
    Refuses(&'static str),
    /// Each call to remove fails as a whole.
    CannotRemove,
}

#[derive(Default)]
pub struct Meddling {
    pub fault: Mutex<Option<Fault>>,
    /// While it is above zero, each start and each end of a call takes one off. The one that takes the last waits.
    pub countdown: AtomicI64,
    /// The start or end of a kind of call that is to wait, once.
    pub point: Mutex<Option<&'static str>>,
    pub reached: Notify,
    pub resume: Notify,
}

impl Meddling {
    pub fn set(&self, fault: Option<Fault>) {
        *self.fault.lock().unwrap() = fault;
    }

    pub fn pause_at(&self, point: &'static str) {
        *self.point.lock().unwrap() = Some(point);
    }

    /// Runs until a call waits, and then drops the work as a crash would. Says whether it came to that.
    pub async fn crash(&self, work: impl Future) -> bool {
        tokio::select! {
            _ = work => false,
            () = self.reached.notified() => true,
        }
    }

    /// Does something while a call of the work waits.
    pub async fn meanwhile<T>(&self, work: impl Future<Output = T>, interruption: impl Future) -> T {
        let interrupt = async {
            self.reached.notified().await;
            interruption.await;
            self.resume.notify_one();
        };
        tokio::join!(work, interrupt).0
    }

    fn fault(&self) -> Option<Fault> {
        *self.fault.lock().unwrap()
    }

    async fn pass(&self, point: String) {
        let is_named = self.point.lock().unwrap().take_if(|own| **own == point).is_some();
        if self.countdown.fetch_sub(1, Ordering::Relaxed) == 1 || is_named {
            self.reached.notify_one();
            self.resume.notified().await;
        }
    }

    async fn call<T>(&self, name: &str, call: impl Future<Output = Result<T>>) -> Result<T> {
        if self.fault() == Some(Fault::Unreachable) {
            return Err(StoreError::new(ErrorKind::Unavailable, "it cannot be reached"));
        }
        self.pass(format!("before {name}")).await;
        let result = call.await;
        self.pass(format!("after {name}")).await;
        result
    }
}

pub struct Meddler<T>(pub T, pub Arc<Meddling>);

#[async_trait]
impl ObjectStore for Meddler<Box<dyn ObjectStore>> {
    fn location(&self) -> String {
        self.0.location()
    }

    async fn probe(&self) -> Result<()> {
        if self.1.fault() == Some(Fault::Unreachable) {
            self.1.call("probe", self.0.probe()).await
        } else {
            self.0.probe().await
        }
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        self.0.list(folder, from).await
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        self.1.pass("before find".to_owned()).await;
        self.0.find(paths).await
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let is_refused = |object: &&Object| matches!(self.1.fault(), Some(Fault::Refuses(text)) if object.path.contains(text));
        if self.1.fault() == Some(Fault::CannotRemove) {
            return Err(StoreError::new(ErrorKind::Denied, "it refuses every delete"));
        }
        let others: Vec<Object> = objects.iter().filter(|object| !is_refused(object)).cloned().collect();
        let mut removals = self.1.call("remove", self.0.remove(&others)).await?.into_iter();
        Ok(objects
            .iter()
            .map(
                |object| {
                    if is_refused(&object) { Removal::refused("refused") } else { removals.next().unwrap() }
                },
            )
            .collect())
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        self.0.read(path, range).await
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        Ok(Box::new(Meddler(self.0.create(path).await?, Arc::clone(&self.1))))
    }

    async fn set_class(&self, object: &Object, class: &str) -> Result<()> {
        self.1.call("set_class", self.0.set_class(object, class)).await
    }

    async fn finish_class_change(&self, path: &str, original: &str) -> Result<()> {
        self.1.call("finish_class_change", self.0.finish_class_change(path, original)).await
    }

    async fn rules(&self) -> Result<BucketRules> {
        self.0.rules().await
    }

    async fn protect(&self, path: &str, until: Option<DateTime<Utc>>) -> Result<()> {
        self.0.protect(path, until).await
    }
}

#[async_trait]
impl Upload for Meddler<Box<dyn Upload>> {
    async fn write(&mut self, mut bytes: Vec<u8>) -> Result<()> {
        let middle = bytes.len() / 2;
        match self.1.fault() {
            Some(Fault::Full) => return Err(StoreError::new(ErrorKind::Other, "No space left on device")),
            Some(Fault::Corrupt) => bytes.iter_mut().skip(middle).take(1).for_each(|byte| *byte ^= 1),
            Some(Fault::Truncated) => bytes.truncate(middle),
            _ => {}
        }
        self.0.write(bytes).await
    }

    async fn finish(self: Box<Self>) -> Result<()> {
        if self.1.fault() == Some(Fault::Forgetful) {
            Ok(())
        } else {
            self.1.call("finish", self.0.finish()).await
        }
    }
}

#[async_trait]
impl Keyring for Meddler<FileKeyring> {
    fn location(&self) -> Option<String> {
        self.0.location()
    }

    async fn create(&self, name: &str) -> Result<DataKey> {
        self.0.create(name).await
    }

    async fn get(&self, name: &str) -> Result<KeyState> {
        self.0.get(name).await
    }

    async fn destroy(&self, name: &str) -> Result<()> {
        self.1.call("destroy", self.0.destroy(name)).await
    }
}
