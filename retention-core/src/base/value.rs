//! The contents of one column of one record.

use std::fmt;
use std::hash::{Hash, Hasher};

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, SecondsFormat, Utc};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};

use super::varint::read;

/// The contents of one column of one record, as the store holds it.
///
/// Two values are equal when they have the same variant and the same bits.
#[derive(Debug, Clone)]
pub enum Value {
    /// No value.
    Null,
    /// A boolean, in a store that has them.
    Bool(bool),
    /// A whole number.
    Int(i64),
    /// A floating-point number.
    Real(f64),
    /// An exact number that `Int` cannot hold, in decimal digits.
    Decimal(String),
    /// Text.
    Text(String),
    /// Text that is not valid UTF-8, which SQLite can hold. It keeps its bytes so that it works as a key.
    InvalidText(Vec<u8>),
    /// Bytes.
    Blob(Vec<u8>),
    /// A UUID, in a store that has them.
    Uuid([u8; 16]),
    /// A date with no time.
    Date(NaiveDate),
    /// A date and time with no zone.
    LocalTime(NaiveDateTime),
    /// An instant.
    Time(DateTime<Utc>),
}

impl Value {
    /// Converts bytes to [`Value::Text`], or to [`Value::InvalidText`] if they are not UTF-8.
    pub fn from_utf8(bytes: Vec<u8>) -> Value {
        String::from_utf8(bytes).map_or_else(|bad| Value::InvalidText(bad.into_bytes()), Value::Text)
    }

    /// Returns whether this is [`Value::Null`].
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    /// Returns roughly how many bytes of memory the value takes. Stores use this to limit the size of a page.
    pub fn footprint(&self) -> usize {
        let heap = match self {
            Value::Decimal(text) | Value::Text(text) => text.len(),
            Value::InvalidText(bytes) | Value::Blob(bytes) => bytes.len(),
            _ => 0,
        };
        size_of::<Value>() + heap
    }

    /// Appends a tag, a length and the payload. Evidence stores this form, so it must never change.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        self.with_bytes(|tag, bytes| {
            out.push(tag);
            crate::base::varint::write(out, bytes.len() as u64);
            out.extend_from_slice(bytes);
        });
    }

    /// Reads one value that [`Value::encode`] wrote, and advances `input` past it.
    pub(crate) fn decode(input: &mut &[u8]) -> Option<Value> {
        let tag = *input.split_off_first()?;
        let length = usize::try_from(read(input)?).ok()?;
        let bytes = input.split_off(..length)?;
        let text = || String::from_utf8(bytes.to_vec()).ok();
        let time = || {
            let nanos = i128::from_be_bytes(bytes.try_into().ok()?);
            DateTime::from_timestamp(
                nanos.div_euclid(1_000_000_000).try_into().ok()?,
                nanos.rem_euclid(1_000_000_000) as u32,
            )
        };
        Some(match tag {
            0 => Value::Null,
            1 => Value::Bool(bytes != [0]),
            2 => Value::Int(i64::from_be_bytes(bytes.try_into().ok()?)),
            3 => Value::Real(f64::from_be_bytes(bytes.try_into().ok()?)),
            4 => Value::Decimal(text()?),
            5 => Value::Text(text()?),
            6 => Value::InvalidText(bytes.to_vec()),
            7 => Value::Blob(bytes.to_vec()),
            8 => Value::Uuid(bytes.try_into().ok()?),
            9 => {
                Value::Date(NaiveDate::from_num_days_from_ce_opt(i32::from_be_bytes(bytes.try_into().ok()?))?)
            }
            10 => Value::LocalTime(time()?.naive_utc()),
            11 => Value::Time(time()?),
            _ => return None,
        })
    }

    /// Calls `visit` with the value's tag and payload.
    fn with_bytes<T>(&self, visit: impl FnOnce(u8, &[u8]) -> T) -> T {
        let nanos = |time: DateTime<Utc>| {
            (i128::from(time.timestamp()) * 1_000_000_000 + i128::from(time.timestamp_subsec_nanos()))
                .to_be_bytes()
        };
        match self {
            Value::Null => visit(0, &[]),
            Value::Bool(flag) => visit(1, &[u8::from(*flag)]),
            Value::Int(number) => visit(2, &number.to_be_bytes()),
            Value::Real(number) => visit(3, &number.to_be_bytes()),
            Value::Decimal(digits) => visit(4, digits.as_bytes()),
            Value::Text(text) => visit(5, text.as_bytes()),
            Value::InvalidText(bytes) => visit(6, bytes),
            Value::Blob(bytes) => visit(7, bytes),
            Value::Uuid(bytes) => visit(8, bytes),
            Value::Date(date) => visit(9, &date.num_days_from_ce().to_be_bytes()),
            Value::LocalTime(time) => visit(10, &nanos(time.and_utc())),
            Value::Time(time) => visit(11, &nanos(*time)),
        }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.with_bytes(|tag, bytes| {
            other.with_bytes(|other_tag, other_bytes| tag == other_tag && bytes == other_bytes)
        })
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Value::Int(number) => number.hash(state),
            _ => self.with_bytes(|tag, bytes| (tag, bytes).hash(state)),
        }
    }
}

/// Formats the value as a key is typed on the command line. Bytes are written `x'00ff'`.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Null => f.write_str("NULL"),
            Value::Bool(flag) => flag.fmt(f),
            Value::Int(number) => number.fmt(f),
            Value::Real(number) => write!(f, "{number:?}"),
            Value::Decimal(text) | Value::Text(text) => f.write_str(text),
            Value::InvalidText(bytes) | Value::Blob(bytes) => write!(f, "x'{}'", HEXLOWER.encode(bytes)),
            Value::Uuid(bytes) => uuid::Uuid::from_bytes(*bytes).fmt(f),
            Value::Date(date) => date.fmt(f),
            Value::LocalTime(time) => time.fmt(f),
            Value::Time(time) => f.write_str(&time.to_rfc3339_opts(SecondsFormat::AutoSi, true)),
        }
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),* $(,)?) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Value::$variant(value.into())
            }
        }
    )*};
}

value_from! {
    bool => Bool, i32 => Int, u32 => Int, i64 => Int, f64 => Real, &str => Text, String => Text,
    Vec<u8> => Blob, NaiveDate => Date, NaiveDateTime => LocalTime, DateTime<Utc> => Time,
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Value::Null, Into::into)
    }
}

/// A number read from a value or from text. Whole numbers are kept exactly.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Number {
    Whole(i128),
    Fraction(f64),
}

impl Number {
    pub(crate) fn from_f64(number: f64) -> Option<Number> {
        if number.is_nan() {
            None
        } else if number.fract() == 0.0 && number.abs() < 1e38 {
            Some(Number::Whole(number as i128))
        } else {
            Some(Number::Fraction(number))
        }
    }

    pub(crate) fn parse(text: &str) -> Option<Number> {
        let text = text.trim();
        let whole = match text.split_once('.') {
            Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole,
            Some(_) | None => text,
        };
        match whole.parse() {
            Ok(number) => Some(Number::Whole(number)),
            Err(_) => text.parse().ok().filter(|number: &f64| number.is_finite()).and_then(Number::from_f64),
        }
    }

    /// Returns the number in a numeric or boolean value. Text gives `None`, even if it spells a number.
    pub(crate) fn of(value: &Value) -> Option<Number> {
        match value {
            Value::Int(number) => Some(Number::Whole((*number).into())),
            Value::Bool(flag) => Some(Number::Whole((*flag).into())),
            Value::Real(number) => Number::from_f64(*number),
            Value::Decimal(digits) => Number::parse(digits),
            _ => None,
        }
    }

    pub(crate) fn as_f64(self) -> f64 {
        match self {
            Number::Whole(number) => number as f64,
            Number::Fraction(number) => number,
        }
    }

    pub(crate) fn compare(self, other: Number) -> std::cmp::Ordering {
        match (self, other) {
            (Number::Whole(left), Number::Whole(right)) => left.cmp(&right),
            _ => self.as_f64().total_cmp(&other.as_f64()),
        }
    }
}

pub(crate) fn parse_bool(text: &str) -> Option<bool> {
    let is_one_of = |words: [&str; 6]| words.iter().any(|word| word.eq_ignore_ascii_case(text.trim()));
    if is_one_of(["true", "t", "yes", "y", "on", "1"]) {
        Some(true)
    } else if is_one_of(["false", "f", "no", "n", "off", "0"]) {
        Some(false)
    } else {
        None
    }
}

pub(crate) fn parse_uuid(text: &str) -> Option<[u8; 16]> {
    uuid::Uuid::try_parse(text.trim()).ok().map(uuid::Uuid::into_bytes)
}

pub(crate) fn parse_whole(text: &str) -> Option<i64> {
    match Number::parse(text)? {
        Number::Whole(number) => i64::try_from(number).ok(),
        Number::Fraction(_) => None,
    }
}

/// Parses bytes that are written as `x'00ff'`, `0x00ff`, `00ff` or a UUID.
pub(crate) fn parse_bytes(text: &str) -> Option<Vec<u8>> {
    let text = text.trim();
    let quoted = text.strip_prefix(['x', 'X']).and_then(|rest| rest.strip_prefix('\'')?.strip_suffix('\''));
    let digits = quoted.or_else(|| text.strip_prefix("0x")).unwrap_or(text);
    HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok().or_else(|| parse_uuid(text).map(Vec::from))
}
