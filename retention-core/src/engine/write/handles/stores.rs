//! The directories and buckets that the application has attached.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::KeyringHandle;
use crate::base::{Error, ErrorCode, ErrorKind, Instant, StoreError, quoted};
use crate::engine::Result;
use crate::engine::write::cleared::Permit;
use crate::store::rehearsal::{RehearsedKeyring, RehearsedObjects};
use crate::store::{
    BucketRules, KeyState, Keyring, Listing, Object, ObjectStore, Removal, TableFormat, Upload, keyring,
};

/// The object stores, the table format and the keyring that the application has attached.
#[derive(Default)]
pub(crate) struct ExternalStores {
    stores: BTreeMap<String, Arc<dyn ObjectStore>>,
    pub(crate) format: Option<Arc<dyn TableFormat>>,
    keyring: Option<Arc<dyn Keyring>>,
    /// Local files that no dataset may include.
    pub(crate) protected: Vec<std::path::PathBuf>,
    /// The marker that each store must still have whenever it is probed. The key `None` stands for the keyring.
    markers: Mutex<BTreeMap<Option<String>, String>>,
}

/// An object store with its name in the policy. It adds that name to errors, and checks that each answer matches the
/// request.
#[derive(Clone, Copy)]
pub(crate) struct NamedStore<'a> {
    pub(crate) name: &'a str,
    store: &'a dyn ObjectStore,
}

/// The maximum number of objects in one call to a store.
pub(crate) const MOST_OBJECTS: usize = 1_000;

impl ExternalStores {
    pub(crate) fn for_rehearsal(&self) -> ExternalStores {
        let stand_in = |real: &Arc<dyn ObjectStore>| {
            Arc::new(RehearsedObjects::new(Arc::clone(real))) as Arc<dyn ObjectStore>
        };
        ExternalStores {
            stores: self.stores.iter().map(|(name, real)| (name.clone(), stand_in(real))).collect(),
            format: self.format.clone(),
            keyring: self
                .keyring
                .clone()
                .map(|real| Arc::new(RehearsedKeyring::new(real)) as Arc<dyn Keyring>),
            protected: self.protected.clone(),
            markers: Mutex::default(),
        }
    }

    pub(crate) fn attach_store(&mut self, name: String, store: Arc<dyn ObjectStore>) {
        self.stores.insert(name, store);
    }

    pub(crate) fn attach_keyring(&mut self, keyring: Arc<dyn Keyring>) {
        self.keyring = Some(keyring);
    }

    pub(crate) fn stores(&self) -> impl Iterator<Item = NamedStore<'_>> {
        self.stores.iter().map(|(name, store)| NamedStore::new(name, store.as_ref()))
    }

    pub(crate) fn store(&self, name: &str) -> Result<NamedStore<'_>> {
        let missing = || {
            Error::input(
                ErrorCode::MissingStore,
                format!(
                    "the store {} is missing; keep it in `[stores]` for as long as it has archives or files, \
                     and if you use the library, open the stores",
                    quoted(name)
                ),
            )
        };
        let (name, store) = self.stores.get_key_value(name).ok_or_else(missing)?;
        Ok(NamedStore { name, store: store.as_ref() })
    }

    pub(crate) fn format(&self) -> Result<&dyn TableFormat> {
        self.format.as_deref().ok_or_else(|| {
            Error::input(
                ErrorCode::MissingTableFormat,
                "archives need a table format; build with the `parquet` feature",
            )
        })
    }

    pub(crate) fn keyring(&self) -> Result<KeyringHandle<'_>> {
        self.keyring.as_deref().map(KeyringHandle).ok_or_else(keyring::missing)
    }

    /// Sets the marker that later probes require of a store, or of the keyring if `store` is `None`.
    pub(crate) fn expect_marker(&self, store: Option<&str>, marker: Option<String>) {
        let mut markers = self.markers.lock().unwrap_or_else(PoisonError::into_inner);
        let place = store.map(str::to_owned);
        match marker {
            Some(marker) => markers.insert(place, marker),
            None => markers.remove(&place),
        };
    }

    fn marker(&self, store: Option<&str>) -> Option<String> {
        self.markers.lock().unwrap_or_else(PoisonError::into_inner).get(&store.map(str::to_owned)).cloned()
    }

    /// Fails unless the store can be reached and still has its marker.
    ///
    /// A volume can be unmounted during a run, and its files then look deleted. So call this after a lookup, before
    /// concluding that a missing file has been removed.
    pub(crate) async fn probe_store(&self, name: &str) -> Result<()> {
        let store = self.store(name)?;
        store.probe().await?;
        match self.marker(Some(name)) {
            Some(marker) if store.find_one(&marker).await?.is_none() => {
                Err(store.fault(ErrorKind::Other, "its marker is gone, so its volume may not be mounted"))
            }
            Some(_) | None => Ok(()),
        }
    }

    /// Fails if the keyring has lost its marker. See [`ExternalStores::probe_store`].
    pub(crate) async fn probe_keyring(&self) -> Result<()> {
        match self.marker(None) {
            Some(marker) if !matches!(self.keyring()?.get(&marker).await?, KeyState::Live(_)) => {
                let message = "the keyring's marker is gone, so its volume may not be mounted";
                Err(StoreError::new(ErrorKind::Other, message).into())
            }
            Some(_) | None => Ok(()),
        }
    }
}

impl<'a> NamedStore<'a> {
    pub(crate) fn new(name: &'a str, store: &'a dyn ObjectStore) -> Self {
        NamedStore { name, store }
    }

    pub(crate) fn location(&self) -> String {
        self.store.location()
    }

    /// Adds the store's name to an error. The error kinds that blame particular rows become [`ErrorKind::Other`], so
    /// that they do not cause the batch to be split.
    pub(crate) fn failed(&self, error: StoreError) -> Error {
        let kind = match error.kind() {
            ErrorKind::Rejected | ErrorKind::Duplicate | ErrorKind::Contended => ErrorKind::Other,
            kind => kind,
        };
        StoreError::new(kind, format!("store {}: {error}", quoted(self.name))).caused_by(error).into()
    }

    pub(crate) fn fault(&self, kind: ErrorKind, what: &str) -> Error {
        self.failed(StoreError::new(kind, what))
    }

    pub(crate) async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        let listing = self.store.list(folder, from).await.map_err(|error| self.failed(error))?;
        let is_stuck = from.is_some() && listing.next.is_some() && listing.next.as_deref() <= from;
        if is_stuck || !listing.objects.iter().all(|object| object.path.starts_with(folder)) {
            return Err(
                self.fault(ErrorKind::Other, "its listing went outside the folder, or did not advance")
            );
        }
        Ok(listing)
    }

    /// Looks up each path. Each result is the object, `None` if there is none, or the reason why the lookup failed.
    pub(crate) async fn find(
        &self,
        paths: &[String],
    ) -> Result<Vec<std::result::Result<Option<Object>, String>>> {
        let found = if paths.is_empty() {
            Vec::new()
        } else {
            self.store.find(paths).await.map_err(|error| self.failed(error))?
        };
        let is_other = |(found, path): (&crate::store::Result<Option<Object>>, &String)| matches!(found, Ok(Some(object)) if object.path != *path);
        if found.len() != paths.len() || found.iter().zip(paths).any(is_other) {
            return Err(
                self.fault(ErrorKind::Other, "its answer does not match the objects that were looked up")
            );
        }
        Ok(found.into_iter().map(|found| found.map_err(|error| self.failed(error).to_string())).collect())
    }

    pub(crate) async fn find_one(&self, path: &str) -> Result<Option<Object>> {
        let found = self.find(&[path.to_owned()]).await?.pop().unwrap_or(Ok(None));
        found.map_err(|why| StoreError::new(ErrorKind::Other, why).into())
    }

    pub(crate) async fn probe(&self) -> Result<()> {
        self.store.probe().await.map_err(|error| self.failed(error))
    }

    /// Unlike the other methods, this returns the store's own error, for the caller to explain.
    pub(crate) async fn rules(&self) -> crate::store::Result<BucketRules> {
        self.store.rules().await
    }

    pub(crate) async fn read(&self, path: &str, range: std::ops::Range<u64>) -> Result<Vec<u8>> {
        self.store.read(path, range).await.map_err(|error| self.failed(error))
    }

    pub(crate) async fn resolve_links(&self, paths: &[String]) -> Result<Vec<(String, String)>> {
        self.store.resolve_links(paths).await.map_err(|error| self.failed(error))
    }

    pub(crate) async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        self.store.create(path).await.map_err(|error| self.failed(error))
    }

    pub(crate) async fn protect(&self, path: &str, until: Option<Instant>) -> Result<()> {
        self.store.protect(path, until).await.map_err(|error| self.failed(error))
    }

    /// An empty folder holds no record, so removing one needs no permit.
    pub(crate) async fn remove_empty_folders(&self, folders: &[String]) -> Result<()> {
        self.store.remove_empty_folders(folders).await.map_err(|error| self.failed(error))
    }

    pub(in crate::engine::write) async fn set_class(
        &self,
        _: &Permit,
        object: &Object,
        class: &str,
    ) -> Result<()> {
        self.store.set_class(object, class).await.map_err(|error| self.failed(error))
    }

    pub(in crate::engine::write) async fn finish_class_change(
        &self,
        _: &Permit,
        path: &str,
        original: &str,
    ) -> Result<()> {
        self.store.finish_class_change(path, original).await.map_err(|error| self.failed(error))
    }

    pub(in crate::engine::write) async fn remove(
        &self,
        _: &Permit,
        objects: &[Object],
    ) -> Result<Vec<Removal>> {
        let removals = if objects.is_empty() {
            Vec::new()
        } else {
            self.store.remove(objects).await.map_err(|error| self.failed(error))?
        };
        if removals.len() != objects.len() {
            return Err(
                self.fault(ErrorKind::Other, "it did not return one result for each object to remove")
            );
        }
        Ok(removals)
    }
}
