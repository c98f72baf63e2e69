//! Where and how an audit trail fails to verify.

use std::fmt;

use serde::Serialize;

/// An entry at which the audit trail differs from what was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Fault {
    /// The number of the entry.
    pub seq: u64,
    /// What is wrong there.
    pub kind: FaultKind,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.kind {
            FaultKind::Missing => "is missing",
            FaultKind::Changed => "has been changed",
            FaultKind::NewerFormat => "is in a newer format; verify it with a newer program",
            FaultKind::Moved => "is out of order: it was written under another number",
            FaultKind::Replaced => "has been replaced: what follows it holds another hash for it",
            FaultKind::KeysChanged => "no longer has the keys that it was written with",
            FaultKind::Unexpected => "lies outside the recorded chain",
            FaultKind::CutShort => "is gone, though a checkpoint covers it: the trail was cut short",
            FaultKind::Rewritten => "is not the one in the checkpoint: the trail was rewritten",
            FaultKind::PrunedUnsigned => {
                "and those before it were removed without the signature of a given key"
            }
            FaultKind::TablesDisagree => {
                return write!(
                    f,
                    "the four retention tables disagree about audit entry {}, so holds may be missing; restore all four from the same backup",
                    self.seq
                );
            }
            FaultKind::Unsealed => {
                return f.write_str("the export lacks a seal by a given key; it was cut short, changed or signed with another");
            }
        };
        write!(f, "audit entry {} {what}", self.seq)
    }
}

/// What is wrong at a [`Fault`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FaultKind {
    /// The entry is gone.
    Missing,
    /// The entry does not match its hash, or cannot be read.
    Changed,
    /// The entry matches its hash, but a newer version of this library wrote it.
    NewerFormat,
    /// The entry was written under another number.
    Moved,
    /// The entry matches its own hash, but the next entry or the head records a different hash for it.
    Replaced,
    /// The record keys stored with the entry have been changed.
    KeysChanged,
    /// The entry lies beyond the recorded head of the trail.
    Unexpected,
    /// A checkpoint shows that the trail once reached this entry, but the trail now ends before it.
    CutShort,
    /// A checkpoint records a different hash for the entry, so this entry or an earlier one was rewritten.
    Rewritten,
    /// The entries up to this one were removed, and no trusted key signed their removal.
    PrunedUnsigned,
    /// An export ends before this entry, and its end is not signed by a trusted key.
    Unsealed,
    /// The trail, its head, the registers and the marks are not all from the same moment. This happens when only one
    /// table has been restored from a backup.
    TablesDisagree,
}
