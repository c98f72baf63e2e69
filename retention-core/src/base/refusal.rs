//! The reasons for which the engine will not do what it was asked to.

use std::fmt;

use super::fault::Fault;
use super::{
    ApprovalId, ApprovalState, ErrorCode, ExceptionId, ExceptionState, HoldId, HoldState, LegalRequestId,
    Printable, Reason, SubjectRequestId, count_of, quoted, quoted_list,
};

/// Why the engine will not do something.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// A hold covers the record or one of its family.
    #[error("the record is held:{}", Reasons(.0))]
    Held(Vec<Reason>),
    /// A floor still covers the record or one of its family.
    #[error("the record's minimum retention has not ended:{}", Reasons(.0))]
    Floored(Vec<Reason>),
    /// Another row refers to the record or one of its family.
    #[error("the record is blocked:{}", Reasons(.0))]
    Blocked(Vec<Reason>),
    /// Something that the verdict depends on cannot be read.
    #[error("the record cannot be judged:{}", Reasons(.0))]
    Unreadable(Vec<Reason>),
    /// The disposal needs an approval that it does not have.
    #[error("the disposal is not approved:{}", Reasons(.0))]
    AwaitingApproval(Vec<Reason>),
    /// The decision must be another person's.
    #[error("{} {why}, so someone else must decide", quoted(actor))]
    #[non_exhaustive]
    SamePerson {
        /// Who tried.
        actor: String,
        /// The part that they have had in it.
        why: &'static str,
    },
    /// The request for approval is in a state that does not allow the step.
    #[error("approval {approval} is {state}: {why}")]
    #[non_exhaustive]
    ApprovalState {
        /// The request.
        approval: ApprovalId,
        /// Its state.
        state: ApprovalState,
        /// What stands in the way.
        why: &'static str,
    },
    /// The exception is in a state that does not allow the step.
    #[error("exception {exception} is {state}: {why}")]
    #[non_exhaustive]
    ExceptionState {
        /// The exception.
        exception: ExceptionId,
        /// Its state.
        state: ExceptionState,
        /// What stands in the way.
        why: &'static str,
    },
    /// The subject request is in a state that does not allow the step.
    #[error("subject request {request} is {state}: {why}")]
    #[non_exhaustive]
    SubjectState {
        /// The request.
        request: SubjectRequestId,
        /// Its state.
        state: crate::base::states::SubjectState,
        /// What stands in the way.
        why: &'static str,
    },
    /// The legal request is in a state that does not allow the step.
    #[error("legal request {request} is {state}: {why}")]
    #[non_exhaustive]
    LegalState {
        /// The request.
        request: LegalRequestId,
        /// Its state.
        state: crate::base::states::LegalState,
        /// What stands in the way.
        why: &'static str,
    },
    /// Under this policy or schema an exception would cover less than it did.
    #[error(
        "exception {exception} would lapse, because {}; restore that, or grant a new one and revoke this",
        Printable(change)
    )]
    #[non_exhaustive]
    ExceptionWouldLapse {
        /// The exception.
        exception: ExceptionId,
        /// What changed.
        change: String,
    },
    /// The policy weakens a minimum that an earlier one locked.
    #[error(
        "the locked minimum of rule {} on the table {} {change}; restore it",
        quoted(rule),
        quoted(table)
    )]
    #[non_exhaustive]
    Locked {
        /// The rule that was locked.
        rule: String,
        /// The table that it keeps.
        table: String,
        /// How it is weakened.
        change: &'static str,
    },
    /// A stored policy is active, and this is another.
    #[error(
        "version {version} of the stored policy is active, and this policy differs; use that one (`--stored`), or store and activate this"
    )]
    #[non_exhaustive]
    NotActive {
        /// The version that is active.
        version: u64,
    },
    /// Disposal has been switched off.
    #[error("{} switched disposal off: {}; enable the policy to go on", quoted(by), Printable(reason))]
    #[non_exhaustive]
    SwitchedOff {
        /// By whom.
        by: String,
        /// Why.
        reason: String,
    },
    /// The database is set up in a way under which a disposal could miss a hold, or be left half done.
    #[error("nothing can be disposed of safely here: {}", Printable(.0))]
    UnsafeDatabase(String),
    /// The actor lacks a role.
    #[error("{} does not have the role {}; act as someone who does", quoted(actor), quoted(role))]
    #[non_exhaustive]
    NotAuthorized {
        /// Who tried.
        actor: String,
        /// The role needed.
        role: String,
    },
    /// The hold is in a state that does not allow the step.
    #[error("hold {hold} is {state}: {why}")]
    #[non_exhaustive]
    HoldState {
        /// The hold.
        hold: HoldId,
        /// Its state.
        state: HoldState,
        /// What stands in the way.
        why: &'static str,
    },
    /// Under this policy or schema a hold would cover less than it did.
    #[error(
        "hold {hold} would lapse, because {}; restore that, or rebind the hold to its records as they are now{}",
        Printable(change),
        Others(others)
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
    /// The policy no longer names a `hold_flag` that is raised on some record.
    #[error(
        "the hold flag {} is raised in {}, but the policy no longer names it; restore `hold_flag`, or lower the flags first",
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
    /// The evidence has holds or exceptions in force that the restored database lacks.
    #[error("the restored database lacks {}, still in force by the evidence; enter each again with the same scope, and then replay", Printable(.0.join(", ")))]
    RestraintsLost(Vec<String>),
    /// The trail does not verify, so nothing is signed on the strength of it.
    #[error("the audit trail does not verify: {0}")]
    Unsound(Fault),
    /// A store or the keyring is not the one that this database has used before.
    #[error(
        "{} is not the one that this database uses: {why}; put that right, or if it is as it should be, accept it with `adopt`",
        store.as_ref().map_or("the keyring".to_owned(), |name| format!("the store {}", quoted(name)))
    )]
    #[non_exhaustive]
    WrongPlace {
        /// The store, or `None` for the keyring.
        store: Option<String>,
        /// What shows it.
        why: &'static str,
    },
    /// The database's evidence is keyed with a secret key that was not given.
    #[error(
        "this database uses the secret key with fingerprint {fingerprint}; this key is missing or another, so pass that one (`--key-file`)"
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

struct Reasons<'a>(&'a [Reason]);

impl fmt::Display for Reasons<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|reason| write!(f, "\n  - {reason}"))
    }
}

struct Others<'a>(&'a [HoldId]);

impl fmt::Display for Others<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        write!(f, ". So would {}", quoted_list(self.0.iter().map(HoldId::to_string)))
    }
}
