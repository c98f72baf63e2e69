use crate::support::{POLICY, Project};

#[test]
fn bad_input_gives_status_2_names_the_cause_and_changes_nothing() {
    let project = Project::new();
    project.write("typo.toml", POLICY.replace("after", "aftr"));
    project.write("column.toml", POLICY.replace("from = 'at'", "from = 'when'"));
    project.write("short.key", "short");
    let cases = [
        ("run --policy typo.toml", "line 11: rules[0].aftr: unknown key `aftr`; did you mean `after`?"),
        ("run --policy column.toml", "line 10: rules[0].from: the table `orders` has no column `when`"),
        ("run --policy missing.toml", "cannot read missing.toml"),
        ("run --policy app.db", "save the policy as UTF-8"),
        ("run --database missing.db", "cannot open missing.db"),
        ("run --database typo.toml", "not a database"),
        ("run --as-of 2999-01-01", "in the future"),
        ("run --as-of 03/04/2025", "is not a time"),
        ("run --dataset order", "did you mean `orders`?"),
        ("run --batch-size 0", "at least 1"),
        ("run --key-file short.key", "at least 32"),
        ("run --actor _", "actor's name"),
        ("explain orders 77", "no record `77`"),
        ("explain lines 1", "`order_id`, `n`"),
        ("delete orders 77 --reason r", "no record `77`"),
        ("delete orders 1 --reason _", "reason"),
        ("hold place --case c --reason r", "--subject"),
        ("hold place --all --subject 1 --case c --reason r", "cannot be used with"),
        ("hold place --subject 1 --key 1 --case c --reason r", "--dataset"),
        ("hold place --all --key 1 --case c --reason r", "--"),
        ("hold place --all --for 3m --case c --reason r", "minutes or months"),
        ("hold place --dataset lines --key 1 --case c --reason r", "`order_id`, `n`"),
        ("hold place --dataset orders --when status --case c --reason r", "COL=VALUE"),
        ("hold release H9 --reason r", "no hold H9"),
    ];
    let before = project.bytes();
    for (arguments, cause) in cases {
        let outcome = project.run(arguments);
        assert!(
            outcome.status == 2 && outcome.out.is_empty() && outcome.err.contains(cause),
            "{arguments}: {}",
            outcome.err
        );
    }
    assert!(project.bytes() == before && !project.path("missing.db").exists());
}

#[test]
fn a_password_in_a_url_is_never_printed() {
    let project = Project::new();
    for command in ["run --json --database", "check", "check --json --policy", "plan --as-of"] {
        let outcome = project.run(&format!("{command} unknown://user:hunter2@127.0.0.1/db"));
        assert!(outcome.status == 2 && !(outcome.out + &outcome.err).contains("hunter2"), "{command}");
    }
    let help = crate::support::Outcome::of(project.command("--help").env("RETENTION_DATABASE", "hunter2"));
    assert!(help.out.contains("RETENTION_DATABASE") && !help.out.contains("hunter2"));
}

#[test]
fn newer_state_is_refused_by_every_command() {
    let project = Project::new();
    project.json("hold place --subject 20 --case c --reason r");
    project.sql("UPDATE retention_meta SET format = 99");
    let before = project.bytes();
    for command in [
        "check",
        "plan",
        "run",
        "explain orders 1",
        "delete orders 1 --reason r",
        "hold list",
        "audit verify",
    ] {
        let outcome = project.run(&format!("{command} --json"));
        assert_eq!(
            (outcome.status, outcome.json()["error"]["kind"].as_str()),
            (2, Some("newer_format")),
            "{command}"
        );
    }
    assert!(project.bytes() == before);
}

#[test]
fn a_usage_error_is_json_too() {
    let outcome = Project::new().run("plan --bogus --json");
    assert_eq!((outcome.status, outcome.json()["error"]["kind"].as_str()), (2, Some("input")));
    assert_eq!(outcome.json()["error"]["message"], "unexpected argument '--bogus' found");
    let missing = Project::new().run("hold place --subject 1 --reason r --json").json();
    assert_eq!(missing["error"]["message"], "the following required arguments were not provided: --case <C>");
}

#[test]
fn a_parameter_in_a_sqlite_url_is_obeyed_or_refused() {
    let project = Project::new();
    for url in [
        "sqlite:app.db?mode=ro",
        "file:app.db?mode=ro",
        "sqlite:app.db?immutable=1",
        "sqlite:app.db?mode=rw&x=1",
    ] {
        let outcome = project.run(&format!("run --database {url}"));
        assert!(outcome.status == 2 && outcome.err.contains("mode=ro"), "{url}: {}", outcome.err);
    }
    assert_eq!(project.json("plan --database sqlite:app.db?mode=ro")["datasets"]["orders"]["due"], 3);
}
