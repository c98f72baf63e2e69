//! Shortening a list of warnings for a person to read.

use std::collections::BTreeMap;

use super::{Printable, Problem};

/// The smallest number of similar warnings that is worth shortening.
const FEWEST: usize = 3;

impl Problem {
    /// Describes some problems for a terminal, and returns a text for each group of them.
    ///
    /// Three or more problems form a group if their messages differ only in the names that they quote. The first is
    /// given in full. Further lines give the key and the names of each of the others, and its remedy if that differs.
    pub fn grouped(problems: &[Problem]) -> Vec<String> {
        let mut by_wording = BTreeMap::<Vec<&str>, Vec<(usize, &Problem)>>::new();
        for (position, problem) in problems.iter().enumerate() {
            by_wording.entry(problem.wording()).or_default().push((position, problem));
        }
        let mut texts = BTreeMap::new();
        for group in by_wording.values() {
            match group.as_slice() {
                [(position, first), others @ ..] if group.len() >= FEWEST => {
                    texts.insert(*position, first.with_others(others.iter().map(|(_, other)| *other)));
                }
                few => texts.extend(few.iter().map(|(position, problem)| (*position, problem.to_string()))),
            }
        }
        texts.into_values().collect()
    }

    /// Returns the message without its quoted names. A list of names counts as one name.
    fn wording(&self) -> Vec<&str> {
        self.message.split('`').step_by(2).filter(|words| *words != ", ").collect()
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.message.split('`').skip(1).step_by(2)
    }

    fn with_others<'a>(&self, others: impl ExactSizeIterator<Item = &'a Problem> + Clone) -> String {
        let mut text = format!("{self}\n  The same goes for {} more:", others.len());
        if others.clone().all(|other| other.remedy == self.remedy) {
            let all: Vec<String> = others.map(|other| other.difference(self)).collect();
            return format!("{text} {}", all.join(", "));
        }
        for other in others {
            text += &format!("\n  {}: {}", other.difference(self), Printable(&other.remedy));
        }
        text
    }

    /// Returns the problem's key, and the names in which it differs from `first`.
    fn difference(&self, first: &Problem) -> String {
        let is_aligned = self.names().count() == first.names().count();
        let mut theirs = first.names();
        let own = self.names().filter(|name| theirs.next() != Some(name) || !is_aligned);
        let names: Vec<String> = own.map(|name| format!("`{}`", Printable(name))).collect();
        let path = Printable(&self.path);
        match (self.path.is_empty(), names.is_empty()) {
            (true, true) => "also".to_owned(),
            (true, false) => names.join(" with "),
            (false, true) => path.to_string(),
            (false, false) => format!("{path} ({})", names.join(", ")),
        }
    }
}
