//! Times that are stored as ticks, inside ids, or in a format of the application's own.

use chrono::{DateTime, NaiveDateTime, TimeDelta, Utc};
use retention_core::{Clock, SystemClock};

use crate::db::Kind;
use crate::untidy::app::App;

const SNOWFLAKE: &str = "{ snowflake = '2015-01-01T00:00:00Z', shift = 22 }";

/// One way to store a time.
struct Case {
    table: &'static str,
    declared: &'static str,
    times: &'static str,
    encode: fn(DateTime<Utc>) -> String,
    /// Values that are not times. One sorts before all real ones, and one after.
    junk: [&'static str; 2],
}

fn ulid(time: DateTime<Utc>) -> String {
    let digit = |place: i64| {
        b"0123456789ABCDEFGHJKMNPQRSTVWXYZ"[(time.timestamp_millis() >> (5 * place) & 31) as usize]
    };
    format!("'{}ZZZZZZZZZZZZZZZZ'", (0..10).rev().map(|place| char::from(digit(place))).collect::<String>())
}

fn cases(kind: Kind) -> Vec<Case> {
    let case = |table, declared, times, encode, junk| Case { table, declared, times, encode, junk };
    vec![
        case(
            "nanos",
            "bigint",
            "'unix_ns'",
            |time| format!("{}000000000", time.timestamp()),
            ["1700000000", "9000000000000000000"],
        ),
        case(
            "ticks",
            "bigint",
            "'dotnet_ticks'",
            |time| (621_355_968_000_000_000 + time.timestamp() * 10_000_000).to_string(),
            ["0", "3155378975999999999"],
        ),
        case(
            "apple",
            "double precision",
            "'core_data'",
            |time| (time.timestamp() - 978_307_200).to_string(),
            ["0", "63113904000"],
        ),
        case(
            "flakes",
            "bigint",
            SNOWFLAKE,
            |time| ((time.timestamp_millis() - 1_420_070_400_000) << 22 | 0x3f_ffff).to_string(),
            ["-1", "70000"],
        ),
        case("ulids", "varchar(26)", "'ulid'", ulid, ["'00000000000000000000000000'", "'not a ulid'"]),
        case(
            "uuids",
            if kind.is_postgres() { "uuid" } else { "varchar(36)" },
            "'uuid_v7'",
            |time| {
                format!(
                    "'{:08x}-{:04x}-7fff-bfff-ffffffffffff'",
                    time.timestamp_millis() >> 16,
                    time.timestamp_millis() & 0xffff
                )
            },
            // The first is of version 4, and its first bits would be a time in 2022.
            ["'017f22e2-79b0-4cc3-98c4-dc0c0c07398f'", "'ffffffff-ffff-7fff-bfff-ffffffffffff'"],
        ),
        case(
            "french",
            "varchar(30)",
            "{ format = '%d/%m/%Y %H:%M:%S', zone = 'Europe/Paris' }",
            |time| (time + TimeDelta::hours(1)).format("'%d/%m/%Y %H:%M:%S'").to_string(),
            ["'01/01/1900 00:00:00'", "'31/02/2020 00:00:00'"],
        ),
        case(
            "packed",
            "bigint",
            "{ format = '%Y%m%d%H%M%S' }",
            |time| time.format("%Y%m%d%H%M%S").to_string(),
            ["0", "20201301000000"],
        ),
    ]
}

on_servers!(a_scan_finds_every_due_and_unreadable_row_in_each_encoding and sqlite);
async fn a_scan_finds_every_due_and_unreadable_row_in_each_encoding(kind: Kind) {
    let cutoff: DateTime<Utc> = "2025-01-22T00:00:00Z".parse().unwrap();
    let offsets = [TimeDelta::days(-366), TimeDelta::zero(), TimeDelta::seconds(1), TimeDelta::days(9)];
    let mut sql = String::new();
    let mut policy = "[[rules]]\nid = 'old'\ndataset = '*'\nfrom = 'at'\nafter = '240 hours'\n".to_owned();
    let mut tables = Vec::new();
    for Case { table, declared, times, encode, junk } in cases(kind) {
        let values = offsets.map(|offset| encode(cutoff + offset)).into_iter().chain(junk.map(str::to_owned));
        let rows: Vec<String> = values.zip(1..).map(|(value, id)| format!("({id}, {value})")).collect();
        let is_id = ["flakes", "ulids", "uuids"].contains(&table);
        let by_key =
            is_id.then(|| (format!("{table}_by_key"), format!("id integer, at {declared} PRIMARY KEY")));
        let by_index = (table.to_owned(), format!("id integer PRIMARY KEY, at {declared}"));
        for (name, columns) in [by_index].into_iter().chain(by_key) {
            sql +=
                &format!("CREATE TABLE {name} ({columns}); INSERT INTO {name} VALUES {};", rows.join(", "));
            policy += &format!("[datasets.{name}]\ntimes.at = {times}\n");
            tables.push(name);
        }
        sql += &format!("CREATE INDEX {table}_at ON {table} (at);");
    }
    let app = App::new(kind, &sql, &policy).await;
    let report = app.ask("run --as-of 2025-02-01 --batch-size 1 --json").ends(1).json;
    for table in tables {
        let counts = &report["datasets"][&table];
        assert_eq!([&counts["disposed"], &counts["unreadable"]], [2, 2], "{table}: {counts}");
        assert_eq!(app.db.ids(&table).await, "3 4 5 6", "{table}");
    }
}

on_servers!(a_soft_delete_writes_the_time_in_the_columns_encoding and sqlite);
async fn a_soft_delete_writes_the_time_in_the_columns_encoding(kind: Kind) {
    fn number(text: &str) -> i64 {
        text.parse::<f64>().unwrap() as i64
    }
    fn written(text: &str, format: &str) -> i64 {
        NaiveDateTime::parse_from_str(text, format).unwrap().and_utc().timestamp()
    }
    type Decode = fn(&str) -> i64;
    let columns: [(&str, &str, Decode); 5] = [
        ("bigint", "'unix_ns'", |text| number(text) / 1_000_000_000),
        ("bigint", "'dotnet_ticks'", |text| number(text) / 10_000_000 - 62_135_596_800),
        ("double precision", "'core_data'", |text| number(text) + 978_307_200),
        ("bigint", "{ format = '%Y%m%d%H%M%S' }", |text| written(text, "%Y%m%d%H%M%S")),
        ("varchar(20)", "{ format = '%d.%m.%Y %H:%M', zone = 'Asia/Tokyo' }", |text| {
            written(text, "%d.%m.%Y %H:%M") - 9 * 3600
        }),
    ];
    let mut sql = String::new();
    let mut policy =
        "[[rules]]\nid = 'hide'\ndataset = '*'\nwhen.id = 1\nafter = 'immediately'\naction = 'soft_delete'\n"
            .to_owned();
    for (n, (declared, times, _)) in columns.iter().enumerate() {
        sql += &format!(
            "CREATE TABLE t{n} (id integer PRIMARY KEY, gone {declared}); INSERT INTO t{n} VALUES (1, NULL);"
        );
        policy += &format!("[datasets.t{n}]\nsoft_delete = 'gone'\ntimes.gone = {times}\n");
    }
    let mut app = App::new(kind, &sql, &policy).await;
    let before = SystemClock.now().timestamp();
    app.ok("run");
    let latest = SystemClock.now().timestamp() + 59;
    for (n, (_, times, decode)) in columns.iter().enumerate() {
        let stored = app.db.app.list(&format!("SELECT gone FROM t{n}")).await;
        assert!((before..=latest).contains(&decode(&stored)), "{times}: {stored}");
    }
    app.ok("run").says("Nothing was disposed of");

    for id in [SNOWFLAKE, "'ulid'", "'uuid_v7'"] {
        app.policy = policy.replace("'unix_ns'", id);
        app.ask("run").ends(2).says("`gone` has ids, so a soft delete cannot write the time to it");
    }
    app.policy = policy.replace("%d.%m.%Y", "%Y/%m/%d");
    app.ask("run").ends(2).says("would write `gone` in a different form from its existing values");
}

on_servers!(a_column_with_a_time_type_takes_no_format);
async fn a_column_with_a_time_type_takes_no_format(kind: Kind) {
    let policy = "[datasets.t]\nsoft_delete = 'gone'\ntimes.gone = { format = '%d/%m/%Y' }";
    let app = App::new(kind, "CREATE TABLE t (id integer PRIMARY KEY, gone date)", policy).await;
    app.ask("check").ends(2).says("`gone` is of a type that cannot hold times in this form");
}

#[tokio::test]
async fn holds_and_locked_minimums_notice_a_changed_encoding() {
    let sql = "CREATE TABLE t (id integer PRIMARY KEY, at text)";
    let changes = [
        (SNOWFLAKE.to_owned(), SNOWFLAKE.replace("2015", "2010")),
        (SNOWFLAKE.to_owned(), SNOWFLAKE.replace("22", "23")),
        ("{ format = '%d/%m/%Y' }".to_owned(), "{ format = '%m/%d/%Y' }".to_owned()),
        ("'uuid_v7'".to_owned(), "'ulid'".to_owned()),
    ];
    for (old, new) in changes {
        let dataset = |times: &str| format!("[datasets.t]\ndated_by = 'at'\ntimes.at = {times}\n");
        let lock = "[[rules]]\nid = 'r'\ndataset = 't'\nfrom = 'at'\nkeep_for = '7 years'\nlocked = true\n";
        let mut app = App::new(Kind::Rusqlite, sql, &(dataset(&old) + lock)).await;
        app.ok("run");
        app.policy = dataset(&new) + lock;
        app.ask("run").ends(2).says("would count from another time");

        let mut app = App::new(Kind::Rusqlite, sql, &dataset(&old)).await;
        app.hold("--dataset t --since 2020-01-01");
        app.policy = dataset(&new);
        app.ask("run").ends(2).says("reads it differently");
    }
}
