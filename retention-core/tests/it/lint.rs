use retention_core::Policy;

use crate::support::toml;

fn advice(policy: &str) -> String {
    Policy::from_toml(policy)
        .unwrap_or_else(|error| panic!("{error}"))
        .lint()
        .iter()
        .map(|own| format!("{own}\n"))
        .collect()
}

#[test]
fn each_piece_of_advice_comes_for_its_fault_and_not_for_the_remedy() {
    let dataset = "subject = 'who'\nsoft_delete = 'hidden'";
    for (faulty, mended, words) in [
        (
            &["from = 'at', keep_for = '2555 days'"][..],
            &["from = 'at', keep_for = '7 years'"][..],
            "2 days short of 7 years",
        ),
        (
            &["from = 'at', after = '1 year'", "from = 'at', keep_for = '2 years'"],
            &["from = 'at', after = '2 years'", "from = 'at', keep_for = '2 years'"],
            "below the minimum",
        ),
        (
            &["from = 'at', after = '1 year'", "keep_for = 'forever'"],
            &["from = 'at', after = '1 year'", "keep_for = 'forever', when = { a = 1 }"],
            "can never act",
        ),
        (
            &["from = 'at', after = '1 year'", "from = 'at', after = '2 years'"],
            &["from = 'at', after = '1 year'", "from = 'at', after = '2 years', when = { a = 1 }"],
            "`r0` always wins",
        ),
        (
            &["from = 'at', after = '1 year'", "from = 'at', after = '2 years', action = 'soft_delete'"],
            &["from = 'at', after = '3 years'", "from = 'at', after = '2 years', action = 'soft_delete'"],
            "before rule `r1` acts",
        ),
    ] {
        let found = advice(&toml("", dataset, faulty));
        assert!(found.contains(words), "{words}: {found}");
        assert_eq!(advice(&toml("", dataset, mended)), "");
    }
}

#[test]
fn datasets_and_families_get_advice() {
    let rule = ["from = 'at', after = '1 year'"];
    assert!(advice(&toml("", "", &rule)).contains("a hold on a subject does not reach `d`"));
    let found =
        advice(&toml("jobs.j = { cron = '@daily', datasets = 'e' }", "subject = 'who'\n[datasets.e]", &rule));
    assert!(
        found.contains("no rule says how long to keep `e`") && found.contains("no job applies"),
        "{found}"
    );
    let family = |child: &str| {
        advice(&format!("version = 1\ndatasets.p.subject = 'who'\ndatasets.c.parent = {{ dataset = 'p', via = 'p' }}
            rules = [{{ id = 'p', dataset = 'p', from = 'at', after = '5 years' }}, {{ id = 'c', dataset = 'c', from = 'at', {child} }}]"))
    };
    assert!(family("after = '10 years'").contains("can go with their parents"));
    assert!(family("keep_for = '10 years'").contains("can keep its parents"));
    assert_eq!(family("after = '1 year'"), "");
}

#[test]
fn the_schedule_names_what_can_override_a_date() {
    let rules = [
        "from = 'at', after = '1 day'",
        "from = 'at', keep_for = '5 years', round_to = 'year'",
        "from = 'at', after = '9 days', when = { level = 'error' }",
    ];
    let schedule = Policy::from_toml(&toml("", "", &rules)).unwrap().schedule();
    let rules: Vec<String> =
        schedule.datasets[0].rules.iter().map(|own| format!("{}: {}", own.applies_to, own.says)).collect();
    assert_eq!(
        rules,
        [
            "Where level is error: It is deleted 9 days after at, unless the minimum of r1 keeps it.",
            "All records: It is deleted 1 day after at, unless the minimum of r1 keeps it. That date gives way to the date of r2.",
            "All records: Kept for at least 5 years from the end of the year of at.",
        ]
    );
}
