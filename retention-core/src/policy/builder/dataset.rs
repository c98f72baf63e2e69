//! The keys of a dataset.

use super::{list, literal, text};
use crate::base::TimeUnit;
use crate::policy::document::Data;
use crate::policy::{Action, Anonymize, DatasetBuilder, OnErasure};

impl DatasetBuilder {
    /// A dataset whose table has its name and whose key is the primary key.
    pub fn new() -> Self {
        Self::default()
    }

    text_setters! {
        /// The table, when it is not named like the dataset.
        table => ["table"];
        /// What people call it, for the schedule and for confirmations.
        title => ["title"];
        /// The column that names the person whose record it is.
        subject => ["subject"];
        /// The column that names the tenant.
        tenant => ["tenant"];
        /// The column that a hold's date range goes by.
        dated_by => ["dated_by"];
        /// The application's own hold column.
        hold_flag => ["hold_flag"];
        /// The column that a soft delete sets to the time.
        soft_delete => ["soft_delete"];
        /// A label by which rules can select the dataset.
        class => ["class"];
        /// The custodian.
        owner => ["owner"];
        /// The store whose objects are its records, in place of a table's rows.
        store => ["store"];
        /// The folder of that store that they are in.
        prefix => ["prefix"];
        /// The form of their paths after the prefix, with the fields to read from them.
        pattern => ["pattern"];
        /// The column that names the key by which a record is encrypted.
        shred => ["shred", "column"];
        /// What goes before that column's value in the key's name.
        shred_prefix => ["shred", "prefix"];
        /// How long an erasure waits before it deletes or anonymises the records.
        erase_after => ["erase_after"];
    }

    list_setters! {
        /// The key columns, when they are not the primary key.
        key => ["key"];
        /// More columns that name people whom a hold can be about.
        also_about => ["also_about"];
        /// References, as `table.column`, that may be set to NULL so that a record can go.
        detach => ["detach"];
        /// Columns that hold secrets.
        secret => ["secret"];
        /// Columns that a person's export shows only as redacted.
        redact => ["redact"];
        /// Columns whose correction waits for review.
        sensitive => ["sensitive"];
        /// More columns by which an erasure finds a person's records.
        erase_by => ["erase_by"];
        /// Tables outside the policy whose rows this table's triggers may change or delete.
        side_effects => ["side_effects"];
    }

    /// Links the files whose paths are in a column. Its values start with `base`, if that is given.
    pub fn files(self, store: &str, column: &str, base: Option<&str>) -> Self {
        let keys = [("store", Some(store)), ("column", Some(column)), ("base", base)];
        let link = keys.into_iter().filter_map(|(key, value)| Some((key.to_owned(), text(value?).into())));
        Self(self.0.push("files", Data::Table(link.collect())))
    }

    /// Says that the key is personal data, so that the evidence holds only its keyed digest.
    pub fn personal_key(self) -> Self {
        Self(self.0.set(&["personal_key"], Data::Bool(true)))
    }

    /// Has each batch announce itself, so that a trigger which forbids changes can let it through.
    pub fn announce(self) -> Self {
        Self(self.0.set(&["announce"], Data::Bool(true)))
    }

    /// Says whether a partition whose records are all due may be dropped whole. By default it may.
    pub fn drop_partitions(self, drop: bool) -> Self {
        Self(self.0.set(&["drop_partitions"], Data::Bool(drop)))
    }

    /// Makes this a child of `dataset`; the columns in `via` match the parent's key.
    pub fn parent(self, dataset: &str, via: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(self.0.set(&["parent", "dataset"], text(dataset)).set(&["parent", "via"], list(via)))
    }

    /// Says what the numbers in a time column count.
    pub fn time_unit(self, column: &str, unit: TimeUnit) -> Self {
        Self(self.0.set(&["times", column], text(unit.name())))
    }

    /// Says in which IANA zone a column's times are written.
    pub fn time_zone(self, column: &str, zone: &str) -> Self {
        Self(self.0.set(&["times", column, "zone"], text(zone)))
    }

    /// Says that a column declared as numeric holds its times as text.
    pub fn time_as_text(self, column: &str) -> Self {
        Self(self.0.set(&["times", column], text("text")))
    }

    /// Says that these dates, written `YYYY-MM-DD`, are real in a column, though they look like placeholders.
    pub fn real_dates(self, column: &str, dates: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(self.0.set(&["real_dates", column], list(dates)))
    }

    /// Says that no date from the year 1000 on is a placeholder in a column.
    pub fn all_dates_real(self, column: &str) -> Self {
        Self(self.0.set(&["real_dates", column], Data::Bool(true)))
    }

    /// Says what anonymising does to a column.
    pub fn anonymize(self, column: &str, how: Anonymize) -> Self {
        Self(match how {
            Anonymize::Null => self.0.set(&["anonymize", column], text("null")),
            Anonymize::Redact => self.0.set(&["anonymize", column], text("redact")),
            Anonymize::Pseudonym => self.0.set(&["anonymize", column], text("pseudonym")),
            Anonymize::Value(value) => self.0.set(&["anonymize", column, "value"], literal(value)),
        })
    }

    /// Declares what erasure should do to the dataset's records.
    pub fn on_erasure(self, what: OnErasure) -> Self {
        Self(self.0.set(&["on_erasure"], text(what.name())))
    }

    /// Says what an erasure does at once to a record that it cannot delete yet: soft-delete it, anonymise it, both or neither.
    pub fn until_erased(self, actions: impl IntoIterator<Item = Action>) -> Self {
        Self(self.0.set(&["until_erased"], list(actions.into_iter().map(Action::name))))
    }

    /// Refuses a run that would dispose of more records than this.
    pub fn limit_count(self, count: u32) -> Self {
        Self(self.0.set(&["limit", "count"], Data::Int(count.into())))
    }

    /// Refuses a run that would dispose of more than this fraction of the records.
    pub fn limit_share(self, share: f64) -> Self {
        Self(self.0.set(&["limit", "share"], Data::Float(share)))
    }
}
