//! From a database or a spreadsheet to a policy.

use retention_core::{Period, Policy, draft_policy};

use crate::command::{json, printed, retention};
use crate::db::{Db, Kind};
use crate::samples::{chinook, pagila, sample};

/// The draft, which must pass `check` and `plan` untouched.
fn drafted(db: &Db) -> String {
    let file = db.directory.path().join("draft.toml");
    let run = |command: &str| {
        let output = retention(db, "", command).env("RETENTION_POLICY", &file).output().unwrap();
        assert!(output.status.success(), "{command}: {}", printed(&output));
        output
    };
    run("init");
    run("check");
    let plan = json(&run("plan --json"));
    assert!(plan["datasets"].as_object().unwrap().values().all(|counts| counts["due"] == 0));
    std::fs::read_to_string(file).unwrap()
}

on_servers!(chinook_is_drafted and sqlite, if samples);
async fn chinook_is_drafted(kind: Kind) {
    let draft = drafted(&chinook(kind).await).to_lowercase().replace('_', "");
    assert_eq!(draft.matches("\n[datasets.").count(), 11);
    for line in [
        "subject = { column = \"customerid\", kind = \"customer\" }",
        "subject = { column = \"employeeid\", kind = \"employee\" }",
        "searchfor = [\"customer.email\", \"employee.email\"]",
        "parent = { dataset = \"invoice\", via = \"invoiceid\" }",
        "datedby = \"invoicedate\"",
    ] {
        assert!(draft.contains(line), "{line}: {draft}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(all(postgres, samples)), ignore = "needs PostgreSQL and the samples")]
async fn pagila_is_drafted_without_its_partitions() {
    let draft = drafted(&pagila().await);
    assert!(
        draft.contains("[datasets.payment]")
            && !draft.contains("payment_p2022")
            && draft.contains("secret = [\"password\"]"),
        "{draft}"
    );
}

#[tokio::test]
async fn a_draft_guesses_only_what_the_names_and_values_bear_out() {
    let db = Db::new(Kind::Rusqlite, "
        CREATE TABLE users (id INTEGER PRIMARY KEY, birthdate TEXT, created_at INTEGER, deleted_at TEXT, password_hash TEXT, released_from_legal_hold INTEGER, legal_hold INTEGER);
        INSERT INTO users VALUES (1, '1970-05-05', 1750000000000, NULL, 'canary', 0, 0);
        CREATE TABLE \"Über \"\"x\"\"\" (id INTEGER PRIMARY KEY, user_id INTEGER, response_time INTEGER, updated_at INTEGER, user_created_at TEXT, created_at TEXT);
        INSERT INTO \"Über \"\"x\"\"\" VALUES (1, 1, 90000000, 202612200700, '2020-01-01', '2025-01-01');
        CREATE TABLE keyless (a, b)").await;
    let draft = draft_policy(&*db.open_store().await).await.unwrap();
    for line in [
        "times = { \"created_at\" = \"unix_ms\" }",
        "hold_flag = \"legal_hold\"",
        "# \"released_from_legal_hold\" may mark holds",
        "# from = \"deleted_at\"",
        "[datasets.uber_x]",
        "# from = \"created_at\"",
        "subject = \"user_id\"",
    ] {
        assert!(draft.contains(line), "{line}: {draft}");
    }
    assert_eq!(
        (
            draft.matches("\ntimes =").count(),
            draft.contains("canary"),
            Policy::from_toml(&draft).unwrap().rules().len()
        ),
        (1, false, 0)
    );
}

on_servers!(advice_names_the_fault_and_its_indexes_can_be_created and sqlite);
async fn advice_names_the_fault_and_its_indexes_can_be_created(kind: Kind) {
    let db = Db::new(kind, "
        CREATE TABLE t (id INTEGER PRIMARY KEY, at DATE, kind TEXT, on_hold INTEGER); INSERT INTO t VALUES (1, $OLD, 'a', 0);
        CREATE TABLE u (id INTEGER PRIMARY KEY, t_id INTEGER, FOREIGN KEY (t_id) REFERENCES t (id))").await;
    let policy = "rules = [{ id = 'r', dataset = 't', when = { kind = 'A' }, from = 'at', after = '30 days' }]\n[datasets.t]";
    let advice = async || {
        db.bind(policy).await.lint().await.unwrap().iter().map(|own| format!("{own}\n")).collect::<String>()
    };
    let found = advice().await;
    for words in [
        "`u` is in no dataset",
        "matches no record",
        "block the records",
        "`on_hold` seems to mark holds",
        "CREATE INDEX",
    ] {
        assert!(found.contains(words), "{words}: {found}");
    }
    // SQLite keeps dates as text, and no run would use an index on them.
    assert_eq!(found.contains("to find what is due"), kind != Kind::Rusqlite, "{found}");
    for statement in found.lines().filter_map(|line| Some(&line[line.find("CREATE INDEX")?..])) {
        db.app.execute(statement).await;
    }
    assert!(!advice().await.contains("CREATE INDEX"));
}

#[test]
#[cfg_attr(not(samples), ignore = "needs the samples")]
fn every_row_of_the_general_records_schedule_is_accounted_for() {
    let file = std::fs::read(sample("nara/grs-csv-transmittal34.csv")).unwrap();
    let import = retention_import::import(&file, &retention_import::Options::new()).unwrap();
    let mut numbers: Vec<usize> =
        import.rules.iter().map(|own| own.row).chain(import.review.iter().map(|own| own.row)).collect();
    numbers.sort();
    assert_eq!((import.rows, numbers), (306, (2..=307).collect()));

    let rows = csv::Reader::from_reader(&*file).into_byte_records().map(|row| {
        row.unwrap()
            .iter()
            .map(|cell| String::from_utf8_lossy(cell).trim().to_lowercase())
            .collect::<Vec<_>>()
    });
    let mut met = [0; 5];
    for (row, number) in rows.zip(2..) {
        let period = row[5].as_str();
        let prose = &row[10];
        let traps = [
            period == "0",
            prose.contains("no longer needed"),
            period == "7-apr",
            period == "3m",
            prose.contains("whichever"),
        ];
        met.iter_mut().zip(traps).for_each(|(count, is_met)| *count += u32::from(is_met));
        if let Some(rule) = import.rules.iter().find(|own| own.row == number && own.deletes) {
            let meant =
                period.strip_suffix('d').map_or(format!("{period} year"), |days| format!("{days} day"));
            let meant = period.strip_suffix('h').map_or(meant, |hours| format!("{hours} hour"));
            assert!(
                !traps.contains(&true)
                    && Ok(rule.period.clone()) == meant.parse::<Period>().map(|own| own.to_string()),
                "{row:?}"
            );
        }
    }
    assert!(!met.contains(&0) && import.rules.len() > 100, "{met:?}, {}", import.rules.len());
}

#[test]
#[cfg_attr(not(duckdb), ignore = "needs Python with jsonschema")]
fn the_json_schema_accepts_the_examples_and_refuses_a_misspelt_key() {
    const PROGRAM: &str = "import json, pathlib, sys, tomli, jsonschema
schema = json.loads(sys.argv[1])
jsonschema.Draft7Validator.check_schema(schema)
files = list(pathlib.Path('../examples').rglob('retention.toml'))
for file in files:
    policy = tomli.loads(file.read_text())
    jsonschema.validate(policy, schema)
    policy['rules'][0]['afetr'] = '1 day'
    assert not jsonschema.Draft7Validator(schema).is_valid(policy)
print(len(files))";
    let output = std::process::Command::new(std::env::var("RETENTION_TEST_PYTHON").unwrap())
        .args(["-c", PROGRAM, Policy::JSON_SCHEMA])
        .output()
        .unwrap();
    assert_eq!(printed(&output).trim(), "7");
}
