//! Keys and values of every type.

use retention_core::{Key, RunOptions, Scope};

use crate::db::{Db, Kind, POLICY, actor, run};

const UUID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";

/// For each type: its name, three values in SQL, and how a person would type the first two.
type Case = (&'static str, [&'static str; 3], [&'static str; 2]);

const COMMON: &[Case] = &[
    ("smallint", ["-32768", "0", "7"], ["-32768", "00"]),
    (
        "bigint",
        ["9223372036854775807", "9223372036854775806", "-1"],
        ["9223372036854775807", " 9223372036854775806"],
    ),
    (
        "decimal(40, 10)",
        ["1.5", "123456789012345678901234567890.0000000001", "123456789012345678901234567890"],
        ["1.50", "123456789012345678901234567890.0000000001"],
    ),
    ("varchar(20)", ["'a\"b,{c}'", "'NULL'", "'é 😀'"], ["a\"b,{c}", "NULL"]),
    ("char(8)", ["'a'", "'b'", "'c'"], ["a", "b"]),
    ("date", ["'2020-01-02'", "'2020-01-01'", "'9999-12-31'"], ["2020-01-02", "2020-01-01"]),
];

const POSTGRES: &[Case] = &[
    (
        "uuid",
        [
            "'0f8fad5b-d9cb-469f-a165-70867728950e'",
            "'00000000-0000-0000-0000-00000000000a'",
            "'ffffffff-0000-0000-0000-000000000000'",
        ],
        ["0F8FAD5B-D9CB-469F-A165-70867728950E", "00000000-0000-0000-0000-00000000000A"],
    ),
    ("bytea", ["'\\x00ff'", "'\\x5c22'", "''"], ["x'00ff'", "5c22"]),
    ("mood", ["'sad'", "'glad'", "'ok'"], ["sad", "glad"]),
    ("positive", ["1", "2", "3"], ["1", "02"]),
    ("code", ["'ab'", "'abc'", "'b'"], ["ab", "abc"]),
    ("real", ["0.1", "0.2", "1e30"], ["0.1", "0.2"]),
    ("inet", ["'192.0.2.1'", "'192.0.2.2'", "'::1'"], ["192.0.2.1", "192.0.2.2"]),
    ("integer[]", ["'{1}'", "'{1,2}'", "'{}'"], ["{1}", "{1,2}"]),
    (
        "timestamptz",
        ["'2020-01-01 00:00:00.000001+00'", "'2020-01-01 00:00+00'", "'-infinity'"],
        ["2020-01-01T00:00:00.000001Z", "2020-01-01T09:00:00+09:00"],
    ),
    (
        "timestamp",
        ["'2020-01-01 10:00'", "'2020-01-01 11:00'", "'0044-03-15 BC'"],
        ["2020-01-01 10:00", "2020-01-01 11:00:00"],
    ),
];

const MYSQL: &[Case] = &[
    (
        "bigint unsigned",
        ["18446744073709551615", "18446744073709551614", "0"],
        ["18446744073709551615", "18446744073709551614"],
    ),
    ("tinyint unsigned", ["255", "0", "1"], ["255", "0"]),
    (
        "binary(16)",
        ["x'0f8fad5bd9cb469fa16570867728950e'", "x'0000000000000000000000000000000a'", "x'ff'"],
        [UUID, "00000000-0000-0000-0000-00000000000A"],
    ),
    ("varchar(9) COLLATE utf8mb4_bin", ["'a'", "'b'", "'A'"], ["a", "b"]),
    ("varchar(9) CHARACTER SET latin1", ["'é'", "'ß'", "'x'"], ["é", "ß"]),
    ("enum('sad', 'ok', 'glad')", ["'sad'", "'glad'", "'ok'"], ["sad", "glad"]),
    ("float", ["0.1", "0.2", "3"], ["0.1", "0.2"]),
    ("bit(8)", ["200", "1", "0"], ["200", "1"]),
    (
        "timestamp(6)",
        ["'2020-01-01 09:00:00.000001'", "'2020-01-01 09:00'", "'2021-01-01'"],
        ["2020-01-01T00:00:00.000001Z", "2020-01-01T00:00:00Z"],
    ),
    (
        "datetime",
        ["'2020-01-01 10:00'", "'2020-01-01 11:00'", "'0000-00-00'"],
        ["2020-01-01 10:00", "2020-01-01 11:00:00"],
    ),
];

const POSTGRES_TYPES: &str =
    "CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad'); CREATE DOMAIN whole AS integer NOT NULL;
    CREATE DOMAIN positive AS whole CHECK (VALUE > 0); CREATE DOMAIN code AS varchar(3)";

on_all_servers!(every_type_works_as_a_key_and_as_a_subject);
async fn every_type_works_as_a_key_and_as_a_subject(kind: Kind) {
    let db = Db::new(kind, kind.pick(POSTGRES_TYPES, "")).await;
    for (declared, [first, second, third], [gone, held]) in COMMON.iter().chain(kind.pick(POSTGRES, MYSQL)) {
        // With 200 rows for each value, pages end in the middle of one and batches span several.
        let rows = [first, second, third]
            .map(|value| format!("INSERT INTO t SELECT CAST_{value}_END, i, $OLD FROM {};", db.numbers(200)));
        let (before, after) =
            kind.pick(("(".to_owned(), format!(")::{declared}")), (String::new(), String::new()));
        db.app
            .execute(&format!(
                "DROP TABLE IF EXISTS c, t, p; CREATE TABLE p (k {declared} PRIMARY KEY, at date); INSERT INTO p VALUES ({first}, $OLD), ({second}, $OLD), ({third}, $OLD);
                 CREATE TABLE t (k {declared}, n int, at date, PRIMARY KEY (k, n), FOREIGN KEY (k) REFERENCES p (k)); {}",
                rows.concat().replace("CAST_", &before).replace("_END", &after)
            ))
            .await;
        // An array is a key, but is refused as a subject.
        let subject = if declared.ends_with("[]") { "who" } else { "k" };
        if subject == "who" {
            db.app.execute("ALTER TABLE t ADD who text; UPDATE t SET who = k").await;
        }
        let policy = format!(
            "{}subject = '{subject}'\n[datasets.p]",
            POLICY.replace("dataset = 't'", "dataset = '*'")
        );
        let retention = db.bind(&policy).await;
        let hold = retention
            .holds()
            .place(&actor(), retention_core::NewHold::subject(*held, "case", "why"))
            .await
            .unwrap();
        assert_eq!(hold.covered, Some(200), "{declared}");
        let report = run(&retention, RunOptions::new()).await;
        assert!(
            report.is_clean() && report.datasets["t"].disposed == 400 && report.datasets["p"].disposed == 2,
            "{declared}: {report}"
        );
        assert_eq!(db.app.list("SELECT count(*), count(DISTINCT k) FROM t").await, "200 1", "{declared}");
        for (dataset, key, exists) in
            [("t", vec![*gone, "7"], false), ("t", vec![*held, "7"], true), ("p", vec![*held], true)]
        {
            let explained = retention
                .explain(dataset, Key::new(key))
                .await
                .unwrap_or_else(|error| panic!("{declared}: {error}"));
            assert_eq!(explained.verdict.is_some(), exists, "{declared}");
        }
        retention.holds().release(&actor(), hold.hold.id, "done").await.unwrap();
    }
}

on_all_servers!(long_and_null_values_stay_with_their_rows);
async fn long_and_null_values_stay_with_their_rows(kind: Kind) {
    let db = Db::new(kind, "CREATE TABLE t (id int PRIMARY KEY, at date, owner text, note text)").await;
    // Some pages have no long value, and others have one in either column.
    db.app
        .execute(&format!(
            "INSERT INTO t SELECT i, $OLD, CASE WHEN i = 300 THEN repeat('x', 513) WHEN i % 7 = 0 THEN 'held' WHEN i % 3 = 0 THEN '' END,
             CASE WHEN i = 1501 THEN repeat('é', 9000) WHEN i % 11 = 0 THEN 'keep' WHEN i % 2 = 0 THEN 'other' END FROM {}",
            db.numbers(3000)
        ))
        .await;
    let expected =
        db.app.list("SELECT id FROM t WHERE id % 7 = 0 OR id % 11 = 0 OR id = 300 ORDER BY id").await;
    let floor = "days' }, { id = 'k', dataset = 't', when.note = 'keep', keep_for = 'forever'";
    let retention = db.bind(&format!("{}subject = 'owner'", POLICY.replace("days'", floor))).await;
    for owner in ["held".to_owned(), "x".repeat(513)] {
        retention
            .holds()
            .place(&actor(), retention_core::NewHold::subject(owner, "case", "why"))
            .await
            .unwrap();
    }
    assert!(run(&retention, RunOptions::new()).await.is_clean());
    assert_eq!(db.app.list("SELECT id FROM t ORDER BY id").await, expected);
}

on_all_servers!(a_backlog_is_cleared_however_many_rows_share_a_time);
async fn a_backlog_is_cleared_however_many_rows_share_a_time(kind: Kind) {
    let db = Db::new(kind, "").await;
    let time = |seconds: &str| {
        let shift =
            kind.pick(format!("({seconds}) * INTERVAL '1 second'"), format!("INTERVAL ({seconds}) SECOND"));
        format!("TIMESTAMP '2020-01-01 00:00:00' + {shift}")
    };
    for (seconds, key) in
        [("i", "id"), ("-i + i % 20", "id"), ("i - i % 3000", "id, at"), ("i % 7", "at, id")]
    {
        db.app
            .execute(&format!(
                "DROP TABLE IF EXISTS t; CREATE TABLE t (id int, at {} NOT NULL, kept int, PRIMARY KEY ({key})); CREATE INDEX i ON t (at);
                 INSERT INTO t SELECT i, {}, CASE WHEN i % 100 = 0 THEN 1 END FROM {}",
                kind.pick("timestamp", "datetime"),
                time(seconds),
                db.numbers(9000)
            ))
            .await;
        let retention = db.bind(&format!("{POLICY}hold_flag = 'kept'")).await;
        let options = RunOptions::new().batch_size(1100).transaction_time(std::time::Duration::from_secs(60));
        let report = run(&retention, options).await;
        assert_eq!(
            (report.datasets["t"].disposed, report.datasets["t"].held),
            (8910, 90),
            "{seconds}: {report}"
        );
        assert_eq!(db.app.list("SELECT count(*), count(kept) FROM t").await, "90 90", "{seconds}");
    }
}

on_all_servers!(a_key_that_does_not_fit_its_column_finds_no_record);
async fn a_key_that_does_not_fit_its_column_finds_no_record(kind: Kind) {
    let db = Db::new(
        kind,
        "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (0, $NEW), (1, $NEW)",
    )
    .await;
    for key in ["abc", "1x", "0.6", "", "99999999999", "99999999999999999999999", "1 OR 1=1"] {
        let error = db.bind(POLICY).await.delete(&actor(), "t", key, "why").await.unwrap_err();
        assert!(matches!(error, retention_core::Error::NotFound(_)), "{key}: {error}");
    }
    assert_eq!(db.ids("t").await, "0 1");
}

on_all_servers!(placeholder_times_are_unreadable_and_the_far_future_is_not_yet);
async fn placeholder_times_are_unreadable_and_the_far_future_is_not_yet(kind: Kind) {
    let (unreadable, future) = kind.pick(
        (["-infinity", "0001-01-01", "0044-03-15 BC"], "infinity"),
        (["0000-00-00", "0001-01-01", "2020-00-15"], "9999-12-31"),
    );
    let db = Db::new(kind, "").await;
    for declared in kind.pick(&["timestamptz", "timestamp", "date"][..], &["datetime", "date NOT NULL"]) {
        for index in ["", "CREATE INDEX i ON t (at);"] {
            // Enough of each for a page to end on one.
            let rows = unreadable.iter().chain([&future, &"2020-01-01"]).enumerate();
            let rows: String = rows
                .map(|(n, at)| format!("INSERT INTO t SELECT {n}000 + i, '{at}' FROM {};", db.numbers(300)))
                .collect();
            db.app.execute(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, at {declared}); {index} {rows}")).await;
            let report = db.run(POLICY).await;
            let counts = &report.datasets["t"];
            assert_eq!(
                (counts.unreadable, counts.disposed, counts.not_started, &counts.error),
                (900, 300, 0, &None),
                "{declared} {index}"
            );
        }
    }
}

on_all_servers!(conditions_compare_exactly_whatever_the_type_or_collation);
async fn conditions_compare_exactly_whatever_the_type_or_collation(kind: Kind) {
    let mood = kind.pick("mood", "enum('sad', 'ok', 'glad')");
    let db = Db::new(kind, kind.pick(POSTGRES_TYPES, "")).await;
    db.app
        .execute(&format!(
            "CREATE TABLE t (id int PRIMARY KEY, at date, word char(10), mood {mood}, total decimal(10, 2), open boolean);
             INSERT INTO t VALUES (1, $OLD, 'closed', 'sad', 0.10, false), (2, $OLD, 'Closed', 'ok', 10, true), (3, $OLD, NULL, NULL, NULL, NULL)"
        ))
        .await;
    let cases = [
        ("word = 'closed'", 1),
        ("word = ['😀', 'Closed']", 1),
        ("mood = 'glad'", 0),
        ("mood = 'nonsense'", 0),
        ("mood.not = 'sad'", 1),
        ("total = 0.1", 1),
        ("total = 10", 1),
        ("total.gt = 0", 2),
        ("open = true", 1),
        ("id = [1, 2, 9999999999]", 2),
    ];
    for (when, due) in cases {
        let plan =
            db.bind(&POLICY.replace("days'", &format!("days', when.{when}"))).await.plan().await.unwrap();
        assert!(plan.is_clean() && plan.datasets["t"].due == due, "{when}: {plan}");
    }
}

on_all_servers!(changes_are_written_in_each_columns_own_type);
async fn changes_are_written_in_each_columns_own_type(kind: Kind) {
    let (zoned, local, uuid) =
        kind.pick(("timestamptz", "timestamp", "uuid"), ("timestamp NULL", "datetime", "char(36)"));
    let cases = [
        (zoned, "{ zone = 'America/New_York' }", "2025-02-09 21:00:00"),
        (local, "'text'", "2025-02-09 12:00:00"),
        (local, "{ zone = 'Europe/Paris' }", "2025-02-09 13:00:00"),
        ("date", "'text'", "2025-02-09"),
    ];
    let db = Db::new(kind, "").await;
    for (declared, times, seen_in_tokyo) in cases {
        db.app
            .execute(&format!(
                "DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, at date, gone {declared}, small smallint, token {uuid}, code char(4), price decimal(6, 2));
                 INSERT INTO t VALUES (1, $OLD, NULL, 5, '{UUID}', 'ab', 9.5)"
            ))
            .await;
        let policy = POLICY.replace("days'", "days', action = 'soft_delete' }, { id = 'a', dataset = 't', from = 'at', after = '1 day', action = 'anonymize'")
            + &format!("soft_delete = 'gone'\ntimes.gone = {times}\nanonymize = {{ small = 'pseudonym', token = 'pseudonym', code = 'redact', price.value = 0 }}");
        for disposed in [1, 0] {
            let report = db.bind(&policy).await.run(&actor()).await.unwrap();
            assert!(report.is_clean() && report.datasets["t"].disposed == disposed, "{declared}: {report}");
        }
        let changed = format!(
            "SELECT code, price FROM t WHERE gone = '{seen_in_tokyo}' AND small <> 5 AND token <> '{UUID}'"
        );
        assert_eq!(db.app.list(&changed).await, "[red 0.00", "{declared} {times}");
    }
}

on_all_servers!(quotes_and_sql_in_names_and_values_stay_data);
async fn quotes_and_sql_in_names_and_values_stay_data(kind: Kind) {
    let db = Db::new(
        kind,
        r#"CREATE TABLE "a""`; DROP TABLE v; --" ("i'd?$1" varchar(30) PRIMARY KEY, "a.t" date, "order" text); CREATE TABLE v (x int);
           CREATE TABLE "Lines" (id int PRIMARY KEY, "?" varchar(30), FOREIGN KEY ("?") REFERENCES "a""`; DROP TABLE v; --" ("i'd?$1"));
           INSERT INTO "a""`; DROP TABLE v; --" VALUES ('1'' OR 1=1', $OLD, '''); DROP TABLE v; --'), ('2', $OLD, 'x'), ('%', $OLD, '''); DROP TABLE v; --');
           INSERT INTO "Lines" VALUES (1, '1'' OR 1=1'), (2, '2')"#,
    )
    .await;
    let policy = r#"
        datasets.d.table = 'a"`; DROP TABLE v; --'
        datasets.Lines.parent = { dataset = "d", via = "?" }
        rules = [{ id = "r", dataset = "d", from = "a.t", after = "1 day", when.order = "'); DROP TABLE v; --" }]"#;
    assert_eq!(db.hold(policy, Scope::dataset("d").key("%")).await, 1);
    assert_eq!(db.run(policy).await.datasets["d"].disposed, 1);
    assert_eq!(
        (db.ids("\"Lines\"").await, db.app.list("SELECT count(*) FROM v").await),
        ("2".to_owned(), "0".to_owned())
    );
}

on_all_servers!(children_are_matched_as_their_parents_key_is);
async fn children_are_matched_as_their_parents_key_is(kind: Kind) {
    let case_blind =
        "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
    let (exact, blind) =
        kind.pick(("text", "text COLLATE blind"), ("varchar(9) COLLATE ascii_bin", "varchar(9)"));
    let upper = UUID.to_uppercase();
    let other = UUID.replace('0', "1");
    let cases = [
        (exact, blind, ["abc", "ABC"], ["abc", "ABC"]),
        ("uuid", "char(36)", [&other, UUID], [&other, &upper]),
    ];
    for (key, via, [due, held], [its_child, held_child]) in cases {
        let db = Db::new(kind, kind.pick(case_blind, "")).await;
        if key == "uuid" && kind == Kind::MySql && !db.is_mariadb().await {
            // MySQL has no such type.
            continue;
        }
        db.app
            .execute(&format!(
                "CREATE TABLE t (id {key} PRIMARY KEY, at date, n int); CREATE TABLE c (id int PRIMARY KEY, t {via}, at date);
                 INSERT INTO t VALUES ('{due}', $OLD, 1), ('{held}', $NEW, 2); INSERT INTO c VALUES (1, '{its_child}', $NEW), (2, '{held_child}', $OLD)"
            ))
            .await;
        let policy = POLICY.replace("dataset = 't'", "dataset = '*'")
            + "[datasets.c]\nparent = { dataset = 't', via = 't' }";
        let scope = Scope::dataset("t").when("n", retention_core::Test::is(2));
        assert_eq!(db.hold(&policy, scope).await, 2, "{key}");
        assert!(db.run(&policy).await.is_clean());
        assert_eq!(db.ids("c").await, "2", "{key}");
    }
}

on_all_servers!(a_key_that_cannot_be_sent_back_is_reported);
async fn a_key_that_cannot_be_sent_back_is_reported(kind: Kind) {
    let (declared, odd) =
        kind.pick(("numeric", "'NaN'".to_owned()), ("decimal(60, 5)", format!("{}.5", "7".repeat(39))));
    let db = Db::new(kind, &format!("CREATE TABLE t (id {declared} PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD), ({odd}, $OLD)")).await;
    let report = db.run(POLICY).await;
    assert_eq!((report.datasets["t"].disposed, report.datasets["t"].failed), (1, 1), "{report}");
}

on_all_servers!(a_subject_in_json_or_an_array_is_refused);
async fn a_subject_in_json_or_an_array_is_refused(kind: Kind) {
    let db = Db::new(kind, "").await;

    for declared in kind.pick(&["json", "jsonb", "text[]"][..], &["json"]) {
        db.app
            .execute(&format!(
                "DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, at date, who {declared})"
            ))
            .await;
        for key in ["subject = 'who'", "tenant = 'who'", "subject = 'id'\nalso_about = ['who']"] {
            let error = db.bind(&format!("{POLICY}{key}")).await.run(&actor()).await.err();
            let is_refused = error.is_some_and(|error| error.to_string().contains("no hold would match"));
            assert!(is_refused, "{declared}: {key}");
        }
    }
}
