//! Refusals: operations that the engine declines, because they would break a guarantee.

use std::fmt;

use super::fault::Fault;
use super::{
    ApprovalId, ApprovalState, ErrorCode, ExceptionId, ExceptionState, HoldId, HoldState, LegalRequestId,
    Printable, Reason, SubjectRequestId, count_of, quoted, quoted_list,
};

/// Why the engine refused an operation.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// A hold covers the record or a member of its family.
    #[error("the record is held:{}", Reasons(.0))]
    Held(Vec<Reason>),
    /// A minimum retention period still covers the record or a member of its family.
    #[error("the record's minimum retention has not ended:{}", Reasons(.0))]
    Floored(Vec<Reason>),
    /// Another row refers to the record or to a member of its family.
    #[error("the record is blocked:{}", Reasons(.0))]
    Blocked(Vec<Reason>),
    /// A value that the verdict depends on cannot be read.
    #[error("the record cannot be evaluated:{}", Reasons(.0))]
    Unreadable(Vec<Reason>),
    /// The disposal needs an approval that it does not have.
    #[error("the disposal is not approved:{}", Reasons(.0))]
    AwaitingApproval(Vec<Reason>),
    /// The decision must be made by a different person.
    #[error("{} {why}, so someone else must decide", quoted(actor))]
    #[non_exhaustive]
    SamePerson {
        /// The actor who was refused.
        actor: String,
        /// What the actor did earlier that disqualifies them.
        why: &'static str,
    },
    /// The request for approval is in a state that does not allow the step.
    #[error("approval {approval} is {state}: {why}")]
    #[non_exhaustive]
    ApprovalState {
        /// The request.
        approval: ApprovalId,
        /// The request's state.
        state: ApprovalState,
        /// Why the step is not allowed.
        why: &'static str,
    },
    /// The exception is in a state that does not allow the step.
    #[error("exception {exception} is {state}: {why}")]
    #[non_exhaustive]
    ExceptionState {
        /// The exception.
        exception: ExceptionId,
        /// The exception's state.
        state: ExceptionState,
        /// Why the step is not allowed.
        why: &'static str,
    },
    /// The subject request is in a state that does not allow the step.
    #[error("subject request {request} is {state}: {why}")]
    #[non_exhaustive]
    SubjectState {
        /// The request.
        request: SubjectRequestId,
        /// The request's state.
        state: crate::base::states::SubjectState,
        /// Why the step is not allowed.
        why: &'static str,
    },
    /// The legal request is in a state that does not allow the step.
    #[error("legal request {request} is {state}: {why}")]
    #[non_exhaustive]
    LegalState {
        /// The request.
        request: LegalRequestId,
        /// The request's state.
        state: crate::base::states::LegalState,
        /// Why the step is not allowed.
        why: &'static str,
    },
    /// Under this policy or schema an exception would cover less than it did.
    #[error(
        "exception {exception} would lapse, because {}; undo that change, or grant a new exception and then \
         revoke this one",
        Printable(change)
    )]
    #[non_exhaustive]
    ExceptionWouldLapse {
        /// The exception.
        exception: ExceptionId,
        /// What changed.
        change: String,
    },
    /// The policy weakens a minimum retention period that an earlier policy locked.
    #[error(
        "the locked minimum of rule {} on the table {} {change}; put the rule back as it was",
        quoted(rule),
        quoted(table)
    )]
    #[non_exhaustive]
    Locked {
        /// The rule that was locked.
        rule: String,
        /// The table whose records the rule keeps.
        table: String,
        /// How the policy weakens the rule.
        change: &'static str,
    },
    /// A stored policy is active, and the engine was given a different policy.
    #[error(
        "version {version} of the stored policy is active, and this policy differs; use the stored policy \
         (`--stored`), or store and activate this one"
    )]
    #[non_exhaustive]
    NotActive {
        /// The version that is active.
        version: u64,
    },
    /// Disposal has been switched off.
    #[error(
        "{} switched disposal off: {}; switch it back on with `policy enable`",
        quoted(by),
        Printable(reason)
    )]
    #[non_exhaustive]
    SwitchedOff {
        /// Who switched disposal off.
        by: String,
        /// The reason that they gave.
        reason: String,
    },
    /// The database is set up in a way under which a disposal could miss a hold, or be left half done.
    #[error("nothing can be disposed of safely here: {}", Printable(.0))]
    UnsafeDatabase(String),
    /// The actor lacks a role.
    #[error("{} does not have the role {}; act as someone who does", quoted(actor), quoted(role))]
    #[non_exhaustive]
    NotAuthorized {
        /// The actor who was refused.
        actor: String,
        /// The role needed.
        role: String,
    },
    /// The hold is in a state that does not allow the step.
    #[error("cannot change hold {hold} ({state}): {why}")]
    #[non_exhaustive]
    HoldState {
        /// The hold.
        hold: HoldId,
        /// The hold's state.
        state: HoldState,
        /// Why the step is not allowed.
        why: &'static str,
    },
    /// Under this policy or schema a hold would cover less than it did.
    #[error(
        "hold {hold} would lapse, because {}; undo that change, or rebind the hold to accept the loss (if ids \
         were rewritten, first place a hold on the new ids){}",
        Printable(change),
        OtherHolds(others)
    )]
    #[non_exhaustive]
    HoldWouldLapse {
        /// The hold.
        hold: HoldId,
        /// What changed.
        change: String,
        /// The other holds that would lapse too.
        others: Vec<HoldId>,
    },
    /// The policy no longer names a `hold_flag` that is still set on some record.
    #[error(
        "the hold flag {} is raised in {}, but the policy no longer names it; put `hold_flag` back in the policy, \
         or clear the flag on those records first",
        quoted(column),
        quoted(table)
    )]
    #[non_exhaustive]
    FlagWouldLapse {
        /// The table.
        table: String,
        /// The flag's column.
        column: String,
    },
    /// The run would dispose of more than the dataset's `limit` allows.
    #[error(
        "the run would dispose of {} in {}, above its limit of {limit}; check the plan, then raise the limit or \
         ignore it for one run",
        count_of(*due, "record"),
        quoted(dataset)
    )]
    #[non_exhaustive]
    OverLimit {
        /// The dataset.
        dataset: String,
        /// How many records are due.
        due: u64,
        /// How many the limit allows.
        limit: u64,
    },
    /// The audit trail shows holds or exceptions that are still in force, but the restored database lacks them.
    #[error(
        "the restored database lacks {}, which the audit trail shows to be still in force; enter each again with \
         the same scope, and then replay",
        Printable(.0.join(", "))
    )]
    RestraintsLost(Vec<String>),
    /// The audit trail does not verify, so nothing that relies on it is signed.
    #[error("the audit trail does not verify: {0}")]
    Unsound(Fault),
    /// A store or the keyring is not the one that this database has used before.
    #[error(
        "{} is not the one that this database uses: {why}; use the right one, or if this one is right, \
         accept it with `adopt`",
        store.as_ref().map_or("the keyring".to_owned(), |name| format!("the store {}", quoted(name)))
    )]
    #[non_exhaustive]
    WrongPlace {
        /// The store, or `None` for the keyring.
        store: Option<String>,
        /// What shows that it is the wrong one.
        why: &'static str,
    },
    /// The database's evidence was written with a secret key, and that key was not supplied.
    #[error(
        "this database uses the secret key with fingerprint {fingerprint}; no key or a different key was given, so \
         pass the right one (`--key-file`)"
    )]
    #[non_exhaustive]
    WrongKey {
        /// Identifies the key without revealing it.
        fingerprint: String,
    },
}

impl Refusal {
    /// Returns the stable code that has this variant's name.
    pub fn code(&self) -> ErrorCode {
        match self {
            Refusal::Held { .. } => ErrorCode::Held,
            Refusal::Floored { .. } => ErrorCode::Floored,
            Refusal::Blocked { .. } => ErrorCode::Blocked,
            Refusal::Unreadable { .. } => ErrorCode::Unreadable,
            Refusal::AwaitingApproval { .. } => ErrorCode::AwaitingApproval,
            Refusal::SamePerson { .. } => ErrorCode::SamePerson,
            Refusal::ApprovalState { .. } => ErrorCode::ApprovalState,
            Refusal::ExceptionState { .. } => ErrorCode::ExceptionState,
            Refusal::SubjectState { .. } => ErrorCode::SubjectState,
            Refusal::LegalState { .. } => ErrorCode::LegalState,
            Refusal::ExceptionWouldLapse { .. } => ErrorCode::ExceptionWouldLapse,
            Refusal::Locked { .. } => ErrorCode::Locked,
            Refusal::NotActive { .. } => ErrorCode::NotActive,
            Refusal::SwitchedOff { .. } => ErrorCode::SwitchedOff,
            Refusal::UnsafeDatabase { .. } => ErrorCode::UnsafeDatabase,
            Refusal::NotAuthorized { .. } => ErrorCode::NotAuthorized,
            Refusal::HoldState { .. } => ErrorCode::HoldState,
            Refusal::HoldWouldLapse { .. } => ErrorCode::HoldWouldLapse,
            Refusal::FlagWouldLapse { .. } => ErrorCode::FlagWouldLapse,
            Refusal::OverLimit { .. } => ErrorCode::OverLimit,
            Refusal::RestraintsLost { .. } => ErrorCode::RestraintsLost,
            Refusal::Unsound { .. } => ErrorCode::Unsound,
            Refusal::WrongPlace { .. } => ErrorCode::WrongPlace,
            Refusal::WrongKey { .. } => ErrorCode::WrongKey,
        }
    }
}

/// Displays reasons as a list, one to a line.
struct Reasons<'a>(&'a [Reason]);

impl fmt::Display for Reasons<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|reason| write!(f, "\n  - {reason}"))
    }
}

/// Displays the sentence that names the other holds that would lapse, or nothing if there are none.
struct OtherHolds<'a>(&'a [HoldId]);

impl fmt::Display for OtherHolds<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        write!(f, ". These holds would lapse too: {}", quoted_list(self.0.iter().map(HoldId::to_string)))
    }
}
