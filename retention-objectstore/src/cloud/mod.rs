//! What the clouds have in common.

#[cfg(feature = "azure")]
mod azure;
#[cfg(feature = "gcs")]
mod gcs;
pub(crate) mod http;
pub(crate) mod settings;
