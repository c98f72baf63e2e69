//! Loading objects as records.
//!
//! A dataset of objects has a table that exists only in the catalog. Holds, approvals and verdicts can therefore treat
//! objects just like rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::{Instant, Key, Unreadable, Value};
use crate::engine::Result;
use crate::engine::external::class_changes::ClassChange;
use crate::engine::external::{class_changes, clocks};
use crate::engine::load::View;
use crate::eval::LoadedRecord;
use crate::policy::{DatasetId, Source};
use crate::store::{Cursor, Object};

/// One object, with its copy in each store that has its path. It has several copies during a transition.
#[derive(Debug, Clone)]
pub(crate) struct Located {
    /// Each store's name and copy. The record's fields describe the first.
    pub(crate) copies: Vec<(String, Object)>,
    pub(crate) modified: Instant,
    /// The change of class that made the first copy, if it has yet to be finished.
    pub(crate) unfinished: Option<ClassChange>,
}

/// The result of looking up some paths.
#[derive(Default)]
pub(crate) struct Found {
    pub(crate) located: BTreeMap<String, Located>,
    /// The keys that could not be looked up, each with the reason.
    pub(crate) unreachable: Vec<(Key, String)>,
}

impl Located {
    fn record(&self, dataset: DatasetId, source: &Source, columns: &[String]) -> Option<Arc<LoadedRecord>> {
        let (store, object) = self.copies.first()?;
        let captured =
            source.pattern.as_ref().map(|pattern| pattern.read(object.path.get(source.folder.len()..)?));
        let value = |column: &String| match column.as_str() {
            "path" => object.path.as_str().into(),
            "modified" => self.modified.into(),
            "size" => i64::try_from(object.size).unwrap_or(i64::MAX).into(),
            "store" => store.as_str().into(),
            "storage_class" => {
                self.unfinished.as_ref().map_or(&object.class, |change| &change.class).clone().into()
            }
            "deleted" => object.deleted.into(),
            other => {
                let mut fields = source.captures().zip(captured.iter().flatten().flatten());
                fields.find(|(name, _)| *name == other).map_or(Value::Null, |(_, value)| value.clone())
            }
        };
        let record = LoadedRecord::new(dataset, columns.iter().map(value).collect(), None);
        Some(Arc::new(LoadedRecord {
            flaw: (matches!(captured, Some(None)) || object.fault.is_some()).then_some(Unreadable::Unmatched),
            ..record
        }))
    }
}

impl Found {
    async fn add(&mut self, view: &mut View<'_>, store: &str, objects: Vec<Object>) -> Result<()> {
        let originals = clocks::read(&mut view.tx, &objects).await?;
        let changes = class_changes::read(&mut view.tx, &objects).await?;
        for ((object, original), unfinished) in objects.into_iter().zip(originals).zip(changes) {
            let modified =
                unfinished.as_ref().map(|change| change.modified).or(original).unwrap_or(object.modified);
            let located = self.located.entry(object.path.clone()).or_insert(Located {
                copies: Vec::new(),
                modified,
                unfinished,
            });
            located.copies.push((store.to_owned(), object));
        }
        Ok(())
    }

    pub(crate) fn records(&self, view: &View<'_>, dataset: DatasetId) -> Vec<Arc<LoadedRecord>> {
        let source = view.schema().compiled.source(dataset);
        let columns = view.holds.columns(dataset);
        self.located.values().filter_map(|located| located.record(dataset, source?, columns)).collect()
    }
}

/// Lists one page of a dataset's objects. An object that its store cannot reach becomes an unreadable record, and the
/// reason is saved in `view.claimed`.
pub(crate) async fn list(
    view: &mut View<'_>,
    dataset: DatasetId,
    after: Option<&Cursor>,
) -> Result<(Vec<Arc<LoadedRecord>>, Option<Cursor>)> {
    let compiled = &view.schema().compiled;
    let external = &view.reader.engine.external;
    let Some(source) = compiled.source(dataset) else { return Ok(Default::default()) };
    let from = after.and_then(|cursor| cursor.0.first()).map(Value::to_string);
    let mut found = Found::default();
    let mut next = None::<String>;
    for store in compiled.policy.model.object_stores(dataset) {
        let mut listing = external.store(store)?.list(&source.folder, from.as_deref()).await?;
        listing.objects.retain(|object| source.includes(&object.path));
        found.add(view, store, listing.objects).await?;
        next = next.into_iter().chain(listing.next).min();
    }
    // The page ends where the shortest listing does, because that store's later copies have not been seen yet.
    next.iter().for_each(|next| drop(found.located.split_off(next)));
    let copies = found.located.values().filter_map(|located| located.copies.first());
    let faults = copies.filter_map(|(_, object)| Some((object.path.as_str().into(), object.fault.clone()?)));
    view.claimed.unreachable = faults.collect();
    Ok((found.records(view, dataset), next.map(|path| Cursor(vec![path.into()]))))
}

/// Looks up objects by key, in every store that the dataset's objects can be in.
pub(crate) async fn find(view: &mut View<'_>, dataset: DatasetId, keys: &[Key]) -> Result<Found> {
    let compiled = &view.schema().compiled;
    let external = &view.reader.engine.external;
    let mut found = Found::default();
    let path = |key: &Key| match key.parts() {
        [Value::Text(path)] if compiled.source(dataset)?.includes(path) => Some(path.clone()),
        _ => None,
    };
    let mut paths: Vec<String> = keys.iter().filter_map(path).collect();
    paths.sort_unstable();
    paths.dedup();
    let mut unreachable = BTreeMap::new();
    for store in compiled.policy.model.object_stores(dataset) {
        let mut objects = Vec::new();
        for (path, answer) in paths.iter().zip(external.store(store)?.find(&paths).await?) {
            match answer {
                Ok(object) => objects.extend(object),
                Err(why) => drop(unreachable.insert(path, why)),
            }
        }
        found.add(view, store, objects).await?;
    }
    found.located.retain(|path, _| !unreachable.contains_key(path));
    found.unreachable = unreachable.into_iter().map(|(path, why)| (path.as_str().into(), why)).collect();
    Ok(found)
}
