//! Every type of value comes back from an archive as it went in, and another program reads the same.

use super::archives::listed;
use super::site::{Medium, Site};
use crate::db::{Kind, actor};

const POLICY: &str =
    "rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days', archive = 'cold' }]\n[datasets.t]";

/// A table with an ordinary row, an awkward one and one of NULLs.
fn table(kind: Kind) -> &'static str {
    match kind {
        Kind::Postgres | Kind::PgBouncer => {
            r#"
            CREATE TYPE mood AS ENUM ('sad', 'glad');
            CREATE TABLE t (id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, at TIMESTAMPTZ, price NUMERIC(30, 10), bytes BYTEA, doc JSONB, list INT[],
                name TEXT, day DATE, local TIMESTAMP, yes BOOLEAN, ratio FLOAT8, uid UUID, loose NUMERIC, raw JSON, words TEXT[], times TIMESTAMPTZ[], span INTERVAL,
                small REAL, mood mood, padded CHAR(4), bits VARBIT, net INET, cash MONEY, clock TIMETZ, twice INT GENERATED ALWAYS AS (length(name) * 2) STORED);
            INSERT INTO t VALUES (DEFAULT, '2024-03-10 01:59:59.123456-08', 12345678901234567890.0123456780, '\x00ff10', '{"a": [1, null]}', '{1,NULL,3}',
                'é😀', '2024-02-29', '2024-11-03 01:30:00.5', true, 0.1, '6f1c2d3e-0000-4000-8000-00000000abcd', 1.50, '{ "b" :1,"b":2}', '{"a,b","\"",NULL}',
                '{"2024-02-03 04:05:06+05:30"}', '1 year -2 days 00:00:00.000001', 0.1, 'glad', 'a', B'0101', '10.0.0.1/8', 12.34, '04:05:06+05:30');
            INSERT INTO t VALUES (DEFAULT, '2024-03-10 10:00:00+00', -0.0000000001, '', 'null', '{{1,2},{3,4}}', E'a\\b\'"\n', 'infinity', '0044-03-15 12:00:00 BC', false,
                '-Infinity', NULL, 'NaN', '""', '{}', '[2:2]={infinity}', '-1 mons', 'NaN', 'sad', '', B'', '::1', -0.01, '24:00:00+00');
            INSERT INTO t (at, loose, ratio) VALUES ('2024-01-01 00:00:00+00', 1e-50, '-0')"#
        }
        Kind::MySql => {
            r#"
            CREATE TABLE t (id BIGINT UNSIGNED AUTO_INCREMENT PRIMARY KEY, at TIMESTAMP(6) NULL, price DECIMAL(30, 10), bytes BLOB, doc JSON, list SET('a', 'b'),
                name TEXT, day DATE, local DATETIME(6), yes BOOLEAN, ratio DOUBLE, loose DECIMAL(65, 30), small FLOAT, mood ENUM('sad', 'glad'), fixed BINARY(3),
                bits BIT(64), span TIME(6), since YEAR, place GEOMETRY, western VARCHAR(5) CHARACTER SET latin1, twice INT AS (length(name) * 2) STORED);
            SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO';
            INSERT INTO t VALUES (1, '2024-03-10 18:59:59.123456', 12345678901234567890.0123456780, x'00ff10', '{"a": [1, null]}', 'a,b', 'é😀', '2024-02-29',
                '2024-11-03 01:30:00.5', true, 0.1, 12345678901234567890123456789012345.123456789012345678901234567890, 0.1234567, 'glad', 'a',
                x'ffffffffffffffff', '-838:59:58.000001', 2024, ST_GeomFromText('POINT(1.5 -2)'), 'é', DEFAULT);
            INSERT INTO t VALUES (18446744073709551615, '2024-03-10 10:00:00', -0.0000000001, '', 'null', '', 'a\\b''"\n ', '0000-00-00', '0000-00-00 00:00:00', -7,
                -1.7976931348623157e308, 0, -3.4e38, 'sad', x'000000', 0, '00:00:00', 0, NULL, '', DEFAULT);
            INSERT INTO t (id, at) VALUES (0, '2024-02-01 00:00:00')"#
        }
        Kind::Rusqlite | Kind::SqlxSqlite => {
            r#"
            CREATE TABLE t (id INTEGER PRIMARY KEY ON CONFLICT REPLACE, at DATETIME, price DECIMAL(30, 10), bytes BLOB, doc JSON, name TEXT, ratio REAL, mixed,
                "odd "" name.x" INT, twice AS (length(name) * 2));
            INSERT INTO t VALUES (1, '2024-03-10T01:59:59.123456-08:00', 1.25, x'00ff10', '{"a": [1, null]}', 'é😀', 0.1, 42, 1),
                (2, '2024-03-10', 3, x'', 'null', 'a' || char(0) || 'b', -9e999, '42', 'text in an integer'), (3, '2024-01-01', 'n/a', 'text', 7, '', 5e-324, x'3432', 1.5),
                (4, '2024-01-01', NULL, NULL, NULL, CAST(x'ff00' AS TEXT), NULL, 42.0, NULL);
            INSERT INTO t (id, at) VALUES (-9223372036854775808, '2024-01-01')"#
        }
    }
}

/// Each value in the database's own spelling, and on SQLite with its type.
async fn dump(site: &Site) -> Vec<Vec<Option<Vec<u8>>>> {
    let columns =
        ["id", "at", "price", "bytes", "doc", "name", "ratio", "mixed", r#""odd "" name.x""#, "twice"];
    let list = match site.db.kind {
        Kind::Rusqlite | Kind::SqlxSqlite => {
            columns.map(|column| format!("typeof({column}), hex({column}), quote({column})")).join(", ")
        }
        Kind::MySql => "t.*, CAST(small AS DOUBLE)".to_owned(),
        Kind::Postgres | Kind::PgBouncer => "t.*".to_owned(),
    };
    site.db.app.raw_rows(&format!("SELECT {list} FROM t ORDER BY id")).await
}

async fn archived(kind: Kind) -> (Site, Vec<Vec<Option<Vec<u8>>>>) {
    let site = Site::on(kind, Medium::Directory, table(kind), false).await;
    let before = dump(&site).await;
    assert_eq!(site.run(POLICY).await.datasets["t"].archived, before.len() as u64);
    assert_eq!(site.db.ids("t").await, "");
    (site, before)
}

async fn restored_rows_are_identical(kind: Kind) {
    let (site, before) = archived(kind).await;
    for archive in listed(&site, POLICY).await {
        site.bind(POLICY).await.archives().restore(&actor(), archive.id).await.unwrap();
    }
    assert_eq!(dump(&site).await, before);
}
on_servers!(restored_rows_are_identical and sqlite);

#[tokio::test]
async fn restored_rows_are_identical_through_sqlx_on_sqlite() {
    restored_rows_are_identical(Kind::SqlxSqlite).await;
}

async fn a_circle_of_references_is_restored(kind: Kind) {
    let sql = "CREATE TABLE t (id INT PRIMARY KEY, at TIMESTAMP, last INT); CREATE TABLE u (id INT PRIMARY KEY, t INT NOT NULL, next INT, FOREIGN KEY (t) REFERENCES t (id), FOREIGN KEY (next) REFERENCES u (id));";
    let sql = match kind {
        Kind::Rusqlite => sql.replace("last INT", "last INT REFERENCES u (id)"),
        _ => format!("{sql} ALTER TABLE t ADD FOREIGN KEY (last) REFERENCES u (id);"),
    };
    let site = Site::on(kind, Medium::Directory, &format!("{sql} INSERT INTO t VALUES (1, $OLD, NULL); INSERT INTO u VALUES (2, 1, NULL), (1, 1, 2); UPDATE t SET last = 2"), false).await;
    let policy = format!("{POLICY}\n[datasets.u]\nparent = {{ dataset = 't', via = 't' }}");
    site.run(&policy).await;
    assert_eq!(
        site.bind(&policy).await.archives().restore(&actor(), super::archives::R1).await.unwrap().restored["u"],
        2
    );
    assert_eq!(site.db.app.list("SELECT last, u.id, next FROM t, u ORDER BY u.id").await, "2 1 2 2 2 NULL");
}
on_servers!(a_circle_of_references_is_restored and sqlite);

#[tokio::test]
async fn closing_a_restored_circle_is_announced() {
    let sql = "CREATE TABLE t (id INT PRIMARY KEY, at TIMESTAMP, same INT REFERENCES t (id)); INSERT INTO t VALUES (1, $OLD, 1);
        CREATE TRIGGER forbid BEFORE UPDATE ON t WHEN NOT EXISTS (SELECT 1 FROM retention_state WHERE kind = 'disposing')
        BEGIN SELECT RAISE(ABORT, 'no'); END";
    let site = Site::new(Medium::Directory, sql).await;
    let announcing = format!("{POLICY}\nannounce = true");
    site.run(&announcing).await;
    for (policy, rows) in [(POLICY, ""), (&announcing, "1 1")] {
        let restored = site.bind(policy).await.archives().restore(&actor(), super::archives::R1).await;
        assert_eq!(restored.is_ok(), !rows.is_empty(), "{restored:?}");
        assert_eq!(site.db.app.list("SELECT id, same FROM t").await, rows);
    }
}

async fn duckdb_reads_the_same_values(kind: Kind) {
    const PROGRAM: &str = "import duckdb, json, sys; print(json.dumps(duckdb.connect(config={'autoinstall_known_extensions': False}).sql(sys.argv[1]).fetchall()))";
    let (site, _) = archived(kind).await;
    let read = |columns: &[(&str, &str, &str)], row: &str| {
        let terms: Vec<String> = columns
            .iter()
            .map(|(column, ..)| format!("typeof({column}), CAST({column} AS VARCHAR)"))
            .collect();
        let files = site.path("cold/retention-archives/t/*/*/tables/*.parquet");
        let sql = format!(
            "SET TimeZone = 'UTC'; SELECT {} FROM read_parquet('{}') WHERE {row}",
            terms.join(", "),
            files.display()
        );
        let output = std::process::Command::new(std::env::var("RETENTION_TEST_PYTHON").unwrap())
            .args(["-c", PROGRAM, &sql])
            .output()
            .unwrap();
        let found: Vec<Vec<String>> = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
        assert_eq!(found, [columns.iter().flat_map(|(_, kind, value)| [*kind, *value]).collect::<Vec<_>>()]);
    };
    let first = "name = 'é😀'";
    if kind == Kind::Rusqlite {
        read(
            &[
                ("id", "BIGINT", "1"),
                ("\"at\"", "VARCHAR", "2024-03-10T01:59:59.123456-08:00"),
                ("ratio", "DOUBLE", "0.1"),
                ("bytes.blob", "BLOB", "\\x00\\xFF\\x10"),
                ("mixed.integer", "BIGINT", "42"),
                ("name.text", "VARCHAR", "é😀"),
            ],
            "id = 1",
        );
        read(
            &[
                ("mixed.text", "VARCHAR", "42"),
                ("mixed.integer IS NULL", "BOOLEAN", "true"),
                ("ratio", "DOUBLE", "-inf"),
            ],
            "id = 2",
        );
        read(&[("mixed IS NULL", "BOOLEAN", "true")], "id < 0");
        return;
    }
    let common = [
        ("\"at\"", "TIMESTAMP WITH TIME ZONE", "2024-03-10 09:59:59.123456+00"),
        ("price", "DECIMAL(38,10)", "12345678901234567890.0123456780"),
        ("bytes", "BLOB", "\\x00\\xFF\\x10"),
        ("ratio", "DOUBLE", "0.1"),
        ("day.date", "DATE", "2024-02-29"),
        ("local.local_time", "TIMESTAMP", "2024-11-03 01:30:00.5"),
        ("mood", "VARCHAR", "glad"),
    ];
    read(&common, first);
    read(
        &[
            ("price", "DECIMAL(38,10)", "-0.0000000001"),
            ("day.text", "VARCHAR", kind.pick("infinity", "0000-00-00")),
        ],
        "mood = 'sad'",
    );
    read(&[("price IS NULL AND bytes IS NULL AND doc IS NULL", "BOOLEAN", "true")], "name IS NULL");
    if kind == Kind::MySql {
        // MariaDB's JSON is another name for text.
        let json = if site.db.is_mariadb().await { "VARCHAR" } else { "JSON" };
        return read(
            &[
                ("doc", json, r#"{"a": [1, null]}"#),
                ("loose", "VARCHAR", "12345678901234567890123456789012345.123456789012345678901234567890"),
            ],
            first,
        );
    }
    let own = [
        ("doc", "JSON", r#"{"a": [1, null]}"#),
        ("list", "VARCHAR", "{1,NULL,3}"),
        ("times", "VARCHAR", r#"{"2024-02-02 22:35:06+00"}"#),
        ("yes", "BOOLEAN", "true"),
        ("uid", "UUID", "6f1c2d3e-0000-4000-8000-00000000abcd"),
        ("loose.decimal", "VARCHAR", "1.50"),
    ];
    read(&own, first);
}
on_servers!(duckdb_reads_the_same_values and sqlite, if duckdb);
