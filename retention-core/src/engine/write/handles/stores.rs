//! What lies outside the database: directories, buckets and the keyring.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, PoisonError};

use crate::base::problem::{Place, Problems};
use crate::base::text::quoted;
use crate::base::{Error, ErrorKind, StoreError};
use crate::engine::Result;
use crate::engine::external::snapshot::{Part, RecordSnapshot, Restraint, RowPosition};
use crate::engine::external::transfer::{Reading, Writing};
use crate::engine::external::{class_changes, clocks, folder, journal, snapshot, transfer};
use crate::engine::schema::locations::ContentLocation;
use crate::engine::schema::{Schema, locations};
use crate::policy::Action;
use crate::store::{KeyState, Keyring, Listing, Object, ObjectStore, Removal, TableFormat, keyring};

/// What the application has attached.
#[derive(Default)]
pub(crate) struct ExternalStores {
    pub(crate) stores: BTreeMap<String, Box<dyn ObjectStore>>,
    pub(crate) format: Option<Box<dyn TableFormat>>,
    pub(crate) keyring: Option<Box<dyn Keyring>>,
    /// Local files that no dataset may include.
    pub(crate) protected: Vec<std::path::PathBuf>,
    /// By store, or `None` for the keyring, the marker that it must still have whenever it is probed.
    markers: Mutex<BTreeMap<Option<String>, String>>,
}

/// An object store under its name in the policy. Its errors name it, and its answers are checked for shape.
#[derive(Clone, Copy)]
pub(crate) struct NamedStore<'a> {
    pub(crate) name: &'a str,
    pub(crate) store: &'a dyn ObjectStore,
}

/// The most objects in one call to a store.
pub(crate) const MOST_OBJECTS: usize = 1_000;

impl ExternalStores {
    pub(crate) fn store(&self, name: &str) -> Result<NamedStore<'_>> {
        let missing = || {
            Error::Input(format!(
                "the store {} is missing; keep it in `[stores]` while it has archives or files, and in a program, open the stores",
                quoted(name)
            ))
        };
        let (name, store) = self.stores.get_key_value(name).ok_or_else(missing)?;
        Ok(NamedStore { name, store: store.as_ref() })
    }

    pub(crate) fn format(&self) -> Result<&dyn TableFormat> {
        self.format.as_deref().ok_or_else(|| {
            Error::Input("archives need a table format; build with the `parquet` feature".to_owned())
        })
    }

    pub(crate) fn keyring(&self) -> Result<&dyn Keyring> {
        self.keyring.as_deref().ok_or_else(keyring::missing)
    }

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

    /// Fails unless the store can be reached and is still the same place. A volume can go away during a run, so this
    /// comes after whatever takes a missing file for one that has gone.
    pub(crate) async fn probe_store(&self, name: &str) -> Result<()> {
        let store = self.store(name)?;
        store.store.probe().await.map_err(|error| store.failed(error))?;
        match self.marker(Some(name)) {
            Some(marker) if store.find_one(&marker).await?.is_none() => {
                Err(store.fault(ErrorKind::Other, "its marker is gone, so its volume may not be mounted"))
            }
            Some(_) | None => Ok(()),
        }
    }

    /// As [`ExternalStores::probe_store`], for the keyring.
    pub(crate) async fn probe_keyring(&self) -> Result<()> {
        match self.marker(None) {
            Some(marker) if !matches!(self.keyring()?.get(&marker).await?, KeyState::Live(_)) => {
                let message = "the keyring's marker is gone, so its volume may not be mounted";
                Err(StoreError::new(ErrorKind::Other, message).into())
            }
            Some(_) | None => Ok(()),
        }
    }

    /// One object must have one name, or it could go under the one and be held under the other.
    pub(crate) fn check_apart(&self, policy: &crate::policy::Policy) -> Result<()> {
        let mut places: Vec<(String, String)> = self
            .stores
            .iter()
            .map(|(name, store)| (store.location(), format!("the store {}", quoted(name))))
            .collect();
        places.extend(
            self.keyring.iter().filter_map(|keyring| Some((keyring.location()?, "the keyring".to_owned()))),
        );
        places.sort();
        let mut problems = Problems::default();
        for pair in places.windows(2).filter(|pair| pair[1].0.starts_with(&pair[0].0)) {
            let remedy = "keep them apart; datasets can share one store by their prefixes";
            problems.add(&Place::default(), format!("{} lies within {}", pair[1].1, pair[0].1), remedy);
        }
        for path in self.protected.iter().map(|path| path.as_path()).chain(policy.directory()) {
            let Ok(real) = path.canonicalize() else { continue };
            let location =
                format!("file://{}/", real.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/"));
            for (at, dataset) in policy.model.datasets.iter().enumerate() {
                let Some(source) = &dataset.source else { continue };
                let mut stores = policy.model.tiers(at).into_iter().filter_map(|name| self.stores.get(name));
                if stores.any(|store| location.starts_with(&(store.location() + &source.folder))) {
                    let message = format!(
                        "its objects would include {}, where the policy, the database or a key is",
                        quoted(&path.to_string_lossy())
                    );
                    problems.add(&dataset.place, message, "give it a folder of its own");
                }
            }
        }
        Ok(problems.or_ok(())?)
    }

    /// Fails unless all that these actions on a dataset's records may need is there.
    pub(crate) async fn probe(&self, schema: &Schema, dataset: usize, actions: &[Action]) -> Result<()> {
        let compiled = &schema.compiled;
        let model = &schema.compiled.policy.model;
        let mut stores: BTreeSet<&str> = model.tiers(dataset).into_iter().collect();
        for &action in actions {
            for member in if action == Action::Delete { compiled.family(dataset) } else { vec![dataset] } {
                let spec = &compiled.datasets[member];
                let rules = spec
                    .clauses
                    .iter()
                    .map(|clause| compiled.rule(clause.rule))
                    .filter(|rule| rule.schedules(action));
                for archive in rules.filter_map(|rule| rule.archive.as_ref()) {
                    stores.insert(&archive.store.text);
                    self.format()?;
                    model
                        .store(&archive.store.text)
                        .filter(|store| store.encrypt)
                        .map(|_| self.keyring())
                        .transpose()?;
                }
                stores.extend(
                    spec.files
                        .iter()
                        .filter(|link| link.is_released_by(action))
                        .map(|link| link.store.as_str()),
                );
            }
            (action == Action::Shred).then(|| self.keyring()).transpose()?;
        }
        for name in stores {
            self.probe_store(name).await?;
        }
        Ok(())
    }
}

impl NamedStore<'_> {
    /// Kinds that would have a batch split, as if some rows were at fault, become plain failures.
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
                self.fault(ErrorKind::Other, "its listing strayed from the folder, or did not move on")
            );
        }
        Ok(listing)
    }

    /// For each path, its object, or why the store cannot say.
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
            return Err(self.fault(ErrorKind::Other, "it did not answer for the objects asked for"));
        }
        Ok(found.into_iter().map(|found| found.map_err(|error| self.failed(error).to_string())).collect())
    }

    pub(crate) async fn find_one(&self, path: &str) -> Result<Option<Object>> {
        let found = self.find(&[path.to_owned()]).await?.pop().unwrap_or(Ok(None));
        found.map_err(|why| StoreError::new(ErrorKind::Other, why).into())
    }

    pub(crate) async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let removals = if objects.is_empty() {
            Vec::new()
        } else {
            self.store.remove(objects).await.map_err(|error| self.failed(error))?
        };
        if removals.len() != objects.len() {
            return Err(self.fault(ErrorKind::Other, "it did not answer for the objects to remove"));
        }
        Ok(removals)
    }
}
