//! Which approvals a family needs, and which it has.

pub(crate) mod gate;
pub(crate) mod ledger;
pub(crate) mod review;
