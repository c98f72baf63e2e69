//! Which files are still needed by a row, or by the record of one that has just gone.

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::View;
use crate::engine::Result;
use crate::engine::outside::journal;
use crate::store::{ErrorKind, Mark, StoreError, Transaction};
use crate::{Key, Reason};

/// A mark counts the items of open intents that name a file.
const SCOPE: &str = "pending-file";

/// Those of these paths in a store that some row names, each with the reference.
pub(in crate::engine) async fn linked(
    view: &mut View<'_>,
    store: &str,
    paths: &[String],
) -> Result<HashMap<String, Reason>> {
    let (schema, mut found) = (view.schema(), HashMap::default());
    for (dataset, link) in schema.book.links_into(store).filter(|_| !paths.is_empty()) {
        let table = &schema.bound[dataset].table;
        if let Some(why) = &table.obscured {
            return Err(StoreError::new(ErrorKind::Denied, why).into());
        }
        // A row that spells the path in another way is itself unreadable, but needs the file all the same.
        let location = view.reader.engine.outside.store(store)?.store.location();
        let starts = [
            link.base.as_str(),
            "",
            "./",
            "/",
            &location,
            location.strip_prefix("file://").unwrap_or_default(),
        ];
        let spellings: HashMap<String, &String> = starts
            .iter()
            .flat_map(|start| paths.iter().map(move |path| (format!("{start}{path}"), path)))
            .collect();
        let mut values: Vec<Key> = spellings.keys().map(|text| text.as_str().into()).collect();
        values.extend(paths.iter().filter_map(|path| path.parse::<i64>().ok()).map(Key::from));
        let reason = Reason::Referenced {
            table: table.short_name().to_owned(),
            columns: vec![link.slot.name.clone()],
        };
        for value in view.tx.occurring(table, &link.slot.name, &values).await?.iter().flatten() {
            let text = value.to_string();
            found.extend(spellings.get(&text).map(|path| ((*path).clone(), reason.clone())));
            found.extend(link.path(value).ok().flatten().map(|path| (path, reason.clone())));
        }
    }
    Ok(found)
}

/// As [`linked`], and also those that wait to be removed after their rows, for which a hold may keep them.
pub(in crate::engine) async fn needed(
    view: &mut View<'_>,
    store: &str,
    paths: &[String],
) -> Result<HashMap<String, Reason>> {
    let mut found = linked(view, store, paths).await?;
    if view.schema().book.links_into(store).next().is_some() || journal::any_files(&mut *view.tx).await? {
        let waiting =
            paths.iter().zip(pending(&mut *view.tx, store, paths).await?).filter(|(_, count)| *count > 0);
        found.extend(waiting.map(|(path, _)| (path.clone(), Reason::RemovalPending)));
    }
    Ok(found)
}

/// For each path, how many items of open intents name it.
pub(in crate::engine) async fn pending(
    tx: &mut dyn Transaction,
    store: &str,
    paths: &[String],
) -> Result<Vec<i64>> {
    let keys: Vec<Vec<u8>> = paths.iter().map(|path| mark_key(store, path)).collect();
    let count = |mark: Mark| (mark.key, mark.value.try_into().map_or(1, i64::from_be_bytes));
    let counts: HashMap<_, _> = tx.marks(SCOPE, &keys).await?.into_iter().map(count).collect();
    Ok(keys.iter().map(|key| counts.get(key).copied().unwrap_or(0)).collect())
}

/// Adds to the counts of some distinct paths. The caller has the journal's lock.
pub(in crate::engine) async fn add_pending(
    tx: &mut dyn Transaction,
    store: &str,
    changes: Vec<(String, i64)>,
) -> Result<()> {
    let (paths, changes): (Vec<String>, Vec<i64>) = changes.into_iter().unzip();
    let (mut kept, mut gone) = (Vec::new(), Vec::new());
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
