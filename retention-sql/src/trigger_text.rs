//! Inferring from a trigger's source text which tables it writes to.

use retention_core::store::{Catalog, CopyKind, CopyPlace, Table};

/// A trigger's source, split into lower-case words without quotes. A qualified name is one word.
pub(crate) struct TriggerText(Vec<String>);

impl TriggerText {
    pub(crate) fn new(sql: &str) -> TriggerText {
        let mut words = Vec::new();
        let mut word = String::new();
        let mut closing = None;
        for c in sql.chars().flat_map(char::to_lowercase).chain([' ']) {
            match (closing, c) {
                (Some(end), _) if c == end => closing = None,
                (Some(_), _) => word.push(c),
                (None, '"' | '`') => closing = Some(c),
                (None, '[') if word.is_empty() || word.ends_with('.') => closing = Some(']'),
                (None, _) if c.is_alphanumeric() || "_$.".contains(c) => word.push(c),
                (None, _) => words.extend(Some(std::mem::take(&mut word)).filter(|word| !word.is_empty())),
            }
        }
        TriggerText(words)
    }

    /// Returns, for each mention of a table, all the words that come before it.
    fn mentions(&self, table: &str) -> impl Iterator<Item = &[String]> {
        let table = table.to_lowercase();
        let is_it = move |word: &str| {
            word.strip_suffix(&table).is_some_and(|rest| {
                rest.is_empty() || (rest.ends_with('.') && rest != "old." && rest != "new.")
            })
        };
        (0..self.0.len()).filter(move |&at| is_it(&self.0[at])).map(|at| &self.0[..at])
    }

    pub(crate) fn names(&self, table: &str) -> bool {
        self.mentions(table).next().is_some()
    }

    /// Returns whether the text names the table directly after these words.
    pub(crate) fn names_after(&self, words: &[&str], table: &str) -> bool {
        self.mentions(table).any(|before| before.iter().rev().take(words.len()).eq(words.iter().rev()))
    }

    pub(crate) fn has_phrase(&self, words: &[&str]) -> bool {
        self.0.windows(words.len()).any(|own| own == words)
    }

    /// Returns the first of `insert`, `update` and `delete` to occur. In a full `CREATE TRIGGER`, that is the event.
    pub(crate) fn event(&self) -> Option<&str> {
        self.0.iter().map(String::as_str).find(|word| ["insert", "update", "delete"].contains(word))
    }

    /// Returns whether a SQLite trigger fires for every row, and for a change to any of these columns. The text must be
    /// the full `CREATE TRIGGER`.
    pub(crate) fn always_fires<'a>(&self, mut columns: impl Iterator<Item = &'a str>) -> bool {
        let head = self.0.split(|word| word == "begin").next().unwrap_or_default();
        let has = |word: &str| head.iter().any(|own| own.eq_ignore_ascii_case(word));
        !has("when") && (!has("of") || columns.all(has))
    }

    /// Returns whether the trigger may update or delete existing rows of a table.
    pub(crate) fn may_change(&self, table: &str) -> bool {
        let is_insert = |before: &[String]| before.last().is_some_and(|word| word == "into");
        self.mentions(table).any(|before| {
            !is_insert(before)
                || self.has_phrase(&["replace", "into"])
                || self.has_phrase(&["duplicate", "key"])
        }) && ["update", "delete", "replace"].iter().any(|verb| self.has_phrase(&[verb]))
    }

    /// Returns the other tables that the trigger inserts into, since they may hold copies of the rows of `source`.
    pub(crate) fn copies(&self, source: &Table, catalog: &Catalog) -> Vec<CopyPlace> {
        const REMEDY: &str =
            "if it gets their content, make it a dataset with its own `subject`, `on_erasure` and rules";
        let find = |name: &String| {
            let beside = source.path.first().and_then(|schema| catalog.table(&format!("{schema}.{name}")));
            beside.or_else(|| catalog.table(name))
        };
        // `INTO` is optional in MySQL.
        let targets = self
            .0
            .windows(2)
            .filter(|pair| ["into", "insert"].contains(&pair[0].as_str()))
            .filter_map(|pair| find(&pair[1]));
        let names = targets.map(|target| target.name.clone()).filter(|name| *name != source.name);
        let builds_sql = self.has_phrase(&["execute"]) && self.0.iter().any(|word| word == "insert");
        let unknown = (builds_sql || self.has_phrase(&["call"]))
            .then(|| format!("whatever the triggers of {} write to", source.short_name()));
        names
            .chain(unknown)
            .map(|name| CopyPlace::new(name, CopyKind::Table, Some(source.name.clone()), REMEDY))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::TriggerText;

    #[test]
    fn a_table_is_recognised_however_it_is_quoted_and_not_within_another_name() {
        for (sql, expected) in [
            ("DELETE FROM log", true),
            ("delete\n from `app`.`Log` where 1", true),
            ("DELETE FROM main.[log];", true),
            ("DELETE FROM \"my log\"", false),
            ("DELETE FROM catalog WHERE x = OLD.log", false),
            ("INSERT INTO log SELECT 1", false),
        ] {
            assert_eq!(TriggerText::new(sql).names_after(&["delete", "from"], "log"), expected, "{sql}");
            assert_eq!(TriggerText::new(sql).may_change("log"), expected, "{sql}");
        }
    }
}
