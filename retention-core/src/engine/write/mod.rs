//!

pub(crate) mod change;
pub(crate) mod handles;
