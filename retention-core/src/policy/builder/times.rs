//! The keys of a dataset that say how its columns store times, NULLs and soft deletes.

use chrono::SecondsFormat;

use super::{list, literal, text};
use crate::base::TimeUnit;
use crate::policy::document::Data;
use crate::policy::{DatasetBuilder, Literal};

fn literals(values: impl IntoIterator<Item = impl Into<Literal>>) -> Data {
    Data::List(values.into_iter().map(|value| literal(value.into()).into()).collect())
}

impl DatasetBuilder {
    /// Sets the unit of a time column that holds numbers.
    pub fn time_unit(self, column: &str, unit: TimeUnit) -> Self {
        let TimeUnit::Snowflake { epoch, shift } = unit else {
            return Self(self.0.set(&["times", column], text(unit.name())));
        };
        let epoch = text(&epoch.to_rfc3339_opts(SecondsFormat::AutoSi, true));
        let draft = self.0.set(&["times", column, "snowflake"], epoch);
        Self(draft.set(&["times", column, "shift"], Data::Int(shift.into())))
    }

    /// Sets the IANA time zone of a column's times that have no offset.
    pub fn time_zone(self, column: &str, zone: &str) -> Self {
        Self(self.0.set(&["times", column, "zone"], text(zone)))
    }

    /// Says that a column declared as numeric holds its times as text.
    pub fn time_as_text(self, column: &str) -> Self {
        Self(self.0.set(&["times", column], text("text")))
    }

    /// Sets the `strftime` format of a column's times, such as `%d/%m/%Y`. The column may have a
    /// [zone](DatasetBuilder::time_zone) too.
    pub fn time_format(self, column: &str, format: &str) -> Self {
        Self(self.0.set(&["times", column, "format"], text(format)))
    }

    /// Says that a column holds ULIDs, and that its time is the one inside each.
    pub fn time_in_ulid(self, column: &str) -> Self {
        Self(self.0.set(&["times", column], text("ulid")))
    }

    /// Says that a column holds UUIDs of version 7, and that its time is the one inside each.
    pub fn time_in_uuid_v7(self, column: &str) -> Self {
        Self(self.0.set(&["times", column], text("uuid_v7")))
    }

    /// Says that these dates, written `YYYY-MM-DD`, are real in a column, though they look like placeholders.
    pub fn real_dates(self, column: &str, dates: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(self.0.set(&["real_dates", column], list(dates)))
    }

    /// Says that every date from the year 1000 onwards is real in a column, and not a placeholder.
    pub fn all_dates_real(self, column: &str) -> Self {
        Self(self.0.set(&["real_dates", column], Data::Bool(true)))
    }

    /// Lists the values that mean NULL in a column.
    pub fn unset(self, column: &str, values: impl IntoIterator<Item = impl Into<Literal>>) -> Self {
        Self(self.0.set(&["unset", column], literals(values)))
    }

    /// Names a flag or a status that a soft delete sets to `value`. A live record has NULL there, or one of `live`.
    ///
    /// For a time column in which live records do not have NULL, call [`soft_delete`](DatasetBuilder::soft_delete) and
    /// [`unset`](DatasetBuilder::unset) instead.
    pub fn soft_delete_flag<L: Into<Literal>>(
        self,
        column: &str,
        value: L,
        live: impl IntoIterator<Item = L>,
    ) -> Self {
        let draft = self.0.set(&["soft_delete", "column"], text(column));
        let draft = draft.set(&["soft_delete", "value"], literal(value.into()));
        let mut live = live.into_iter().peekable();
        Self(if live.peek().is_none() { draft } else { draft.set(&["soft_delete", "live"], literals(live)) })
    }
}
