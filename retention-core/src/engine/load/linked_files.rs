//! Finding the files that are still needed, either by a row or by the open intent of a row that was just deleted.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};
use sha2::{Digest, Sha256};

use super::{Pager, View, column_values};
use crate::base::derived::Formula;
use crate::base::{ErrorKind, Key, Reason, StoreError, Value};
use crate::engine::external::journal;
use crate::engine::write::handles::{MOST_OBJECTS, NamedStore, Tx};
use crate::engine::{Result, load};
use crate::eval::{CompiledFileLink, claimants, is_folder};
use crate::policy::DatasetId;
use crate::store::{Lookup, Mark, Object, State, Table, Target, is_reserved};

/// The scope of the marks that count, for each file, the items in open intents that name it.
const SCOPE: &str = "pending-file";

/// The values in one column that name a file in an unusual way, by a hash of the file's path. The usual way is the
/// column's `base` followed by the path.
pub(super) type OtherNames = HashMap<u64, Vec<Value>>;

/// Returns the paths of the files that each value names: one file, or those in a folder. If a value can mean several
/// files, it picks the most likely one that exists in the store.
pub(crate) async fn locate(
    store: NamedStore<'_>,
    link: &CompiledFileLink,
    values: &[&Value],
) -> Result<Vec<Vec<String>>> {
    let readings: Vec<Vec<String>> =
        values.iter().map(|value| link.paths(value).unwrap_or_default()).collect();
    if link.is_folder() {
        let mut contents = Vec::new();
        for folders in &readings {
            contents.push(match folders.first() {
                Some(folder) => {
                    files_in(store, folder).await?.into_iter().map(removable).collect::<Result<_>>()?
                }
                None => Vec::new(),
            });
        }
        return Ok(contents);
    }
    let doubtful: BTreeSet<&String> = readings.iter().filter(|paths| paths.len() > 1).flatten().collect();
    let mut present = BTreeSet::new();
    for chunk in doubtful.into_iter().cloned().collect::<Vec<_>>().chunks(MOST_OBJECTS) {
        // If the store cannot answer for a path, the path is assumed to exist, so that the failure gets reported.
        let found = chunk.iter().zip(store.find(chunk).await?);
        present.extend(found.filter(|(_, found)| *found != Ok(None)).map(|(path, _)| path.clone()));
    }
    let choose =
        |paths: Vec<String>| paths.iter().find(|path| present.contains(*path)).or(paths.first()).cloned();
    Ok(readings.into_iter().map(choose).map(Vec::from_iter).collect())
}

/// Returns the path of a file in a row's folder. A file that is out of reach keeps the row, which is all that leads to it.
fn removable(file: Object) -> Result<String> {
    let Some(why) = file.fault else { return Ok(file.path) };
    Err(StoreError::new(ErrorKind::Rejected, format!("a file in its folder cannot be removed: {why}")).into())
}

/// Returns all the files under a folder.
pub(crate) async fn files_in(store: NamedStore<'_>, folder: &str) -> Result<Vec<Object>> {
    let mut files = Vec::new();
    let mut from = None;
    loop {
        let listing = store.list(folder, from.as_deref()).await?;
        files.extend(listing.objects.into_iter().filter(|object| !is_reserved(&object.path)));
        from = listing.next;
        if from.is_none() {
            return Ok(files);
        }
    }
}

/// Returns the paths that some row names, in any spelling, each with a reason that names the table and column.
pub(crate) async fn linked(
    view: &mut View<'_>,
    store: &str,
    paths: &[String],
) -> Result<HashMap<String, Reason>> {
    let schema = view.schema();
    let mut found = HashMap::default();
    for (dataset, link) in schema.compiled.links_into(store).filter(|_| !paths.is_empty()) {
        let table = &schema.bound[dataset].table;
        let root = view.reader.engine.external.store(store)?.location();
        let other_names = other_names(view, dataset, link, &root).await?;
        let names_of = |path| claimants(path).filter(|name| is_folder(name) == link.is_folder());
        let mut values = Vec::new();
        let mut aliases = HashMap::<Key, Vec<&str>>::default();
        for name in paths.iter().flat_map(|path| names_of(path)).collect::<BTreeSet<&str>>() {
            values.push(Key::from(format!("{}{name}", link.base)));
            values.extend(name.parse::<i64>().ok().map(Key::from));
            for value in other_names.get(&FixedState::default().hash_one(name)).into_iter().flatten() {
                aliases.entry(Key::from(value.clone())).or_default().push(name);
            }
        }
        values.extend(aliases.keys().cloned());
        let mut named = HashSet::default();
        for value in occurring(view, table, &link.column.name, &values).await? {
            named.extend(link.possible_paths(&value, &root));
            named.extend(aliases.get(&Key::from(value)).into_iter().flatten().map(|name| (*name).to_owned()));
        }
        let reason = Reason::Referenced {
            table: table.short_name().to_owned(),
            columns: vec![link.column.name.clone()],
        };
        let needed = paths.iter().filter(|path| names_of(path).any(|name| named.contains(name)));
        found.extend(needed.map(|path| (path.clone(), reason.clone())));
    }
    Ok(found)
}

/// Returns those of the values that some row has in a stored or derived column.
async fn occurring(
    view: &mut View<'_>,
    table: &Table,
    column: &String,
    values: &[Key],
) -> Result<Vec<Value>> {
    let Some(formula) = table.formula(column) else {
        return Ok(view.tx.occurring(table, column, values).await?.into_iter().flatten().collect());
    };
    let wanted: HashSet<&Value> = values.iter().flat_map(Key::parts).collect();
    // A path that a template has refused cannot be traced back to its row, so that row is assumed to be still there.
    let mut found: HashSet<Value> =
        wanted.iter().filter(|value| matches!(value, Value::Blob(_))).map(|value| (*value).clone()).collect();
    let mut search = None;
    if let (Formula::Template(template), Some(by)) = (&formula, table.search_column(&formula)) {
        let texts: BTreeSet<String> =
            wanted.iter().flat_map(|path| template.candidates(by, &path.to_string())).collect();
        let numbers = texts
            .iter()
            .filter_map(|text| text.parse::<i64>().ok())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .map(Key::from);
        search = Some((
            [by.to_owned(), column.clone()],
            texts.iter().map(|text| Key::from(text.as_str())).chain(numbers).collect::<Vec<Key>>(),
        ));
    }
    let mut pager = Pager::default();
    while let Some(paging) = pager.page() {
        let (page, next) = match &search {
            Some((columns, values)) => {
                let page = view
                    .tx
                    .lookup(Lookup { target: Target::new(table, &columns[..1]), values, columns, paging })
                    .await?;
                (page.rows.into_iter().filter_map(|mut row| row.pop()).collect(), page.next)
            }
            None => column_values(&mut view.tx, table, column, paging).await?,
        };
        found.extend(page.into_iter().filter(|value| wanted.contains(value)));
        pager.advance(next);
    }
    Ok(found.into_iter().collect())
}

/// Fills the cache that the first call of [`linked`] would fill, so that this slow read can happen outside the fence.
pub(crate) async fn read_other_names(view: &mut View<'_>, store: &str) -> Result<()> {
    let root = view.reader.engine.external.store(store)?.location();
    for (dataset, link) in view.schema().compiled.links_into(store) {
        other_names(view, dataset, link, &root).await?;
    }
    Ok(())
}

/// Returns the unusual spellings of paths in a column. No index can find a path in all its spellings, so the whole
/// column is read, once for each reader.
async fn other_names(
    view: &mut View<'_>,
    dataset: DatasetId,
    link: &CompiledFileLink,
    root: &str,
) -> Result<Arc<OtherNames>> {
    let id = (dataset, link.store.clone(), link.column.index);
    if let Some(known) = load::lock(&view.reader.other_names).get(&id) {
        return Ok(Arc::clone(known));
    }
    let table = &view.schema().bound[dataset].table;
    if let Some(why) = &table.obscured {
        return Err(StoreError::new(ErrorKind::Denied, why).into());
    }

    let store = view.reader.engine.external.store(&link.store)?;
    let mut names = OtherNames::default();
    let mut pager = Pager::default();
    while let Some(paging) = pager.page() {
        let (values, next) = column_values(&mut view.tx, table, &link.column.name, paging).await?;
        let mut naming = HashMap::<String, Vec<&Value>>::default();
        for value in &values {
            let usual = value.to_string();
            for path in link.possible_paths(value, root) {
                if usual.strip_prefix(&link.base) != Some(&path) || matches!(value, Value::Blob(_)) {
                    names.entry(FixedState::default().hash_one(&path)).or_default().push(value.clone());
                }
                naming.entry(path).or_default().push(value);
            }
        }
        let paths: Vec<String> = naming.keys().filter(|path| !is_folder(path)).cloned().collect();
        for (path, target) in store.resolve_links(&paths).await? {
            let values = naming.remove(&path).into_iter().flatten().cloned();
            names.entry(FixedState::default().hash_one(&target)).or_default().extend(values);
        }
        pager.advance(next);
    }
    Ok(Arc::clone(load::lock(&view.reader.other_names).entry(id).or_insert(Arc::new(names))))
}

/// Does the same as [`linked`], but also returns the files that are waiting to be removed after their rows. A hold on
/// such a row may still keep its file.
pub(crate) async fn needed(
    view: &mut View<'_>,
    store: &str,
    paths: &[String],
) -> Result<HashMap<String, Reason>> {
    let mut found = linked(view, store, paths).await?;
    if view.schema().compiled.links_into(store).next().is_some() || journal::any_files(&mut view.tx).await? {
        let waiting =
            paths.iter().zip(pending(&mut view.tx, store, paths).await?).filter(|(_, count)| *count > 0);
        found.extend(waiting.map(|(path, _)| (path.clone(), Reason::RemovalPending)));
    }
    Ok(found)
}

/// Returns, for each path, the number of items in open intents that name it.
pub(crate) async fn pending(tx: &mut Tx, store: &str, paths: &[String]) -> Result<Vec<i64>> {
    let keys: Vec<Vec<u8>> = paths.iter().map(|path| mark_key(store, path)).collect();
    let count = |mark: Mark| (mark.key, mark.value.try_into().map_or(1, i64::from_be_bytes));
    let counts: HashMap<_, _> = tx.marks(SCOPE, &keys).await?.into_iter().map(count).collect();
    Ok(keys.iter().map(|key| counts.get(key).copied().unwrap_or(0)).collect())
}

/// Adds to the pending counts of some paths, which must be distinct. The caller must have the journal's lock.
pub(crate) async fn add_pending(tx: &mut Tx, store: &str, changes: Vec<(String, i64)>) -> Result<()> {
    let (paths, changes): (Vec<String>, Vec<i64>) = changes.into_iter().unzip();
    let mut kept = Vec::new();
    let mut gone = Vec::new();
    for ((path, change), count) in paths.iter().zip(changes).zip(pending(tx, store, &paths).await?) {
        match (mark_key(store, path), count.saturating_add(change)) {
            (key, count @ 1..) => kept.push(Mark { key, value: count.to_be_bytes().into() }),
            (key, _) => gone.push(key),
        }
    }
    tx.put_marks(SCOPE, &kept).await?;
    Ok(tx.remove_marks(SCOPE, &gone).await?)
}

fn mark_key(store: &str, path: &str) -> Vec<u8> {
    Sha256::new().chain_update(store).chain_update("/").chain_update(path).finalize()[..20].to_vec()
}
