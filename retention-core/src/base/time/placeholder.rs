//! Dates that programs store when they have no date.

use std::sync::Arc;

use chrono::{DateTime, Datelike, NaiveDate};

use crate::base::{Instant, NEVER};

type Day = (i32, u32, u32);

/// The first and last day of each placeholder. Each range includes the day before the placeholder's date, because a
/// time zone may have moved the value there.
const PLACEHOLDERS: [(Day, Day); 14] = [
    // The minimum dates of Go, .NET, Python, MySQL, Windows, pandas and SQL Server, and Go's zero time in nanoseconds.
    ((i32::MIN, 1, 1), (1754, 12, 31)),
    ((1799, 12, 31), (1800, 1, 1)),
    // Day zero of MUMPS, and of the modified Julian date.
    ((1840, 12, 30), (1841, 1, 1)),
    ((1858, 11, 16), (1858, 11, 17)),
    // A zero date that has rolled over in JavaScript or PHP.
    ((1899, 11, 29), (1899, 11, 30)),
    // Day zero of Access, Delphi, Excel and SQL Server, and the day after, which some of them count from.
    ((1899, 12, 29), (1900, 1, 2)),
    ((1900, 12, 31), (1901, 1, 1)),
    // The minimum 32-bit Unix time.
    ((1901, 12, 13), (1901, 12, 14)),
    // Day zero of the classic Mac OS and of QuickTime.
    ((1903, 12, 31), (1904, 1, 1)),
    // Day zero of SAS and Stata.
    ((1959, 12, 31), (1960, 1, 1)),
    // Unix time zero and the weeks after it. Small numbers land there, and so do seconds that were read as
    // milliseconds.
    ((1969, 12, 31), (1970, 1, 31)),
    // A zip or FAT date of all zeros, the earliest valid such date, and day zero of GPS.
    ((1979, 11, 29), (1979, 11, 30)),
    ((1979, 12, 31), (1980, 1, 1)),
    ((1980, 1, 5), (1980, 1, 6)),
];

/// Further placeholders for the modification times of files. No file time before 1980 is believable.
const FILE_PLACEHOLDERS: [(Day, Day); 3] = [
    ((i32::MIN, 1, 1), (1980, 1, 2)),
    // The times that Gradle and npm give to every file that they pack.
    ((1980, 1, 31), (1980, 2, 1)),
    ((1985, 10, 25), (1985, 10, 26)),
];

/// 1986-01-01, which is after every placeholder in any zone.
pub(crate) const AFTER_PLACEHOLDERS: Instant = match DateTime::from_timestamp(504_921_600, 0) {
    Some(instant) => instant,
    None => NEVER,
};

/// The dates of one column that a policy says are real, though they look like placeholders.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum RealDates {
    #[default]
    None,
    These(Arc<[NaiveDate]>),
    All,
}

impl RealDates {
    pub(crate) fn includes(&self, date: NaiveDate) -> bool {
        match self {
            RealDates::None => false,
            RealDates::These(dates) => dates.contains(&date),
            RealDates::All => date.year() >= 1000,
        }
    }
}

/// Returns whether programs commonly store this date to mean "not set".
pub(crate) fn is_placeholder(date: NaiveDate, is_file_time: bool) -> bool {
    let is_among = |spans: &[(Day, Day)]| {
        spans.iter().any(|(first, last)| (first..=last).contains(&&(date.year(), date.month(), date.day())))
    };
    date.year() < 1986 && (is_among(&PLACEHOLDERS) || (is_file_time && is_among(&FILE_PLACEHOLDERS)))
}
