//! Other layouts in which common languages print an instant. Each must have an offset and a four-digit year.

use chrono::{Datelike, NaiveDateTime};

use super::offset;
use crate::base::Instant;

/// The formats of the text that comes before the offset.
const LAYOUTS: [&str; 11] = [
    // Rust's `time` has an hour of one digit, and Swift may have a 12-hour clock.
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y-%m-%d %I:%M:%S%.f %p",
    "%Y/%m/%d %H:%M:%S%.f",
    "%Y%m%dT%H%M%S%.f",
    // Mail, HTTP, Rails and cookies.
    "%A, %d %B %Y %H:%M:%S%.f",
    "%d %B %Y %H:%M:%S%.f",
    "%A, %d-%B-%Y %H:%M:%S",
    // JavaScript, git and web servers' logs.
    "%A %B %d %Y %H:%M:%S",
    "%A %B %d %H:%M:%S %Y",
    "%d/%B/%Y:%H:%M:%S",
    // Java's `Date` and the `date` command, once their year has been moved to the front.
    "%Y %A %B %d %H:%M:%S",
];

pub(super) fn parse(text: &str) -> Option<Instant> {
    // Most text that gets here is not a time, so rule it out cheaply before trying each layout.
    if !(16..=120).contains(&text.len()) || !text.contains([':', 'T']) {
        return None;
    }
    by_layout(text).or_else(|| {
        let (front, year) = text.rsplit_once(' ')?;
        by_layout(&format!("{year} {front}"))
    })
}

fn by_layout(text: &str) -> Option<Instant> {
    LAYOUTS.into_iter().find_map(|layout| {
        let (local, rest) = NaiveDateTime::parse_and_remainder(text, layout).ok()?;
        let local = Some(local).filter(|local| (1000..=9999).contains(&local.year()))?;
        Some((local - offset::parse(rest)?).and_utc())
    })
}
