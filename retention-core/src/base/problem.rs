//! What is wrong with a policy, where, and what to do about it.

use std::fmt;

use serde::Serialize;

use super::{Printable, count_of, suggest};

/// One error or warning about a policy, with a remedy.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The line in the policy file, counted from 1, when the policy came from TOML.
    pub line: Option<usize>,
    /// The key concerned, such as `rules[2].after`. It is empty if the problem is not about a particular key.
    pub path: String,
    /// What is wrong.
    pub message: String,
    /// What to do.
    pub remedy: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if !self.path.is_empty() {
            write!(f, "{}: ", Printable(&self.path))?;
        }
        write!(f, "{}; {}", Printable(&self.message), Printable(&self.remedy))
    }
}

/// A policy that is wrong in itself, or does not fit the database.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PolicyError(Vec<Problem>);

impl PolicyError {
    /// Returns every problem that was found, in the order of the file.
    pub fn problems(&self) -> &[Problem] {
        &self.0
    }

    pub(crate) fn problems_mut(&mut self) -> &mut [Problem] {
        &mut self.0
    }
}

impl From<Problem> for PolicyError {
    fn from(problem: Problem) -> Self {
        PolicyError(vec![problem])
    }
}

impl fmt::Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the policy has {}:", count_of(self.0.len() as u64, "problem"))?;
        self.0.iter().try_for_each(|problem| write!(f, "\n  {problem}"))
    }
}

impl std::error::Error for PolicyError {}

/// A location in a policy: the path of a key, and its line if that is known.
#[derive(Debug, Clone, Default)]
pub(crate) struct Place {
    pub(crate) path: String,
    pub(crate) line: Option<usize>,
}

impl Place {
    pub(crate) fn problem(&self, message: impl Into<String>, remedy: impl Into<String>) -> Problem {
        Problem { line: self.line, path: self.path.clone(), message: message.into(), remedy: remedy.into() }
    }
}

/// Collects problems, so that all are reported at once.
#[derive(Debug, Default)]
pub(crate) struct Problems(std::collections::BTreeSet<Problem>);

impl Problems {
    pub(crate) fn add(&mut self, place: &Place, message: impl Into<String>, remedy: impl Into<String>) {
        if !self.is_full() {
            self.0.insert(place.problem(message, remedy));
        }
    }

    pub(crate) fn extend(&mut self, problems: impl IntoIterator<Item = Problem>) {
        for problem in problems {
            if !self.is_full() {
                self.0.insert(problem);
            }
        }
    }

    /// Adds a problem about an unknown `word`. The remedy suggests the closest of the `known` words.
    pub(crate) fn unknown<'a>(
        &mut self,
        place: &Place,
        message: String,
        word: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) {
        if !self.is_full() {
            self.add(place, message, suggest(word, known));
        }
    }

    /// Returns whether there is a problem with this key or with one inside it.
    pub(crate) fn concerns(&self, path: &str) -> bool {
        let is_inside = |problem_path: &str| {
            problem_path
                .strip_prefix(path)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
        };
        self.0.iter().any(|problem| is_inside(&problem.path))
    }

    pub(crate) fn is_full(&self) -> bool {
        const MOST: usize = 500;
        self.0.len() >= MOST
    }

    pub(crate) fn into_vec(self) -> Vec<Problem> {
        let full = self.is_full();
        let mut problems: Vec<Problem> = self.0.into_iter().collect();
        if full {
            problems.push(Place::default().problem("the list stops here", "fix these and check again"));
        }
        problems
    }

    pub(crate) fn into_error(self) -> PolicyError {
        PolicyError(self.into_vec())
    }

    /// Returns `value` if there are no problems, and otherwise an error that lists them.
    pub(crate) fn or_ok<T>(self, value: T) -> Result<T, PolicyError> {
        if self.0.is_empty() { Ok(value) } else { Err(self.into_error()) }
    }
}
