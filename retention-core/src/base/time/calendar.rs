//! Calendar arithmetic. Where two answers are defensible, it gives the later one.

use chrono::{
    Datelike, Days, LocalResult, Months, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone,
};
use chrono_tz::Tz;

use super::PAST;
use crate::base::{Instant, NEVER, Period};

/// The point to which the start of a rule's period is rounded up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Rounding {
    /// The end of the day.
    Day,
    /// The end of the month.
    Month,
    /// The end of March, June, September or December.
    Quarter,
    /// The end of December.
    Year,
    /// The end of the policy's `fiscal_year_end`.
    FiscalYear,
}

impl Rounding {
    pub(crate) const ALL: [Rounding; 5] =
        [Rounding::Day, Rounding::Month, Rounding::Quarter, Rounding::Year, Rounding::FiscalYear];

    pub(crate) fn name(self) -> &'static str {
        self.into()
    }
}

/// The value of a time column: an instant, or a whole day in some zone.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Moment {
    At(Instant),
    Day(NaiveDate, Tz),
}

impl Moment {
    pub(crate) fn start(self) -> Instant {
        match self {
            Moment::At(instant) => instant,
            Moment::Day(date, zone) => midnight(Some(date), zone),
        }
    }

    /// Returns the instant from which a period counts. For a day, that is the start of the next day.
    pub(crate) fn end(self) -> Instant {
        match self {
            Moment::At(instant) => instant,
            Moment::Day(date, zone) => midnight(date.succ_opt(), zone),
        }
    }

    /// Returns the last instant that belongs to the moment.
    pub(crate) fn last(self) -> Instant {
        match self {
            Moment::At(instant) => instant,
            Moment::Day(..) => self.end() - TimeDelta::nanoseconds(1),
        }
    }
}

/// The calendar in which a policy counts days, months and years.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Calendar {
    pub(crate) zone: Tz,
    /// Month and day.
    pub(crate) fiscal_year_end: Option<(u32, u32)>,
}

impl Calendar {
    /// Returns the end of a period that starts at `start`.
    pub(crate) fn add(&self, start: Instant, period: Period) -> Instant {
        if start == NEVER {
            return NEVER;
        }
        let after_days = if period.months == 0 && period.days == 0 {
            Some(start)
        } else {
            add_months(self.local(start), period.months)
                .and_then(|time| time.checked_add_days(Days::new(period.days.into())))
                .map(|time| resolve(time, self.zone))
        };
        after_days
            .and_then(|time| time.checked_add_signed(TimeDelta::seconds(period.seconds)))
            .unwrap_or(NEVER)
    }

    /// Returns an instant such that no period that starts after it has ended by `now`.
    pub(crate) fn cutoff(&self, now: Instant, period: Period) -> Instant {
        // Because of month lengths and clock changes, subtracting a period does not exactly undo adding it. The slack
        // only costs reading a few more rows, which the evaluator then finds are not due.
        let slack = if period.months == 0 && period.days == 0 { 0 } else { 4 };
        now.checked_sub_signed(TimeDelta::seconds(period.seconds))
            .and_then(|time| time.checked_sub_days(Days::new(period.days.into())))
            .and_then(|time| time.checked_sub_months(Months::new(period.months)))
            .map_or(PAST, |time| time.checked_add_days(Days::new(slack)).unwrap_or(NEVER))
    }

    /// Returns the instant at which a period counted from this moment starts, after any rounding.
    pub(crate) fn round(&self, moment: Moment, rounding: Option<Rounding>) -> Instant {
        let Some(rounding) = rounding else { return moment.end() };
        let date = match moment {
            Moment::At(instant) if instant == NEVER => return NEVER,
            Moment::At(instant) => self.local(instant).date(),
            Moment::Day(date, _) => date,
        };
        let after_month =
            |month| NaiveDate::from_ymd_opt(date.year(), month, 1)?.checked_add_months(Months::new(1));
        let next = match rounding {
            Rounding::Day => date.succ_opt(),
            Rounding::Month => after_month(date.month()),
            Rounding::Quarter => after_month(date.month().div_ceil(3) * 3),
            Rounding::Year => after_month(12),
            Rounding::FiscalYear => self.next_fiscal_year(date),
        };
        midnight(next, self.zone).max(moment.end())
    }

    /// Returns the first day of the day, month, quarter or year that a date is in.
    pub(crate) fn first_day(date: NaiveDate, rounding: Rounding) -> Option<NaiveDate> {
        let month = match rounding {
            Rounding::Day => return Some(date),
            Rounding::Month => date.month(),
            Rounding::Quarter => date.month0() / 3 * 3 + 1,
            Rounding::Year | Rounding::FiscalYear => 1,
        };
        NaiveDate::from_ymd_opt(date.year(), month, 1)
    }

    fn next_fiscal_year(&self, date: NaiveDate) -> Option<NaiveDate> {
        let (month, day) = self.fiscal_year_end?;
        let year = date.year() + i32::from((date.month(), date.day()) > (month, day));
        match NaiveDate::from_ymd_opt(year, month, day) {
            Some(last_day) => last_day.succ_opt(),
            None => NaiveDate::from_ymd_opt(year, month + 1, 1),
        }
    }

    pub(crate) fn local(&self, instant: Instant) -> NaiveDateTime {
        local(instant, self.zone)
    }
}

pub(super) fn local(instant: Instant, zone: Tz) -> NaiveDateTime {
    let utc = instant.naive_utc();
    if zone == Tz::UTC {
        return utc;
    }
    utc.checked_add_offset(zone.offset_from_utc_datetime(&utc).fix()).unwrap_or(utc)
}

/// Adds months to a time. If the resulting day does not exist, returns the first instant of the next month, which keeps
/// the result monotonic in `time`.
fn add_months(time: NaiveDateTime, months: u32) -> Option<NaiveDateTime> {
    let clamped = time.checked_add_months(Months::new(months))?;
    if clamped.day() == time.day() { Some(clamped) } else { Some(clamped.date().succ_opt()?.into()) }
}

fn midnight(date: Option<NaiveDate>, zone: Tz) -> Instant {
    date.map_or(NEVER, |date| resolve(date.and_time(NaiveTime::MIN), zone))
}

/// Converts a wall-clock time to an instant. If the time happens twice or is skipped, returns the later candidate.
pub(super) fn resolve(time: NaiveDateTime, zone: Tz) -> Instant {
    if zone == Tz::UTC {
        return time.and_utc();
    }
    match zone.from_local_datetime(&time) {
        LocalResult::Single(only) => only.to_utc(),
        LocalResult::Ambiguous(first, second) => first.max(second).to_utc(),
        // The clocks jumped forward, so the offset from before the jump gives the later instant.
        LocalResult::None => time
            .checked_sub_days(Days::new(2))
            .and_then(|before| time.checked_sub_offset(zone.offset_from_utc_datetime(&before).fix()))
            .map_or(NEVER, |time| time.and_utc()),
    }
}
