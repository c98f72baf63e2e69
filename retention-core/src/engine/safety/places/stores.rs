//! Recognises a directory or a bucket as the one that earlier runs used.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{KIND, refusal};
use crate::base::{Error, ErrorCode, quoted, suggest};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::external::Writing;
use crate::engine::external::folder::MANIFEST;
use crate::engine::load::first_values;
use crate::engine::registers::control::LastRun;
use crate::engine::registers::{ARCHIVES, documents};
use crate::engine::safety::places;
use crate::engine::schema::Schema;
use crate::engine::write::handles::NamedStore;
use crate::model::ArchiveState;
use crate::store::{ARCHIVE_FOLDER, Access};

/// The prefix of a marker's file name.
const MARKER: &str = ".store-";

const NO_MARKER: &str =
    "it lacks the marker that an earlier run left there, so its volume may not be mounted";
const NO_ARCHIVES: &str =
    "it lacks the archives that the register lists there, so its volume may not be mounted";
const NO_FILES: &str = "it has none of the first files that rows name, so its volume may not be mounted";
const UNKNOWN_FILES: &str = "it has archives or a marker that this database does not know, so the retention tables \
may have been dropped with their holds, or another database uses the store";

/// What the database records about a store that it has used.
#[derive(Serialize, Deserialize)]
struct StoreRecord {
    /// The location of a bucket that has no marker. It is `None` for a store that has one.
    location: Option<String>,
}

/// A store of the policy, and what the database knows of it.
struct Place<'a> {
    store: NamedStore<'a>,
    id: Option<String>,
    known: Option<StoreRecord>,
}

impl<'a> Place<'a> {
    /// Reads what the database knows about a store. If the store's `url` has changed, it counts as a new place.
    async fn read(engine: &'a Engine, name: &str) -> Result<Place<'a>> {
        let url = engine.policy.model.store(name).map_or("", |store| &store.url);
        let url = url.trim_start_matches("./").trim_end_matches('/');
        let mut tx = engine.store.begin(Access::Read).await?;
        let id = places::name(&mut tx, &format!("store {name} at {url}")).await?;
        let known = match &id {
            Some(id) => documents::get(&mut tx, KIND, id).await?,
            None => None,
        };
        Ok(Place { store: engine.external.store(name)?, id, known })
    }

    fn marker(&self) -> Option<String> {
        self.id.as_ref().map(|id| format!("{ARCHIVE_FOLDER}/{MARKER}{id}"))
    }

    fn expects_marker(&self) -> bool {
        self.known.as_ref().is_some_and(|known| known.location.is_none())
    }

    fn is_known_bucket(&self) -> bool {
        self.known.as_ref().is_some_and(|known| known.location == Some(self.store.location()))
    }

    async fn has_marker(&self) -> Result<bool> {
        let Some(path) = self.marker() else { return Ok(false) };
        Ok(self.store.find_one(&path).await?.is_some_and(|object| !object.deleted))
    }

    /// Returns the reason why this is the wrong store, or `None` if it seems to be the right one. An error means that
    /// the check could not be made.
    async fn mismatch(&self, engine: &Engine, schema: &Schema) -> Result<Option<&'static str>> {
        self.store.probe().await?;
        if self.is_known_bucket() || self.has_marker().await? {
            return Ok(None);
        }
        if self.expects_marker() {
            return Ok(Some(NO_MARKER));
        }
        let mut tx = engine.store.begin(Access::Read).await?;
        let has_run = LastRun::exists(&mut tx).await?;
        let mut archives = ARCHIVES.all(&mut tx).await?;
        drop(tx);
        archives.retain(|archive| archive.store == self.store.name);
        if archives.is_empty() && !has_run && self.has_own_files().await? {
            // Another worker of this database may just have written them.
            let is_ours = Place::read(engine, self.store.name).await?.has_marker().await?;
            return Ok((!is_ours).then_some(UNKNOWN_FILES));
        }
        // The check uses the oldest archives, because newer ones may have been written while the volume was not
        // mounted.
        let kept = archives.iter().filter(|archive| archive.state == ArchiveState::Kept);
        let manifests: Vec<String> =
            kept.take(20).map(|archive| format!("{}{MANIFEST}", archive.folder)).collect();
        if self.lacks_all(&manifests).await? {
            return Ok(Some(NO_ARCHIVES));
        }
        Ok(self.lacks_all(&first_linked(engine, schema, self.store.name).await?).await?.then_some(NO_FILES))
    }

    /// Returns whether the store contains an archive's manifest or a marker, from any database.
    async fn has_own_files(&self) -> Result<bool> {
        let mut from = None;
        loop {
            let listing = self.store.list(&format!("{ARCHIVE_FOLDER}/"), from.as_deref()).await?;
            let is_own = |path: &str| {
                path.rsplit('/').next().is_some_and(|name| name == MANIFEST || name.starts_with(MARKER))
            };
            let has_any = listing.objects.iter().any(|object| !object.deleted && is_own(&object.path));
            from = listing.next;
            if has_any || from.is_none() {
                return Ok(has_any);
            }
        }
    }

    /// Returns whether every path is known to be absent. Returns `false` if there are no paths.
    async fn lacks_all(&self, paths: &[String]) -> Result<bool> {
        for chunk in paths.chunks(50) {
            if self.store.find(chunk).await?.iter().any(|found| *found != Ok(None)) {
                return Ok(false);
            }
        }
        Ok(!paths.is_empty())
    }
}

/// Returns the paths in a store to which the first rows of each dataset link.
async fn first_linked(engine: &Engine, schema: &Schema, store: &str) -> Result<Vec<String>> {
    let mut paths = BTreeSet::new();
    for (dataset, link) in schema.compiled.links_into(store).filter(|(_, link)| !link.is_folder()) {
        let values = first_values(engine, &schema.bound[dataset].table, &link.column.name).await?;
        paths.extend(values.iter().flat_map(|value| link.paths(value).unwrap_or_default()));
    }
    Ok(paths.into_iter().collect())
}

/// Returns the stores that the policy names and the program has attached.
fn attached(engine: &Engine) -> impl Iterator<Item = &str> {
    let names = engine.policy.model.stores.iter().map(|store| store.name.as_str());
    names.filter(|name| engine.external.store(name).is_ok())
}

/// Refuses a store that is not the one that earlier runs used. An unreachable store passes here, and fails when it is
/// used.
pub(crate) async fn verify(engine: &Engine, schema: &Schema) -> Result<()> {
    for name in attached(engine) {
        let place = Place::read(engine, name).await?;
        engine.external.expect_marker(Some(name), place.marker().filter(|_| place.expects_marker()));
        if let Ok(Some(why)) = place.mismatch(engine, schema).await {
            return Err(refusal(Some(name), why));
        }
    }
    Ok(())
}

/// Marks the stores that have been verified and have no marker yet.
pub(crate) async fn claim(engine: &Engine, schema: &Schema) -> Result<()> {
    for name in attached(engine) {
        let place = Place::read(engine, name).await?;
        if !place.expects_marker()
            && !place.is_known_bucket()
            && matches!(place.mismatch(engine, schema).await, Ok(None))
        {
            // A store that cannot be written to is recognised by its content again next time.
            drop(mark(engine, name).await);
        }
    }
    Ok(())
}

pub(super) async fn require_reachable(engine: &Engine, name: &str) -> Result<()> {
    if !attached(engine).any(|attached_name| attached_name == name) {
        let remedy = suggest(name, attached(engine));
        return Err(Error::input(
            ErrorCode::UnknownStore,
            format!("the policy has no store {}; {remedy}", quoted(name)),
        ));
    }
    let store = engine.external.store(name)?;
    store.probe().await
}

/// Records a store as this database's, and writes a marker to it if it needs one.
///
/// A bucket gets a marker only if archives are written to it. It cannot be unmounted, and its credentials may allow
/// only listing and deleting.
pub(super) async fn mark(engine: &Engine, name: &str) -> Result<()> {
    let place = Place::read(engine, name).await?;
    let (Some(id), Some(path)) = (&place.id, place.marker()) else {
        return Err(Error::damaged("the stored secret key is missing"));
    };
    let location = place.store.location();
    let mut archivals = engine.policy.model.rules.iter().filter_map(|rule| rule.archive.as_ref());
    let gets_marker = location.starts_with("file:") || archivals.any(|archival| archival.store.text == name);
    if gets_marker && !place.has_marker().await? {
        let write = async {
            let mut writing = Writing::new(place.store, &path, None).await?;
            writing
                .write(
                    b"retention recognises this store by this file. Keep it with the store's other files.\n",
                )
                .await?;
            writing.finish().await
        };
        // Another worker may have written the marker first.
        if let Err(error) = write.await
            && !place.has_marker().await?
        {
            return Err(error);
        }
    }
    let mut tx = engine.store.begin(Access::Dispose).await?;
    documents::put(&mut tx, KIND, id, false, &StoreRecord { location: (!gets_marker).then_some(location) })
        .await?;
    tx.commit().await?;
    engine.external.expect_marker(Some(name), gets_marker.then_some(path));
    Ok(())
}
