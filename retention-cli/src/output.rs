//! A command's result, as text and as JSON.

use std::fmt::Display;
use std::path::Path;

use chrono::{DateTime, SecondsFormat, Utc};
use comfy_table::{Table, presets};
use retention_core::{Error, ErrorCode, Printable, Problem, Refusal};
use serde::Serialize;
use serde_json::json;

use crate::Failure;
use crate::files::NewFile;

pub(crate) struct Output {
    pub(crate) status: u8,
    text: String,
    json: String,
    /// The warnings and errors to print to standard error.
    diagnostics: Vec<String>,
}

impl Output {
    pub(crate) fn new(text: impl Display, json: &impl Serialize) -> Output {
        let json = serde_json::to_string_pretty(json)
            .unwrap_or_else(|error| json!({ "error": error.to_string() }).to_string());
        Output { status: 0, text: format!("{text}\n"), json: json + "\n", diagnostics: Vec::new() }
    }

    /// Returns an empty result, for a command that has already printed its output.
    pub(crate) fn nothing() -> Output {
        Output { status: 0, text: String::new(), json: String::new(), diagnostics: Vec::new() }
    }

    /// Formats `items` as a text table and as a JSON array. If there are none, the text is `if_empty`.
    pub(crate) fn table<T: Serialize, const N: usize>(
        if_empty: &str,
        header: [&str; N],
        items: &[T],
        row: impl Fn(&T) -> [String; N],
    ) -> Output {
        if items.is_empty() {
            return Output::new(if_empty, &items);
        }
        let mut table = Table::new();
        table.load_style(presets::NOTHING).set_header(header);
        table.add_rows(items.iter().map(|item| row(item).map(|cell| Printable(cell).to_string())));
        table.column_iter_mut().for_each(|column| {
            column.set_padding((0, 2));
        });
        Output::new(table.trim_fmt(), &items)
    }

    pub(crate) fn with_json(self, json: &impl Serialize) -> Output {
        Output { json: Output::new("", json).json, ..self }
    }

    pub(crate) fn and_text(self, more: impl Display) -> Output {
        Output { text: format!("{}\n{more}\n", self.text), ..self }
    }

    pub(crate) fn into_text(self) -> String {
        self.text.trim_end().to_owned()
    }

    /// Writes the JSON form to a new file, and returns the output unchanged.
    pub(crate) fn saved_to(self, path: &Path) -> Result<Output, Failure> {
        NewFile::create(path, false)?.finish(&self.json)?;
        Ok(self)
    }

    pub(crate) fn warnings(mut self, warnings: impl IntoIterator<Item = impl Display>) -> Output {
        self.diagnostics
            .extend(warnings.into_iter().map(|warning| format!("warning: {}\n", Printable(warning))));
        self
    }

    /// Adds warnings about the policy, and groups those that are alike.
    pub(crate) fn problems(mut self, problems: &[Problem]) -> Output {
        self.diagnostics.extend(Problem::grouped(problems).iter().map(|group| format!("warning: {group}\n")));
        self
    }

    /// Adds an error message and sets the exit status to 1 if `failed` is true. The result is still printed.
    pub(crate) fn fail_if(mut self, failed: bool, message: impl Display) -> Output {
        if failed {
            self.status = 1;
            self.diagnostics.push(format!("error: {message}\n"));
        }
        self
    }

    pub(crate) fn refused(failure: &Failure) -> Output {
        let mut error = json!({ "kind": kind(failure), "message": failure.to_string() });
        if let Failure::Library(cause) = failure {
            error["code"] = json!(cause.code());
        }
        let mut message = failure.to_string();
        match failure {
            Failure::Library(Error::Policy(policy)) => error["problems"] = json!(policy.problems()),
            Failure::Library(Error::Refused(
                Refusal::Held(reasons)
                | Refusal::Floored(reasons)
                | Refusal::Blocked(reasons)
                | Refusal::AwaitingApproval(reasons)
                | Refusal::Unreadable(reasons),
            )) => error["reasons"] = json!(reasons),
            Failure::Library(Error::Store(store)) => message = Printable(store).to_string(),
            Failure::Library(_) | Failure::Usage(_) | Failure::Unverified(..) => {}
        }
        let diagnostics = vec![without_passwords(&format!("error: {message}\n"))];
        let (status, json) = match failure {
            Failure::Unverified(..) => (1, json!({ "valid": false, "error": error })),
            Failure::Library(_) | Failure::Usage(_) => (2, json!({ "error": error })),
        };
        let json = without_passwords(&Output::new("", &json).json);
        Output { status, text: String::new(), json, diagnostics }
    }

    /// Returns the text for standard output and the text for standard error.
    pub(crate) fn render(&self, as_json: bool) -> (&str, String) {
        (if as_json { &self.json } else { &self.text }, self.diagnostics.concat())
    }
}

/// Returns the broad kind of a failure. Its `code` is finer, except for refusals.
fn kind(failure: &Failure) -> String {
    let error = match failure {
        Failure::Usage(_) => return "input".to_owned(),
        Failure::Unverified(..) => return "unverified".to_owned(),
        Failure::Library(error) => error,
    };
    let kind = match (error, error.code()) {
        (Error::Input(_), _) => "input",
        (Error::Io(_), _) => "file",
        (Error::Policy(_), _) => "policy",
        (Error::NotFound(_), _) => "not_found",
        (_, ErrorCode::FlagWouldLapse) => "hold_would_lapse",
        (_, ErrorCode::UnsafeDatabase) => "refused",
        (Error::Refused(_), code)
        | (
            _,
            code @ (ErrorCode::Busy | ErrorCode::NewerFormat | ErrorCode::Denied | ErrorCode::Unavailable),
        ) => return code.to_string(),
        (Error::Store(_), _) => "store",
        _ => "other",
    };
    kind.to_owned()
}

/// Hides the credentials of every URL in `text`. A message can repeat a database URL that was given as the wrong
/// argument.
pub(crate) fn without_passwords(text: &str) -> String {
    let hide = |word: &str| match (word.find("://"), word.rfind('@')) {
        (Some(start), Some(end)) if start < end => format!("{}://***{}", &word[..start], &word[end..]),
        _ => word.to_owned(),
    };
    text.split_inclusive(char::is_whitespace).map(hide).collect()
}

pub(crate) fn time(at: DateTime<Utc>) -> String {
    at.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// Formats each label and value on a line of its own, and skips the values that are `None`.
pub(crate) fn fields<'a>(lines: impl IntoIterator<Item = (&'a str, Option<String>)>) -> String {
    lines
        .into_iter()
        .filter_map(|(label, value)| Some(format!("\n  {label:16} {}", Printable(value?))))
        .collect()
}
