//! The operations that only read: checks, advice, explanations, comparisons and drafts.

pub(crate) mod check;
pub(crate) mod compare;
pub(crate) mod coverage;
pub(crate) mod draft;
pub(crate) mod explain;
pub(crate) mod file_scan;
pub(crate) mod gaps;
pub(crate) mod lint;
