//!

pub(crate) mod stores;
