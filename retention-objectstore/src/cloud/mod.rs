//! The cloud clients, and the code that they share.

#[cfg(feature = "azure")]
mod azure;
#[cfg(feature = "gcs")]
mod gcs;
pub(crate) mod http;
pub(crate) mod settings;
