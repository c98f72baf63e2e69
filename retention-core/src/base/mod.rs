//! The values that every other layer uses: keys, times, ids, reasons and errors.

pub(crate) mod actor;
pub(crate) mod cipher;
mod clock;
mod count;
pub(crate) mod derived;
pub(crate) mod error;
mod error_code;
pub(crate) mod fault;
pub(crate) mod fold;
pub(crate) mod id;
mod key;
pub(crate) mod problem;
mod problem_groups;
mod reason;
mod refusal;
pub(crate) mod secret;
pub(crate) mod states;
pub(crate) mod store_error;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod value;
pub(crate) mod varint;

pub use actor::{Actor, Ending};
pub use cipher::DataKey;
pub use clock::{Clock, ManualClock, SystemClock};
pub use count::Count;
pub use error::Error;
pub(crate) use error::require_text;
pub use error_code::ErrorCode;
pub use id::{
    ApprovalId, ArchiveId, CertificateId, EventId, ExceptionId, HoldId, IdError, LegalRequestId,
    NotificationId, SubjectRequestId,
};
pub use key::Key;
pub(crate) use problem::{Place, Problems};
pub use problem::{PolicyError, Problem};
pub use reason::Reason;
pub use refusal::Refusal;
pub use secret::SecretKey;
pub use states::{ApprovalState, ExceptionState, HoldState, LegalState, SubjectState};
pub use store_error::{ErrorKind, StoreError};
pub use text::Printable;
pub(crate) use text::{count_of, instant, quoted, quoted_list, suggest};
pub(crate) use time::{Instant, NEVER, finite};
pub use time::{Period, PeriodError, Rounding, TimeUnit, Unreadable};
pub use value::Value;
