//! The application's own SQL, with which a job makes its data and checks the outcome. It disposes of nothing.

use std::path::Path;
use std::sync::Arc;

use chrono::{DateTime, Months, TimeDelta, Utc};
use retention_core::store::Store;
use retention_sqlx::sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use retention_sqlx::sqlx::{self, AssertSqlSafe, Executor, MySqlPool, PgPool, Row, SqlitePool};
use retention_sqlx::{MySqlStore, PostgresStore, SqliteStore};

use crate::Outcome;
use crate::site::show;

/// When every job begins: 03:00 in Toronto.
pub(crate) const START: DateTime<Utc> = DateTime::from_timestamp_nanos(1_781_506_800 * 1_000_000_000);

/// The data has a record just short of each of these ages, and one just past it.
const AGES: &str = "10 minutes, 1 day, 3 days, 7 days, 15 days, 30 days, 90 days, 180 days, 1 year, 13 months, 2 years, 3 years, 5 years, 6 years, 7 years, 8 years, 10 years";

pub(crate) enum Database {
    Sqlite(SqlitePool),
    Postgres(PgPool),
    MySql(MySqlPool),
}

macro_rules! on_pool {
    ($database:expr, $pool:ident => $work:expr) => {
        match $database {
            Database::Sqlite($pool) => $work,
            Database::Postgres($pool) => $work,
            Database::MySql($pool) => $work,
        }
    };
}

/// The time that long before the start. It is worked out without the library, so that it can check the library.
pub(crate) fn ago(age: &str) -> Outcome<DateTime<Utc>> {
    let (count, unit) = age.split_once(' ').ok_or("an age needs a unit")?;
    Ok(match unit.trim_end_matches('s') {
        "year" => START - Months::new(12 * count.parse::<u32>()?),
        "month" => START - Months::new(count.parse()?),
        "day" => START - TimeDelta::days(count.parse()?),
        "minute" => START - TimeDelta::minutes(count.parse()?),
        _ => return Err(format!("`{unit}` is not a unit").into()),
    })
}

fn literal(time: DateTime<Utc>) -> String {
    time.format("'%F %T'").to_string()
}

/// In a job's SQL, `{90 days}` stands for the time 90 days before the start.
fn dated(sql: &str) -> Outcome<AssertSqlSafe<String>> {
    let part =
        |(at, text): (usize, &str)| if at % 2 == 0 { Ok(text.to_owned()) } else { ago(text).map(literal) };
    Ok(AssertSqlSafe(sql.split(['{', '}']).enumerate().map(part).collect::<Outcome<_>>()?))
}

/// The records that each table is to be left with.
pub(crate) struct Expected<'a>(&'a Database, Vec<(&'a str, &'a str, Vec<i64>)>);

impl Database {
    pub(crate) async fn open(directory: &Path, url: Option<&str>) -> Outcome<Database> {
        let database = match url {
            Some(url) if url.starts_with("mysql") => Database::MySql(MySqlPool::connect(url).await?),
            Some(url) => Database::Postgres(PgPool::connect(url).await?),
            None => {
                let file =
                    SqliteConnectOptions::new().filename(directory.join("app.db")).create_if_missing(true);
                Database::Sqlite(SqlitePool::connect_with(file.synchronous(SqliteSynchronous::Off)).await?)
            }
        };
        if !database.store().catalog().await?.tables.is_empty() {
            return Err("the database has tables, and a job deletes records; give it an empty one".into());
        }
        Ok(database)
    }

    pub(crate) fn store(&self) -> Arc<dyn Store> {
        match self {
            Database::Sqlite(pool) => Arc::new(SqliteStore::new(pool.clone())),
            Database::Postgres(pool) => Arc::new(PostgresStore::new(pool.clone())),
            Database::MySql(pool) => Arc::new(MySqlStore::new(pool.clone())),
        }
    }

    pub(crate) async fn execute(&self, sql: &str) -> Outcome {
        let sql = sqlx::raw_sql(dated(sql)?);
        Ok(on_pool!(self, pool => pool.execute(sql).await.map(drop))?)
    }

    /// The data's SQL can draw on the table `ages`, which has the ids 1 to 34 with ever older times.
    pub(crate) async fn load(&self, schema: &str, data: &str) -> Outcome {
        let mut rows = Vec::new();
        for age in AGES.split(", ") {
            let margin = if age.ends_with("minutes") { TimeDelta::minutes(1) } else { TimeDelta::hours(3) };
            for time in [ago(age)? + margin, ago(age)? - margin] {
                rows.push(format!("({}, {})", rows.len() + 1, literal(time)));
            }
        }
        let time = if matches!(self, Database::MySql(_)) { "DATETIME" } else { "TIMESTAMP" };
        let ages = format!(
            "CREATE TABLE ages (id INTEGER, at {time}); INSERT INTO ages VALUES {};",
            rows.join(", ")
        );
        self.execute(&format!("{schema}{ages}{data}DROP TABLE ages")).await
    }

    /// The first column of a query, which must be a whole number.
    pub(crate) async fn numbers(&self, sql: &str) -> Outcome<Vec<i64>> {
        let sql = sqlx::raw_sql(dated(sql)?);
        Ok(on_pool!(self, pool => {
            let rows = pool.fetch_all(sql).await?;
            rows.iter().map(|row| row.try_get(0).or_else(|_| row.try_get::<i32, _>(0).map(i64::from))).collect::<Result<_, _>>()?
        }))
    }

    /// `rows` is what would follow `FROM`.
    pub(crate) async fn count(&self, rows: &str) -> Outcome<i64> {
        Ok(self.numbers(&format!("SELECT count(*) FROM {rows}")).await?.into_iter().sum())
    }

    /// Reads lines of the form `TABLE, TABLE: CONDITION`, and notes which records meet the condition now.
    pub(crate) async fn expect<'a>(&'a self, kept: &'a str) -> Outcome<Expected<'a>> {
        let mut expected = Vec::new();
        for (tables, condition) in
            kept.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once(": "))
        {
            for table in tables.split(", ") {
                expected.push((
                    table,
                    condition,
                    self.numbers(&format!("SELECT id FROM {table} WHERE {condition} ORDER BY id")).await?,
                ));
            }
        }
        Ok(Expected(self, expected))
    }
}

impl Expected<'_> {
    pub(crate) async fn check(self) -> Outcome {
        for (table, condition, ids) in &self.1 {
            let left = self.0.numbers(&format!("SELECT id FROM {table} ORDER BY id")).await?;
            if left != *ids {
                return Err(format!("{table} has {left:?}, but `{condition}` asks for {ids:?}").into());
            }
        }
        show(
            &format!("each of {} tables has exactly the records that the schedule keeps", self.1.len()),
            self.1.iter().all(|(.., ids)| !ids.is_empty()),
        )
    }
}
