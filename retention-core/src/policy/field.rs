//! Reads typed values from the tree. A wrong value adds a problem and yields `None`, so that reading can continue and
//! report every problem at once.

use chrono_tz::{TZ_VARIANTS, Tz};

use super::document::{DATE_KEY, Data, Node, Table};
use super::limits;
use crate::base::{Period, Place, Problems, quoted};

/// A name in a policy, with the place where it was written.
#[derive(Debug, Clone)]
pub(crate) struct Name {
    pub(crate) text: String,
    pub(crate) place: Place,
}

/// One value of the tree, with its place in the policy.
#[derive(Clone)]
pub(super) struct Field<'a> {
    pub(super) node: &'a Node,
    pub(super) place: Place,
}

/// A table whose keys have been checked.
pub(super) struct Fields<'a> {
    table: &'a Table,
    pub(super) place: Place,
}

impl<'a> Field<'a> {
    pub(super) fn data(&self) -> &'a Data {
        &self.node.data
    }

    /// Reports that the value is not valid, suggests writing `what` instead, and returns `None`.
    pub(super) fn expected<T>(&self, what: &str, problems: &mut Problems) -> Option<T> {
        let found = match self.data() {
            Data::Null => "null",
            Data::Bool(_) => "a boolean",
            Data::Int(_) | Data::Float(_) => "a number",
            Data::Text(_) => "text",
            Data::List(_) => "a list",
            Data::Table(_) => "a table",
        };
        problems.add(&self.place, format!("{found} is not valid here"), format!("write {what}"));
        None
    }

    pub(super) fn text(&self, problems: &mut Problems) -> Option<&'a str> {
        match self.data() {
            Data::Text(text) => Some(text),
            _ => self.expected("text in quotes", problems),
        }
    }

    pub(super) fn flag(&self, problems: &mut Problems) -> Option<bool> {
        match self.data() {
            Data::Bool(flag) => Some(*flag),
            _ => self.expected("true or false, without quotes", problems),
        }
    }

    pub(super) fn int(&self, problems: &mut Problems) -> Option<i64> {
        match self.data() {
            Data::Int(number) => Some(*number),
            _ => self.expected("a whole number, without quotes", problems),
        }
    }

    pub(super) fn name(&self, problems: &mut Problems) -> Option<Name> {
        self.as_name(self.text(problems)?, problems)
    }

    /// Checks that `text`, which is this field's value or its key, is a usable name.
    pub(super) fn as_name(&self, text: &str, problems: &mut Problems) -> Option<Name> {
        if text.trim().is_empty() || text.len() > limits::NAME_BYTES || text.contains('\0') {
            let remedy = format!("use 1 to {} bytes, not all blank, with no NUL", limits::NAME_BYTES);
            problems.add(&self.place, format!("{} is not a usable name", quoted(text)), remedy);
            return None;
        }
        Some(Name { text: text.to_owned(), place: self.place.clone() })
    }

    /// Returns the items as [`Field::any_number`] does, and reports an empty list.
    pub(super) fn one_or_more(&self, problems: &mut Problems) -> Vec<Field<'a>> {
        if matches!(self.data(), Data::List(items) if items.is_empty()) {
            problems.add(&self.place, "the list is empty", "give at least one value, or remove the key");
        }
        self.any_number()
    }

    /// Returns the items of a list. Any other value counts as a list of one item.
    pub(super) fn any_number(&self) -> Vec<Field<'a>> {
        let Data::List(items) = self.data() else { return vec![self.clone()] };
        let item = |(index, node): (usize, &'a Node)| Field {
            node,
            place: Place { path: format!("{}[{index}]", self.place.path), line: node.line },
        };
        items.iter().enumerate().map(item).collect()
    }

    /// Reads any number of distinct names.
    pub(super) fn names(&self, problems: &mut Problems) -> Vec<Name> {
        let mut seen = std::collections::BTreeSet::new();
        let names: Vec<Name> = self.any_number().iter().filter_map(|item| item.name(problems)).collect();
        for name in names.iter().filter(|name| !seen.insert(&name.text)) {
            problems.add(&name.place, format!("{} is listed twice", quoted(&name.text)), "list it once");
        }
        names
    }

    /// Reads one or more distinct names.
    pub(super) fn nonempty_names(&self, problems: &mut Problems) -> Vec<Name> {
        self.one_or_more(problems);
        self.names(problems)
    }

    pub(super) fn choice<T: Copy>(
        &self,
        all: &[T],
        name: fn(T) -> &'static str,
        problems: &mut Problems,
    ) -> Option<T> {
        let word = self.text(problems)?;
        let found = all.iter().copied().find(|choice| name(*choice) == word);
        if found.is_none() {
            let message = format!("{} is not valid here", quoted(word));
            problems.unknown(&self.place, message, word, all.iter().copied().map(name));
        }
        found
    }

    pub(super) fn period(&self, problems: &mut Problems) -> Option<Period> {
        let parsed = match self.data() {
            Data::Text(text) => text.parse::<Period>(),
            Data::Int(number) => number.to_string().parse(),
            _ => return self.expected("a period such as \"30 days\"", problems),
        };
        parsed.map_err(|error| problems.add(&self.place, error.message, error.remedy)).ok()
    }

    pub(super) fn is_word(&self, word: &str) -> bool {
        matches!(self.data(), Data::Text(text) if text.trim().eq_ignore_ascii_case(word))
    }

    pub(super) fn zone(&self, problems: &mut Problems) -> Option<Tz> {
        let name = self.text(problems)?;
        let zone = TZ_VARIANTS.into_iter().find(|zone| zone.name().eq_ignore_ascii_case(name));
        if zone.is_none() {
            let message = format!("{} is not a time zone", quoted(name));
            problems.add(&self.place, message, "use an IANA name, such as `Europe/Paris` or `UTC`");
        }
        zone
    }

    /// Returns the entries of a table whose keys are names that the user chose.
    pub(super) fn entries(&self, problems: &mut Problems) -> Vec<(&'a str, Field<'a>)> {
        match self.data() {
            Data::Table(table) => {
                // This key marks a TOML date, so a stored policy that used it would read back changed, or not at all.
                if let Some(node) = table.get(DATE_KEY) {
                    let place = child(&self.place, DATE_KEY, node).place;
                    problems.add(&place, "the key is reserved", "use another name");
                }
                table.iter().map(|(key, node)| (key.as_str(), child(&self.place, key, node))).collect()
            }
            _ => self.expected("keys and values, as in `{ name = \"value\" }`", problems).unwrap_or_default(),
        }
    }

    /// Reads a table with fixed keys, and reports each key that is not in `keys`.
    pub(super) fn fields(&self, keys: &[&str], problems: &mut Problems) -> Option<Fields<'a>> {
        let Data::Table(table) = self.data() else {
            return self.expected(
                &format!("keys and values, as in `{{ {} = ... }}`", keys.join(" = ..., ")),
                problems,
            );
        };
        for (key, field) in self.entries(problems) {
            if !keys.contains(&key) {
                problems.unknown(
                    &field.place,
                    format!("unknown key {}", quoted(key)),
                    key,
                    keys.iter().copied(),
                );
            }
        }
        Some(Fields { table, place: self.place.clone() })
    }
}

impl<'a> Fields<'a> {
    pub(super) fn get(&self, key: &str) -> Option<Field<'a>> {
        self.table.get(key).map(|node| child(&self.place, key, node))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    pub(super) fn require(&self, key: &str, remedy: &str, problems: &mut Problems) -> Option<Field<'a>> {
        if !self.has(key) {
            problems.add(&self.place, format!("`{key}` is missing"), remedy);
        }
        self.get(key)
    }

    pub(super) fn name(&self, key: &str, problems: &mut Problems) -> Option<Name> {
        self.get(key)?.name(problems)
    }

    pub(super) fn text(&self, key: &str, problems: &mut Problems) -> Option<String> {
        self.get(key)?.text(problems).map(str::to_owned)
    }

    pub(super) fn flag(&self, key: &str, problems: &mut Problems) -> Option<bool> {
        self.get(key)?.flag(problems)
    }

    pub(super) fn names(&self, key: &str, problems: &mut Problems) -> Vec<Name> {
        self.get(key).map(|field| field.names(problems)).unwrap_or_default()
    }

    pub(super) fn entries(&self, key: &str, problems: &mut Problems) -> Vec<(&'a str, Field<'a>)> {
        self.get(key).map(|field| field.entries(problems)).unwrap_or_default()
    }
}

fn child<'a>(parent: &Place, key: &str, node: &'a Node) -> Field<'a> {
    let key: String = key.chars().take(limits::NAME_BYTES).collect();
    let path = if parent.path.is_empty() { key } else { format!("{}.{key}", parent.path) };
    Field { node, place: Place { path, line: node.line } }
}

/// Returns whether two names may be the same column, or one may be derived from the other. A false match errs on the
/// safe side, because the checks that use this only refuse things.
pub(crate) fn same_column(left: &Name, right: &Name) -> bool {
    crate::base::derived::overlaps(&left.text, &right.text)
}
