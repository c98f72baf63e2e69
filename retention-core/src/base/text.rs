//! Helpers for the text that people read.

use std::fmt;
use std::fmt::Write;

use chrono::{DateTime, SecondsFormat, Utc};

/// Displays a value with its control characters escaped, so that names, keys and reasons cannot
/// move a terminal's cursor, reorder a line or forge a new one.
#[derive(Debug, Clone, Copy)]
pub struct Printable<T>(pub T);

impl<T: fmt::Display> fmt::Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut safe = String::new();
        for c in self.0.to_string().chars() {
            if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
                write!(safe, "{}", c.escape_default())?;
            } else {
                safe.push(c);
            }
        }
        f.pad(&safe)
    }
}

/// Returns a user's word in backticks, shortened if it is too long for a message.
pub(crate) fn quoted(word: &str) -> String {
    const LONGEST: usize = 80;
    match word.char_indices().nth(LONGEST) {
        Some((cut, _)) => format!("`{}...`", Printable(&word[..cut])),
        None => format!("`{}`", Printable(word)),
    }
}

pub(crate) fn quoted_list<S: AsRef<str>>(words: impl IntoIterator<Item = S>) -> String {
    const MOST: usize = 24;
    let mut shown: Vec<String> = words.into_iter().take(MOST + 1).map(|word| quoted(word.as_ref())).collect();
    if let Some(last) = shown.get_mut(MOST) {
        *last = "...".to_owned();
    }
    shown.join(", ")
}

/// Returns the remedy for a word that is not one of `known`. It suggests a close match, or else lists the choices.
pub(crate) fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const MOST_COMPARED: usize = 200;
    let known: Vec<&str> = known.into_iter().take(MOST_COMPARED).collect();
    let clip = |word: &str| word.chars().take(32).collect::<String>().to_lowercase();
    let word = clip(word);
    let closest = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&word, &clip(name)), name))
        .max_by(|left, right| left.0.total_cmp(&right.0));
    match closest {
        Some((likeness, name)) if likeness >= 0.82 => format!("did you mean {}?", quoted(name)),
        Some(_) => format!("use one of {}", quoted_list(&known)),
        None => "there is none to choose from".to_owned(),
    }
}

pub(crate) fn instant(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

pub(crate) fn count_of(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
