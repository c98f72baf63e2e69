//! Converting PostgreSQL's SQLSTATE codes to store errors.

use retention_core::store::{ErrorKind, StoreError};

use crate::Stage;

/// Converts a SQLSTATE and its primary message to a store error. Never pass the detail message, which quotes rows.
pub fn error(code: &str, message: &str, stage: Stage) -> StoreError {
    const PRIVILEGES: &str = "; the role needs USAGE on the schemas, \
                              SELECT, UPDATE and DELETE on each dataset, SELECT on the tables that refer \
                              to them, INSERT to restore, DELETE on retention_audit to prune, \
                              and to create or use the retention tables";
    let (kind, remedy) = match (code, code.get(..2).unwrap_or_default()) {
        ("23505", _) => (ErrorKind::Duplicate, ""),
        // An integrity constraint, which can also fail at the commit.
        (_, "23") => (ErrorKind::Rejected, ""),
        // Serialisation, deadlock, lock timeout and statement timeout.
        ("40001" | "40P01" | "55P03" | "57014", _) => (ErrorKind::Contended, ""),
        ("42501", _) => (ErrorKind::Denied, PRIVILEGES),
        (_, "28") => (ErrorKind::Denied, "; check the user and password"),
        ("3D000", _) => (ErrorKind::Other, "; check the database's name"),
        ("25006", _) => (ErrorKind::ReadOnly, "; connect to the primary"),
        // A connection that was lost, ended or refused.
        ("25P03" | "25P04" | "53300", _) | (_, "08" | "57") => (ErrorKind::Unavailable, ""),
        // The rows are not the cause of exhausted resources or of the server's internal errors.
        (_, "53" | "58" | "XX") => (ErrorKind::Other, ""),
        // A trigger can raise any other code.
        _ if stage == Stage::Changing => (ErrorKind::Rejected, ""),
        _ => (ErrorKind::Other, ""),
    };
    StoreError::new(kind, format!("PostgreSQL: {message}{remedy}"))
}
