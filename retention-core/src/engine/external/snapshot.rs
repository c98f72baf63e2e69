//! Records that have left the database, with their ancestors, in a form that holds can still be checked against.

use std::collections::BTreeSet;

use data_encoding::BASE64;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::base::{Error, ErrorCode, Key, Reason, Value, quoted_list};
use crate::eval::Status;
use crate::policy::DatasetId;
use crate::store::{Column, ColumnKind, Sheet};

/// The position of a part, and of a row in it.
pub(crate) type RowPosition = (usize, usize);

/// What keeps a record, with the reasons.
pub(crate) type Restraint = Option<(Status, Vec<Reason>)>;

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
    /// The columns that the policy called secret.
    pub(crate) secret: Vec<String>,
    /// Whether it has every column, or only those that the policy and the holds read.
    pub(crate) whole: bool,
    pub(crate) sheet: Sheet,
    /// One for each row.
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
        self.sheet.columns.iter().position(|own| own.name == column)
    }

    pub(crate) fn value(&self, row: usize, column: &str) -> Option<&Value> {
        self.sheet.rows.get(row)?.get(self.position(column)?)
    }

    pub(crate) fn key(&self, row: usize) -> Key {
        Key::new(self.key.iter().map(|column| self.value(row, column).cloned()))
    }
}

impl RecordSnapshot {
    pub(crate) fn of(parts: Vec<Part>) -> RecordSnapshot {
        RecordSnapshot { parts, positions: HashMap::default() }
    }

    /// One record of each of these tables, of which nothing is known.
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

    /// The whole rows that stay, and as much of their ancestors as they need.
    pub(crate) fn without(&self, gone: &HashSet<RowPosition>) -> RecordSnapshot {
        let mut needed = BTreeSet::new();
        for (at, part) in self.parts.iter().enumerate().filter(|(_, part)| part.whole) {
            for row_position in (0..part.parents.len())
                .map(|row| (at, row))
                .filter(|row_position| !gone.contains(row_position))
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
        for (at, row) in needed {
            let (old, Some(values)) = (&self.parts[at], self.parts[at].sheet.rows.get(row)) else { continue };
            if last.replace(at) != Some(at) {
                let sheet = Sheet { columns: old.sheet.columns.clone(), rows: Vec::new() };
                let table = old.table.clone();
                let key = old.key.clone();
                let via = old.via.clone();
                let secret = old.secret.clone();
                parts.push(Part { table, key, via, secret, whole: old.whole, sheet, parents: Vec::new() });
            }
            let position = parts.len() - 1;
            moved.insert((at, row), (position, parts[position].parents.len()));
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

    /// The error for when [`RecordSnapshot::restraints`] has no answer.
    pub(crate) fn unjudgeable(&self) -> Error {
        let tables = quoted_list(self.parts.iter().map(|part| &part.table));
        Error::input(
            ErrorCode::PolicyMismatch,
            format!(
                "its holds and floors cannot be checked unless the policy has datasets for {tables}, related as they were"
            ),
        )
    }
}
