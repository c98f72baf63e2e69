//! Periods, calendars, and reading a column as a time.

mod calendar;
mod format;
mod offset;
mod period;
mod placeholder;
mod printed;
mod unit;
mod unreadable;
mod written;

use chrono::{DateTime, Utc};

pub use calendar::Rounding;
pub(crate) use calendar::{Calendar, Moment};
pub(crate) use format::TimeFormat;
pub use period::{Period, PeriodError};
pub(crate) use placeholder::{AFTER_PLACEHOLDERS, RealDates, is_placeholder};
pub use unit::TimeUnit;
pub use unreadable::Unreadable;
pub(crate) use written::{Written, is_clock_word, parse, resembles_time};

pub(crate) type Instant = DateTime<Utc>;

/// Later than any clock reads: the end of something that does not end.
pub(crate) const NEVER: Instant = DateTime::<Utc>::MAX_UTC;

/// Earlier than any clock reads: the end of something that never applied.
pub(crate) const PAST: Instant = DateTime::<Utc>::MIN_UTC;

/// The instant, unless it is one of the two that stand for no date.
pub(crate) fn finite(instant: Instant) -> Option<Instant> {
    (instant != NEVER && instant != PAST).then_some(instant)
}

/// Makes a range of instants take in one more.
pub(crate) fn widen(range: &mut Option<(Instant, Instant)>, instant: Option<Instant>) {
    if let Some(instant) = instant {
        let (first, last) = range.unwrap_or((instant, instant));
        *range = Some((first.min(instant), last.max(instant)));
    }
}
