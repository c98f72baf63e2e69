use retention_core::Policy;

use crate::support::toml;

fn error(text: &str) -> String {
    Policy::from_toml(text).unwrap_err().to_string()
}

#[test]
fn every_problem_is_reported_at_once_with_its_line_and_a_remedy() {
    let text = "version = 1
time_zone = 'Paris'
[datasets.invoices]
subjet = 'CustomerId'
[datasets.lines]
parent = { dataset = 'invoice', via = 'InvoiceId' }
[[rules]]
id = 'a'
dataset = 'invoices'
from = 'at'
keep_fro = '7 years'
after = '3m'
action = 'remove'";
    let error = Policy::from_toml(text).unwrap_err();
    let found: Vec<_> =
        error.problems().iter().map(|p| (p.line.unwrap(), p.path.as_str(), p.remedy.as_str())).collect();
    assert_eq!(
        found,
        [
            (2, "time_zone", "use an IANA name, such as `Europe/Paris` or `UTC`"),
            (4, "datasets.invoices.subjet", "did you mean `subject`?"),
            (6, "datasets.lines.parent.dataset", "did you mean `invoices`?"),
            (11, "rules[0].keep_fro", "did you mean `keep_for`?"),
            (12, "rules[0].after", "write `3 minutes` or `3 months`"),
            (13, "rules[0].action", "use one of `delete`, `soft_delete`, `anonymize`, `shred`, `transition`"),
        ]
    );
}

#[test]
fn a_rule_that_cannot_mean_what_it_says_is_refused() {
    let cases = [
        ("from = 'at'", "neither keeps nor disposes"),
        ("after = '1 day'", "nothing to count from"),
        ("after = 'immediately'", "every record at once"),
        ("after = 'immediately', when = {}", "would match every record"),
        ("after = 'immediately', when.c = {}", "would match every record"),
        ("after = 'immediately', when.c.not = []", "list is empty"),
        ("after = 'immediately', when.c.gte = 1", "unknown key `gte`"),
        ("after = 'immediately', when.c = nan", "finite number"),
        ("after = 'immediately', when.parent.c = 1", "needs quotes"),
        ("from = 'at', after = 72", "has no unit"),
        ("from = 'at', after = 0", "no time at all"),
        ("from = 'at', after = -1", "negative"),
        ("from = 'at', after = 'forever'", "keep_for = \"forever\""),
        ("from = 'at', after = '1 day', keep_for = 'forever'", "can never come"),
        ("from = 'at', keep_for = '1 day', action = 'delete'", "no effect without `after`"),
        ("from = 'at', keep_for = '1 day', allow = ['delete']", "keeps nothing"),
        ("from = 'at', after = '1 day', action = 'anonymize'", "does not say what `anonymize` changes"),
        ("from = 'at', after = '1 day', round_to = 'fiscal_year'", "fiscal_year_end"),
        ("from = 'parent.at', after = '1 day'", "no parent"),
        ("from = { latest = ['a'], earliest = ['b'] }, after = '1 day'", "one of"),
        ("from = 'at', after = '1 day', class = 'x'", "either `dataset` or `class`"),
    ];
    for (rule, expected) in cases {
        let message = error(&toml("", "", &[rule]));
        assert!(message.contains(expected), "{rule}: {message}");
    }
}

#[test]
fn what_reaches_outside_the_database_is_checked_without_a_store() {
    const OBJECTS: &str = "store = 's', prefix = 'a'";
    let rule =
        |more: &str| format!("rules = [{{ id = 'r', dataset = 'd', from = 'at', after = '1 day', {more} }}]");
    for (dataset, rest, expected) in [
        ("", rule("archive = 'cold'"), "has no `[stores.cold]`"),
        ("", rule("archive_for = '1 year'"), "no effect without `archive`"),
        ("", rule("action = 'shred'"), "does not say what `shred` changes"),
        ("shred = 'k'", rule("action = 'shred', archive = 's'"), "would need the key"),
        ("", rule("keep = {}"), "keeps nothing"),
        ("", rule("keep.last = 0"), "a count from 1"),
        ("", rule("keep.last = 1, keep_for = '1 day', locked = true"), "cannot be locked"),
        ("anonymize.doc = 'null'", rule("keep = { last = 1, per = 'doc' }"), "would change how long"),
        ("", rule("action = 'transition', to = 's'"), "only objects have"),
        ("subject = 'u'", rule("archive = 's', aggregate.by = ['u']"), "holds personal data"),
        (OBJECTS, rule("action = 'transition'"), "go together"),
        (OBJECTS, rule("action = 'transition', to = 'GLACEIR'"), "did you mean `GLACIER`"),
        (OBJECTS, rule("archive = 's'"), "are not archived"),
        (OBJECTS, "datasets.e = { store = 's', prefix = 'a/b' }".to_owned(), "also those of the dataset"),
        ("shred = 'k'", "datasets.e.shred = { column = 'k', prefix = 'u' }".to_owned(), "could clash"),
        ("store = 's'", String::new(), "`prefix` is missing"),
        ("store = 's', prefix = '../a'", String::new(), "not a usable prefix"),
        ("store = 's', prefix = 'logs/*'", String::new(), "not a usable prefix"),
        ("store = 's', prefix = '', hold_flag = 'f'", String::new(), "cannot have this key"),
        ("store = 's', prefix = '', pattern = '{date:%Y-%d}'", String::new(), "not a usable format"),
        ("store = 's', prefix = '', pattern = '{a}/{a}'", String::new(), "cannot name a field"),
        ("store = 's', prefix = '', pattern = '{a'", String::new(), "no partner"),
        ("", "stores.t.url = 's3://id:hunter2@bucket'".to_owned(), "has credentials"),
        ("", "stores.t = { url = 's3://bucket', overwrite = true }".to_owned(), "has no effect"),
        ("", "stores.t.url = 'ftp://host'".to_owned(), "not a kind of store"),
    ] {
        let message =
            error(&format!("version = 1\nstores.s.url = 'files'\ndatasets.d = {{ {dataset} }}\n{rest}"));
        assert!(message.contains(expected) && !message.contains("hunter2"), "{dataset} {rest}: {message}");
    }
}

#[test]
fn a_policy_that_contradicts_itself_is_refused() {
    let floor = "from = 'at', keep_for = '1 year', allow = ['anonymize'], when.kind = 'tax'";
    let cases = [
        (String::new(), "`version` is missing"),
        ("version = 1".to_owned(), "no datasets"),
        (toml("", "", &[]).replace("version = 1", "version = 2"), "version 2 is unknown"),
        (toml("fiscal_year_end = '02-30'", "", &[]), "not a month and day"),
        (toml("", "parent = { dataset = 'd', via = 'up' }", &[]), "its own ancestor"),
        (toml("", "[datasets.e]\ntable = 'd'", &[]), "same table"),
        (toml("", "hold_flag = 'f'\nanonymize.f = 'null'", &[]), "the hold flag"),
        (toml("", "anonymize.kind = 'null'", &[floor]), "would change how long"),
        (
            toml(
                "",
                "anonymize.kind = 'null'",
                &["from = 'at', after = '1y'", "from = 'at', after = '9y', when.kind = 'tax'"],
            ),
            "would change how long",
        ),
        (
            toml("", "anonymize.at.value = '2000-01-01'", &["from = 'at', after = '9y'"]),
            "would change how long",
        ),
        (toml("", "limit.share = 25", &[]), "a fraction"),
        (toml("", "", &["keep_for = 'forever'"; 2]).replace("r1", "r0"), "used twice"),
        (
            toml("", "", &["keep_for = 'forever'"]).replace("dataset = 'd'", "dataset = 'x*'"),
            "no dataset matches",
        ),
        (toml("", "table = \u{201c}t\u{201d}", &[]), "straight quotes"),
    ];
    for (text, expected) in cases {
        let message = error(&text);
        assert!(message.contains(expected), "{text}: {message}");
    }
}

#[test]
fn a_policy_past_the_limits_is_refused() {
    let many = |count: usize, item: &dyn Fn(usize) -> String| {
        format!("version = 1\n{}", (0..count).map(item).collect::<String>())
    };
    let chain =
        many(40, &|n| format!("[datasets.d{n}]\nparent = {{ dataset = 'd{}', via = 'up' }}\n", n + 1))
            + "[datasets.d40]";
    let globs = |n| format!("[[rules]]\nid = 'r{n}'\ndataset = '*'\nkeep_for = 'forever'\n[datasets.d{n}]\n");
    let cases = [
        ("#".repeat((1 << 20) + 1), "1 MiB"),
        (format!("a = {}{}", "[".repeat(20), "]".repeat(20)), "nested more than 16"),
        (format!("a = {}", "[".repeat(500_000)), "problem"),
        (format!("a{} = 1", ".a".repeat(200_000)), "problem"),
        (many(2_001, &|n| format!("[datasets.d{n}]\n")), "2000 datasets"),
        (many(5_001, &|_| "[[rules]]\n".to_owned()), "5000 rules"),
        (many(1_000, &globs), "once its globs and classes are expanded"),
        (chain, "more than 16 datasets deep"),
        (many(50_000, &|n| format!("k{n} = 1\n")), "the list stops here"),
        (toml("", &format!("table = '{}'", "t".repeat(300)), &[]), "1 to 256 bytes"),
    ];
    for (text, expected) in cases {
        assert!(error(&text).contains(expected), "{expected}");
    }
    let deep = format!("{}1{}", "{\"a\":".repeat(30), "}".repeat(30));
    assert!(serde_json::from_str::<Policy>(&deep).unwrap_err().to_string().contains("nested more than 16"));
}

#[test]
fn control_characters_in_names_do_not_reach_a_terminal() {
    assert!(!error("version = 1\n\"a\\u001b[2J\" = 1").contains('\u{1b}'));
}

#[test]
fn a_key_that_would_read_back_as_a_date_is_refused() {
    let key = "'$__toml_private_datetime'";
    for text in [
        toml("", "", &[&format!("keep_for = 'forever', when = {{ {key} = 'x' }}")]),
        toml("", &format!("times = {{ {key} = 'unix_s' }}"), &[]),
        format!("version = 1\n[datasets.{key}]"),
    ] {
        assert!(error(&text).contains("the key is reserved"), "{text}");
    }
}
