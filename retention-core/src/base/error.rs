//! How an operation fails.

use std::fmt;

use super::{ErrorCode, ErrorKind, IdError, PolicyError, Printable, Refusal, StoreError};

/// Why an operation did not happen. Unless the variant is [`Error::Store`], nothing was disposed of.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The policy is wrong, or does not fit the database.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// An argument is wrong. The message names it and the fix, and [`Error::code`] says which kind of mistake it is.
    #[error("{}", Printable(split_code(.0).0))]
    Input(String),
    /// There is no such record, hold or other item. [`Error::code`] says what was looked for.
    #[error("{}", Printable(split_code(.0).0))]
    NotFound(String),
    /// The request is well formed, but doing it would break a guarantee.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The store failed. The transaction that it failed in was rolled back.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A file that the caller supplied could not be read or written.
    #[error("the file could not be read or written: {0}")]
    Io(#[from] std::io::Error),
}

impl From<IdError> for Error {
    fn from(error: IdError) -> Error {
        Error::input(ErrorCode::InvalidId, error)
    }
}

/// Splits the text of an [`Error::Input`] or an [`Error::NotFound`] into its message and its code.
///
/// Programs match on those two variants and take a `String` from them, so the code cannot be a field. Instead it is
/// appended to the text in square brackets, and is left out when the error is displayed.
fn split_code(text: &str) -> (&str, Option<ErrorCode>) {
    let split = text.strip_suffix(']').and_then(|rest| rest.rsplit_once(" ["));
    let parse = |code: &str| serde_json::from_value(code.into()).ok();
    split.and_then(|(message, code)| Some((message, Some(parse(code)?)))).unwrap_or((text, None))
}

impl Error {
    /// Returns the stable code that says why the operation failed.
    pub fn code(&self) -> ErrorCode {
        match self {
            Error::Policy(_) => ErrorCode::InvalidPolicy,
            Error::Input(text) => split_code(text).1.unwrap_or(ErrorCode::InvalidInput),
            Error::NotFound(text) => split_code(text).1.unwrap_or(ErrorCode::NotFound),
            Error::Refused(refusal) => refusal.code(),
            Error::Store(error) => error.kind().into(),
            Error::Io(_) => ErrorCode::Io,
        }
    }

    /// Returns whether the same call may succeed later, because the store was only busy or unreachable.
    pub fn is_retryable(&self) -> bool {
        matches!(self.code(), ErrorCode::Busy | ErrorCode::Contended | ErrorCode::Unavailable)
    }

    pub(crate) fn input(code: ErrorCode, message: impl fmt::Display) -> Error {
        Error::Input(format!("{message} [{code}]"))
    }

    pub(crate) fn not_found(code: ErrorCode, message: impl fmt::Display) -> Error {
        Error::NotFound(format!("{message} [{code}]"))
    }

    pub(crate) fn store_kind(&self) -> Option<ErrorKind> {
        if let Error::Store(error) = self { Some(error.kind()) } else { None }
    }

    pub(crate) fn damaged(what: impl fmt::Display) -> Error {
        let message =
            format!("{what}; verify the audit trail and restore the retention tables from a backup");
        StoreError::new(ErrorKind::Damaged, message).into()
    }
}

/// Checks that text which will go into the evidence is neither blank nor too long.
pub(crate) fn require_text(what: &str, text: &str) -> Result<(), Error> {
    const LONGEST: usize = 10_000;
    if text.trim().is_empty() || text.len() > LONGEST {
        return Err(Error::input(
            ErrorCode::InvalidText,
            format!("the {what} must have 1 to {LONGEST} bytes and not be blank"),
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::{Error, ErrorCode};

    #[test]
    fn a_value_that_looks_like_a_code_does_not_change_the_code() {
        let error = Error::input(ErrorCode::UnknownDataset, "there is no x [held]");
        assert_eq!(error.code(), ErrorCode::UnknownDataset);
        assert_eq!(error.to_string(), "there is no x [held]");
    }

    #[test]
    fn an_error_that_a_program_makes_has_the_general_code() {
        let error = Error::Input("add [jobs]".to_owned());
        assert_eq!(error.code(), ErrorCode::InvalidInput);
        assert_eq!(error.to_string(), "add [jobs]");
        assert_eq!(Error::NotFound(String::new()).code(), ErrorCode::NotFound);
    }
}
