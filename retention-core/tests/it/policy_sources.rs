use retention_core::{
    Action, Anonymize, Count, DatasetBuilder, LockMode, OnErasure, Policy, Rounding, RuleBuilder,
    StoreBuilder, Test, TimeUnit,
};

const TOML: &str = r#"version = 1
fiscal_year_end = "09-30"
[roles]
legal = ["counsel"]
[datasets.invoices]
table = "Rechnung ä"
subject = "customer"
on_erasure = "delete"
times = { paid = "unix_ms", at = { zone = "Europe/Paris" } }
anonymize = { name = "redact", city = { value = "-" } }
[datasets.lines]
parent = { dataset = "invoices", via = ["invoice"] }
[[rules]]
id = "invoices"
dataset = "invoices"
when = { status = ["paid"], total = { gt = 0 }, at = { ge = 2001-01-01 } }
from = { latest = ["at", "paid"] }
round_to = "fiscal_year"
keep_for = "7 years"
after = "2 years"
action = "anonymize"
basis = """tax
law"""
"#;

fn expected() -> String {
    Policy::from_toml(TOML).unwrap().hash().to_owned()
}

#[test]
fn the_builder_says_what_toml_says() {
    let invoices = DatasetBuilder::new()
        .table("Rechnung ä")
        .subject("customer")
        .on_erasure(OnErasure::Delete)
        .time_unit("paid", TimeUnit::UnixMillis)
        .time_zone("at", "Europe/Paris")
        .anonymize("name", Anonymize::Redact)
        .anonymize("city", Anonymize::Value("-".into()));
    let rule = RuleBuilder::new("invoices")
        .dataset("invoices")
        .when("status", Test::is("paid"))
        .when("total", Test::Gt(0.into()))
        .when("at", Test::Ge("2001-01-01".into()))
        .from_latest(["at", "paid"])
        .round_to(Rounding::FiscalYear)
        .keep_for("7 years")
        .after("2 years")
        .action(Action::Anonymize)
        .basis("tax\nlaw");
    let builder = Policy::builder()
        .fiscal_year_end("09-30")
        .role("legal", ["counsel"])
        .dataset("invoices", invoices)
        .dataset("lines", DatasetBuilder::new().parent("invoices", ["invoice"]));
    assert_eq!(builder.clone().rule(rule.clone()).build().unwrap().hash(), expected());
    assert!(
        builder
            .clone()
            .rule(rule.keep_for("1 day"))
            .build()
            .unwrap_err()
            .to_string()
            .contains("`keep_for` is set twice")
    );
    assert_eq!(
        builder.rule(RuleBuilder::new("x").dataset("nope").after("3m")).build().unwrap_err().problems().len(),
        2
    );
}

#[test]
fn serde_formats_say_what_toml_says_and_are_as_strict() {
    let json = serde_json::to_string(&Policy::from_toml(TOML).unwrap()).unwrap();
    assert_eq!(serde_json::from_str::<Policy>(&json).unwrap().hash(), expected());
    assert_eq!(toml::from_str::<Policy>(TOML).unwrap().hash(), expected());
    let changes = [
        ("\"keep_for\"", "\"keepfor\"", "did you mean"),
        ("\"7 years\"", "null", "null"),
        ("\"after\"", "\"keep_for\"", "twice"),
    ];
    for (from, to, message) in changes {
        assert!(
            serde_json::from_str::<Policy>(&json.replace(from, to))
                .unwrap_err()
                .to_string()
                .contains(message),
            "{to}"
        );
    }
}

#[test]
fn the_hash_changes_with_the_meaning_and_not_with_the_layout() {
    assert_eq!(
        Policy::from_toml(&format!("# note\n{}", TOML.replace(" = ", "="))).unwrap().hash(),
        expected()
    );
    assert_ne!(Policy::from_toml(&TOML.replace("7 years", "6 years")).unwrap().hash(), expected());
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> { text.encode_utf16().flat_map(bytes).collect() };
    let marked = format!("\u{feff}{TOML}");
    let windows = format!("\u{feff}{}", TOML.replace('\n', "\r\n"));
    let read = |bytes: &[u8]| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Policy::from_file(&file)
    };
    let forms = [
        marked.clone().into_bytes(),
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(TOML, u16::to_le_bytes),
        utf16(TOML, u16::to_be_bytes),
    ];
    for (form, bytes) in forms.iter().enumerate() {
        assert_eq!(read(bytes).unwrap().hash(), expected(), "form {form}");
    }
    let latin1: Vec<u8> = TOML.chars().map(|c| c as u8).collect();
    assert!(read(&latin1).unwrap_err().to_string().contains("line 6: the file is not valid UTF-8"));
    // The misspelt key also leaves its dataset's `on_erasure` with no subject.
    let error = read(&utf16(&windows.replace("subject", "subjekt"), u16::to_le_bytes)).unwrap_err();
    assert_eq!(error.problems().iter().map(|problem| problem.line).collect::<Vec<_>>(), [Some(5), Some(7)]);
}

#[test]
fn the_builder_says_what_toml_says_of_stores() {
    let toml = "version = 1
        archives.role = 'archivist'
        stores.up = { url = '/up', overwrite = true }
        stores.cold = { url = 's3://b', lock = 'compliance', endpoint = 'http://127.0.0.1:1', region = 'r', instance_credentials = true }
        stores.safe = { url = '/safe', encrypt = true }
        datasets.docs = { files = [{ store = 'up', column = 'path', base = '/srv' }], shred = { column = 'owner', prefix = 'u-' } }
        datasets.logs = { store = 'up', prefix = 'logs', pattern = '{host}/{date}' }
        [[rules]]
        id = 'docs'\ndataset = 'docs'\nfrom = 'at'\nafter = '1 year'\nkeep_for = '2 years'\nallow = ['archive']
        archive = 'safe'\narchive_for = '3 years'
        [[rules]]
        id = 'sums'\ndataset = 'docs'\nfrom = 'at'\nafter = '1 year'\narchive = 'safe'\nkeep = { last = 2, weekly = 4, per = 'name' }
        aggregate = { by = ['kind'], mean = { size = 'bytes', open = { from = 'at', to = 'closed' } } }
        [[rules]]
        id = 'logs'\ndataset = 'logs'\nfrom = 'date'\nafter = '1 year'\naction = 'transition'\nto = 'cold'";
    let rule = |id, dataset, from| RuleBuilder::new(id).dataset(dataset).from(from).after("1 year");
    let cold =
        StoreBuilder::new("s3://b").lock(LockMode::Compliance).endpoint("http://127.0.0.1:1").region("r");
    let sums = rule("sums", "docs", "at")
        .archive("safe")
        .keep(Count::Last, 2)
        .keep(Count::Weekly, 4)
        .keep_per("name");
    let built = Policy::builder()
        .archive_role("archivist")
        .store("up", StoreBuilder::new("/up").overwrite())
        .store("cold", cold.instance_credentials())
        .store("safe", StoreBuilder::new("/safe").encrypt())
        .dataset(
            "docs",
            DatasetBuilder::new().files("up", "path", Some("/srv")).shred("owner").shred_prefix("u-"),
        )
        .dataset("logs", DatasetBuilder::new().store("up").prefix("logs").pattern("{host}/{date}"))
        .rule(
            rule("docs", "docs", "at")
                .keep_for("2 years")
                .allow_archive()
                .archive("safe")
                .archive_for("3 years"),
        )
        .rule(
            sums.aggregate_by(["kind"])
                .aggregate_mean("size", "bytes")
                .aggregate_mean_days("open", "at", "closed"),
        )
        .rule(rule("logs", "logs", "date").action(Action::Transition).to("cold"));
    assert_eq!(built.build().unwrap().hash(), Policy::from_toml(toml).unwrap().hash());
}
