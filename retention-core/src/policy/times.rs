//! A dataset's `times` and `unset`, which say how a column's values are to be read.

use std::sync::Arc;

use chrono::{Datelike, NaiveTime};

use super::document::Data;
use super::field::{Field, Fields, same_column};
use super::{Dataset, Literal};
use crate::base::time::{Encoding, Strftime, TimeFormat, ValueSet, Written};
use crate::base::{Instant, Problems, TimeUnit, quoted, time};

/// The most values in one `unset` or `live`. Every record is compared with each of them.
const MOST_VALUES: usize = 100;

/// The `shift` of the snowflake ids of Twitter and Discord.
const USUAL_SHIFT: u8 = 22;

/// Reads one column's entry in `times`.
pub(super) fn read_format(field: &Field<'_>, problems: &mut Problems) -> Option<TimeFormat> {
    if matches!(field.data(), Data::Table(_)) {
        let fields = field.fields(&["zone", "format", "snowflake", "shift"], problems)?;
        let is_snowflake = fields.has("snowflake") || fields.has("shift");
        return if is_snowflake { read_snowflake(&fields, problems) } else { read_text(&fields, problems) };
    }
    let words = [TimeUnit::ALL.map(TimeUnit::name).as_slice(), &["ulid", "uuid_v7", "text"]].concat();
    let encoded = |encoding| TimeFormat { encoding: Some(encoding), ..TimeFormat::default() };
    Some(match field.choice(&words, |word| word, problems)? {
        "ulid" => encoded(Encoding::Ulid),
        "uuid_v7" => encoded(Encoding::UuidV7),
        word => TimeFormat::in_unit(TimeUnit::ALL.into_iter().find(|unit| unit.name() == word)),
    })
}

fn read_text(fields: &Fields<'_>, problems: &mut Problems) -> Option<TimeFormat> {
    let Some(field) = fields.get("format") else {
        let zone = fields.require("zone", "write `{ zone = \"Europe/Paris\" }`", problems)?;
        return zone.zone(problems).map(TimeFormat::in_zone);
    };
    let zone = fields.get("zone").and_then(|zone| zone.zone(problems));
    let text = field.text(problems)?;
    let format = Strftime::new(text).map_err(|(fault, remedy)| {
        problems.add(&field.place, format!("the format {} {fault}", quoted(text)), remedy)
    });
    Some(TimeFormat {
        encoding: Some(Encoding::Strftime(Arc::new(format.ok()?))),
        zone,
        ..TimeFormat::default()
    })
}

fn read_snowflake(fields: &Fields<'_>, problems: &mut Problems) -> Option<TimeFormat> {
    for field in ["zone", "format"].into_iter().filter_map(|key| fields.get(key)) {
        problems.add(&field.place, "a snowflake id has no zone and no format", "remove this key");
    }
    let shift = fields.get("shift").map_or(Some(USUAL_SHIFT), |shift| match shift.data() {
        Data::Int(bits @ 0..=32) => u8::try_from(*bits).ok(),
        _ => shift.expected("the number of bits below the milliseconds, from 0 to 32", problems),
    });
    let remedy = "write `{ snowflake = \"2015-01-01T00:00:00Z\", shift = 22 }`";
    let epoch = read_epoch(&fields.require("snowflake", remedy, problems)?, problems)?;
    Some(TimeFormat::in_unit(Some(TimeUnit::Snowflake { epoch, shift: shift? })))
}

fn read_epoch(field: &Field<'_>, problems: &mut Problems) -> Option<Instant> {
    let written = if let Data::Text(text) = field.data() { time::parse(text).ok() } else { None };
    let epoch = written.and_then(|written| match written {
        Written::Date(date) => Some(date.and_time(NaiveTime::MIN).and_utc()),
        Written::Local(time) => Some(time.and_utc()),
        Written::Zoned(instant) => Some(instant),
        Written::Infinity => None,
    });
    epoch.filter(|epoch| (1970..2100).contains(&epoch.year())).or_else(|| {
        let wanted = "the time from which the ids count, from 1970 to 2099, such as \"2015-01-01T00:00:00Z\"";
        field.expected(wanted, problems)
    })
}

/// Reads a value, or a list of values.
pub(super) fn read_values(field: &Field<'_>, problems: &mut Problems) -> Option<ValueSet> {
    let items = field.one_or_more(problems);
    if items.len() > MOST_VALUES {
        problems.add(&field.place, "the list is too long", format!("give at most {MOST_VALUES} values"));
        return None;
    }
    Some(items.iter().filter_map(|item| Some(Literal::read(item, problems)?.to_value())).collect())
}

/// Reports an `unset` on a column that identifies a record or decides which holds cover it. Those columns are always
/// read as they are stored, or else `unset` could take a record out of a hold.
pub(super) fn check_unset(dataset: &Dataset, problems: &mut Problems) {
    let fixed = || {
        let key = dataset.key.iter().map(|name| (name, "part of the key"));
        let via = dataset.parent_columns();
        let owners = dataset.person_columns().chain(&dataset.tenant);
        key.chain(via.map(|name| (name, "the link to the parent")))
            .chain(owners.map(|name| (name, "an id that holds look for")))
            .chain(dataset.hold_flag.iter().map(|name| (name, "the hold flag")))
            .chain(dataset.shred.iter().map(|key| (&key.column, "the name of an encryption key")))
    };
    for (column, _) in &dataset.unset {
        if let Some((_, role)) = fixed().find(|(name, _)| same_column(name, column)) {
            let message = format!("{} is {role}, so none of its values can mean NULL", quoted(&column.text));
            problems.add(&column.place, message, "remove it from `unset`");
        }
    }
}
