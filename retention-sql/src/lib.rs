//! The code that retention's SQL stores share: statements, catalogs, migrations and the checks around each write.
//!
//! Applications use a driver crate such as `retention-sqlite` or `retention-sqlx`. A driver implements [`Driver`] and
//! [`Connection`], which carry SQL and values and know nothing of retention. [`SqlStore`] does the rest.

mod connection;
mod copies;
mod dialect;
mod equality;
mod keyless;
mod lookup;
mod migrations;
pub mod mysql;
pub mod postgres;
mod ranges;
mod records;
mod scan;
mod select;
mod server;
mod sql;
pub mod sqlite;
mod state;
mod store;
mod transaction;
mod trigger_text;

pub use connection::{Connection, Driver, Rows, Stage, Statement};
pub use server::Timeouts;
pub use store::SqlStore;
