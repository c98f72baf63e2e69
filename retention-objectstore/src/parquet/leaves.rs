//! How each type of value is stored in Parquet. A *leaf* is one physical column, which holds the values of one type.

use std::sync::Arc;

use chrono::{DateTime, NaiveDate, TimeDelta, Timelike, Utc};
use parquet::basic::{LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::column::writer::{ColumnWriter, ColumnWriterImpl};
use parquet::data_type::{ByteArray, DataType};
use parquet::errors::{ParquetError, Result};
use parquet::schema::types::Type;
use retention_core::Value;
use retention_core::store::{Column, ColumnKind};
use serde::{Deserialize, Serialize};

use super::malformed;

const EPOCH: NaiveDate = DateTime::UNIX_EPOCH.naive_utc().date();
const DIGITS: usize = 38;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Leaf {
    Bool,
    Integer,
    Real,
    Decimal {
        scale: usize,
    },
    /// Decimals stored as text, because they have different scales or more than 38 digits.
    DecimalText,
    Text,
    Json,
    InvalidText,
    Blob,
    Uuid,
    Date,
    Time {
        utc: bool,
        nanos: bool,
    },
}

fn format_decimal(unscaled: i128, scale: usize) -> String {
    let digits = format!("{:0width$}", unscaled.unsigned_abs(), width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    format!("{}{whole}{}{fraction}", if unscaled < 0 { "-" } else { "" }, if scale > 0 { "." } else { "" })
}

/// Parses a decimal into its unscaled integer and its scale. Returns `None` unless it fits in 38 digits and formats
/// back to exactly the same text.
fn unscale(text: &str) -> Option<(i128, usize)> {
    let unscaled: i128 = text.replace('.', "").parse().ok()?;
    let scale = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    (scale <= DIGITS
        && unscaled.unsigned_abs() < 10u128.pow(DIGITS as u32)
        && format_decimal(unscaled, scale) == text)
        .then_some((unscaled, scale))
}

fn instant(value: &Value) -> Option<DateTime<Utc>> {
    match value {
        Value::LocalTime(time) => Some(time.and_utc()),
        Value::Time(time) => Some(*time),
        _ => None,
    }
}

impl Leaf {
    /// Returns the leaves that a column needs for these values. If all of them are NULL, the declared type decides.
    pub(super) fn choose<'a>(column: &Column, values: impl Iterator<Item = &'a Value> + Clone) -> Vec<Leaf> {
        let mut scales = values.clone().filter_map(|value| {
            if let Value::Decimal(text) = value { Some(unscale(text).map(|(_, scale)| scale)) } else { None }
        });
        let scale = scales.next().flatten().filter(|first| scales.all(|scale| scale == Some(*first)));
        let nanos = values.clone().filter_map(instant).any(|time| time.nanosecond() % 1_000 != 0);
        let text = if column.is_json() { Leaf::Json } else { Leaf::Text };
        let leaf = |value: &Value| {
            Some(match value {
                Value::Null => return None,
                Value::Bool(_) => Leaf::Bool,
                Value::Int(_) => Leaf::Integer,
                Value::Real(_) => Leaf::Real,
                Value::Decimal(_) => scale.map_or(Leaf::DecimalText, |scale| Leaf::Decimal { scale }),
                Value::Text(_) => text,
                Value::InvalidText(_) => Leaf::InvalidText,
                Value::Blob(_) => Leaf::Blob,
                Value::Uuid(_) => Leaf::Uuid,
                Value::Date(_) => Leaf::Date,
                Value::LocalTime(_) => Leaf::Time { utc: false, nanos },
                Value::Time(_) => Leaf::Time { utc: true, nanos },
            })
        };
        let mut leaves: std::collections::BTreeSet<Leaf> = values.filter_map(leaf).collect();
        if leaves.is_empty() {
            leaves.insert(match column.kind {
                ColumnKind::Bool => Leaf::Bool,
                ColumnKind::Integer => Leaf::Integer,
                ColumnKind::Fraction if matches!(column.declared.as_str(), "numeric" | "decimal") => {
                    Leaf::Decimal { scale: 0 }
                }
                ColumnKind::Fraction => Leaf::Real,
                ColumnKind::Blob => Leaf::Blob,
                ColumnKind::Uuid => Leaf::Uuid,
                ColumnKind::Date => Leaf::Date,
                ColumnKind::LocalTime | ColumnKind::Time => {
                    Leaf::Time { utc: column.kind == ColumnKind::Time, nanos }
                }
                _ => text,
            });
        }
        leaves.into_iter().collect()
    }

    pub(super) fn has(self, value: &Value) -> bool {
        matches!(
            (self, value),
            (Leaf::Bool, Value::Bool(_))
                | (Leaf::Integer, Value::Int(_))
                | (Leaf::Real, Value::Real(_))
                | (Leaf::Decimal { .. } | Leaf::DecimalText, Value::Decimal(_))
                | (Leaf::Text | Leaf::Json, Value::Text(_))
                | (Leaf::InvalidText, Value::InvalidText(_))
                | (Leaf::Blob, Value::Blob(_))
                | (Leaf::Uuid, Value::Uuid(_))
                | (Leaf::Date, Value::Date(_))
                | (Leaf::Time { utc: false, .. }, Value::LocalTime(_))
                | (Leaf::Time { utc: true, .. }, Value::Time(_))
        )
    }

    /// Returns the leaf's field name, for a column that is stored as a struct.
    pub(super) fn name(self) -> &'static str {
        match self {
            Leaf::Bool => "boolean",
            Leaf::Integer => "integer",
            Leaf::Real => "real",
            Leaf::Decimal { .. } | Leaf::DecimalText => "decimal",
            Leaf::Text | Leaf::Json => "text",
            Leaf::InvalidText => "invalid_text",
            Leaf::Blob => "blob",
            Leaf::Uuid => "uuid",
            Leaf::Date => "date",
            Leaf::Time { utc: false, .. } => "local_time",
            Leaf::Time { utc: true, .. } => "time",
        }
    }

    pub(super) fn field(self, name: &str) -> Result<Arc<Type>> {
        let of = |physical, logical| {
            Type::primitive_type_builder(name, physical)
                .with_repetition(Repetition::OPTIONAL)
                .with_logical_type(logical)
        };
        let builder = match self {
            Leaf::Bool => of(Physical::BOOLEAN, None),
            Leaf::Integer => of(Physical::INT64, None),
            Leaf::Real => of(Physical::DOUBLE, None),
            Leaf::Decimal { scale } => {
                let scale = scale as i32;
                let precision = DIGITS as i32;
                of(Physical::FIXED_LEN_BYTE_ARRAY, Some(LogicalType::decimal(scale, precision)))
                    .with_length(16)
                    .with_precision(precision)
                    .with_scale(scale)
            }
            Leaf::DecimalText | Leaf::Text => of(Physical::BYTE_ARRAY, Some(LogicalType::String)),
            Leaf::Json => of(Physical::BYTE_ARRAY, Some(LogicalType::Json)),
            Leaf::InvalidText | Leaf::Blob => of(Physical::BYTE_ARRAY, None),
            Leaf::Uuid => of(Physical::FIXED_LEN_BYTE_ARRAY, Some(LogicalType::Uuid)).with_length(16),
            Leaf::Date => of(Physical::INT32, Some(LogicalType::Date)),
            Leaf::Time { utc, nanos } => of(
                Physical::INT64,
                Some(LogicalType::timestamp(utc, if nanos { TimeUnit::NANOS } else { TimeUnit::MICROS })),
            ),
        };
        builder.build().map(Arc::new)
    }

    /// Writes the values that belong to this leaf, with a definition level for each row.
    pub(super) fn write<'a>(
        self,
        writer: &mut ColumnWriter<'_>,
        values: impl Iterator<Item = &'a Value>,
        levels: &[i16],
    ) -> Result<()> {
        fn put<T: DataType>(
            writer: &mut ColumnWriterImpl<'_, T>,
            values: impl Iterator<Item = Option<T::T>>,
            levels: &[i16],
        ) -> Result<()> {
            let values: Vec<T::T> = values
                .collect::<Option<_>>()
                .ok_or_else(|| ParquetError::General("a time is out of range".to_owned()))?;
            writer.write_batch(&values, Some(levels), None).map(drop)
        }
        let bytes = |value: &Value| match (self, value) {
            (Leaf::Decimal { .. }, Value::Decimal(text)) => {
                Some(ByteArray::from(unscale(text)?.0.to_be_bytes().to_vec()))
            }
            (_, Value::Decimal(text) | Value::Text(text)) => Some(text.as_str().into()),
            (_, Value::InvalidText(bytes) | Value::Blob(bytes)) => Some(bytes.clone().into()),
            (_, Value::Uuid(bytes)) => Some(bytes.to_vec().into()),
            _ => None,
        };
        let whole = |value: &Value| match (self, value) {
            (_, Value::Int(number)) => Some(*number),
            (_, Value::Date(date)) => Some((*date - EPOCH).num_days()),
            (Leaf::Time { nanos: true, .. }, time) => instant(time)?.timestamp_nanos_opt(),
            (_, time) => Some(instant(time)?.timestamp_micros()),
        };
        match writer {
            ColumnWriter::BoolColumnWriter(writer) => {
                put(writer, values.map(|value| Some(*value == Value::Bool(true))), levels)
            }
            ColumnWriter::Int32ColumnWriter(writer) => {
                put(writer, values.map(|value| whole(value)?.try_into().ok()), levels)
            }
            ColumnWriter::Int64ColumnWriter(writer) => put(writer, values.map(whole), levels),
            ColumnWriter::DoubleColumnWriter(writer) => put(
                writer,
                values.map(|value| if let Value::Real(real) = value { Some(*real) } else { None }),
                levels,
            ),
            ColumnWriter::ByteArrayColumnWriter(writer) => put(writer, values.map(bytes), levels),
            ColumnWriter::FixedLenByteArrayColumnWriter(writer) => {
                put(writer, values.map(|value| bytes(value).map(Into::into)), levels)
            }
            ColumnWriter::Int96ColumnWriter(_) | ColumnWriter::FloatColumnWriter(_) => Err(malformed()),
        }
    }

    /// Reads the leaf's values, and a definition level for each row.
    pub(super) fn read(self, reader: ColumnReader, rows: usize) -> Result<(Vec<Value>, Vec<i16>)> {
        fn take<T: DataType>(
            mut reader: ColumnReaderImpl<T>,
            rows: usize,
            convert: impl Fn(T::T) -> Option<Value>,
        ) -> Result<(Vec<Value>, Vec<i16>)> {
            let mut values = Vec::new();
            let mut levels = Vec::new();
            let (read, ..) = reader.read_records(rows, Some(&mut levels), None, &mut values)?;
            let values = values.into_iter().map(convert).collect::<Option<_>>().filter(|_| read == rows);
            Ok((values.ok_or_else(malformed)?, levels))
        }
        let from_bytes = |bytes: &[u8]| {
            let text = || String::from_utf8(bytes.to_vec()).ok();
            Some(match self {
                Leaf::Decimal { scale } => Value::Decimal(format_decimal(
                    i128::from_be_bytes(bytes.try_into().ok()?),
                    scale.min(DIGITS),
                )),
                Leaf::DecimalText => Value::Decimal(text()?),
                Leaf::InvalidText => Value::InvalidText(bytes.to_vec()),
                Leaf::Blob => Value::Blob(bytes.to_vec()),
                Leaf::Uuid => Value::Uuid(bytes.try_into().ok()?),
                _ => Value::Text(text()?),
            })
        };
        let from_whole = |number: i64| match self {
            Leaf::Time { utc, nanos } => {
                let time = if nanos {
                    DateTime::from_timestamp_nanos(number)
                } else {
                    DateTime::from_timestamp_micros(number)?
                };
                Some(if utc { Value::Time(time) } else { Value::LocalTime(time.naive_utc()) })
            }
            _ => Some(Value::Int(number)),
        };
        match reader {
            ColumnReader::BoolColumnReader(reader) => take(reader, rows, |flag| Some(Value::Bool(flag))),
            ColumnReader::Int32ColumnReader(reader) => take(reader, rows, |days| {
                EPOCH.checked_add_signed(TimeDelta::days(days.into())).map(Value::Date)
            }),
            ColumnReader::Int64ColumnReader(reader) => take(reader, rows, from_whole),
            ColumnReader::DoubleColumnReader(reader) => take(reader, rows, |real| Some(Value::Real(real))),
            ColumnReader::ByteArrayColumnReader(reader) => {
                take(reader, rows, |bytes| from_bytes(bytes.data()))
            }
            ColumnReader::FixedLenByteArrayColumnReader(reader) => {
                take(reader, rows, |bytes| from_bytes(bytes.data()))
            }
            ColumnReader::Int96ColumnReader(_) | ColumnReader::FloatColumnReader(_) => Err(malformed()),
        }
    }
}
