//! Turns the environment into `cfg` flags, so that a test whose data or server is absent shows as ignored
//! rather than as passed.
//!
//! A flag is on if its variable is set. `RETENTION_TEST_WITH` can list the variables that will be set, or be `all`.
//! Then their values are not read, and a server's new address causes no rebuild.

const SERVERS_AND_PROGRAMS: [(&str, &str); 12] = [
    ("RETENTION_TEST_POSTGRES", "postgres"),
    ("RETENTION_TEST_PGBOUNCER", "pgbouncer"),
    ("RETENTION_TEST_MYSQL", "mysql"),
    ("RETENTION_TEST_S3", "s3"),
    ("RETENTION_TEST_NEWEST_POSTGRES", "newest_postgres"),
    ("RETENTION_TEST_ORACLE_MYSQL", "oracle_mysql"),
    ("RETENTION_TEST_GALERA", "galera"),
    ("RETENTION_TEST_MINIO", "minio"),
    ("RETENTION_TEST_AZURITE", "azurite"),
    ("RETENTION_TEST_PYTHON", "duckdb"),
    ("RETENTION_TEST_RESTIC", "restic"),
    ("RETENTION_TEST_SERVERS", "own_servers"),
];

fn main() {
    flag("samples", read("RETENTION_SAMPLES").is_some());
    let listed = read("RETENTION_TEST_WITH");
    for (variable, name) in SERVERS_AND_PROGRAMS {
        let is_on = match &listed {
            Some(list) => list.split(' ').any(|own| own == variable || own == "all"),
            None => read(variable).is_some(),
        };
        flag(name, is_on);
    }
}

fn read(variable: &str) -> Option<String> {
    println!("cargo::rerun-if-env-changed={variable}");
    std::env::var_os(variable)
        .filter(|value| !value.is_empty())
        .map(|value| value.to_string_lossy().into_owned())
}

fn flag(name: &str, is_on: bool) {
    println!("cargo::rustc-check-cfg=cfg({name})");
    if is_on {
        println!("cargo::rustc-cfg={name}");
    }
}
