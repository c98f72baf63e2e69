//! Reading and deleting the rows of a table that has no key.
//!
//! Such a row's [made-up key](Table::ROW_KEY) is a digest of its values, followed by its place. The place finds the row
//! quickly, and the digest proves that it is the row that was meant, because a place can be reused.
//!
//! On SQLite and PostgreSQL the place is the row's address. MySQL has no addresses, so there the place ends with a
//! number that tells identical rows apart. They are numbered from 1, and it does not matter which gets which. A scan
//! returns the highest number first, so deleting rows in that order leaves the others' keys valid.

use std::collections::{BTreeMap, HashMap, HashSet};

use retention_core::store::{ErrorKind, Result, Row, StoreError, Table, Target};
use retention_core::{Key, Value};

use crate::Statement;
use crate::records::rejected;
use crate::sql::syntax::{Lock, Syntax};
use crate::sql::{Sql, path_of};
use crate::transaction::SqlTransaction;

/// Returns the text of a made-up key, or `None` if the key cannot be one.
pub(crate) fn text(key: &Key) -> Option<&str> {
    if let [Value::Text(text)] = key.parts() { Some(text) } else { None }
}

/// Returns the part of a made-up key that follows the digest.
pub(crate) fn place(key: &Key) -> Option<&str> {
    Some(text(key)?.split_once('-')?.1)
}

/// Returns the part of a numbered key that identical rows share.
pub(crate) fn unnumbered(key: &Key) -> Option<&str> {
    Some(text(key)?.rsplit_once('-')?.0)
}

pub(crate) fn numbered(shared: &Value, number: i64) -> Value {
    Value::Text(format!("{shared}-{number}"))
}

/// Finishes the rows of a query that has found them by `keys`, and whose columns are `columns`.
///
/// It completes any made-up keys. If the rows were asked for by such keys, it keeps only those that have exactly one of
/// them.
pub(crate) fn finish(
    syntax: &dyn Syntax,
    (target, keys): (Target<'_>, &[Key]),
    made_up: Option<usize>,
    rows: &mut Vec<Row>,
) -> Result<()> {
    let Some(at) = made_up else {
        let message = "rows that have no key cannot be fetched without their made-up keys";
        return if target.is_keyless() { Err(StoreError::new(ErrorKind::Other, message)) } else { Ok(()) };
    };
    if syntax.numbers_copies() {
        let mut counts = HashMap::<Value, i64>::new();
        for key in rows.iter_mut().filter_map(|row| row.get_mut(at)) {
            let count = counts.entry(key.clone()).or_default();
            *count += 1;
            *key = numbered(key, *count);
        }
    }
    if target.is_keyless() {
        let wanted: HashSet<&Value> = keys.iter().flat_map(Key::parts).collect();
        rows.retain(|row| row.get(at).is_some_and(|key| wanted.contains(key)));
    }
    Ok(())
}

/// Returns the position of the made-up key among some columns.
pub(crate) fn position(columns: &[String]) -> Option<usize> {
    columns.iter().position(|name| name == Table::ROW_KEY)
}

impl SqlTransaction {
    /// Locks the rows with these made-up keys, and returns the statements that delete exactly those.
    pub(crate) async fn keyless_deletes(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
    ) -> Result<Vec<Statement>> {
        if self.by_key(target, keys, target.key, Lock::Update).await?.len() != keys.len() {
            return Err(rejected("a row has changed or moved since it was read".to_owned()));
        }
        let mut whole = keys.to_vec();
        let mut partial = Vec::new();
        if self.dialect.numbers_copies() {
            let mut groups = BTreeMap::<&str, Vec<&Key>>::new();
            for key in keys {
                groups.entry(unnumbered(key).unwrap_or_default()).or_default().push(key);
            }
            // If a row has the next number, there are more identical rows than are to be deleted.
            let next = |(shared, copies): (&&str, &Vec<&Key>)| {
                Key::from(numbered(&Value::from(*shared), copies.len() as i64 + 1))
            };
            let next: Vec<Key> = groups.iter().map(next).collect();
            for key in self.by_key(target, &next, target.key, Lock::Update).await?.into_iter().map(Key::new) {
                let count = unnumbered(&key)
                    .and_then(|shared| groups.remove(shared))
                    .map_or(0, |copies| copies.len());
                partial.push((key, count));
            }
            whole = groups.into_values().filter_map(|copies| copies.first().copied().cloned()).collect();
        }
        let table = path_of(&*self.dialect, target.table);
        let delete = |keys: &[Key], limit: &str| {
            let mut sql = Sql::new(&*self.dialect, &format!("DELETE FROM {table} WHERE "));
            sql.has_key(&table, target, keys).push(limit).finish()
        };
        let limited =
            partial.iter().map(|(key, count)| delete(std::slice::from_ref(key), &format!(" LIMIT {count}")));
        Ok(whole.chunks(self.dialect.most_keys()).map(|keys| delete(keys, "")).chain(limited).collect())
    }
}
