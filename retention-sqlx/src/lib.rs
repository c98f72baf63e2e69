//! Enforce a retention policy on PostgreSQL, MySQL, MariaDB or SQLite, over the application's own sqlx pool.
//!
//! Turn on the feature for your database: `postgres`, `mysql` or `sqlite`. Add `tls` unless the
//! application already turns on one of sqlx's TLS features.
//!
//! A store takes one connection at a time, for one transaction, and returns it with the application's
//! settings as they were. It sets its own isolation level, so the pool's default does not matter.

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod connect;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(any(feature = "postgres", feature = "mysql", feature = "sqlite"))]
mod pool;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;

#[cfg(feature = "mysql")]
pub use mysql::MySqlStore;
#[cfg(feature = "postgres")]
pub use postgres::PostgresStore;
pub use retention_sql::Timeouts;
#[cfg(feature = "sqlite")]
pub use sqlite::SqliteStore;
pub use sqlx;
