//! The TOML of one drafted dataset, in a form in which the settings that the checks reject can be commented out.

use std::collections::BTreeMap;
use std::fmt;

use crate::base::{PolicyError, Printable, Problem};

/// The width beyond which comments are wrapped, and lists have one entry to a line.
const WIDTH: usize = 118;

/// Formats text as a TOML string on one line.
pub(super) fn string(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if Printable(c).to_string().len() > c.len_utf8() => format!("\\u{:04X}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

pub(super) fn strings(texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    format!("[{}]", texts.into_iter().map(|text| string(text.as_ref())).collect::<Vec<_>>().join(", "))
}

/// Formats prose as comment lines, with no line break after the last.
pub(super) fn comment(text: &str) -> String {
    let mut lines = vec!["#".to_owned()];
    for word in Printable(text).to_string().split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() == 1 || line.len() + word.len() < WIDTH => *line += &format!(" {word}"),
            _ => lines.push(format!("# {word}")),
        }
    }
    lines.join("\n")
}

pub(super) struct Section {
    pub(super) name: String,
    /// The name of the dataset's table.
    pub(super) table: String,
    /// Why the whole dataset is commented out, if it is.
    pub(super) left_out: Option<String>,
    lines: Vec<Line>,
}

enum Line {
    /// A comment or an empty line.
    Inert(String),
    Setting {
        key: &'static str,
        value: String,
        rejected: Option<String>,
    },
    /// A list of names, each with the reason why it was rejected, if it was.
    List {
        key: &'static str,
        entries: Vec<(String, Option<String>)>,
    },
}

impl Section {
    pub(super) fn new(name: &str, table: &str) -> Section {
        Section { name: name.to_owned(), table: table.to_owned(), left_out: None, lines: Vec::new() }
    }

    pub(super) fn set(&mut self, key: &'static str, value: String) {
        self.lines.push(Line::Setting { key, value, rejected: None });
    }

    /// Sets a list of names, unless it is empty.
    pub(super) fn list(&mut self, key: &'static str, names: impl IntoIterator<Item = impl AsRef<str>>) {
        let entries = names.into_iter().map(|name| (name.as_ref().to_owned(), None)).collect();
        self.lines.push(Line::List { key, entries });
    }

    pub(super) fn note(&mut self, text: &str) {
        self.lines.push(Line::Inert(comment(text)));
    }

    /// Adds a comment that stays on one line, such as a setting for the reader to uncomment.
    pub(super) fn suggest(&mut self, line: &str) {
        self.lines.push(Line::Inert(format!("# {line}")));
    }

    pub(super) fn blank_line(&mut self) {
        self.lines.push(Line::Inert(String::new()));
    }

    /// Removes the notes and the suggestions, and returns whether there were any.
    pub(super) fn shorten(&mut self) -> bool {
        let before = self.lines.len();
        self.lines.retain(|line| !matches!(line, Line::Inert(_)));
        self.lines.len() < before
    }

    /// Comments out what the problems concern, and returns whether that changed anything. Each problem comes with its
    /// path inside the dataset, such as `.detach[2]`. One with the dataset's heading, table or key comments out all of it.
    fn reject(&mut self, problems: &[(&str, &Problem)]) -> bool {
        let about = |wanted: &str| {
            let is_about = |path: &str| {
                path.strip_prefix(wanted).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
            };
            problems.iter().find(|(path, _)| is_about(path)).map(|(_, problem)| why(problem))
        };
        let exactly =
            |wanted: &str| problems.iter().find(|(path, _)| *path == wanted).map(|(_, problem)| why(problem));
        if let Some(why) = exactly("").or_else(|| about(".table")).or_else(|| about(".key")) {
            return self.left_out.replace(why).is_none();
        }
        let mut changed = false;
        for line in &mut self.lines {
            match line {
                Line::Setting { key, rejected: rejected @ None, .. } => {
                    *rejected = about(&format!(".{key}"));
                    changed |= rejected.is_some();
                }
                Line::List { key, entries } => {
                    let live = entries.iter_mut().filter(|(_, rejected)| rejected.is_none());
                    for (index, (_, rejected)) in live.enumerate() {
                        *rejected =
                            exactly(&format!(".{key}")).or_else(|| about(&format!(".{key}[{index}]")));
                        changed |= rejected.is_some();
                    }
                }
                Line::Setting { .. } | Line::Inert(_) => {}
            }
        }
        changed
    }
}

/// Comments out what the error's problems concern, and returns whether that changed anything.
pub(super) fn comment_out(sections: &mut [Section], error: &PolicyError) -> bool {
    let mut by_dataset = BTreeMap::<&str, Vec<(&str, &Problem)>>::new();
    for problem in error.problems() {
        let Some(path) = problem.path.strip_prefix("datasets.") else { continue };
        let (name, inside) = path.split_at(path.find('.').unwrap_or(path.len()));
        by_dataset.entry(name).or_default().push((inside, problem));
    }
    let mut changed = false;
    for section in sections {
        changed |= by_dataset.get(section.name.as_str()).is_some_and(|problems| section.reject(problems));
    }
    changed
}

fn why(problem: &Problem) -> String {
    format!("{}; {}", problem.message, problem.remedy)
}

fn left_out(key: &str, value: &str, why: &str) -> String {
    format!("# {key} = {value}  # Left out: {}", Printable(why))
}

impl Line {
    fn render(&self) -> Vec<String> {
        match self {
            Line::Inert(text) => vec![text.clone()],
            Line::Setting { key, value, rejected: None } => vec![format!("{key} = {value}")],
            Line::Setting { key, value, rejected: Some(why) } => vec![left_out(key, value, why)],
            Line::List { key, entries } => {
                let mut by_reason = BTreeMap::<Option<&str>, Vec<&String>>::new();
                for (name, rejected) in entries {
                    by_reason.entry(rejected.as_deref()).or_default().push(name);
                }
                let line = |(rejected, names): (Option<&str>, Vec<&String>)| {
                    let value = strings(&names);
                    match rejected {
                        Some(why) => left_out(key, &value, why),
                        None if key.len() + value.len() < WIDTH => format!("{key} = {value}"),
                        None => {
                            let lines: Vec<String> =
                                names.iter().map(|name| format!("    {},", string(name))).collect();
                            format!("{key} = [\n{}\n]", lines.join("\n"))
                        }
                    }
                };
                by_reason.into_iter().map(line).collect()
            }
        }
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.left_out {
            Some(why) => writeln!(f, "\n# [datasets.{}]  # Left out: {}", self.name, Printable(why))?,
            None => writeln!(f, "\n[datasets.{}]", self.name)?,
        }
        for text in self.lines.iter().flat_map(Line::render) {
            for line in text.split('\n') {
                let is_disabled = self.left_out.is_some() && !line.is_empty() && !line.starts_with('#');
                writeln!(f, "{}{line}", if is_disabled { "# " } else { "" })?;
            }
        }
        Ok(())
    }
}
