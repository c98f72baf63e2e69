//! A throwaway database of any kind.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use retention_core::store::Store;
use retention_core::{Actor, ManualClock, NewHold, Policy, Report, Retention, RunOptions, Scope};
use retention_sqlx::sqlx::mysql::MySqlPoolOptions;
use retention_sqlx::sqlx::postgres::PgPoolOptions;
use retention_sqlx::sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous};
use retention_sqlx::sqlx::{self, AssertSqlSafe, Executor, MySqlPool, PgPool, Row, SqlitePool, ValueRef};
use retention_sqlx::{MySqlStore, PostgresStore, SqliteStore};
use tempfile::TempDir;

use crate::servers::{Server, variable};

pub const NOW: &str = "2025-02-09T12:00:00Z";

/// Deletes the records of `t` 30 days after `at`. More keys of the dataset can follow it.
pub const POLICY: &str =
    "rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days' }]\n[datasets.t]\n";
/// The same for `t` and `u`.
pub const BOTH: &str = "rules = [{ id = 'r', dataset = ['t', 'u'], from = 'at', after = '30 days' }]\n[datasets.u]\n[datasets.t]\n";

pub fn actor() -> Actor {
    Actor::new("tester")
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Rusqlite,
    SqlxSqlite,
    Postgres,
    PgBouncer,
    MySql,
}

impl Kind {
    pub fn is_postgres(self) -> bool {
        matches!(self, Kind::Postgres | Kind::PgBouncer)
    }

    pub fn pick<T>(self, postgres: T, mysql: T) -> T {
        if self.is_postgres() { postgres } else { mysql }
    }

    pub fn admin_url(self) -> String {
        let name = match self {
            Kind::Postgres => "RETENTION_TEST_POSTGRES",
            Kind::PgBouncer => "RETENTION_TEST_PGBOUNCER",
            Kind::MySql => "RETENTION_TEST_MYSQL",
            Kind::Rusqlite | Kind::SqlxSqlite => return String::new(),
        };
        Server::chosen_url(self).unwrap_or_else(|| variable(name))
    }
}

/// One connection, with the settings that an application's pool might least helpfully have.
#[derive(Clone)]
pub enum Session {
    Postgres(PgPool),
    MySql(MySqlPool),
    Sqlite(SqlitePool),
}

macro_rules! on_pool {
    ($session:expr, $pool:ident => $work:expr) => {
        match $session {
            Session::Postgres($pool) => $work,
            Session::MySql($pool) => $work,
            Session::Sqlite($pool) => $work,
        }
    };
}

impl Session {
    pub fn new(url: &str) -> Session {
        if url.starts_with("postgres") {
            let setup = "SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'SQL, DMY'";
            let options = PgPoolOptions::new().max_connections(1);
            Session::Postgres(
                options
                    .after_connect(move |own, _| Box::pin(async move { own.execute(setup).await.map(drop) }))
                    .connect_lazy(url)
                    .unwrap(),
            )
        } else if url.starts_with("mysql") {
            let setup = "SET time_zone = '+09:00', sql_mode = 'ANSI_QUOTES'; SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ";
            let options = MySqlPoolOptions::new().max_connections(1);
            Session::MySql(
                options
                    .after_connect(move |own, _| Box::pin(async move { own.execute(setup).await.map(drop) }))
                    .connect_lazy(url)
                    .unwrap(),
            )
        } else {
            let options = SqliteConnectOptions::new()
                .filename(url)
                .create_if_missing(true)
                .synchronous(SqliteSynchronous::Off);
            Session::Sqlite(
                SqlitePoolOptions::new()
                    .max_connections(1)
                    .connect_lazy_with(options.busy_timeout(std::time::Duration::from_secs(60))),
            )
        }
    }

    pub fn store(&self) -> Arc<dyn Store> {
        match self.clone() {
            Session::Postgres(pool) => Arc::new(PostgresStore::new(pool)),
            Session::MySql(pool) => Arc::new(MySqlStore::new(pool)),
            Session::Sqlite(pool) => Arc::new(SqliteStore::new(pool)),
        }
    }

    /// In `sql`, `$OLD` and `$NEW` stand for times 60 days and one day before `NOW`.
    pub async fn try_execute(&self, sql: &str) -> sqlx::Result<()> {
        let sql = sql.replace("$OLD", "'2024-12-11 12:00:00'").replace("$NEW", "'2025-02-08 12:00:00'");
        on_pool!(self, pool => pool.execute(sqlx::raw_sql(AssertSqlSafe(sql))).await.map(drop))
    }

    pub async fn execute(&self, sql: &str) {
        self.try_execute(sql).await.unwrap_or_else(|error| panic!("{error}: {sql:.300}"));
    }

    /// Each value as the server spells it.
    pub async fn raw_rows(&self, sql: &str) -> Vec<Vec<Option<Vec<u8>>>> {
        on_pool!(self, pool => {
            let rows = pool.fetch_all(sqlx::raw_sql(AssertSqlSafe(sql.to_owned()))).await.unwrap_or_else(|error| panic!("{error}: {sql}"));
            let cells = rows.iter().map(|row| {
                let cell = |at| row.try_get_unchecked::<String, _>(at).map_or_else(|_| row.get_unchecked(at), String::into_bytes);
                (0..row.len()).map(|at| (!row.try_get_raw(at).unwrap().is_null()).then(|| cell(at))).collect()
            });
            cells.collect()
        })
    }

    /// All the values of a query, joined by spaces.
    pub async fn list(&self, sql: &str) -> String {
        let cells = self.raw_rows(sql).await.into_iter().flatten();
        cells
            .map(|cell| cell.map_or("NULL".to_owned(), |bytes| String::from_utf8(bytes).unwrap()))
            .collect::<Vec<_>>()
            .join(" ")
    }

    pub async fn close(&self) {
        on_pool!(self, pool => pool.close().await);
    }
}

pub struct Db {
    pub kind: Kind,
    /// The name of the database, and of any user made for it.
    pub name: String,
    pub url: String,
    pub admin_url: String,
    /// The application's own connection.
    pub app: Session,
    pub directory: TempDir,
}

/// The URL with another database and, if given, other credentials.
pub fn relocated(url: &str, database: &str, login: Option<(&str, &str)>) -> String {
    let (scheme, rest) = url.split_once("://").unwrap();
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (own_login, place) = rest.rsplit_once('@').unwrap();
    let login = login.map_or(own_login.to_owned(), |(user, password)| format!("{user}:{password}"));
    format!("{scheme}://{login}@{}/{database}?{query}", place.split('/').next().unwrap())
}

impl Db {
    pub async fn new(kind: Kind, sql: &str) -> Db {
        Db::on(kind, kind.admin_url(), sql).await
    }

    pub async fn on(kind: Kind, admin_url: String, sql: &str) -> Db {
        // Buckets are named after it and never removed, and a process's id may be used again within one run.
        let name = format!("retention{:016x}", RandomState::new().hash_one(()));
        let directory = TempDir::new().unwrap();
        let (url, setup) = match kind {
            Kind::Rusqlite | Kind::SqlxSqlite => {
                (directory.path().join("app.db").display().to_string(), vec![])
            }
            Kind::Postgres | Kind::PgBouncer => {
                let isolation =
                    format!("ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'");
                (relocated(&admin_url, &name, None), vec![format!("CREATE DATABASE {name}"), isolation])
            }
            // A user of its own, who sees no other test's tables.
            Kind::MySql => {
                let setup = format!(
                    "CREATE DATABASE {name}; CREATE USER {name} IDENTIFIED BY 'hunter2'; GRANT ALL ON {name}.* TO {name}"
                );
                (relocated(&admin_url, &name, Some((&name, "hunter2"))), vec![setup])
            }
        };
        // MySQL takes a password in the clear only from a user who has been seen over TLS.
        let secure = |url: &str| Session::new(&url.replace("ssl-mode=disabled", "ssl-mode=preferred"));
        let first_login = (kind == Kind::MySql).then(|| (&url, "SELECT 1".to_owned()));
        for (url, statement) in setup.into_iter().map(|sql| (&admin_url, sql)).chain(first_login) {
            let session = secure(url);
            session.execute(&statement).await;
            session.close().await;
        }
        let db = Db { kind, name, app: Session::new(&url), url, admin_url, directory };
        db.app.execute(if sql.is_empty() { "SELECT 1" } else { sql }).await;
        db
    }

    /// An administrator's connection to this database.
    pub fn admin(&self) -> Session {
        Session::new(&relocated(&self.admin_url, &self.name, None))
    }

    pub async fn is_mariadb(&self) -> bool {
        self.app.list("SELECT version()").await.contains("MariaDB")
    }

    pub async fn open_store(&self) -> Arc<dyn Store> {
        if self.kind != Kind::Rusqlite {
            return Session::new(&self.url).store();
        }
        let connection = retention_sqlite::rusqlite::Connection::open(&self.url).unwrap();
        connection.execute_batch("PRAGMA synchronous = OFF").unwrap();
        Arc::new(retention_sqlite::SqliteStore::from_connection(connection).await.unwrap())
    }

    pub async fn bind(&self, policy: &str) -> Retention {
        bind(policy, self.open_store().await).await
    }

    pub async fn hold(&self, policy: &str, scope: Scope) -> u64 {
        let placed = self
            .bind(policy)
            .await
            .holds()
            .place(&actor(), NewHold::new(scope, "case", "why"))
            .await
            .unwrap();
        placed.covered.unwrap_or_else(|| panic!("{:?}", placed.warnings))
    }

    pub async fn run(&self, policy: &str) -> Report {
        run(&self.bind(policy).await, RunOptions::new()).await
    }

    pub async fn ids(&self, table: &str) -> String {
        self.app.list(&format!("SELECT id FROM {table} ORDER BY id")).await
    }

    /// A table `n` with the numbers from 1 to `count` in its column `i`, for a `FROM`.
    pub fn numbers(&self, count: u32) -> String {
        if self.kind.is_postgres() {
            return format!("generate_series(1, {count}) AS n (i)");
        }
        let thousand = "(WITH RECURSIVE c (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM c WHERE i < 999) SELECT i FROM c)";
        format!(
            "(SELECT a.i * 1000 + b.i + 1 AS i FROM {thousand} a, {thousand} b WHERE a.i * 1000 < {count} AND a.i * 1000 + b.i < {count} ORDER BY 1) n"
        )
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        let name = &self.name;
        let url = &self.admin_url;
        let statements = match self.kind {
            Kind::Rusqlite | Kind::SqlxSqlite => return,
            Kind::Postgres | Kind::PgBouncer => {
                [format!("DROP DATABASE {name} WITH (FORCE)"), format!("DROP ROLE IF EXISTS {name}")]
            }
            Kind::MySql => [
                format!("KILL USER {name}"),
                format!("SET lock_wait_timeout = 5; DROP DATABASE {name}; DROP USER {name}"),
            ],
        };
        let remove = async {
            let admin = Session::new(url);
            for statement in statements {
                // A database that is left behind does no harm to other tests.
                drop(admin.try_execute(&statement).await);
            }
            admin.close().await;
        };
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::scope(|scope| drop(scope.spawn(|| runtime().block_on(remove))));
    }
}

pub async fn bind(policy: &str, store: impl Store) -> Retention {
    let policy =
        Policy::from_toml(&format!("version = 1\n{policy}")).unwrap_or_else(|error| panic!("{error}"));
    Retention::builder(policy, store).clock(ManualClock::new(NOW.parse().unwrap())).build().await.unwrap()
}

/// Runs, and checks that the evidence is for exactly what the report says was done.
pub async fn run(retention: &Retention, options: RunOptions) -> Report {
    let before = retention.verify_trail().await.unwrap().records;
    let report = retention.run_with(&actor(), &options).await.unwrap_or_else(|error| panic!("{error}"));
    let trail = retention.verify_trail().await.unwrap();
    assert!(trail.valid, "{trail}");
    assert_eq!(
        trail.records - before,
        report.datasets.values().map(|counts| counts.disposed + counts.detached).sum::<u64>(),
        "{report}"
    );
    report
}

/// Waits for a query to give this answer.
pub async fn until(session: &Session, sql: &str, answer: &str) {
    for _ in 0..6_000 {
        if session.list(sql).await == answer {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    panic!("`{sql}` never gave {answer}");
}
