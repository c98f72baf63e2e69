//! Converting `object_store`'s errors to store errors, without the paths and URLs that its own messages contain.

use object_store::Error;
use retention_core::store::{ErrorKind, StoreError};

/// Returns the HTTP status and the error code, which may be empty. `object_store` exposes these only in its message.
fn answer(error: &Error) -> Option<(u16, String)> {
    let text = error.to_string();
    let (_, rest) = text.rsplit_once("non-2xx status code: ")?;
    let code = rest.split_once("<Code>").map_or("", |(_, code)| code);
    let code = code.chars().take_while(char::is_ascii_alphanumeric).take(60).collect();
    Some((rest.get(..3)?.parse().ok()?, code))
}

pub(super) fn failed(error: Error) -> StoreError {
    let answer = answer(&error);
    let (kind, message) = match (&error, &answer) {
        (Error::NotFound { .. }, _) => (ErrorKind::Other, "the object or the bucket does not exist"),
        (Error::PermissionDenied { .. } | Error::Unauthenticated { .. }, _) => (
            ErrorKind::Denied,
            "access was denied; check the credentials, their permissions and any retention lock",
        ),
        (Error::InvalidPath { .. }, _) => (ErrorKind::Other, "an object has a path that cannot be addressed"),
        (Error::NotSupported { .. } | Error::NotImplemented { .. }, _) => {
            (ErrorKind::Other, "the store does not support a required operation")
        }
        (Error::AlreadyExists { .. } | Error::Precondition { .. }, _)
        | (_, Some((400..=407 | 409..=428, _))) => (ErrorKind::Other, "the request was refused"),
        _ => (ErrorKind::Unavailable, "the request failed, or the store cannot be reached"),
    };
    match answer {
        Some((status, code)) => {
            StoreError::new(kind, format!("{message} ({})", format!("{status} {code}").trim_end()))
        }
        None => StoreError::new(kind, message),
    }
}

/// Works like [`failed`], for a write that requires the path to be free.
pub(super) fn not_created(error: Error) -> StoreError {
    match error {
        Error::AlreadyExists { .. } | Error::Precondition { .. } => {
            StoreError::new(ErrorKind::Duplicate, "an object already exists at that path")
        }
        error => failed(error),
    }
}
