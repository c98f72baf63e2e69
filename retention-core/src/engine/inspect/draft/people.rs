//! Finds the table of people, and works out whose each row of another table is.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::conventions;
use super::guess::{self, has};
use super::references::References;
use crate::engine::schema::Schema;
use crate::store::{Catalog, Column, ColumnKind, Table};

/// Names of tables of people. Those most likely to contain the application's own users come first.
pub(super) const PEOPLE: [&str; 11] = [
    "user",
    "customer",
    "patient",
    "member",
    "person",
    "client",
    "subscriber",
    "student",
    "account",
    "employee",
    "staff",
];

/// For each role, the nouns that name a person in it, and the words that show it only if the column is already known to
/// name a person. The first role that has one of a column's words is the column's.
const ROLES: [(Role, &str, &str); 4] = [
    (
        Role::Handler,
        "reviewer approver moderator assignee editor inviter manager supervisor",
        "admin agent assigned rep",
    ),
    (Role::Recipient, "recipient receiver", ""),
    (
        Role::Counterpart,
        "invitee followee",
        "to target other followed following friend blocked muted mentioned reported",
    ),
    (
        Role::Author,
        "author owner sender buyer requester reporter uploader commenter voter applicant follower",
        "from",
    ),
];

/// What a person is to a row that names them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    /// The column is named after the table of people alone, as `user_id` is.
    Plain,
    /// They wrote or own it.
    Author,
    /// It was sent to them.
    Recipient,
    /// The name does not say. Whoever `created_by` names may own the row, or may only have typed it in.
    Unclear,
    /// They are the other party.
    Counterpart,
    /// They dealt with a row that is somebody else's, as a reviewer does.
    Handler,
}

/// One kind of subject. Its people come from one table, because equal ids from two tables are different people.
pub(crate) struct People<'a> {
    /// Their table, unless it is in another database.
    pub(super) table: Option<&'a Table>,
    /// The name of their kind. It is `None` if the policy needs no kinds.
    pub(super) kind: Option<String>,
    /// The other kinds of subject.
    other_kinds: Vec<People<'a>>,
    /// The other tables that may have people, including those of `other_kinds`.
    pub(super) others: Vec<&'a Table>,
    /// A column with their ids, and the word by which other columns name them. It is `None` if no people were found.
    id: Option<(&'a Column, String)>,
    has_foreign_keys: bool,
    references: &'a References<'a>,
}

/// The people that one table names.
#[derive(Default)]
pub(crate) struct Persons<'a> {
    /// The column that says whose a row is.
    pub(crate) subject: Option<&'a Column>,
    /// The other columns that name people.
    pub(super) others: Vec<(&'a Column, Role)>,
    /// The columns that are named like a person's id, but have another type.
    pub(super) mistyped: Vec<&'a Column>,
    /// The kind of subject that each column names, by its name, if there are kinds.
    pub(super) kinds: BTreeMap<&'a str, String>,
}

impl<'a> Persons<'a> {
    /// Returns the columns that may be the subject, if none is known to be.
    pub(super) fn candidates(&self) -> Vec<&'a Column> {
        let open = self.others.iter().filter(|(_, role)| self.subject.is_none() && *role <= Role::Unclear);
        open.map(|(column, _)| *column).collect()
    }
}

impl<'a> People<'a> {
    pub(super) fn guess(catalog: &'a Catalog, references: &'a References<'a>) -> People<'a> {
        let mut people = People::find(catalog, references, &[]);
        let is_own_kind = |table: &&Table| {
            let persons = people.of_this_kind(table);
            // An `accounts` or `clients` table often has companies or programs. Only people have an address of their own.
            let is_vague = guess::is_table_of(table, &["account", "client"]) && address(table).is_none();
            persons.subject.is_none() && persons.candidates().is_empty() && !is_vague
        };
        let others: Vec<&Table> = people.others.iter().copied().filter(is_own_kind).collect();
        let mut names = BTreeSet::new();
        let mut name = |table: &Table| {
            let word = id_of(table).map(|(_, word)| word).filter(|word| names.insert(word.clone()));
            word.unwrap_or_else(|| table.short_name().to_owned())
        };
        people.kind = people.table.filter(|_| !others.is_empty()).map(&mut name);
        people.other_kinds = others
            .into_iter()
            .map(|table| People::of_table(Some(table), Some(name(table)), references))
            .collect();
        people
    }

    fn of_table(
        table: Option<&'a Table>,
        kind: Option<String>,
        references: &'a References<'a>,
    ) -> People<'a> {
        People {
            id: table.and_then(id_of),
            has_foreign_keys: table
                .is_some_and(|table| references.to(table).any(|reference| reference.is_declared)),
            table,
            kind,
            other_kinds: Vec::new(),
            others: Vec::new(),
            references,
        }
    }

    /// Finds the people that a policy already has as its subjects, and guesses if it has none.
    pub(crate) fn of_policy(schema: &'a Schema, references: &'a References<'a>) -> People<'a> {
        let own_subjects = schema.compiled.declared().filter_map(|dataset| {
            let table = &schema.bound[dataset].table;
            let subject = table
                .column(&schema.compiled.policy.model.datasets[dataset].subject_columns().next()?.text)?;
            let is_reference = references.of(table).iter().any(|reference| reference.is_on(subject));
            (guess::key(table) == [subject.name.as_str()] && !is_reference).then_some(table.name.as_str())
        });
        let mut people = People::find(&schema.catalog, references, &own_subjects.collect::<Vec<_>>());
        let compiled = &schema.compiled;
        let kind_of =
            |table: &Table| compiled.datasets[compiled.by_table(&table.name)?].subject_kind().cloned();
        people.kind = people.table.and_then(kind_of);
        let others = people.others.iter().filter(|table| people.of_this_kind(table).subject.is_none());
        people.other_kinds = others
            .filter_map(|&table| Some(People::of_table(Some(table), Some(kind_of(table)?), references)))
            .collect();
        people
    }

    /// Finds the people. The tables in `chosen` are known to contain people, and come before any guess.
    fn find(catalog: &'a Catalog, references: &'a References<'a>, chosen: &[&str]) -> People<'a> {
        let is_chosen = |table: &Table| chosen.contains(&table.name.as_str());
        let mut tables: Vec<&Table> =
            catalog.tables.iter().filter(|table| is_chosen(table) || has_people(table)).collect();
        tables.sort_by_cached_key(|table| {
            let is_compound = guess::stem(table).len() > 1;
            let rank = rank(table);
            (
                !is_chosen(table),
                rank.is_none(),
                is_compound && !signs_in(table),
                rank,
                is_compound,
                Reverse(references.to(table).count()),
            )
        });
        if let Some(identity) = identity_behind(&tables, references).filter(|_| chosen.is_empty()) {
            tables.swap(0, identity);
        }
        let table = (!tables.is_empty()).then(|| tables.remove(0));
        let people = People::of_table(table, None, references);
        People { id: table.map_or_else(|| id_without_table(catalog), id_of), others: tables, ..people }
    }

    /// Returns the columns of a table that name people of any kind, and which of them says whose a row is.
    pub(crate) fn in_table<'t>(&self, table: &'t Table) -> Persons<'t> {
        let mut all = Persons::default();
        let mut kinds: Vec<&People<'_>> = std::iter::once(self).chain(&self.other_kinds).collect();
        kinds.sort_by_key(|people| people.table.is_none_or(|own| own.name != table.name));
        for people in kinds {
            let mut persons = people.of_this_kind(table);
            // A word such as `author` is taken to mean the first kind. Another kind needs a reference to its own table.
            let is_theirs = |column: &Column| {
                let mut references =
                    self.references.of(table).iter().filter(|reference| reference.is_on(column));
                let is_table = |other: &Table| people.table.is_some_and(|own| own.name == other.name);
                people.kind == self.kind
                    || is_table(table)
                    || references.any(|reference| is_table(reference.target))
            };
            persons.subject = persons.subject.filter(|column| is_theirs(column));
            persons.others.retain(|(column, _)| is_theirs(column));
            let columns = persons.subject.into_iter().chain(persons.others.iter().map(|(column, _)| *column));
            all.kinds.extend(columns.filter_map(|column| Some((column.name.as_str(), people.kind.clone()?))));
            if all.subject.is_none() && all.candidates().is_empty() {
                all.subject = persons.subject;
            } else {
                all.others.extend(persons.subject.map(|column| (column, Role::Counterpart)));
            }
            all.others.extend(persons.others);
            all.mistyped.extend(persons.mistyped);
        }
        all
    }

    fn of_this_kind<'t>(&self, table: &'t Table) -> Persons<'t> {
        let Some((id, word)) = &self.id else { return Persons::default() };
        if self.table.is_some_and(|people| people.name == table.name) {
            return Persons { subject: table.column(&id.name), ..Persons::default() };
        }
        let references = self.references.of(table);
        let mut persons = Persons::default();
        for column in table.columns.iter().filter(|column| conventions::type_column(table, column).is_none())
        {
            let reference = references.iter().find(|reference| reference.is_on(column));
            let is_named = reference.is_none() && self.is_named_like_person(column, word);
            let refers_to_people = reference.is_some_and(|reference| {
                self.table.is_some_and(|people| people.name == reference.target.name)
                    && reference.key.references == [id.name.as_str()]
            });
            if refers_to_people || (is_named && can_hold(column, id)) {
                persons.others.push((column, role(table, column, word)));
            } else if is_named && guess::before_id(column).is_some_and(|name| name == [word.as_str()]) {
                persons.mistyped.push(column);
            }
        }
        persons.others.sort_by_key(|(_, role)| *role);
        let is_deleted_with = |column: &Column| {
            references
                .iter()
                .any(|reference| reference.is_on(column) && reference.cascades() && reference.is_required)
        };
        let is_clear = match persons.others.as_slice() {
            _ if is_of_groups(table, word) => false,
            [(_, first), (_, second), ..] if first == second => false,
            [(_, Role::Plain | Role::Author | Role::Recipient), ..] => true,
            [(column, Role::Unclear), ..] => is_deleted_with(column),
            [(_, Role::Counterpart | Role::Handler), ..] | [] => false,
        };
        persons.subject = is_clear.then(|| persons.others.remove(0).0);
        persons
    }

    /// Returns whether a column with no foreign key is named as if it had a person's id.
    fn is_named_like_person(&self, column: &Column, word: &str) -> bool {
        let is_noun = |noun: &str| {
            noun == word || noun == "creator" || ROLES.iter().any(|(_, nouns, _)| has(nouns, noun))
        };
        let with_id = guess::before_id(column);
        // Where the schema has foreign keys to people, a bare `author` that lacks one is more likely to be a name.
        let is_bare = with_id.is_none();
        match with_id.unwrap_or_else(|| guess::words(&column.name)).as_slice() {
            _ if is_bare && self.has_foreign_keys => false,
            [.., verb, by] if by == "by" => verb.ends_with("ed"),
            [noun] => is_noun(noun),
            [.., noun] => !is_bare && is_noun(noun),
            [] => false,
        }
    }
}

/// Returns the position in [`PEOPLE`] of the noun that the table is named after.
fn rank(table: &Table) -> Option<usize> {
    // Django joins the words of a model's name, as in `accounts_customuser`.
    let is_user = guess::stem(table).last().is_some_and(|last| last.ends_with("user"));
    if is_user { Some(0) } else { PEOPLE.iter().position(|noun| guess::is_table_of(table, &[noun])) }
}

/// Returns the column in which each row of a table has an e-mail address, if only one looks so.
pub(super) fn address(table: &Table) -> Option<&Column> {
    let is_address = |column: &&Column| {
        let words = guess::words(&column.name).concat();
        matches!(column.kind, ColumnKind::Text | ColumnKind::Any)
            && ["email", "emailaddress"].iter().any(|end| words.ends_with(end))
    };
    let all: Vec<&Column> = table.columns.iter().filter(is_address).collect();
    let plain = all.iter().find(|column| guess::words(&column.name).concat().starts_with("email"));
    plain.or(all.first().filter(|_| all.len() == 1)).copied().filter(|_| !is_of_groups(table, "user"))
}

/// Returns whether the table's rows have an email address and a password.
fn signs_in(table: &Table) -> bool {
    ["password", "email"]
        .iter()
        .all(|word| table.columns.iter().any(|column| guess::has_word(column, &[word])))
}

fn has_people(table: &Table) -> bool {
    let [key] = guess::key(table) else { return false };
    // A row of `project_members` with a `user_id` is a membership, not another person.
    let names_a_user = |column: &Column| {
        column.name != *key && guess::before_id(column).is_some_and(|name| name == ["user"])
    };
    guess::stem(table) == ["user"]
        || ((rank(table).is_some() || signs_in(table)) && !table.columns.iter().any(names_a_user))
}

/// Returns whether the rows are organisations or teams, whose records are not their owner's personal data. Those of
/// `user_groups` are not: they are memberships.
fn is_of_groups(table: &Table, word: &str) -> bool {
    (guess::is_table_of(table, &guess::TENANTS) || guess::is_table_of(table, &["team", "group"]))
        && !guess::stem(table).iter().any(|own| own.ends_with(&guess::root(word)))
}

/// Returns the position of the table that the application really knows people by, if the first has only their sign-ins.
/// That is so where each user refers to an account with a `username`, and more tables refer to accounts than to users.
fn identity_behind(tables: &[&Table], references: &References<'_>) -> Option<usize> {
    let first = tables.first()?;
    tables.iter().position(|other| {
        other.column("username").is_some()
            && references
                .of(first)
                .iter()
                .any(|reference| reference.is_required && reference.target.name == other.name)
            && references.to(other).count() > references.to(first).count()
    })
}

/// Returns the key column of a table of people, and the word by which other columns name them.
fn id_of(table: &Table) -> Option<(&Column, String)> {
    let id = table.column(guess::key(table).first()?)?;
    let word = rank(table)
        .map(|rank| PEOPLE[rank].to_owned())
        .or_else(|| guess::before_id(id)?.pop())
        .or_else(|| Some(guess::words(guess::bare_name(table)).pop()?.trim_end_matches('s').to_owned()));
    Some((id, word?))
}

/// Returns a column such as `user_id`, of the type that most such columns have, in a database with no table of people.
fn id_without_table(catalog: &Catalog) -> Option<(&Column, String)> {
    ["user", "customer", "patient", "member", "person"].into_iter().find_map(|word| {
        let all = catalog.tables.iter().flat_map(|table| &table.columns);
        let named: Vec<&Column> =
            all.filter(|column| guess::before_id(column).is_some_and(|name| name == [word])).collect();
        let usual =
            named.iter().max_by_key(|id| named.iter().filter(|column| can_hold(column, id)).count())?;
        Some((*usual, word.to_owned()))
    })
}

/// Returns whether a column has a type in which the values of `id` are usually stored.
fn can_hold(column: &Column, id: &Column) -> bool {
    use ColumnKind::{Any, Blob, Fraction, Integer, Text, Uuid};
    matches!(
        (column.kind, id.kind),
        (Integer | Fraction | Any, Integer | Fraction | Any)
            | (Text | Uuid | Any, Text | Uuid | Any)
            | (Blob, Blob)
    )
}

/// Returns the role of the person in a column that is known to name one. `word` is the word for such people.
fn role(table: &Table, column: &Column, word: &str) -> Role {
    let mut words = guess::before_id(column).unwrap_or_else(|| guess::words(&column.name));
    words.retain(|own| !own.ends_with(word));
    let says = |list: &str| words.iter().any(|own| has(list, own));
    let listed = ROLES.iter().find(|(_, nouns, others)| says(nouns) || says(others)).map(|(role, ..)| *role);
    // A reviewer only handles a document, but is the author of a review.
    let is_their_work = guess::stem(table)
        .last()
        .is_some_and(|noun| noun.len() > 3 && words.iter().any(|own| own.starts_with(noun)));
    match listed {
        _ if words.is_empty() => Role::Plain,
        _ if says("by") && says("owned authored written") => Role::Author,
        _ if says("by") && says("created added posted submitted uploaded requested sent") => Role::Unclear,
        _ if says("by") => Role::Handler,
        Some(Role::Handler) if is_their_work => Role::Unclear,
        Some(role) => role,
        None if matches!(words.as_slice(), [noun] if PEOPLE.contains(&noun.as_str())) => Role::Author,
        None => Role::Unclear,
    }
}
