use crate::support::{POLICY, Project};

#[test]
fn no_command_replaces_a_file_or_changes_the_database() {
    let project = Project::new();
    project.write("in.csv", "Title,Retention\nInvoices,7 yrs\nLogs,3m");
    let before = project.bytes();
    for (command, file, text) in [
        ("init", "draft.toml", "[datasets.orders]"),
        ("import in.csv", "rules.toml", "after = \"7 years\""),
        ("report", "r.html", "<!doctype html>"),
        ("report --period 2024-Q1", "r.csv", "Datasets,orders,Due,3"),
        ("report --format md", "r.txt", "Backlog of 9 records"),
        ("schedule", "s.md", "It is deleted 1 year after at."),
    ] {
        assert_eq!(project.run(&format!("{command} --out {file}")).status, 0, "{command}");
        let written = std::fs::read_to_string(project.path(file)).unwrap();
        assert!(written.contains(text), "{written}");
        assert_eq!(project.run(&format!("{command} --out retention.toml")).status, 2, "{command}");
    }
    assert_eq!(
        (project.run("init").status, std::fs::read_to_string(project.path("retention.toml")).unwrap()),
        (2, POLICY.to_owned())
    );
    assert!(project.bytes() == before);
}

#[test]
fn what_cannot_be_reported_is_refused() {
    let project = Project::new();
    for (command, words) in [
        ("report --period 2024-13", "not a period"),
        ("report --period 2999", "not begun"),
        ("report --tenant a", "no dataset has a `tenant`"),
        ("run --job j", "no job"),
        ("daemon", "no job"),
    ] {
        let outcome = project.run(command);
        assert!(outcome.status == 2 && outcome.err.contains(words), "{command}: {}", outcome.err);
    }
}

#[test]
fn a_schedule_that_is_not_enforced_has_a_warning() {
    let project = Project::new();
    project.json("policy store --reason first");
    project.json("policy activate 1");
    assert_eq!(project.run("schedule").err, "");
    project.write("retention.toml", POLICY.replace("1 year", "9 years"));
    assert!(project.run("schedule").err.contains("not the policy that is enforced"));
}

#[test]
fn editors_and_shells_get_their_files() {
    let project = Project::new();
    assert!(project.run("schema").json()["properties"]["rules"].is_object());
    assert!(project.run("completions PowerShell").out.contains("daemon"));
}
