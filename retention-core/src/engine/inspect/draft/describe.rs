//! Writes the settings and the comments of one new dataset.

use super::outline::{Dataset, Outline, Referrers, Treatment};
use super::people::{self, Role};
use super::references::Reference;
use super::section::{Section, string, strings};
use super::times::{self, TimeColumn};
use super::{conventions, guess, personal};
use crate::store::{Column, ColumnKind};

pub(super) fn section<'a>(
    outline: &Outline<'a>,
    dataset: &Dataset<'a>,
    referrers: &Referrers,
    times: &[TimeColumn<'_>],
) -> Section {
    let mut writer =
        Writer { outline, dataset, section: Section::new(&dataset.name, dataset.table.short_name()) };
    let personal = personal::columns(dataset.table, outline.is_owned(dataset));
    writer.add_table(&personal);
    writer.add_parent();
    writer.section.list("cascade", &referrers.cascade);
    writer.section.list("detach", &referrers.detach);
    writer.add_people();
    writer.add_scopes();
    writer.add_private_columns(&personal);
    let clock = times::describe(times, outline.framework, &mut writer.section);
    writer.add_files();
    writer.add_unused_references();
    writer.add_rule(clock);
    writer.section
}

/// Returns the names of the dataset's columns that look secret.
pub(super) fn secrets<'a>(outline: &Outline<'_>, dataset: &Dataset<'a>) -> Vec<&'a String> {
    let table = dataset.table;
    let is_secret = |column: &&Column| {
        guess::is_secret(column)
            || outline.framework.is_some_and(|framework| framework.is_secret(table, column))
    };
    table.columns.iter().filter(is_secret).map(|column| &column.name).collect()
}

fn names(columns: &[&Column]) -> String {
    strings(columns.iter().map(|column| &column.name))
}

fn one_or_list(columns: &[String]) -> String {
    if let [only] = columns { string(only) } else { strings(columns) }
}

struct Writer<'o, 'a> {
    outline: &'o Outline<'a>,
    dataset: &'o Dataset<'a>,
    section: Section,
}

impl Writer<'_, '_> {
    fn add_table(&mut self, personal: &[&Column]) {
        let Dataset { table, key, .. } = *self.dataset;
        if table.short_name() != self.dataset.name {
            self.section.set("table", string(table.short_name()));
        }
        if key.is_empty() {
            self.section.note("The table has no key.");
        } else if table.primary_key.is_empty() {
            self.section.set("key", strings(key));
        } else {
            self.section.note(&format!("The key is the primary key: {}", strings(key)));
        }
        if personal.iter().any(|column| key.contains(&column.name)) {
            self.section.set("personal_key", "true".to_owned());
        }
    }

    fn parent_value(&self, (parent, via): &(usize, Vec<String>)) -> String {
        format!(
            "{{ dataset = {}, via = {} }}",
            string(&self.outline.datasets[*parent].name),
            one_or_list(via)
        )
    }

    fn add_parent(&mut self) {
        let table = self.dataset.table;
        if let Some(parent) = &self.dataset.parent {
            let mut references = self.outline.references.of(table).iter();
            if !references
                .any(|reference| reference.cascades() && self.outline.is_parent_link(self.dataset, reference))
            {
                self.section.note("The parent is guessed from the names, not from an ON DELETE CASCADE.");
            }
            self.section.set("parent", self.parent_value(parent));
        }
        for column in &table.columns {
            let Some(kind) = conventions::type_column(table, column) else { continue };
            let via = string(&column.name);
            let kind = string(&kind.name);
            self.section.note(&format!("{via} seems to refer to several tables. If a row belongs to the one that {kind} names, list each here:"));
            self.section.suggest(&format!(
                "parent = [{{ dataset = \"\", via = {via}, when = {{ {kind} = \"\" }} }}]"
            ));
        }
    }

    /// Writes a column that names people, with their kind if the draft has kinds.
    fn person(&self, column: &Column) -> String {
        match self.dataset.persons.kinds.get(column.name.as_str()) {
            Some(kind) => format!("{{ column = {}, kind = {} }}", string(&column.name), string(kind)),
            None => string(&column.name),
        }
    }

    /// Writes the column that has an e-mail address, matched with that of the people's own table.
    fn by_address(&self) -> Option<String> {
        let people = &self.outline.people;
        let own = people.table?;
        let table = self.dataset.table;
        if std::iter::once(own).chain(people.others.iter().copied()).any(|other| other.name == table.name) {
            return None;
        }
        let source = &self.outline.datasets[self.outline.position(own)?];
        source.persons.subject?;
        let identifier = format!("{}.{}", source.name, people::address(own)?.name);
        Some(format!(
            "{{ column = {}, matches = {} }}",
            string(&people::address(table)?.name),
            string(&identifier)
        ))
    }

    fn add_people(&mut self) {
        let table = self.dataset.table;
        let persons = &self.dataset.persons;
        let people = &self.outline.people;
        let candidates = persons.candidates();
        let by_address = self.by_address();
        if let Some(subject) = persons.subject {
            let mut references = self.outline.references.of(table).iter();
            let is_sure = people.table.is_some_and(|people| people.name == table.name)
                || references.any(|reference| reference.is_declared && reference.is_on(subject));
            if !is_sure {
                self.section.note("The subject has no foreign key, and is guessed from its name and type.");
            }
            self.section.set("subject", self.person(subject));
        } else if let Some(by_address) = by_address.as_ref().filter(|_| !self.outline.is_owned(self.dataset))
        {
            self.section.note("The records have a person's e-mail address, and not their id.");
            self.section.set("subject", by_address.clone());
        } else if let Some(first) = candidates.first() {
            self.section.note(&format!(
                "The draft cannot tell whose these records are. If they belong to a person in {}, make that column the subject:",
                names(&candidates)
            ));
            self.section.suggest(&format!("subject = {}", self.person(first)));
        } else if let Some(main) =
            people.table.filter(|_| people.others.iter().any(|other| other.name == table.name))
        {
            self.section.note(&format!(
                "If these are people too, give them a `subject` with a `kind`. Without one, their ids would be taken for those of {}.",
                string(main.short_name())
            ));
        }
        let handlers: Vec<&Column> = persons
            .others
            .iter()
            .filter(|(_, role)| *role == Role::Handler)
            .map(|(column, _)| *column)
            .collect();
        if !handlers.is_empty() {
            self.section.note(&format!(
                "The people in {} seem to handle these records, not to own them.",
                names(&handlers)
            ));
        }
        if !persons.others.is_empty() {
            let others: Vec<String> = persons.others.iter().map(|(column, _)| self.person(column)).collect();
            self.section.set("also_about", format!("[{}]", others.join(", ")));
        }
        for column in &persons.mistyped {
            self.section.note(&format!(
                "{} is not taken for a person's id, because it has another type than theirs.",
                string(&column.name)
            ));
        }
        let is_owned = self.outline.is_owned(self.dataset);
        if let Some(by_address) = by_address.as_ref().filter(|_| is_owned) {
            self.section
                .note("If a record should also be erased with the person whose e-mail address it has:");
            self.section.suggest(&format!("erase_by = [{by_address}]"));
        }
        if persons.subject.is_some() || (by_address.is_some() && !is_owned) {
            self.section.suggest("on_erasure = \"delete\"  # or \"anonymize\" or \"keep\"");
        }
    }

    /// Adds the columns by which holds find records, other than those of people.
    fn add_scopes(&mut self) {
        let table = self.dataset.table;
        if let Some(column) = guess::tenant(table) {
            self.section.set("tenant", string(&column.name));
        }
        let flag = table.columns.iter().find(|column| guess::is_hold_flag(column));
        if let Some(column) = flag {
            self.section.set("hold_flag", string(&column.name));
        }
        for column in
            table.columns.iter().filter(|column| guess::mentions_hold(column) && Some(*column) != flag)
        {
            self.section.note(&format!(
                "{} may mark holds. It keeps nothing unless it is the `hold_flag`, or a minimum tests it.",
                string(&column.name)
            ));
        }
    }

    fn add_private_columns(&mut self, personal: &[&Column]) {
        self.section.list("secret", secrets(self.outline, self.dataset));
        if !personal.is_empty() {
            self.section.note(&format!("Looks personal: {}", names(personal)));
        }
        let rewrites: Vec<String> = personal
            .iter()
            .filter_map(|column| {
                Some(format!("{} = \"{}\"", string(&column.name), self.anonymizing(column)?))
            })
            .collect();
        if !rewrites.is_empty() {
            self.section.suggest(&format!("anonymize = {{ {} }}", rewrites.join(", ")));
        }
    }

    /// Returns the method of `anonymize` that suits a column, if any does.
    fn anonymizing(&self, column: &Column) -> Option<&'static str> {
        let table = self.dataset.table;
        let references = self.outline.references;
        let is_link = references.to(table).any(|reference| reference.key.references.contains(&column.name))
            || references.of(table).iter().any(|reference| reference.key.columns.contains(&column.name));
        let is_text = matches!(column.kind, ColumnKind::Text | ColumnKind::Any | ColumnKind::Blob);
        let is_unique = table.unique_keys().any(|key| key.contains(&column.name));
        if is_link || self.dataset.key.contains(&column.name) {
            None
        } else if column.nullable {
            Some("null")
        } else {
            is_text.then_some(if is_unique { "pseudonym" } else { "redact" })
        }
    }

    fn add_files(&mut self) {
        if let Some(path) =
            self.outline.framework.and_then(|framework| framework.file_path(self.dataset.table))
        {
            self.section.note("Each row stands for a file. Declare its store, and link it. In a bucket, the path is \"{key}\".");
            self.section.suggest(&format!("files = [{{ store = \"\", path = {} }}]", string(path)));
        }
    }

    fn add_unused_references(&mut self) {
        let references = self.outline.references.of(self.dataset.table).iter();
        for reference in references
            .filter(|reference| matches!(self.outline.treatment(self.dataset, reference), Treatment::Unused))
        {
            let columns = one_or_list(&reference.key.columns);
            let target = string(reference.target.short_name());
            if reference.is_declared {
                let action = reference
                    .key
                    .on_delete()
                    .map_or("not shown to this user".to_owned(), |action| action.to_string());
                let advice = self.advice(reference);
                self.section.note(&format!(
                    "Foreign key not used: {columns} to {target}, ON DELETE {action}. {advice}"
                ));
            } else if !self.dataset.is_subject(reference) {
                self.section.note(&format!(
                    "{columns} may refer to {target}, but has no foreign key, so it blocks no deletion there."
                ));
            }
        }
    }

    /// Says what an unused foreign key does, and how the policy could use it.
    fn advice(&self, reference: &Reference<'_>) -> String {
        let Some(target) = self.outline.position(reference.target) else {
            return "That table is not a dataset.".to_owned();
        };
        let could_be_parent = reference.is_required && self.dataset.parent.is_none();
        let parent = self.outline.as_parent(self.dataset, reference).filter(|_| could_be_parent);
        let entry = |column: &String| string(&format!("{}.{column}", self.dataset.table.short_name()));
        let target = string(&self.outline.datasets[target].name);
        let remedy = match (parent, reference.key.columns.as_slice()) {
            (Some(_), _) => " If these rows should be deleted too, make it the `parent`.".to_owned(),
            (None, [column]) if reference.is_required => {
                format!(
                    " If these rows should be deleted too, add {} to the `cascade` of {target}.",
                    entry(column)
                )
            }
            (None, [column]) => {
                format!(" If it may be set to NULL, add {} to the `detach` of {target}.", entry(column))
            }
            (None, _) => String::new(),
        };
        format!("It blocks deletions there.{remedy}")
    }

    /// Adds a commented rule, unless the records are parts of other records. A person's records are not parts of them.
    fn add_rule(&mut self, clock: Option<&Column>) {
        if self.dataset.parent.is_some() && (self.dataset.persons.subject.is_none() || clock.is_none()) {
            return;
        }
        let name = string(&self.dataset.name);
        self.section.blank_line();
        self.section.suggest("[[rules]]");
        self.section.suggest(&format!("id = {name}"));
        self.section.suggest(&format!("dataset = {name}"));
        match clock {
            Some(column) => {
                self.section
                    .suggest(&format!("from = {}  # is this when the period starts?", string(&column.name)));
                self.section
                    .suggest("after = \"\"  # how long a record stays, such as \"90 days\" or \"7 years\"");
            }
            None => self.section.suggest("keep_for = \"forever\""),
        }
    }
}
