//! Periods and counts that are read from a column instead of being written in the policy.

use super::condition::read_literals;
use super::document::Data;
use super::field::{Field, Fields};
use super::keep_for::read_keep_for;
use super::{ColumnPath, KeepFor, Literal};
use crate::base::{Period, Problems};

/// The value of `after` or `keep_for`.
#[derive(Debug, Clone)]
pub(crate) enum Length<T> {
    Fixed(T),
    FromData(Box<DataPeriod>),
}

/// A column that has a number, and the values of it that mean "no limit".
#[derive(Debug, Clone)]
pub(crate) struct Amount {
    pub(crate) column: ColumnPath,
    pub(crate) forever: Vec<Literal>,
}

/// A period whose length each record gives.
#[derive(Debug, Clone)]
pub(crate) struct DataPeriod {
    pub(crate) amount: Amount,
    pub(crate) unit: PeriodUnit,
    /// The period of a record whose column is NULL. Without it, such a record waits.
    pub(crate) default: Option<KeepFor>,
    pub(crate) min: Option<Period>,
    pub(crate) max: Option<Period>,
}

/// What the numbers in a column of periods count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum PeriodUnit {
    /// Milliseconds, which are rounded up to whole seconds.
    Milliseconds,
    /// Seconds.
    Seconds,
    /// Minutes.
    Minutes,
    /// Hours.
    Hours,
    /// Calendar days.
    Days,
    /// Calendar weeks.
    Weeks,
    /// Calendar months.
    Months,
    /// Calendar years.
    Years,
}

impl PeriodUnit {
    const ALL: [PeriodUnit; 8] = {
        use PeriodUnit::{Days, Hours, Milliseconds, Minutes, Months, Seconds, Weeks, Years};
        [Milliseconds, Seconds, Minutes, Hours, Days, Weeks, Months, Years]
    };

    pub(crate) fn name(self) -> &'static str {
        self.into()
    }

    /// Returns a period of this many units, or `None` if that is over 1,000 years.
    pub(crate) fn period(self, count: u64) -> Option<Period> {
        let seconds = |each: u64| Period::SECOND.times(count.checked_mul(each)?);
        match self {
            PeriodUnit::Milliseconds => Period::SECOND.times(count.div_ceil(1_000)),
            PeriodUnit::Seconds => seconds(1),
            PeriodUnit::Minutes => seconds(60),
            PeriodUnit::Hours => seconds(3_600),
            PeriodUnit::Days => Period::days(1).times(count),
            PeriodUnit::Weeks => Period::days(7).times(count),
            PeriodUnit::Months => Period::MONTH.times(count),
            PeriodUnit::Years => Period::MONTH.times(count.checked_mul(12)?),
        }
    }
}

impl<T: Copy> Length<T> {
    pub(super) fn read(
        field: &Field<'_>,
        read_fixed: fn(&Field<'_>, &mut Problems) -> Option<T>,
        problems: &mut Problems,
    ) -> Option<Self> {
        match field.data() {
            Data::Table(_) => Some(Length::FromData(Box::new(DataPeriod::read(field, problems)?))),
            _ => read_fixed(field, problems).map(Length::Fixed),
        }
    }

    pub(crate) fn fixed(&self) -> Option<T> {
        if let Length::Fixed(fixed) = self { Some(*fixed) } else { None }
    }

    pub(crate) fn data(&self) -> Option<&DataPeriod> {
        if let Length::FromData(data) = self { Some(data) } else { None }
    }
}

impl Amount {
    pub(super) fn read(fields: &Fields<'_>, problems: &mut Problems) -> Option<Amount> {
        let forever =
            fields.get("forever").map(|values| read_literals(&values, problems)).unwrap_or_default();
        let column =
            fields.require("column", "name the column that has the number", problems)?.name(problems)?;
        Some(Amount { column: column.into(), forever })
    }
}

impl DataPeriod {
    fn read(field: &Field<'_>, problems: &mut Problems) -> Option<DataPeriod> {
        let fields = field.fields(&["column", "unit", "default", "min", "max", "forever"], problems)?;
        let [min, max] = ["min", "max"].map(|key| fields.get(key)?.period(problems));
        if min.zip(max).is_some_and(|(min, max)| max.is_always_shorter_than(min)) {
            problems.add(&field.place, "`max` is shorter than `min`", "correct one of them");
        }
        let default = fields.get("default").and_then(|default| read_keep_for(&default, problems));
        let unit = fields.require("unit", "say what the numbers count, as in `unit = \"days\"`", problems);
        let unit = unit.and_then(|unit| unit.choice(&PeriodUnit::ALL, PeriodUnit::name, problems));
        Some(DataPeriod { amount: Amount::read(&fields, problems)?, unit: unit?, default, min, max })
    }
}
