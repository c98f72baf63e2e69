//! A command's result, as text and as JSON.

use std::fmt::Display;

use retention_core::store::ErrorKind;
use retention_core::{Error, Printable, Refusal};
use serde::Serialize;
use serde_json::json;

use crate::Failure;

pub(crate) struct Output {
    pub(crate) status: u8,
    text: String,
    json: String,
    /// Lines for standard error.
    diagnostics: Vec<String>,
}

impl Output {
    pub(crate) fn new(text: impl Display, json: &impl Serialize) -> Output {
        let json = serde_json::to_string_pretty(json)
            .unwrap_or_else(|error| json!({ "error": error.to_string() }).to_string());
        Output { status: 0, text: format!("{text}\n"), json: json + "\n", diagnostics: Vec::new() }
    }

    pub(crate) fn warnings(mut self, warnings: impl IntoIterator<Item = impl Display>) -> Output {
        self.diagnostics
            .extend(warnings.into_iter().map(|warning| format!("warning: {}\n", Printable(warning))));
        self
    }

    /// Marks a command that finished, but not cleanly.
    pub(crate) fn flawed_if(mut self, flawed: bool, message: impl Display) -> Output {
        if flawed {
            self.status = 1;
            self.diagnostics.push(format!("error: {message}\n"));
        }
        self
    }

    pub(crate) fn refused(failure: &Failure) -> Output {
        let mut error = json!({ "kind": kind(failure), "message": failure.to_string() });
        let mut message = failure.to_string();
        match failure {
            Failure::Library(Error::Policy(policy)) => error["problems"] = json!(policy.problems()),
            Failure::Library(Error::Refused(
                Refusal::Held(reasons)
                | Refusal::Floored(reasons)
                | Refusal::Blocked(reasons)
                | Refusal::Unreadable(reasons),
            )) => error["reasons"] = json!(reasons),
            Failure::Library(Error::Store(store)) => message = Printable(store).to_string(),
            Failure::Library(_) | Failure::Usage(_) => {}
        }
        let diagnostics = vec![without_passwords(&format!("error: {message}\n"))];
        let json = without_passwords(&Output::new("", &json!({ "error": error })).json);
        Output { status: 2, text: String::new(), json, diagnostics }
    }

    /// What goes to standard output, and what to standard error.
    pub(crate) fn render(&self, as_json: bool) -> (&str, String) {
        (if as_json { &self.json } else { &self.text }, self.diagnostics.concat())
    }
}

fn kind(failure: &Failure) -> &'static str {
    match failure {
        Failure::Usage(_) | Failure::Library(Error::Input(_)) => "input",
        Failure::Library(Error::Policy(_)) => "policy",
        Failure::Library(Error::NotFound(_)) => "not_found",
        Failure::Library(Error::Store(error)) if error.kind() == ErrorKind::Busy => "busy",
        Failure::Library(Error::Store(error)) if error.kind() == ErrorKind::NewerFormat => "newer_format",
        Failure::Library(Error::Store(error)) if error.kind() == ErrorKind::Denied => "denied",
        Failure::Library(Error::Store(error)) if error.kind() == ErrorKind::Unavailable => "unavailable",
        Failure::Library(Error::Store(_)) => "store",
        Failure::Library(Error::Refused(refusal)) => match refusal {
            Refusal::Held(_) => "held",
            Refusal::Floored(_) => "floored",
            Refusal::Blocked(_) => "blocked",
            Refusal::Unreadable(_) => "unreadable",
            Refusal::NotAuthorised { .. } => "not_authorised",
            Refusal::HoldState { .. } => "hold_state",
            Refusal::HoldWouldLapse { .. } | Refusal::FlagWouldLapse { .. } => "hold_would_lapse",
            Refusal::OverLimit { .. } => "over_limit",
            Refusal::WrongKey { .. } => "wrong_key",
            _ => "refused",
        },
        Failure::Library(_) => "other",
    }
}

/// Hides the credentials in any URL, for messages that repeat an argument which was in the wrong place.
pub(crate) fn without_passwords(text: &str) -> String {
    let hide = |word: &str| match (word.find("://"), word.rfind('@')) {
        (Some(start), Some(end)) if start < end => format!("{}://***{}", &word[..start], &word[end..]),
        _ => word.to_owned(),
    };
    text.split_inclusive(char::is_whitespace).map(hide).collect()
}
