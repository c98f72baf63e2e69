//! The ids of the items in the engine's registers. Each is a letter followed by a number.

use super::quoted;

/// An id that is a number, counted from 1 in its register.
pub(crate) trait Numbered: Copy + std::fmt::Display + Send {
    fn from_number(number: u64) -> Self;

    fn number(self) -> u64;
}

/// The versions of a stored policy are identified by plain numbers.
impl Numbered for u64 {
    fn from_number(number: u64) -> Self {
        number
    }

    fn number(self) -> u64 {
        self
    }
}

macro_rules! ids {
    ($($name:ident $letter:literal $what:literal;)*) => {$(
        #[doc = concat!("Identifies ", $what, ". Ids are written `", $letter, "1`, `", $letter, "2` and so on.")]
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        #[serde(into = "String", try_from = "String")]
        pub struct $name(pub u64);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}{}", $letter, self.0)
            }
        }

        impl std::str::FromStr for $name {
            type Err = IdError;

            fn from_str(text: &str) -> Result<Self, IdError> {
                number(text, $letter, $what).map($name)
            }
        }

        impl Numbered for $name {
            fn from_number(number: u64) -> Self {
                $name(number)
            }

            fn number(self) -> u64 {
                self.0
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> String {
                id.to_string()
            }
        }

        impl TryFrom<String> for $name {
            type Error = IdError;

            fn try_from(text: String) -> Result<Self, IdError> {
                text.parse()
            }
        }
    )*};
}

ids! {
    HoldId "H" "a hold";
    ApprovalId "A" "an approval";
    ExceptionId "X" "an exception";
    EventId "E" "an event";
    NotificationId "N" "a notification";
    CertificateId "C" "a certificate";
    ArchiveId "R" "an archive";
    SubjectRequestId "S" "a subject request";
    LegalRequestId "L" "a legal request";
}

/// Text that is not an id of the kind that was expected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct IdError(String);

/// Parses the number in an id. The letter is optional, and may be in either case.
fn number(text: &str, letter: &str, what: &str) -> Result<u64, IdError> {
    let upper = text.trim().to_ascii_uppercase();
    upper
        .strip_prefix(letter)
        .unwrap_or(&upper)
        .parse()
        .map_err(|_| IdError(format!("{} is not {what}'s id, such as {letter}1", quoted(text))))
}
