//! Finds out which approvals a family needs and which it has, and submits it for the rest.

pub(crate) mod gate;
pub(crate) mod ledger;
pub(crate) mod review;
