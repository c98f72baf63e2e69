//! The keys of a rule.

use super::{Draft, list, text};
use crate::base::{Count, Rounding};
use crate::policy::document::Data;
use crate::policy::{Action, Anonymize, Conditions, PeriodBuilder, RuleBuilder, Test};

impl RuleBuilder {
    /// Starts a rule. Verdicts and evidence refer to the rule by `id`.
    pub fn new(id: &str) -> Self {
        Self(Draft::default().set(&["id"], text(id)))
    }

    text_setters! {
        /// Applies the rule to the dataset of this name, or to those that match this glob.
        dataset => ["dataset"];
        /// Applies the rule to every dataset of this class.
        class => ["class"];
        /// Sets the column that the rule's periods count from.
        from => ["from"];
        /// Sets the minimum retention period: a period, or `forever`.
        keep_for => ["keep_for"];
        /// Sets when the action is due: after a period, or `immediately`.
        after => ["after"];
        /// Sets the legal basis, which is copied into the evidence.
        basis => ["basis"];
        /// Counts the rule's periods from a recorded event.
        from_event => ["from", "event"];
        /// Names the procedure by which the disposal must be approved.
        approval => ["approval"];
        /// Sets the store or storage class that a transition moves objects to.
        to => ["to"];
        /// Names the store to which a verified archive is written before the action.
        archive => ["archive"];
        /// Sets the title that the schedule shows.
        title => ["title"];
        /// Sets how long the rule's archives are kept.
        archive_for => ["archive_for"];
        /// Makes `keep` count the records separately for each value of this column.
        keep_per => ["keep", "per"];
    }

    list_setters! {
        /// Applies the rule to several datasets, by name or glob.
        datasets => ["dataset"];
        /// Counts the rule's periods from the latest of these columns, once all of them are set.
        from_latest => ["from", "latest"];
        /// Counts the rule's periods from the earliest of these columns that is set.
        from_earliest => ["from", "earliest"];
        /// Counts the rule's periods from the first of these columns that is set.
        from_first_set => ["from", "first_set"];
        /// Counts the rule's periods from the latest of these columns that is set, in the record and in every linked row.
        from_last_activity => ["from", "last_activity"];
        /// Limits the rule to these tenants.
        tenants => ["tenant"];
        /// Makes the archive an aggregate, which counts the values of these columns.
        aggregate_by => ["aggregate", "by"];
    }

    /// Keeps this many of the newest records, or the newest record in each of this many days, weeks, months or years.
    pub fn keep(self, count: Count, records: u32) -> Self {
        Self(self.0.set(&["keep", count.name()], Data::Int(records.into())))
    }

    /// Makes the archive an aggregate, with the mean of a column under this name.
    pub fn aggregate_mean(self, name: &str, column: &str) -> Self {
        Self(self.0.set(&["aggregate", "mean", name], text(column)))
    }

    /// Makes the archive an aggregate, with the mean days from one time column to another under this name.
    pub fn aggregate_mean_days(self, name: &str, from: &str, to: &str) -> Self {
        Self(
            self.0
                .set(&["aggregate", "mean", name, "from"], text(from))
                .set(&["aggregate", "mean", name, "to"], text(to)),
        )
    }

    /// Makes an erasure write this rule's archive too, and leave the person's records in it.
    pub fn archive_on_erasure(self) -> Self {
        Self(self.0.set(&["archive_on_erasure"], Data::Bool(true)))
    }

    /// Lets a record move to an archive during this rule's minimum retention period. The minimum then applies to the
    /// archived copy.
    pub fn allow_archive(self) -> Self {
        Self(self.0.push("allow", text("archive")))
    }

    /// Locks the rule's minimum retention period, so that a later policy can only lengthen it.
    pub fn locked(self) -> Self {
        Self(self.0.set(&["locked"], Data::Bool(true)))
    }

    /// Adds a condition. A record must meet all of a rule's conditions.
    pub fn when(self, column: &str, test: Test) -> Self {
        Self(self.0.test(&["when", column], test))
    }

    /// Limits the rule to the records that meet one of these sets of conditions. Use it instead of [`RuleBuilder::when`].
    pub fn when_any(self, alternatives: impl IntoIterator<Item = Conditions>) -> Self {
        Self(self.0.when_any(alternatives))
    }

    /// Sets when the action is due, by a period that each record gives.
    pub fn after_column(self, period: PeriodBuilder) -> Self {
        Self(self.0.nest(&["after"], period.0))
    }

    /// Sets the minimum retention period to one that each record gives.
    pub fn keep_for_column(self, period: PeriodBuilder) -> Self {
        Self(self.0.nest(&["keep_for"], period.0))
    }

    /// Works like [`RuleBuilder::keep`], with the number in a column. Where that is NULL, `default` applies, and without
    /// one the record is kept.
    pub fn keep_column(self, count: Count, column: &str, default: Option<u32>) -> Self {
        let draft = self.0.set(&["keep", count.name(), "column"], text(column));
        Self(default.into_iter().fold(draft, |draft, default| {
            draft.set(&["keep", count.name(), "default"], Data::Int(default.into()))
        }))
    }

    /// Says what this rule does to a column. A rule that says so ignores its dataset's `anonymize`.
    pub fn anonymize(self, column: &str, how: Anonymize) -> Self {
        Self(self.0.anonymize(column, how))
    }

    /// Moves the start of the rule's periods to the end of the day, month, quarter or year.
    pub fn round_to(self, rounding: Rounding) -> Self {
        Self(self.0.set(&["round_to"], text(rounding.name())))
    }

    /// Permits an action that this rule's `keep_for` or `keep` would otherwise forbid.
    pub fn allow(self, action: Action) -> Self {
        Self(self.0.push("allow", text(action.name())))
    }

    /// Sets the action that is due at the time that `after` gives. The default is to delete.
    pub fn action(self, action: Action) -> Self {
        Self(self.0.set(&["action"], text(action.name())))
    }

    /// Sets the priority. Of the matching rules that schedule an action, only those with the highest priority count.
    pub fn priority(self, priority: i64) -> Self {
        Self(self.0.set(&["priority"], Data::Int(priority)))
    }
}
