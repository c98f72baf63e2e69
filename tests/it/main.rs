//! Tests that span the stores, or need a server or a sample database. `scripts/test` starts the servers.
#![allow(clippy::unwrap_used, clippy::panic)]

/// Makes a test of an `async fn(Kind)` for each server, and with `and sqlite` for SQLite too.
macro_rules! on_servers {
    ($name:ident $(and $sqlite:ident)? $(, if $flag:ident)?) => {
        mod $name {
            on_servers!(@test $name, postgres, Postgres, all(postgres $(, $flag)?));
            on_servers!(@test $name, mysql, MySql, all(mysql $(, $flag)?));
            on_servers!(@maybe $name, [$($sqlite)?], all($($flag)?));
        }
    };
    (@maybe $name:ident, [], $needs:meta) => {};
    (@maybe $name:ident, [sqlite], $needs:meta) => { on_servers!(@test $name, sqlite, Rusqlite, $needs); };
    (@test $name:ident, $test:ident, $kind:ident, $needs:meta) => {
        #[tokio::test(flavor = "multi_thread")]
        #[cfg_attr(not($needs), ignore = "needs a server or the samples")]
        async fn $test() {
            super::$name(crate::db::Kind::$kind).await;
        }
    };
}

/// As `on_servers!`, and also for the newest PostgreSQL and for MySQL itself. It is for what may differ between versions.
macro_rules! on_all_servers {
    ($name:ident $(and $sqlite:ident)?) => {
        mod $name {
            on_servers!(@test $name, postgres, Postgres, postgres);
            on_servers!(@test $name, mysql, MySql, mysql);
            on_servers!(@maybe $name, [$($sqlite)?], all());
            server_test!(newest_postgres, NewestPostgres, super::$name(crate::db::Kind::Postgres));
            server_test!(oracle_mysql, OracleMySql, super::$name(crate::db::Kind::MySql));
        }
    };
}

/// Makes a test of an `async fn()` for each version of PostgreSQL.
macro_rules! on_postgres {
    ($name:ident) => {
        mod $name {
            server_test!(postgres, super::$name());
            server_test!(newest_postgres, NewestPostgres, super::$name());
        }
    };
}

/// Makes a test of an `async fn()` for MariaDB and for MySQL.
macro_rules! on_mysql {
    ($name:ident) => {
        mod $name {
            server_test!(mysql, super::$name());
            server_test!(oracle_mysql, OracleMySql, super::$name());
        }
    };
}

/// Makes a test that is named after the `cfg` flag of its server.
macro_rules! server_test {
    ($flag:ident, $server:ident, $test:expr) => {
        server_test!($flag, crate::servers::Server::$server.run($test));
    };
    ($flag:ident, $test:expr) => {
        #[tokio::test(flavor = "multi_thread")]
        #[cfg_attr(not($flag), ignore = "needs a server")]
        async fn $flag() {
            $test.await;
        }
    };
}

/// Makes a test of an `async fn(Medium)` for a directory and for S3.
macro_rules! on_media {
    ($name:ident) => {
        mod $name {
            #[tokio::test(flavor = "multi_thread")]
            async fn directory() {
                super::$name(crate::outside::site::Medium::Directory).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
            async fn s3() {
                super::$name(crate::outside::site::Medium::S3).await;
            }
        }
    };
}

mod access;
mod command;
mod db;
mod docs;
mod error_codes;
mod faults;
mod formats;
mod graph;
mod harness;
mod jobs;
mod mysql;
mod onboarding;
mod outside;
mod partitions;
mod people;
mod pitfalls;
mod postgres;
mod races;
mod real;
mod reports;
mod requests;
mod samples;
mod servers;
mod types;
mod untidy;

mod conformance {
    use crate::db::Kind;
    use crate::servers::Server;

    mod rusqlite {
        retention_core::conformance_tests!(super::Kind::Rusqlite);
    }

    mod sqlx_sqlite {
        retention_core::conformance_tests!(super::Kind::SqlxSqlite);
    }

    mod postgres {
        retention_core::conformance_tests!(
            #[cfg_attr(not(postgres), ignore = "needs PostgreSQL")]
            super::Kind::Postgres
        );
    }

    mod pgbouncer {
        retention_core::conformance_tests!(
            #[cfg_attr(not(pgbouncer), ignore = "needs PgBouncer")]
            super::Kind::PgBouncer
        );
    }

    mod mysql {
        retention_core::conformance_tests!(
            #[cfg_attr(not(mysql), ignore = "needs MariaDB or MySQL")]
            super::Kind::MySql
        );
    }

    mod newest_postgres {
        retention_core::conformance_tests!(
            #[cfg_attr(not(newest_postgres), ignore = "needs the newest PostgreSQL")]
            super::Server::NewestPostgres
        );
    }

    mod oracle_mysql {
        retention_core::conformance_tests!(
            #[cfg_attr(not(oracle_mysql), ignore = "needs MySQL")]
            super::Server::OracleMySql
        );
    }

    mod galera {
        retention_core::conformance_tests!(
            #[cfg_attr(not(galera), ignore = "needs a Galera cluster")]
            super::Server::Galera
        );
    }
}
