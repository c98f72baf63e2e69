//! Converting MySQL's error numbers to store errors.

use retention_core::store::{ErrorKind, StoreError};

use crate::Stage;

/// Converts one of the server's error numbers, with its message, to a store error.
pub fn error(number: u16, message: &str, stage: Stage) -> StoreError {
    let (kind, remedy) = match number {
        // The server's own message is left out, because it quotes the row's value.
        1062 | 1586 => {
            return StoreError::new(
                ErrorKind::Duplicate,
                "MySQL: a new value is already taken in a unique column",
            );
        }
        // Lock timeout, deadlock, a row changed meanwhile, an interrupted query, each server's statement timeout,
        // and a commit that Group Replication has refused.
        1205 | 1213 | 1020 | 1317 | 1969 | 3024 | 3101 => (ErrorKind::Contended, ""),
        // For an unknown user, MySQL picks an authentication plugin at random. 1524 means that this
        // plugin is not loaded.
        1044 | 1045 | 1130 | 1524 | 1698 => {
            (ErrorKind::Denied, "; check the user, the password and the database's name")
        }
        1227 => (ErrorKind::Denied, ""),
        1142 | 1143 => (
            ErrorKind::Denied,
            "; grant that privilege to the user, or if the table is a retention_new_* one, have an administrator create the retention tables",
        ),
        1046 | 1049 => (ErrorKind::Other, "; name an existing database in the URL"),
        1290 | 1792 | 1836 => (ErrorKind::ReadOnly, "; connect to the primary"),
        1665 => (ErrorKind::Other, "; set binlog_format to ROW or MIXED"),
        // Too many connections, a node that is cut off from its cluster, a shutdown, or a connection that was killed
        // or timed out.
        1040 | 1047 | 1053 | 1152 | 1158..=1161 | 1927 | 4031 => (ErrorKind::Unavailable, ""),
        // The rows are not the cause of a full disk, a full table, or a missing table or column.
        1021 | 1030 | 1054 | 1114 | 1146 => (ErrorKind::Other, ""),
        // A trigger can signal any other number.
        _ if stage == Stage::Changing => (ErrorKind::Rejected, ""),
        _ => (ErrorKind::Other, ""),
    };
    StoreError::new(kind, format!("MySQL: {message}{remedy}"))
}
