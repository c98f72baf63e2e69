//! The keys of a dataset.

use super::{list, literal, text};
use crate::base::TimeUnit;
use crate::policy::document::Data;
use crate::policy::{Action, Anonymize, DatasetBuilder, OnErasure};

impl DatasetBuilder {
    /// Starts a dataset. By default its table has the dataset's name, and its key is the table's primary key.
    pub fn new() -> Self {
        Self::default()
    }

    text_setters! {
        /// Sets the table's name, if it differs from the dataset's.
        table => ["table"];
        /// Sets the title that the schedule and confirmations show.
        title => ["title"];
        /// Sets the column that identifies the person whom a record is about.
        subject => ["subject"];
        /// Sets the column that identifies the tenant.
        tenant => ["tenant"];
        /// Sets the column that is compared with a hold's date range.
        dated_by => ["dated_by"];
        /// Sets the column in which your application marks a record as being on hold.
        hold_flag => ["hold_flag"];
        /// Names the column that a soft delete sets to the current time.
        soft_delete => ["soft_delete"];
        /// Sets a label by which rules can select the dataset.
        class => ["class"];
        /// Sets the custodian of the data, who receives notifications.
        owner => ["owner"];
        /// Makes the dataset's records the objects in this store, instead of the rows of a table.
        store => ["store"];
        /// Sets the folder of the store that contains the objects.
        prefix => ["prefix"];
        /// Sets the pattern of the objects' paths after the prefix, which names the fields to read from each path.
        pattern => ["pattern"];
        /// Sets the column that names a record's encryption key.
        shred => ["shred", "column"];
        /// Sets the text that comes before the `shred` column's value in the name of the encryption key.
        shred_prefix => ["shred", "prefix"];
        /// Sets how long an erasure waits before it deletes or anonymises the records.
        erase_after => ["erase_after"];
        /// Says why an erasure leaves the dataset's records as they are.
        not_erased => ["not_erased"];
    }

    list_setters! {
        /// Sets the columns that identify a record, if they are not the primary key.
        key => ["key"];
        /// Lists further columns that identify people. A hold on one of those people covers the record.
        also_about => ["also_about"];
        /// Lists the references, as `table.column`, that may be set to NULL so that a record can be deleted.
        detach => ["detach"];
        /// Lists the columns that hold secrets, which are left out of every export.
        secret => ["secret"];
        /// Lists the columns that are shown as redacted in a person's export.
        redact => ["redact"];
        /// Lists the columns for which a correction must be reviewed before it is made.
        sensitive => ["sensitive"];
        /// Lists further columns by which an erasure finds a person's records.
        erase_by => ["erase_by"];
        /// Lists the tables outside the policy whose rows this table's triggers may change or delete.
        side_effects => ["side_effects"];
    }

    /// Links the files whose paths are in `column`, so that they are removed with their rows. If `base` is given, the
    /// column's values start with it in place of the store's root.
    pub fn files(self, store: &str, column: &str, base: Option<&str>) -> Self {
        let keys = [("store", Some(store)), ("column", Some(column)), ("base", base)];
        let link = keys.into_iter().filter_map(|(key, value)| Some((key.to_owned(), text(value?).into())));
        Self(self.0.push("files", Data::Table(link.collect())))
    }

    /// Says that the key is personal data, so that the evidence holds only its keyed digest.
    pub fn personal_key(self) -> Self {
        Self(self.0.set(&["personal_key"], Data::Bool(true)))
    }

    /// Makes each batch announce itself, so that a trigger that forbids changes can recognise it and let it through.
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

    /// Sets the unit of a time column that holds numbers.
    pub fn time_unit(self, column: &str, unit: TimeUnit) -> Self {
        Self(self.0.set(&["times", column], text(unit.name())))
    }

    /// Sets the IANA time zone of a column's times that have no offset.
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

    /// Says that every date from the year 1000 onwards is real in a column, and not a placeholder.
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

    /// Sets what an erasure does at once to a record that it cannot delete yet: soft-delete it, anonymise it, both or
    /// neither.
    pub fn until_erased(self, actions: impl IntoIterator<Item = Action>) -> Self {
        Self(self.0.set(&["until_erased"], list(actions.into_iter().map(Action::name))))
    }

    /// Says why an erasure leaves a column that looks personal.
    pub fn column_not_erased(self, column: &str, reason: &str) -> Self {
        Self(self.0.set(&["not_erased", column], text(reason)))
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
