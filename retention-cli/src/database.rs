//! Opens the database that the options name. Error messages never repeat the URL, because it may contain a password.

use std::path::Path;
use std::sync::Arc;

use retention_core::store::Store;
use retention_sqlite::SqliteStore;

use crate::Failure;
use crate::arguments::Options;

pub(crate) enum Database {
    Sqlite(SqliteStore),
    #[cfg(feature = "postgres")]
    Postgres(retention_sqlx::PostgresStore),
    #[cfg(feature = "mysql")]
    MySql(retention_sqlx::MySqlStore),
}

fn usage<T>(message: &str) -> Result<T, Failure> {
    Err(Failure::Usage(message.to_owned()))
}

/// Splits a `sqlite:` or `file:` URL into its path and its parameters. Any other text is treated as a plain path.
fn split_sqlite(url: &str) -> (&str, &str) {
    match url.split_once(':') {
        Some((scheme, rest)) if matches!(&*scheme.to_ascii_lowercase(), "sqlite" | "file") => {
            let rest = rest.strip_prefix("//").unwrap_or(rest);
            rest.split_once('?').unwrap_or((rest, ""))
        }
        _ => (url, ""),
    }
}

pub(crate) fn sqlite_path(url: &str) -> &str {
    split_sqlite(url).0
}

impl Database {
    pub(crate) async fn open(
        options: &Options,
        writes: bool,
        replicas: &[String],
    ) -> Result<Database, Failure> {
        let Some(url) = options.database.as_deref().map(str::trim).filter(|url| !url.is_empty()) else {
            return usage("no database was given; pass --database or set RETENTION_DATABASE");
        };
        let scheme = url.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase()).unwrap_or_default();
        let is_postgres = matches!(&*scheme, "postgres" | "postgresql");
        let is_mysql = matches!(&*scheme, "mysql" | "mariadb");
        if (options.home_schema.is_some() && !is_postgres) || (!replicas.is_empty() && !is_mysql) {
            return usage("--home-schema is for PostgreSQL only, and --replica for MySQL only");
        }
        if (is_postgres || is_mysql) && !url[scheme.len()..].starts_with("://") {
            return usage(
                "the database URL is malformed; write it like scheme://user:password@host:port/database",
            );
        }
        #[cfg(feature = "postgres")]
        if is_postgres {
            let store = retention_sqlx::PostgresStore::connect(url).await?.with_timeouts(timeouts(options));
            return Ok(Database::Postgres(
                options.home_schema.iter().fold(store, |store, schema| store.with_home_schema(schema)),
            ));
        }
        #[cfg(feature = "mysql")]
        if is_mysql {
            let mut store = retention_sqlx::MySqlStore::connect(url).await?.with_timeouts(timeouts(options));
            for replica in replicas {
                store =
                    store.with_replica(retention_sqlx::MySqlStore::connect(replica).await?.pool().clone());
            }
            return Ok(Database::MySql(store));
        }
        let (path, parameters) = split_sqlite(url);
        if path == url
            && !Path::new(url).exists()
            && (url.contains("://") || url.contains('@') || url.contains("password="))
        {
            return usage(
                "that kind of database is not supported; give a SQLite path, or a sqlite:, postgres: or mysql: URL",
            );
        }
        // Unknown parameters are refused, not ignored: the user may be relying on one to make a trial run safe.
        match parameters {
            "" | "mode=rw" | "mode=rwc" => {}
            "mode=ro" if !writes => {}
            "mode=ro" => {
                return usage("this command writes to the database, but the URL has mode=ro (read-only)");
            }
            _ => return usage("the only parameter allowed in a SQLite URL is mode=ro, mode=rw or mode=rwc"),
        }
        let store =
            if writes { SqliteStore::open(path).await? } else { SqliteStore::open_read_only(path).await? };
        Ok(Database::Sqlite(options.lock_timeout.into_iter().fold(store, SqliteStore::with_busy_timeout)))
    }

    /// Creates an empty SQLite file if the options name one that does not exist. Returns the path if it created one.
    pub(crate) fn create_if_absent(options: &Options) -> Result<Option<&str>, Failure> {
        let url = options.database.as_deref().map(str::trim).unwrap_or_default();
        let path = sqlite_path(url);
        if path.is_empty() || Path::new(path).exists() || (path == url && url.contains([':', '@', '='])) {
            return Ok(None);
        }
        crate::files::NewFile::create(Path::new(path), false)?.finish("")?;
        Ok(Some(path))
    }

    pub(crate) fn store(&self) -> Arc<dyn Store> {
        match self {
            Database::Sqlite(store) => Arc::new(store.clone()),
            #[cfg(feature = "postgres")]
            Database::Postgres(store) => Arc::new(store.clone()),
            #[cfg(feature = "mysql")]
            Database::MySql(store) => Arc::new(store.clone()),
        }
    }

    pub(crate) async fn close(self) {
        match self {
            Database::Sqlite(store) => store.close().await,
            #[cfg(feature = "postgres")]
            Database::Postgres(store) => store.pool().close().await,
            #[cfg(feature = "mysql")]
            Database::MySql(store) => store.pool().close().await,
        }
    }
}

#[cfg(any(feature = "postgres", feature = "mysql"))]
fn timeouts(options: &Options) -> retention_sqlx::Timeouts {
    use retention_sqlx::Timeouts;
    let timeouts = options.lock_timeout.into_iter().fold(Timeouts::default(), Timeouts::lock);
    options.statement_timeout.into_iter().fold(timeouts, Timeouts::statement)
}
