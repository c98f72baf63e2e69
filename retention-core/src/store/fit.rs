//! Converts values to the type of a column, for databases whose columns are typed.

use chrono::NaiveDateTime;

use super::{Column, ColumnKind};
use crate::base::time::Written;
use crate::base::value::{Number, parse_bool, parse_uuid};
use crate::base::{Value, time};

impl Column {
    /// Converts a value to this column's type, or returns `None` if the column cannot hold it. Text is parsed, so this
    /// also reads a value that a database has returned as text.
    ///
    /// A number with no fraction becomes an `Int` if it fits. A time with no zone is read as UTC.
    pub fn fit(&self, value: &Value) -> Option<Value> {
        let spelled = || match value {
            Value::Null | Value::InvalidText(_) | Value::Blob(_) => None,
            Value::Time(time) => Some(time.naive_utc().to_string()),
            other => Some(other.to_string()),
        };
        match (self.kind, value) {
            (_, Value::Null) => Some(Value::Null),
            (ColumnKind::Integer, Value::Int(_))
            | (ColumnKind::Fraction, Value::Real(_))
            | (ColumnKind::Blob, Value::Blob(_))
            | (ColumnKind::Time, Value::Time(_)) => Some(value.clone()),
            (ColumnKind::Integer | ColumnKind::Fraction, Value::Bool(flag)) => {
                Some(Value::Int((*flag).into()))
            }
            (ColumnKind::Integer, _) => {
                decimal(&spelled()?).filter(|number| !number.to_string().contains('.'))
            }
            (ColumnKind::Fraction, _) => decimal(&spelled()?),
            (ColumnKind::Bool, _) => parse_bool(&spelled()?).map(Value::Bool),
            (ColumnKind::Any | ColumnKind::Other | ColumnKind::Text, _) => spelled().map(Value::Text),
            (ColumnKind::Blob, Value::Uuid(bytes)) => Some(Value::Blob(bytes.to_vec())),
            (ColumnKind::Blob, _) => spelled().map(|text| Value::Blob(text.into())),
            (ColumnKind::Uuid, Value::Blob(bytes)) => bytes.as_slice().try_into().ok().map(Value::Uuid),
            (ColumnKind::Uuid, _) => parse_uuid(&spelled()?).map(Value::Uuid),
            (ColumnKind::Date | ColumnKind::LocalTime | ColumnKind::Time, _) => self.fit_time(spelled()?),
        }
    }

    fn fit_time(&self, text: String) -> Option<Value> {
        let time: NaiveDateTime = match time::parse(&text) {
            Ok(Written::Date(date)) => date.into(),
            Ok(Written::Local(time)) => time,
            Ok(Written::Zoned(time)) => time.naive_utc(),
            // Databases also store `infinity`, zero dates and years before 1, which only text can carry.
            Ok(Written::Infinity) | Err(_) => {
                let has_year = text
                    .split_once('-')
                    .is_some_and(|(year, _)| year.len() >= 4 && year.parse::<i32>().is_ok());
                // chrono puts a plus before a year of five digits.
                return (has_year || text.ends_with("infinity")).then(|| text.trim_start_matches('+').into());
            }
        };
        Some(match self.kind {
            ColumnKind::Date => Value::Date(time.date()),
            ColumnKind::Time => Value::Time(time.and_utc()),
            _ => Value::LocalTime(time),
        })
    }
}

/// Parses a decimal number into a canonical form, without losing any digit.
fn decimal(text: &str) -> Option<Value> {
    let text = text.trim();
    let plain = text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.".contains(&byte));
    Some(match Number::parse(text).filter(|_| plain)? {
        Number::Whole(whole) if !text.contains('.') || text.trim_end_matches('0').ends_with('.') => {
            i64::try_from(whole).map_or_else(
                |_| Value::Decimal(text.split('.').next().unwrap_or(text).to_owned()),
                Value::Int,
            )
        }
        _ if text.contains('.') => {
            Value::Decimal(text.trim_end_matches('0').trim_end_matches('.').to_owned())
        }
        _ => Value::Decimal(text.to_owned()),
    })
}
