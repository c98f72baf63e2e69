//! Turns the environment into `cfg` flags, so that a test whose data or server is absent shows as ignored
//! rather than as passed.

fn main() {
    flag("RETENTION_SAMPLES", "samples");
    flag("RETENTION_TEST_POSTGRES", "postgres");
    flag("RETENTION_TEST_PGBOUNCER", "pgbouncer");
    flag("RETENTION_TEST_MYSQL", "mysql");
    flag("RETENTION_TEST_S3", "s3");
    flag("RETENTION_TEST_NEWEST_POSTGRES", "newest_postgres");
    flag("RETENTION_TEST_ORACLE_MYSQL", "oracle_mysql");
    flag("RETENTION_TEST_GALERA", "galera");
    flag("RETENTION_TEST_MINIO", "minio");
    flag("RETENTION_TEST_AZURITE", "azurite");
    flag("RETENTION_TEST_PYTHON", "duckdb");
    flag("RETENTION_TEST_RESTIC", "restic");
    flag("RETENTION_TEST_SERVERS", "own_servers");
}

fn flag(variable: &str, name: &str) {
    println!("cargo::rerun-if-env-changed={variable}");
    println!("cargo::rustc-check-cfg=cfg({name})");
    if std::env::var_os(variable).is_some_and(|value| !value.is_empty()) {
        println!("cargo::rustc-cfg={name}");
    }
}
