//! Periods, calendars, and reading a column as a time.

mod calendar;
mod encoding;
mod format;
mod offset;
mod period;
mod placeholder;
mod printed;
mod strftime;
mod unit;
mod unreadable;
mod value_set;
mod written;

use chrono::{DateTime, Utc};

pub use calendar::Rounding;
pub(crate) use calendar::{Calendar, Moment};
pub(crate) use encoding::Encoding;
pub(crate) use format::TimeFormat;
pub use period::{Period, PeriodError};
pub(crate) use placeholder::{AFTER_PLACEHOLDERS, RealDates, is_placeholder};
pub(crate) use strftime::Strftime;
pub use unit::TimeUnit;
pub use unreadable::Unreadable;
pub(crate) use value_set::ValueSet;
pub(crate) use written::{Written, is_relative_time, parse, resembles_time};

pub(crate) type Instant = DateTime<Utc>;

/// An instant later than any real time. It is used as the end of something that never ends.
pub(crate) const NEVER: Instant = DateTime::<Utc>::MAX_UTC;

/// An instant earlier than any real time. It is used as the end of something that does not apply.
pub(crate) const PAST: Instant = DateTime::<Utc>::MIN_UTC;

/// Returns the instant, or `None` if it is [`NEVER`] or [`PAST`].
pub(crate) fn finite(instant: Instant) -> Option<Instant> {
    (instant != NEVER && instant != PAST).then_some(instant)
}

/// Extends a range of instants to include one more.
pub(crate) fn widen(range: &mut Option<(Instant, Instant)>, instant: Option<Instant>) {
    if let Some(instant) = instant {
        let (first, last) = range.unwrap_or((instant, instant));
        *range = Some((first.min(instant), last.max(instant)));
    }
}
