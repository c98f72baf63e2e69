//! Which approvals a family needs, and which it has.

pub(super) mod family;
pub(super) mod ledger;
