//! Converting SQLite's result codes to store errors.

use retention_core::store::{ErrorKind, StoreError};

use crate::Stage;

/// Converts one of SQLite's extended result codes, with its message, to a store error.
pub fn error(extended_code: i32, message: &str, stage: Stage) -> StoreError {
    const CONSTRAINT_PRIMARYKEY: i32 = 1555;
    const CONSTRAINT_UNIQUE: i32 = 2067;
    let (kind, remedy) = match extended_code & 0xff {
        _ if matches!(extended_code, CONSTRAINT_PRIMARYKEY | CONSTRAINT_UNIQUE) => (ErrorKind::Duplicate, ""),
        // CONSTRAINT, which can also come from a commit.
        19 => (ErrorKind::Rejected, ""),
        // ERROR, TOOBIG and MISMATCH: a trigger or a check constraint failed on one row's values.
        1 | 18 | 20 if stage == Stage::Changing => (ErrorKind::Rejected, ""),
        // BUSY and LOCKED.
        5 | 6 => (ErrorKind::Busy, "; another connection held its lock for too long, so try again"),
        // PERM and READONLY.
        3 | 8 => (ErrorKind::ReadOnly, "; check the permissions of the file and its directory"),
        // CORRUPT.
        11 => (ErrorKind::Damaged, "; run `PRAGMA integrity_check`, and restore a backup if it fails"),
        // IOERR.
        10 => (ErrorKind::Other, "; check the disk, its free space and any quota"),
        // FULL.
        13 => (ErrorKind::Other, "; free some space and try again"),
        // CANTOPEN and NOTADB.
        14 | 26 => {
            (ErrorKind::Unavailable, "; check that the path names an existing, unencrypted SQLite database")
        }
        _ => (ErrorKind::Other, ""),
    };
    StoreError::new(kind, format!("SQLite: {message}{remedy}"))
}
