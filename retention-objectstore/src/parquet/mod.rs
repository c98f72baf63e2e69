//! Encoding and decoding an archive's tables as Parquet.

mod leaves;

use std::sync::Arc;

use async_trait::async_trait;
use parquet::basic::{Compression, Repetition, ZstdLevel};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;
use retention_core::Value;
use retention_core::store::{self, Column, ColumnKind, ErrorKind, Sheet, StoreError, TableFormat};

use crate::blocking::blocking;
use leaves::Leaf;

/// The file metadata key whose value lists each column's name and leaves, as JSON.
const COLUMNS: &str = "retention.columns";

/// The Parquet archive format. Files are compressed with Zstandard, and each column keeps its own type.
///
/// A column that holds values of several types, as is possible in SQLite, is stored as a struct with a
/// field for each type.
#[derive(Debug, Clone, Copy, Default)]
pub struct Parquet;

#[async_trait]
impl TableFormat for Parquet {
    fn extension(&self) -> &'static str {
        "parquet"
    }

    async fn encode(&self, sheet: Sheet) -> store::Result<Vec<u8>> {
        let failed = |error| {
            StoreError::new(ErrorKind::Rejected, format!("the rows cannot be written as Parquet: {error}"))
        };
        blocking(move || encode(&sheet).map_err(failed)).await
    }

    async fn decode(&self, file: Vec<u8>) -> store::Result<Sheet> {
        let failed =
            |error| StoreError::new(ErrorKind::Damaged, format!("a file cannot be read as Parquet: {error}"));
        blocking(move || decode(file).map_err(failed)).await
    }
}

fn malformed() -> ParquetError {
    ParquetError::General("its columns do not match the description in its metadata".to_owned())
}

fn encode(sheet: &Sheet) -> Result<Vec<u8>> {
    let values = |at: usize| sheet.rows.iter().map(move |row| row.get(at).unwrap_or(&Value::Null));
    let columns: Vec<(&str, Vec<Leaf>)> = sheet
        .columns
        .iter()
        .enumerate()
        .map(|(at, column)| (column.name.as_str(), Leaf::choose(column, values(at))))
        .collect();
    let field = |(name, leaves): &(&str, Vec<Leaf>)| match leaves.as_slice() {
        [only] => only.field(name),
        _ => {
            let fields = leaves.iter().map(|leaf| leaf.field(leaf.name())).collect::<Result<_>>()?;
            Type::group_type_builder(name)
                .with_repetition(Repetition::OPTIONAL)
                .with_fields(fields)
                .build()
                .map(Arc::new)
        }
    };
    let schema = Type::group_type_builder("record")
        .with_fields(columns.iter().map(field).collect::<Result<_>>()?)
        .build()?;
    let described = KeyValue::new(COLUMNS.to_owned(), serde_json::to_string(&columns).ok());
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_key_value_metadata(Some(vec![described]));
    let mut writer = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::new(properties.build()))?;
    let mut group = writer.next_row_group()?;
    for (at, (_, leaves)) in columns.iter().enumerate() {
        for leaf in leaves {
            // A definition level is the number of optional fields that are present on the path to a value.
            let depth = if leaves.len() > 1 { 2 } else { 1 };
            let levels: Vec<i16> = values(at)
                .map(|value| if leaf.has(value) { depth } else { i16::from(!value.is_null()) })
                .collect();
            let mut column = group.next_column()?.ok_or_else(malformed)?;
            leaf.write(column.untyped(), values(at).filter(|value| leaf.has(value)), &levels)?;
            column.close()?;
        }
    }
    group.close()?;
    writer.into_inner()
}

fn decode(file: Vec<u8>) -> Result<Sheet> {
    let reader = SerializedFileReader::new(bytes::Bytes::from(file))?;
    let metadata = reader.metadata().file_metadata();
    let described = metadata
        .key_value_metadata()
        .into_iter()
        .flatten()
        .find(|pair| pair.key == COLUMNS)
        .and_then(|pair| pair.value.as_deref());
    let columns: Vec<(String, Vec<Leaf>)> =
        described.and_then(|json| serde_json::from_str(json).ok()).ok_or_else(malformed)?;
    let mut rows = Vec::new();
    for position in 0..reader.num_row_groups() {
        let group = reader.get_row_group(position)?;
        let first = rows.len();
        if group.num_columns() != columns.iter().map(|(_, leaves)| leaves.len()).sum::<usize>() {
            return Err(malformed());
        }
        let count = usize::try_from(group.metadata().num_rows()).map_err(|_| malformed())?;
        rows.resize(first + count, vec![Value::Null; columns.len()]);
        let leaves = columns.iter().enumerate().flat_map(|(at, (_, leaves))| {
            leaves.iter().map(move |leaf| (at, leaf, if leaves.len() > 1 { 2 } else { 1 }))
        });
        for (leaf_index, (at, leaf, depth)) in leaves.enumerate() {
            let (values, levels) = leaf.read(group.get_column_reader(leaf_index)?, count)?;
            let present = rows[first..].iter_mut().zip(levels).filter(|(_, level)| *level == depth);
            present.zip(values).for_each(|((row, _), value)| row[at] = value);
        }
    }
    Ok(Sheet {
        columns: columns.into_iter().map(|(name, _)| Column::new(name, ColumnKind::Any)).collect(),
        rows,
    })
}
