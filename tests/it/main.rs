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
mod faults;
mod formats;
mod graph;
mod harness;
mod jobs;
mod mysql;
mod onboarding;
mod outside;
mod partitions;
mod pitfalls;
mod postgres;
mod races;
mod reports;
mod requests;
mod samples;
mod types;
mod untidy;

mod conformance {
    use crate::db::Kind;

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
}
