//! The columns that name people, compiled, and the values by which one person is known.
//!
//! The number 3 can be a customer in one column and an employee in another. So each such column has a [`Namespace`], and
//! a value names a person only in a column of the right namespace.

use std::collections::{BTreeMap, BTreeSet};

use super::matcher::{Matcher, Purpose, Truth};
use super::{ColumnRef, CompiledDataset, CompiledPolicy, Id, LoadedRecord, Names};
use crate::base::time::Calendar;
use crate::policy::{ByDataset, Dataset, DatasetId, Literal, Model, Name, Relation, Test};

/// What the values in a column stand for.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Namespace {
    /// The kind of subject. `None` stands for every kind.
    pub(crate) kind: Option<String>,
    /// The entry of [`Aliases`] that the values are compared with. It is `None` if they are ids.
    pub(crate) alias: Option<String>,
}

/// The values other than their id by which one person's records are found.
///
/// There is an entry for each identifier that a `matches` names, such as `users.email`, unless it could not be read.
/// There is also one for each dataset with `owned_by`, which has the keys that the person's records refer to.
pub(crate) type Aliases = BTreeMap<String, BTreeSet<String>>;

/// One person, with everything that they are known by.
#[derive(Clone, Copy)]
pub(crate) struct Person<'a> {
    pub(crate) id: &'a String,
    pub(crate) kind: Option<&'a str>,
    pub(crate) aliases: &'a Aliases,
}

/// A column that names people.
#[derive(Debug)]
pub(crate) struct PersonRef {
    pub(crate) column: ColumnRef,
    pub(crate) relation: Relation,
    pub(crate) namespace: Namespace,
    /// The kind that the column must have, going by its `matches` or its foreign key.
    pub(crate) implied_kind: Option<String>,
    when: Vec<Matcher>,
    /// Each column of the `when` with its values, in a form that can be stored and compared with a later policy's.
    pub(crate) selector: Vec<String>,
}

/// A value of a person's own record that the policy reads, such as their e-mail address.
#[derive(Debug)]
pub(crate) struct Identifier {
    /// Its name as the policy writes it.
    pub(crate) name: String,
    pub(crate) dataset: DatasetId,
    pub(crate) column: String,
    /// Whether some column `matches` it. Otherwise it is only sent to a service, or searched for.
    pub(crate) is_matched: bool,
}

impl Namespace {
    /// The namespace of ids of any kind, and of columns that name no people.
    pub(crate) const IDS: &Namespace = &Namespace { kind: None, alias: None };
    const OWNED: &str = "owned_by:";

    /// Returns whether the namespace can have people of this kind.
    pub(crate) fn has_kind(&self, kind: Option<&str>) -> bool {
        self.kind.as_deref().zip(kind).is_none_or(|(own, other)| own == other)
    }

    /// Returns whether an entry of [`Aliases`] has the keys of owned records, and not values of an identifier.
    pub(crate) fn is_owned_keys(alias: &str) -> bool {
        alias.starts_with(Namespace::OWNED)
    }
}

/// Returns whether something that was typed as a subject's id may be an identifier instead, such as an address.
///
/// A number is never taken so, because it could be one person's id and another's membership number.
pub(crate) fn may_be_identifier(typed: &str) -> bool {
    !typed.trim().trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit())
}

impl<'a> Person<'a> {
    /// Returns the person's id and the values of their identifiers.
    pub(crate) fn names(self) -> impl Iterator<Item = &'a String> {
        let identifiers = self.aliases.iter().filter(|(alias, _)| !Namespace::is_owned_keys(alias));
        std::iter::once(self.id).chain(identifiers.flat_map(|(_, values)| values))
    }
}

impl PersonRef {
    /// Returns the record's value, or `None` if the column's `when` rules out that it names a person.
    pub(crate) fn id<'a>(&'a self, record: &'a LoadedRecord, calendar: &Calendar) -> Option<Id<'a>> {
        let applies = |purpose: Purpose| {
            self.when.iter().all(|when| match when.test(record, purpose, calendar) {
                Truth::Yes => true,
                Truth::Unknown => purpose.keeps(),
                Truth::No => false,
            })
        };
        let id = record.id(self.column.index).in_namespace(&self.namespace);
        applies(Purpose::Keep).then(|| Id { is_doubtful: !applies(Purpose::Dispose), ..id })
    }

    /// Returns the identifier that the column `matches`, if any.
    pub(crate) fn identifier(&self) -> Option<&String> {
        self.namespace.alias.as_ref().filter(|_| self.relation != Relation::Owner)
    }
}

impl CompiledDataset {
    pub(super) fn add_people(
        &mut self,
        dataset: &Dataset,
        calendar: &Calendar,
        spell: impl Fn(&Name) -> String,
    ) {
        let text = |name: &Option<Name>| name.as_ref().map(|name| name.text.clone());
        for person in &dataset.people {
            let mut compiled = self.person(spell(&person.column), person.relation);
            compiled.namespace = Namespace { kind: text(&person.kind), alias: text(&person.matches) };
            for (name, values) in &person.when {
                let column = self.column(spell(name));
                let selects = |value: &Literal| format!("{} = {}", column.name, value.to_value());
                compiled.selector.extend(values.iter().map(selects));
                compiled.when.push(Matcher::new(column, &Test::Is(values.clone()), calendar));
            }
            compiled.selector.sort();
            self.people.push(compiled);
        }
        if let Some(key) = self.key().first().filter(|_| !dataset.owned_by.is_empty()).cloned() {
            let mut compiled = self.person(key, Relation::Owner);
            compiled.namespace.alias = Some(format!("{}{}", Namespace::OWNED, self.table));
            self.people.push(compiled);
        }
        self.has_own_subject = dataset.has_subject();
    }

    fn person(&mut self, name: String, relation: Relation) -> PersonRef {
        PersonRef {
            column: self.column(name),
            relation,
            namespace: Namespace::default(),
            implied_kind: None,
            when: Vec::new(),
            selector: Vec::new(),
        }
    }

    pub(crate) fn people_as(&self, relation: Relation) -> impl Iterator<Item = &PersonRef> {
        self.people.iter().filter(move |person| person.relation == relation)
    }

    /// Returns the columns that say whose a record is.
    pub(crate) fn subjects(&self) -> impl Iterator<Item = &PersonRef> {
        self.people.iter().filter(|person| person.relation.gives_ownership())
    }

    /// Returns the columns that have a person's id or identifier. The key of an owned record is not one.
    pub(crate) fn named_people(&self) -> impl Iterator<Item = &PersonRef> {
        self.people.iter().filter(|person| person.relation != Relation::Owner)
    }

    /// Returns every column that helps to say whom a record is about.
    pub(crate) fn person_columns(&self) -> impl Iterator<Item = &ColumnRef> {
        let named = self.named_people();
        named.flat_map(|person| {
            std::iter::once(&person.column).chain(person.when.iter().map(|when| &when.column))
        })
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.people_as(Relation::Sharer).next().is_some()
    }

    /// Returns whether its key, apart from any tenant, is the person's id. Each person then has at most one record.
    pub(crate) fn is_keyed_by_subject(&self) -> bool {
        let mut key =
            self.key().iter().filter(|name| self.tenant.as_ref().is_none_or(|tenant| tenant.name != **name));
        let only = key.next().filter(|_| key.next().is_none());
        self.people_as(Relation::Subject)
            .any(|subject| Some(&subject.column.name) == only && subject.identifier().is_none())
    }

    /// Returns the kind that all of the dataset's subjects have, if there is one.
    pub(crate) fn subject_kind(&self) -> Option<&String> {
        let mut kinds = self.subjects().map(|subject| subject.namespace.kind.as_ref());
        let first = kinds.next()?;
        first.filter(|_| kinds.all(|kind| kind == first))
    }
}

impl Identifier {
    pub(super) fn all(model: &Model, names: &dyn Names) -> Vec<Identifier> {
        let people = model.datasets.iter().flat_map(|dataset| &dataset.people);
        let matched: BTreeSet<&String> =
            people.filter_map(|person| Some(&person.matches.as_ref()?.text)).collect();
        let all: BTreeSet<&String> = model.identifiers().map(|name| &name.text).collect();
        let compile = |name: &String| {
            let (dataset, column) = model.identifier(name)?;
            let column = names.column(dataset, column);
            Some(Identifier { name: name.clone(), dataset, column, is_matched: matched.contains(name) })
        };
        all.into_iter().filter_map(compile).collect()
    }
}

impl CompiledPolicy {
    pub(crate) fn identifier(&self, name: &str) -> Option<&Identifier> {
        self.identifiers.iter().find(|identifier| identifier.name == name)
    }

    /// Returns the identifiers that a person of this kind can have.
    pub(crate) fn identifiers_of<'a>(
        &'a self,
        kind: Option<&'a str>,
    ) -> impl Iterator<Item = &'a Identifier> {
        self.identifiers.iter().filter(move |identifier| self.can_belong_to(identifier.dataset, kind))
    }

    /// Returns each column that `matches` the identifier, with its dataset.
    pub(crate) fn matching<'a>(
        &'a self,
        name: &'a String,
    ) -> impl Iterator<Item = (DatasetId, &'a PersonRef)> {
        let all = self
            .datasets
            .iter_enumerated()
            .flat_map(|(id, spec)| spec.people.iter().map(move |person| (id, person)));
        all.filter(move |(_, person)| person.identifier() == Some(name))
    }

    /// Returns whether the dataset's records can belong to a person of this kind.
    pub(crate) fn can_belong_to(&self, dataset: DatasetId, kind: Option<&str>) -> bool {
        self.owners(dataset).any(|(level, subject)| match subject.relation {
            Relation::Owner => {
                self.datasets[level].owned_by.iter().any(|owner| self.can_belong_to(owner.dataset, kind))
            }
            _ => subject.namespace.has_kind(kind),
        })
    }
}

/// Gives a kind to each column that has none, but that matches an identifier of people who have one, or refers to them.
pub(super) fn infer_kinds(datasets: &mut ByDataset<CompiledDataset>, model: &Model, names: &dyn Names) {
    let mut has_changed = !model.subject_kinds().is_empty();
    while std::mem::take(&mut has_changed) {
        for dataset in datasets.keys() {
            for position in 0..datasets[dataset].people.len() {
                let implied = implied_kind(datasets, (dataset, position), model, names);
                let person = &mut datasets[dataset].people[position];
                if person.namespace.kind.is_none() && implied.is_some() {
                    person.namespace.kind.clone_from(&implied);
                    has_changed = true;
                }
                person.implied_kind = implied;
            }
        }
    }
}

fn implied_kind(
    datasets: &ByDataset<CompiledDataset>,
    (dataset, position): (DatasetId, usize),
    model: &Model,
    names: &dyn Names,
) -> Option<String> {
    let spec = &datasets[dataset];
    let person = spec.named_people().nth(position)?;
    if let Some(identifier) = person.identifier() {
        return datasets[model.identifier(identifier)?.0].subject_kind().cloned();
    }
    let column = std::slice::from_ref(&person.column.name);
    let keys = names.any_table(&spec.table).into_iter().flat_map(|table| &table.foreign_keys);
    let by_key = keys.filter(|key| key.columns == column).filter_map(|key| {
        Some((datasets.iter().find(|target| target.table == key.table)?, key.references.as_slice()))
    });
    let parents = spec.parent_datasets().filter(|_| spec.via == column && !spec.is_polymorphic());
    let by_parent = parents.map(|parent| (&datasets[parent], datasets[parent].key()));
    by_key.chain(by_parent).find_map(|(target, key)| {
        let is_key = |subject: &PersonRef| {
            key == std::slice::from_ref(&subject.column.name) && subject.identifier().is_none()
        };
        target.subject_kind().filter(|_| target.people_as(Relation::Subject).any(is_key)).cloned()
    })
}
