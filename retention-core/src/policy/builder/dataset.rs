//! The keys of a dataset.

use super::{Draft, list, literal, text};
use crate::policy::document::Data;
use crate::policy::{Action, Anonymize, DatasetBuilder, LinkBuilder, Literal, OnErasure};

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
        /// Lists the references, as `table.column`, whose rows are deleted with the record that they refer to.
        cascade => ["cascade"];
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

    /// Links the file at a path that is made from a template, such as `{author_id}/{name}`.
    pub fn file_path(self, store: &str, template: &str) -> Self {
        self.files_from(store, "path", template)
    }

    /// Links every file under a folder that is made from a template, such as `users/{id}`.
    pub fn file_folder(self, store: &str, template: &str) -> Self {
        self.files_from(store, "folder", template)
    }

    fn files_from(self, store: &str, key: &str, template: &str) -> Self {
        let link =
            [("store", store), (key, template)].map(|(key, value)| (key.to_owned(), text(value).into()));
        Self(self.0.push("files", Data::Table(link.into())))
    }

    /// Adds a link, through which rules can read the rows of another table.
    pub fn link(self, name: &str, link: LinkBuilder) -> Self {
        Self(self.0.nest(&["links", name], link.0))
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

    /// Adds a polymorphic parent. The rows that have `value` in `type_column` are children of `dataset`.
    ///
    /// Call it once for each parent, with the same `via`, in place of [`DatasetBuilder::parent`].
    pub fn parent_when(
        self,
        dataset: &str,
        via: impl IntoIterator<Item = impl AsRef<str>>,
        type_column: &str,
        value: impl Into<Literal>,
    ) -> Self {
        let parent = Draft::default()
            .set(&["dataset"], text(dataset))
            .set(&["via"], list(via))
            .set(&["when", type_column], literal(value.into()));
        let mut draft = self.0;
        let parent = draft.absorb(parent);
        Self(draft.push("parent", parent))
    }

    /// Says what anonymising does to a column.
    pub fn anonymize(self, column: &str, how: Anonymize) -> Self {
        Self(self.0.anonymize(column, how))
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
