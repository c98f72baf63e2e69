//! The keys that say whom records are about, and which outside services have those people's data.

use super::{Draft, list, literal, text};
use crate::policy::document::Data;
use crate::policy::{DatasetBuilder, Literal, PolicyBuilder};

/// Describes a column that names people, where its name alone is not enough.
///
/// ```
/// use retention_core::policy::PersonBuilder;
/// use retention_core::{DatasetBuilder, Policy};
///
/// Policy::builder()
///     .dataset("users", DatasetBuilder::new().subject_in(PersonBuilder::new("id").kind("customer")))
///     .dataset("invitations", DatasetBuilder::new().subject_in(PersonBuilder::new("email").matches("users.email")))
///     .build()?;
/// # Ok::<(), retention_core::PolicyError>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct PersonBuilder(Draft);

/// Describes an outside service that each erasure must reach.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ServiceBuilder(Draft);

impl PersonBuilder {
    /// Starts with the column's name.
    pub fn new(column: &str) -> Self {
        Self(Draft::default().set(&["column"], text(column)))
    }

    text_setters! {
        /// Sets the kind of subject, which tells apart people who have the same id.
        kind => ["kind"];
        /// Says that the column has this value of the person's own record, written as `dataset.column`, in place of
        /// their id.
        matches => ["matches"];
    }

    list_setters! {
        /// In `shared_by`, lists further columns to clear when this person is taken out of a record, such as their name.
        with => ["with"];
    }

    /// Makes the column name a person only in the records that have `value` in `type_column`.
    pub fn when(self, type_column: &str, value: impl Into<Literal>) -> Self {
        Self(self.0.set(&["when", type_column], literal(value.into())))
    }
}

impl DatasetBuilder {
    list_setters! {
        /// Lists the columns of the people who share each record. An erasure takes one of them out, and deletes the
        /// record with the last.
        shared_by => ["shared_by"];
    }

    /// Adds a column that says whose a record is, in place of [`DatasetBuilder::subject`]. If you add several, the first
    /// that applies and is not NULL decides.
    pub fn subject_in(self, person: PersonBuilder) -> Self {
        self.with_entry("subject", person.0)
    }

    /// Adds a column to `shared_by`, in place of [`DatasetBuilder::shared_by`].
    pub fn shared_by_in(self, person: PersonBuilder) -> Self {
        self.with_entry("shared_by", person.0)
    }

    /// Adds a column to `also_about`, in place of [`DatasetBuilder::also_about`].
    pub fn also_about_in(self, person: PersonBuilder) -> Self {
        self.with_entry("also_about", person.0)
    }

    /// Adds a column to `erase_by`, in place of [`DatasetBuilder::erase_by`].
    pub fn erase_by_in(self, person: PersonBuilder) -> Self {
        self.with_entry("erase_by", person.0)
    }

    /// Makes each record belong to the records of `dataset` that have its key in `via`. It is deleted once the last of
    /// them has been. Call it again for each further column that refers to the records.
    pub fn owned_by(self, dataset: &str, via: &str) -> Self {
        self.with_entry(
            "owned_by",
            Draft::default().set(&["dataset"], text(dataset)).set(&["via"], text(via)),
        )
    }

    fn with_entry(mut self, key: &str, entry: Draft) -> Self {
        let entry = self.0.absorb(entry);
        Self(self.0.push(key, entry))
    }
}

impl ServiceBuilder {
    /// Starts a service that an attached [`Eraser`](crate::Eraser) reaches.
    pub fn new() -> Self {
        Self::default()
    }

    text_setters! {
        /// Sets the name that confirmations and exports show.
        title => ["title"];
        /// Sets how long one call may take. The default is 30 seconds.
        timeout => ["timeout"];
        /// Sets how long an erasure waits before it is sent.
        erase_after => ["erase_after"];
    }

    list_setters! {
        /// Sets the program, and its arguments, that erases a person in place of an attached eraser.
        exec => ["exec"];
        /// Sets the program, and its arguments, that prints the service's part of an export.
        export_by => ["export"];
        /// Lists the values that the service needs, each as `dataset.column`.
        send => ["send"];
        /// Lists the kinds of subject that the service knows. By default it knows all.
        kinds => ["kind"];
    }

    /// Makes each export ask the attached eraser for the service's part.
    pub fn exports(self) -> Self {
        Self(self.0.set(&["export"], Data::Bool(true)))
    }
}

impl PolicyBuilder {
    text_setters! {
        /// Sets how long an erasure may look for the person's identifiers in other columns. The default is 5 seconds.
        search_budget => ["erasure", "search_budget"];
    }

    list_setters! {
        /// Lists further values to look for after an erasure, each as `dataset.column`.
        search_for => ["erasure", "search_for"];
    }

    /// Adds an outside service that each erasure must reach.
    pub fn service(self, name: &str, service: ServiceBuilder) -> Self {
        Self(self.0.nest(&["erasure", "services", name], service.0))
    }
}
