//! Keeps records that have left the database, with their ancestors, so that holds can still be checked against them.

use crate::eval::claimants;
use std::collections::BTreeSet;

use data_encoding::BASE64;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::base::{Error, ErrorCode, Key, Reason, Value, quoted_list};
use crate::eval::Status;
use crate::policy::DatasetId;
use crate::store::{Column, ColumnKind, Sheet};

/// The index of a part in a snapshot, and of a row in that part.
pub(crate) type RowPosition = (usize, usize);

/// What keeps a record, with the reasons, or `None` if nothing does.
pub(crate) type Restraint = Option<(Status, Vec<Reason>)>;

/// Copies of some records and their ancestors, grouped by table. Archives and intents store them.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct RecordSnapshot {
    pub(crate) parts: Vec<Part>,
    #[serde(skip)]
    pub(crate) positions: HashMap<(DatasetId, Key), RowPosition>,
}

/// Some records of one table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(into = "Packed", try_from = "Packed")]
pub(crate) struct Part {
    pub(crate) table: String,
    pub(crate) key: Vec<String>,
    /// The columns by which the parents were found.
    pub(crate) via: Vec<String>,
    /// The columns that the policy declared secret.
    pub(crate) secret: Vec<String>,
    /// Whether the rows have every column, or only those that the policy and the holds read.
    pub(crate) whole: bool,
    pub(crate) sheet: Sheet,
    /// For each row, the position of its parent.
    pub(crate) parents: Vec<Option<RowPosition>>,
}

/// A part as the journal stores it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Packed {
    table: String,
    key: Vec<String>,
    via: Vec<String>,
    columns: Vec<String>,
    /// All the values, row by row, encoded as keys are and then in Base64.
    values: String,
    parents: Vec<Option<RowPosition>>,
}

impl From<Part> for Packed {
    fn from(Part { table, key, via, sheet, parents, .. }: Part) -> Packed {
        let mut values = Vec::new();
        sheet.rows.iter().flatten().for_each(|value| value.encode(&mut values));
        Packed {
            table,
            key,
            via,
            columns: sheet.columns.into_iter().map(|column| column.name).collect(),
            values: BASE64.encode(&values),
            parents,
        }
    }
}

impl TryFrom<Packed> for Part {
    type Error = &'static str;

    fn try_from(
        Packed { table, key, via, columns, values, parents }: Packed,
    ) -> std::result::Result<Part, &'static str> {
        let bytes = BASE64.decode(values.as_bytes()).map_err(|_| "its values are not Base64")?;
        let mut rest = bytes.as_slice();
        let rows = parents.iter().map(|_| columns.iter().map(|_| Value::decode(&mut rest)).collect());
        let rows = rows.collect::<Option<_>>().ok_or("its values are cut short")?;
        let columns = columns.into_iter().map(|name| Column::new(name, ColumnKind::Any)).collect();
        Ok(Part {
            table,
            key,
            via,
            secret: Vec::new(),
            whole: false,
            sheet: Sheet { columns, rows },
            parents,
        })
    }
}

impl Part {
    pub(crate) fn position(&self, column: &str) -> Option<usize> {
        self.sheet.columns.iter().position(|candidate| candidate.name == column)
    }

    /// Returns a stored or derived column of a row, or `None` if the part lacks it.
    pub(crate) fn value(&self, row: usize, column: &str) -> Option<Value> {
        let row = self.sheet.rows.get(row)?;
        crate::base::derived::value_in(column, &|stored| row.get(self.position(stored)?))
    }

    pub(crate) fn key(&self, row: usize) -> Key {
        Key::new(self.key.iter().map(|column| self.value(row, column)))
    }
}

impl RecordSnapshot {
    pub(crate) fn of(parts: Vec<Part>) -> RecordSnapshot {
        RecordSnapshot { parts, positions: HashMap::default() }
    }

    /// Returns a snapshot with one placeholder record for each table. All of its values are unknown.
    pub(crate) fn unknown<'a>(tables: impl Iterator<Item = &'a String>) -> RecordSnapshot {
        let sheet = Sheet { columns: Vec::new(), rows: vec![Vec::new()] };
        RecordSnapshot::of(
            tables
                .map(|table| Part {
                    table: table.clone(),
                    key: Vec::new(),
                    via: Vec::new(),
                    secret: Vec::new(),
                    whole: true,
                    sheet: sheet.clone(),
                    parents: vec![None],
                })
                .collect(),
        )
    }

    /// Returns a snapshot of the complete rows that are not in `removed`, with the ancestors that they need.
    pub(crate) fn without(&self, removed: &HashSet<RowPosition>) -> RecordSnapshot {
        let mut needed = BTreeSet::new();
        for (part_index, part) in self.parts.iter().enumerate().filter(|(_, part)| part.whole) {
            for row_position in (0..part.parents.len())
                .map(|row| (part_index, row))
                .filter(|row_position| !removed.contains(row_position))
            {
                let mut next = Some(row_position);
                while let Some((part, row)) = next
                    .filter(|row_position| row_position.0 < self.parts.len() && needed.insert(*row_position))
                {
                    next = self.parts[part].parents.get(row).copied().flatten();
                }
            }
        }
        let mut parts = Vec::<Part>::new();
        let mut moved = HashMap::<RowPosition, RowPosition>::default();
        let mut last = None;
        for (part_index, row) in needed {
            let old = &self.parts[part_index];
            let Some(values) = old.sheet.rows.get(row) else { continue };
            if last.replace(part_index) != Some(part_index) {
                let sheet = Sheet { columns: old.sheet.columns.clone(), rows: Vec::new() };
                let table = old.table.clone();
                let key = old.key.clone();
                let via = old.via.clone();
                let secret = old.secret.clone();
                parts.push(Part { table, key, via, secret, whole: old.whole, sheet, parents: Vec::new() });
            }
            let position = parts.len() - 1;
            moved.insert((part_index, row), (position, parts[position].parents.len()));
            parts[position].sheet.rows.push(values.clone());
            parts[position].parents.push(old.parents[row]);
        }
        for parent in parts.iter_mut().flat_map(|part| &mut part.parents) {
            *parent = parent.and_then(|row_position| moved.get(&row_position).copied());
        }
        RecordSnapshot::of(parts)
    }

    pub(crate) fn key(&self, (part, row): RowPosition) -> Option<Key> {
        self.parts.get(part).map(|part| part.key(row))
    }

    /// Returns the error to report when [`RecordSnapshot::restraints`] returns `None`.
    pub(crate) fn policy_mismatch(&self) -> Error {
        let tables = quoted_list(self.parts.iter().map(|part| &part.table));
        Error::input(
            ErrorCode::PolicyMismatch,
            format!(
                "holds and minimum retention periods cannot be checked for its records; \
                 give the policy datasets for {tables}, with the same parents as before"
            ),
        )
    }
}

/// Returns whether a file, or a folder above it, is among some stores and paths.
pub(crate) fn is_named(named: &BTreeSet<(String, String)>, store: &str, path: &str) -> bool {
    claimants(path).any(|name| named.contains(&(store.to_owned(), name.to_owned())))
}
