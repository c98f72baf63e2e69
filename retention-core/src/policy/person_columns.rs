//! The columns by which a record names people: `subject`, `shared_by`, `erase_by` and `also_about`.

use std::collections::BTreeSet;

use super::condition::read_literals;
use super::document::Data;
use super::field::{Field, Fields, same_column};
use super::{Action, Anonymize, Dataset, DatasetId, Literal, Model, Name, OnErasure, Policy, Rewrites};
use crate::base::{Error, ErrorCode, Problems, quoted, quoted_list, suggest};

/// What it means for a record that one of its columns names a person.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Relation {
    /// The record is theirs. Of several such columns, the first that applies and is not NULL decides.
    Subject,
    /// The record is theirs, and also everyone else's who is named in this way.
    Sharer,
    /// The column is the record's key, and the record is theirs if one of their records refers to it.
    Owner,
    /// Their erasure includes the record.
    ErasedBy,
    /// Only a hold on them reaches the record.
    About,
}

impl Relation {
    /// Returns whether the column says whose the record is.
    pub(crate) fn gives_ownership(self) -> bool {
        matches!(self, Relation::Subject | Relation::Sharer | Relation::Owner)
    }
}

/// One column that names people.
#[derive(Debug, Clone)]
pub(crate) struct PersonColumn {
    pub(crate) column: Name,
    pub(crate) relation: Relation,
    pub(crate) kind: Option<Name>,
    /// The identifier that the column has in place of an id, as `dataset.column`.
    pub(crate) matches: Option<Name>,
    /// The values that a record has in some columns if this one names a person.
    pub(crate) when: Vec<(Name, Vec<Literal>)>,
    /// In `shared_by`, the further columns that are about this person alone, such as their name.
    pub(crate) with: Vec<Name>,
}

impl PersonColumn {
    pub(super) fn plain(column: Name, relation: Relation) -> PersonColumn {
        PersonColumn { column, relation, kind: None, matches: None, when: Vec::new(), with: Vec::new() }
    }

    /// Reads a dataset's columns that name people. Those that say whose a record is come first.
    pub(super) fn read_all(fields: &Fields<'_>, problems: &mut Problems) -> Vec<PersonColumn> {
        let mut people = Vec::new();
        for (key, relation) in [
            ("shared_by", Relation::Sharer),
            // In a shared record, the subject is one more of the people who share it.
            ("subject", if fields.has("shared_by") { Relation::Sharer } else { Relation::Subject }),
            ("also_about", Relation::About),
            ("erase_by", Relation::ErasedBy),
        ] {
            let Some(field) = fields.get(key) else { continue };
            let items =
                if relation.gives_ownership() { field.one_or_more(problems) } else { field.any_number() };
            let first = people.len();
            for item in items {
                let Some(person) = PersonColumn::read(&item, relation, problems) else { continue };
                let is_same = |other: &PersonColumn| {
                    other.column.text == person.column.text
                        && other.when.is_empty()
                        && other.relation == relation
                };
                if people[first..].iter().any(is_same) {
                    let message = format!("{} is listed twice", quoted(&person.column.text));
                    problems.add(&item.place, message, "list it once");
                } else if !people.iter().any(is_same) {
                    people.push(person);
                }
            }
        }
        people
    }

    fn read(field: &Field<'_>, relation: Relation, problems: &mut Problems) -> Option<PersonColumn> {
        if !matches!(field.data(), Data::Table(_)) {
            return Some(PersonColumn::plain(field.name(problems)?, relation));
        }
        const KEYS: &[&str] = &["with", "column", "kind", "matches", "when"];
        let fields = field.fields(if relation == Relation::Sharer { KEYS } else { &KEYS[1..] }, problems)?;
        let mut when = Vec::new();
        for (column, values) in fields.entries("when", problems) {
            when.extend(
                values.as_name(column, problems).map(|name| (name, read_literals(&values, problems))),
            );
        }
        let kind = fields.name("kind", problems);
        let matches = fields.name("matches", problems);
        let column = fields.require("column", "add `column = \"user_id\"`", problems)?.name(problems)?;
        Some(PersonColumn { column, relation, kind, matches, when, with: fields.names("with", problems) })
    }

    /// Returns the columns that are rewritten to take the person out of a shared record.
    pub(crate) fn taken_out(&self) -> impl Iterator<Item = &Name> {
        std::iter::once(&self.column).chain(&self.with)
    }

    /// Returns the column, and then those that its `when` tests.
    pub(crate) fn names(&self) -> impl Iterator<Item = &Name> {
        std::iter::once(&self.column).chain(self.when.iter().map(|(column, _)| column))
    }
}

impl Dataset {
    pub(crate) fn people_as(&self, relation: Relation) -> impl Iterator<Item = &PersonColumn> {
        self.people.iter().filter(move |person| person.relation == relation)
    }

    /// Returns every column that helps to say whom a record is about.
    pub(crate) fn person_columns(&self) -> impl Iterator<Item = &Name> {
        self.people.iter().flat_map(PersonColumn::names)
    }

    /// Returns the columns that help to say whose a record is.
    pub(crate) fn subject_columns(&self) -> impl Iterator<Item = &Name> {
        self.people.iter().filter(|person| person.relation.gives_ownership()).flat_map(PersonColumn::names)
    }

    /// Returns whether the dataset itself says whose its records are, and does not leave that to a parent.
    pub(crate) fn has_subject(&self) -> bool {
        self.subject_columns().next().is_some() || !self.owned_by.is_empty()
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.people_as(Relation::Sharer).next().is_some()
    }

    /// Returns the columns that an erasure rewrites to take one person out of a shared record. The method depends on the
    /// schema, so NULL stands in for it.
    pub(super) fn take_outs(&self) -> Rewrites {
        let columns = self.people_as(Relation::Sharer).flat_map(PersonColumn::taken_out);
        columns.map(|column| (column.clone(), Anonymize::Null)).collect()
    }
}

impl Model {
    /// Returns the kinds of subject that the policy names.
    pub(crate) fn subject_kinds(&self) -> BTreeSet<&str> {
        let people = self.datasets.iter().flat_map(|dataset| &dataset.people);
        people.filter_map(|person| Some(person.kind.as_ref()?.text.as_str())).collect()
    }

    /// Splits an identifier such as `users.email` into its dataset and its column. The dataset may be given by its table.
    pub(crate) fn identifier<'n>(&self, name: &'n str) -> Option<(DatasetId, &'n str)> {
        name.match_indices('.').find_map(|(dot, _)| {
            let by_name = self.datasets.position(|dataset| dataset.name == name[..dot]);
            let dataset =
                by_name.or_else(|| self.datasets.position(|dataset| dataset.table.text == name[..dot]))?;
            Some((dataset, &name[dot + 1..]))
        })
    }

    /// Returns each place where the policy reads a value of a person's own record.
    pub(crate) fn identifiers(&self) -> impl Iterator<Item = &Name> {
        let people = self.datasets.iter().flat_map(|dataset| &dataset.people);
        let settings = &self.erasure_settings;
        let sent = settings.services.iter().flat_map(|service| &service.send);
        people.filter_map(|person| person.matches.as_ref()).chain(sent).chain(&settings.search_for)
    }
}

impl Policy {
    /// Fails if the kind is not one of the policy's.
    pub(crate) fn check_subject_kind(&self, kind: Option<&str>) -> Result<(), Error> {
        let Some(kind) = kind else { return Ok(()) };
        let kinds = self.model.subject_kinds();
        if kinds.contains(kind) {
            return Ok(());
        }
        let remedy = if kinds.is_empty() { "leave the kind out".to_owned() } else { suggest(kind, kinds) };
        let message = format!("the policy has no subject kind {}; {remedy}", quoted(kind));
        Err(Error::input(ErrorCode::UnknownSubjectKind, message))
    }

    /// Does the same as [`Policy::check_subject_kind`], and also fails if an id alone could mean several people.
    pub(crate) fn require_subject_kind(&self, kind: Option<&str>) -> Result<(), Error> {
        let kinds = self.model.subject_kinds();
        if kind.is_none() && kinds.len() > 1 {
            let message = format!(
                "the policy has the subject kinds {}, and one id can mean a different person in each; give the subject kind",
                quoted_list(kinds)
            );
            return Err(Error::input(ErrorCode::AmbiguousSubject, message));
        }
        self.check_subject_kind(kind)
    }
}

/// Checks that each identifier is a column of a dataset whose records name their person by id.
pub(super) fn check_identifiers(model: &Model, problems: &mut Problems) {
    for name in model.identifiers() {
        let Some((source, _)) = model.identifier(&name.text) else {
            let message = format!("{} is not a column of a dataset", quoted(&name.text));
            problems.add(&name.place, message, "write it as \"dataset.column\", such as \"users.email\"");
            continue;
        };
        let source = &model.datasets[source];
        let mut subjects = source.people_as(Relation::Subject).peekable();
        if subjects.peek().is_none()
            || subjects.any(|subject| subject.matches.is_some())
            || source.source.is_some()
        {
            let message = format!("{} is not a table whose `subject` is a person's id", quoted(&source.name));
            problems.add(
                &name.place,
                message,
                "give it such a `subject`, or name a column of the person's own record",
            );
        }
    }
}

/// Checks that an erasure can take one person out of a shared record, and leave the rest as it is.
pub(super) fn check_sharing(model: &Model, index: DatasetId, problems: &mut Problems) {
    let dataset = &model.datasets[index];
    let mut refuse = |message: &str, remedy: &str| problems.add(&dataset.place, message, remedy);
    if model.inherits_sharers(index) && dataset.erasure.action().is_some() {
        refuse(
            "the records belong to everyone who shares their parent, so one person's erasure must not change them",
            "remove `on_erasure`, so that they are deleted with their parent, or give them a `subject` of their own",
        );
    }
    if !dataset.is_shared() {
        return;
    }
    if dataset.source.is_some() {
        refuse("a person cannot be taken out of an object's path", "remove `shared_by`");
    }
    if dataset.people_as(Relation::ErasedBy).next().is_some() {
        refuse(
            "`erase_by` would erase a record that other people share",
            "move those columns to `shared_by` or `also_about`",
        );
    }
    if dataset.erasure.until_erased.as_ref().is_some_and(|actions| actions.contains(&Action::Anonymize)) {
        refuse(
            "a shared record cannot be anonymised while it waits",
            "remove `anonymize` from `until_erased`",
        );
    }
    for name in dataset.people.iter().flat_map(|person| &person.with) {
        if dataset.person_columns().chain(&dataset.tenant).any(|column| same_column(name, column)) {
            refuse(
                "`with` has a column that says whose the record is",
                "list only the person's details there",
            );
        }
    }
    let names_content =
        dataset.files.iter().map(|link| &link.column).chain(dataset.shred.iter().map(|key| &key.column));
    for name in names_content {
        if dataset
            .people_as(Relation::Sharer)
            .flat_map(PersonColumn::taken_out)
            .any(|column| same_column(name, column))
        {
            refuse(
                "a column of `shared_by` names the record's file or key, which the others would lose when it is cleared",
                "make that column the `subject`, and list the others in `also_about`",
            );
        }
    }
}

impl Model {
    /// Returns whether some of the dataset's records belong to the people who share one of their ancestors.
    fn inherits_sharers(&self, dataset: DatasetId) -> bool {
        let mut heirs = vec![dataset];
        for _ in self.generations(dataset) {
            heirs.retain(|&heir| !self.datasets[heir].has_subject());
            heirs = heirs
                .iter()
                .flat_map(|&heir| self.parents(heir))
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect();
            if heirs.iter().any(|&level| self.datasets[level].is_shared()) {
                return true;
            }
        }
        false
    }

    /// Lets the children of a shared record wait for it to be deleted, where both say `on_erasure = "delete"`.
    pub(super) fn delete_with_shared_parents(&mut self) {
        for dataset in self.datasets.keys() {
            let deletes = |level: DatasetId| self.datasets[level].erasure.declared == Some(OnErasure::Delete);
            let mut deciding = self
                .sole_lineage(dataset)
                .skip(1)
                .filter(|&level| self.datasets[level].erasure.declared.is_some());
            let has_erase_by = self.datasets[dataset].people_as(Relation::ErasedBy).next().is_some();
            if deletes(dataset)
                && !has_erase_by
                && deciding.next().is_some_and(deletes)
                && self.inherits_sharers(dataset)
            {
                drop(deciding);
                self.datasets[dataset].erasure.declared = None;
            }
        }
    }
}
