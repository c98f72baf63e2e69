//! Applies one group of rewrites to some rows.

use std::sync::Arc;

use super::Step;
use super::cleared::Permit;
use super::update::update;
use crate::base::derived::JsonPath;
use crate::base::{ErrorKind, Key, StoreError, Unreadable, Value};
use crate::engine::Result;
use crate::engine::load::rewrite::{Rewriter, Salt};
use crate::engine::load::{View, check_width};
use crate::eval::{LoadedRecord, Progress};
use crate::store::{Row, State};

/// Where the value of one rewrite is: in which of the columns that are written, and where inside its JSON.
struct Place(usize, Option<JsonPath>);

impl Place {
    fn read(&self, row: &[Value]) -> Value {
        self.1.as_ref().map_or_else(|| row[self.0].clone(), |path| path.read(&row[self.0]))
    }

    fn write(&self, row: &mut [Value], value: Value) {
        row[self.0] = self.1.as_ref().map(|path| path.replace(&row[self.0], &value)).unwrap_or(value);
    }
}

pub(super) async fn anonymize(
    view: &mut View<'_>,
    permit: &Permit,
    step: &Step,
    (rewriter, group): (Rewriter<'_>, usize),
    salt: Salt<'_>,
) -> Result<()> {
    let schema = view.schema();
    let target = schema.target(step.dataset);
    let mut columns = Vec::<String>::new();
    let mut places = Vec::new();
    for (column, _) in rewriter.group(group) {
        let path = target.table.json_path(&column.name);
        let stored = path.as_ref().map_or(&column.name, |path| &path.column);
        columns.extend((!columns.contains(stored)).then(|| stored.clone()));
        places.push(Place(columns.iter().position(|name| name == stored).unwrap_or_default(), path));
    }
    let values = |row: &[Value]| -> Row { places.iter().map(|place| place.read(row)).collect() };

    // The rows are read again, because an earlier step may have changed another part of the same document.
    let records: Vec<Arc<LoadedRecord>> = step.records.iter().map(|(record, _)| Arc::clone(record)).collect();
    let keys: Vec<Key> = records.iter().map(|record| record.key(&schema.compiled)).collect();
    let current = view.tx.fetch(target, &keys, &[target.key, &columns].concat()).await?;
    check_width(&current, target.key.len() + columns.len())?;
    let current: foldhash::HashMap<&[Value], &[Value]> =
        current.iter().map(|row| row.split_at(target.key.len())).collect();

    let mut rows = Vec::new();
    let mut marks = Vec::new();
    for (key, old_mark) in keys.into_iter().zip(rewriter.marks(view, &records).await?) {
        let vanished = || {
            StoreError::new(ErrorKind::Rejected, "a trigger removed the row before it could be anonymised")
        };
        let mut row = current.get(key.parts()).ok_or_else(vanished)?.to_vec();
        for (rewrite, place) in rewriter.group(group).zip(&places) {
            let old = place.read(&row);
            let new = rewriter.new_value(rewrite, &old, &old_mark, salt).map_err(cannot_anonymize)?;
            if new != old {
                place.write(&mut row, new);
            }
        }
        marks.push(rewriter.mark(&key, (group, &values(&row)), &old_mark));
        rows.push((key, row));
    }
    let is_stored = |row: usize, stored: &[Value]| {
        rewriter.progress(group, values(stored).iter(), &marks[row].value) == Progress::Done
    };
    update(view, permit, step.dataset, &columns, &rows, is_stored).await?;
    if rewriter.uses_marks() {
        view.tx.put_marks(&rewriter.mark_scope(), &marks).await?;
    }
    Ok(())
}

fn cannot_anonymize(cause: Unreadable) -> StoreError {
    StoreError::new(ErrorKind::Rejected, format!("a value cannot be anonymised: {cause}"))
}
