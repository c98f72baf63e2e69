//! Reading the rows that records' links lead to, for a whole batch at a time.
//!
//! The rows are looked up by value and not by a join, so that it also works for objects and for archived copies.

use foldhash::{HashMap, HashSet};

use super::{Pager, View, check_width};
use crate::base::derived::list_items;
use crate::base::value::{Number, parse_uuid, parse_whole};
use crate::base::{ErrorKind, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::eval::{CompiledLink, LinkedRows, LoadedRecord};
use crate::policy::DatasetId;
use crate::store::{Column, ColumnKind, Filter, Lookup, Row, Scan, Table, Target};

impl View<'_> {
    /// Sets [`LoadedRecord::linked`] on these records, which must all be in one dataset. Their ancestors are left alone.
    pub(crate) async fn follow_links(&mut self, records: &[std::sync::Arc<LoadedRecord>]) -> Result<()> {
        let Some(first) = records.first() else { return Ok(()) };
        let spec = &self.schema().compiled.datasets[first.dataset];
        if spec.linked_values() == 0 {
            return Ok(());
        }
        let records: Vec<&LoadedRecord> =
            records.iter().map(|record| &**record).filter(|record| record.linked.get().is_none()).collect();
        let mut linked =
            vec![vec![crate::base::derived::UNKNOWN.clone(); spec.linked_values()]; records.len()];
        for link in spec.links.iter().filter(|link| link.is_read() && !records.is_empty()) {
            self.follow(link, &records, &mut linked).await?;
        }
        for (record, linked) in records.into_iter().zip(linked) {
            record.linked.get_or_init(|| linked.into());
        }
        Ok(())
    }

    /// Writes each record's values from one link. A record's values stay unknown if its rows cannot be told.
    async fn follow(
        &mut self,
        link: &CompiledLink,
        records: &[&LoadedRecord],
        linked: &mut [Vec<Value>],
    ) -> Result<()> {
        let schema = self.schema();
        let missing = || StoreError::new(ErrorKind::Other, "a linked table is missing from the catalog");
        let table = schema.catalog.table(&link.target.table).ok_or_else(missing)?;
        let owner = records.first().map_or(0.into(), |record| record.dataset);
        let pairing = Pairing::of(schema, owner, link, table);
        let mut wanted = Wanted::of(link, &pairing, records);
        // A plan must leave out the rows that it has deleted, and needs their keys for that.
        let simulated = link.dataset.filter(|&dataset| self.reader.overlay().has_any(dataset));
        // A row can be returned for two spellings of one value, so a count needs the keys too.
        let key = match simulated {
            Some(dataset) => schema.compiled.datasets[dataset].key(),
            None => link.at_least.and(table.unique_keys().next()).map_or(&[][..], |key| key),
        };
        let mut counted = HashSet::default();
        let columns = [link.target.columns.as_slice(), key].concat();
        let mut has_stray_row = false;
        let mut pager = Pager::default();
        while let Some(paging) = pager.page().filter(|_| !wanted.values.is_empty()) {
            let target = Target::new(table, link.target.key());
            let mut page = if pairing.is_scanned {
                self.tx.scan(Scan { table, columns: &columns, filter: &Filter::All, paging }).await?
            } else {
                self.tx.lookup(Lookup { target, values: &wanted.values, columns: &columns, paging }).await?
            };
            check_width(&page.rows, columns.len())?;
            if let Some(dataset) = simulated {
                let overlay = self.reader.overlay();
                page.rows.retain(|row| !overlay.is_deleted(dataset, &row[link.target.columns.len()..]));
            }
            if let Some(list) = link.list {
                let items = page.rows.iter().map(|row| with_each_item(row, list));
                has_stray_row |= items.clone().any(|rows| rows.is_none());
                page.rows = items.flatten().flatten().collect();
            }
            let owners = self.owners(&pairing, &wanted, &page.rows).await?;
            for (row, owners) in page.rows.into_iter().zip(owners) {
                has_stray_row |= owners.is_empty() && !pairing.is_scanned;
                for (owner, row) in owners.iter().zip(std::iter::repeat_n(row, owners.len())) {
                    if link.at_least.is_none()
                        || counted.insert((*owner, Key::of(&row[link.target.columns.len()..])))
                    {
                        wanted.rows[*owner].add(link, row, &self.context());
                    }
                }
            }
            pager.advance(page.next);
        }
        for (linked, sought) in linked.iter_mut().zip(&wanted.by_record) {
            match sought {
                Sought::Nothing => LinkedRows::default().write(link, linked),
                // A list could not be read, or the database matched a row in a way that cannot be repeated here. That row
                // may be anyone's.
                Sought::Value(_) if has_stray_row => {}
                Sought::Value(position) => wanted.rows[*position].write(link, linked),
                Sought::Unknown => {}
            }
        }
        Ok(())
    }

    /// Returns, for each linked row, the positions of the wanted values that it has.
    async fn owners(
        &mut self,
        pairing: &Pairing<'_>,
        wanted: &Wanted,
        rows: &[Row],
    ) -> Result<Vec<Vec<usize>>> {
        let found = rows.iter().map(|row| pairing.comparable(row.iter()));
        if pairing.collations.is_empty() {
            return Ok(found.map(|key| Vec::from_iter(wanted.positions.get(&key).copied())).collect());
        }
        // Only the database knows which texts a collation treats as equal, so each is replaced by its group's number.
        let (keys, positions): (Vec<&Key>, Vec<usize>) = wanted.positions.iter().unzip();
        let mut all: Vec<Vec<Value>> =
            keys.into_iter().cloned().chain(found).map(|key| key.parts().to_vec()).collect();
        for &(part, table, column) in pairing.collations.iter().filter(|_| !rows.is_empty()) {
            let texts: Vec<&str> = all
                .iter()
                .filter_map(|key| if let Value::Text(text) = &key[part] { Some(text.as_str()) } else { None })
                .collect();
            let mut groups = self.tx.group_equal(table, &column.name, &texts).await?.into_iter();
            for key in all.iter_mut().filter(|key| matches!(key[part], Value::Text(_))) {
                key[part] = groups.next().map(|group| group.to_string()).into();
            }
        }
        let mut by_group = HashMap::<&[Value], Vec<usize>>::default();
        all.iter()
            .zip(&positions)
            .for_each(|(key, position)| by_group.entry(key).or_default().push(*position));
        Ok(all[positions.len()..]
            .iter()
            .map(|key| by_group.get(key.as_slice()).cloned().unwrap_or_default())
            .collect())
    }
}

/// The distinct values that some records have in a link's columns, and the linked rows of each.
#[derive(Default)]
struct Wanted {
    by_record: Vec<Sought>,
    /// The position of each value in `rows`, by its [`comparable`] form.
    positions: HashMap<Key, usize>,
    rows: Vec<LinkedRows>,
    /// What to ask the store for.
    values: Vec<Key>,
}

/// What one record has in a link's columns.
enum Sought {
    /// A NULL, which equals nothing.
    Nothing,
    Unknown,
    Value(usize),
}

impl Wanted {
    fn of(link: &CompiledLink, pairing: &Pairing<'_>, records: &[&LoadedRecord]) -> Wanted {
        let mut wanted = Wanted::default();
        let mut asked = HashSet::default();
        // SQLite lets a column with no type have 7 in one row and '7' in the next.
        let is_untyped = pairing.theirs.iter().any(|column| column.kind == ColumnKind::Any);
        for record in records {
            let ours = || link.ours.iter().map(|column| record.get(column));
            if !link.ours.iter().all(|column| record.id(column.index).is_known) {
                wanted.by_record.push(Sought::Unknown);
            } else if ours().any(Value::is_null) {
                wanted.by_record.push(Sought::Nothing);
            } else {
                let key = pairing.comparable(ours());
                let is_as_stored = !is_untyped && key.parts().iter().eq(ours());
                let position = *wanted.positions.entry(key).or_insert_with_key(|key| {
                    wanted.values.push(key.clone());
                    wanted.rows.push(LinkedRows::default());
                    wanted.rows.len() - 1
                });
                let others =
                    (!is_as_stored).then(|| [Key::new(ours().cloned()), Key::new(ours().map(as_number))]);
                wanted.values.extend(
                    others
                        .into_iter()
                        .flatten()
                        .filter(|other| !wanted.positions.contains_key(other) && asked.insert(other.clone())),
                );
                wanted.by_record.push(Sought::Value(position));
            }
        }
        wanted
    }
}

/// Returns a copy of the row for each item of the list in one column, or `None` if that column has no readable list.
fn with_each_item(row: &Row, column: usize) -> Option<Vec<Row>> {
    let with_item = |item: Value| {
        let mut row = row.clone();
        row[column] = item;
        row
    };
    Some(list_items(&row[column])?.into_iter().map(with_item).collect())
}

fn as_number(value: &Value) -> Value {
    match value {
        Value::Text(text) => {
            parse_whole(text).filter(|number| number.to_string() == *text).map_or(value.clone(), Value::Int)
        }
        other => other.clone(),
    }
}

/// How the columns on the two sides of a link's `on` are compared.
struct Pairing<'s> {
    theirs: Vec<&'s Column>,
    /// The pairs that are compared loosely, each by its position and with the column whose collation is used.
    collations: Vec<(usize, &'s Table, &'s Column)>,
    /// See [`Schema::is_scanned`].
    is_scanned: bool,
}

impl<'s> Pairing<'s> {
    fn of(schema: &'s Schema, owner: DatasetId, link: &CompiledLink, table: &'s Table) -> Self {
        let own_table = &schema.bound[owner].table;
        let mut theirs: Vec<&Column> =
            link.target.key().iter().filter_map(|name| table.column(name)).collect();
        // The items of a list have no type or collation of their own, so they are compared as the record's column is.
        if let Some((list, ours)) =
            link.list.and_then(|list| Some((theirs.get_mut(list)?, own_table.column(&link.ours[list].name)?)))
        {
            *list = ours;
        }
        let collations = theirs.iter().zip(&link.ours).enumerate().filter_map(|(part, (&theirs, ours))| {
            match own_table.column(&ours.name).filter(|ours| ours.is_looser_than(theirs)) {
                Some(ours) => Some((part, own_table, ours)),
                None if link.list == Some(part) => {
                    theirs.compares_loosely.then_some((part, own_table, theirs))
                }
                None => theirs.compares_loosely.then_some((part, table, theirs)),
            }
        });
        Pairing { collations: collations.collect(), is_scanned: schema.is_scanned(owner, link), theirs }
    }

    /// Converts the values of either table to one form, so that equal values give the same key.
    fn comparable<'v>(&self, values: impl Iterator<Item = &'v Value>) -> Key {
        Key::new(self.theirs.iter().zip(values).map(|(column, value)| {
            let whole = if let (Value::Real(_), Some(Number::Whole(whole))) = (value, Number::of(value)) {
                i64::try_from(whole).ok().map(Value::Int)
            } else {
                None
            };
            let value = whole.as_ref().unwrap_or(value);
            let is_numeric = matches!(column.kind, ColumnKind::Integer | ColumnKind::Fraction);
            let plain = (self.is_scanned && !is_numeric).then(|| in_plain_form(value)).flatten();
            plain.or_else(|| column.fit(value)).unwrap_or_else(|| value.clone())
        }))
    }
}

/// Returns a UUID, text or bytes in a form that does not depend on the type in which it is stored.
fn in_plain_form(value: &Value) -> Option<Value> {
    let bytes: &[u8] = match value {
        Value::Uuid(uuid) => uuid,
        Value::Text(text) => text.as_bytes(),
        Value::Blob(bytes) => bytes,
        _ => return None,
    };
    let text = std::str::from_utf8(bytes).ok();
    Some(match (text.and_then(parse_uuid), text) {
        (Some(uuid), _) => in_plain_form(&Value::Uuid(uuid))?,
        (None, Some(text)) => text.into(),
        (None, None) => Value::Blob(bytes.into()),
    })
}
