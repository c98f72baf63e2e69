use serde_json::json;

use crate::support::{POLICY, Project};

/// Each order has a file. The policy is in a folder of its own, and names the stores from there.
fn project() -> Project {
    let project = Project::new();
    for name in ["etc", "up", "cold", "keys"] {
        std::fs::create_dir(project.path(name)).unwrap();
    }
    project.sql("ALTER TABLE orders ADD path TEXT; UPDATE orders SET path = 'f' || id");
    (1..=4).for_each(|id| project.write(&format!("up/f{id}"), "scan"));
    let policy = POLICY.replace("dated_by", "files = [{ store = 'up', column = 'path' }]\ndated_by");
    project.write(
        "etc/p.toml",
        policy + "archive = 'cold'\n[stores]\nup.url = '../up'\ncold = { url = '../cold', encrypt = true }",
    );
    project
}

const P: &str = "--policy etc/p.toml --keyring keys";

#[test]
fn an_archive_is_written_verified_extracted_and_restored() {
    let project = project();
    let keyless = project.run("run --policy etc/p.toml");
    assert!(keyless.status != 0 && (keyless.out + &keyless.err).contains("keyring"));
    assert_eq!(project.orders(), "1,2,3,4");

    assert_eq!(project.json(&format!("run {P}"))["archives"]["created"], 3);
    assert_eq!((project.orders(), project.path("up/f1").exists()), ("4".to_owned(), false));
    let archive = project.json(&format!("archive list {P}"))[0].clone();
    assert_eq!((&archive["year"], &archive["records"]), (&json!(2020), &json!({ "lines": 2, "orders": 1 })));
    assert_eq!(project.run(&format!("archive verify {P}")).status, 0);

    project.json(&format!("archive extract R1 --out copy {P}"));
    assert_eq!(std::fs::read(project.path("copy/files/0")).unwrap(), b"scan");
    assert_eq!(project.run(&format!("archive extract R2 --out copy {P}")).status, 2);
    assert_eq!(project.json(&format!("archive restore R1 {P}"))["files"], 1);
    project.sql("INSERT INTO orders (id) VALUES (2)");
    assert_eq!(project.run(&format!("archive restore R2 {P}")).status, 1);
    assert_eq!(project.orders(), "1,2,4");

    std::fs::remove_file(project.path(&format!("cold/{}files/0.enc", archive["folder"].as_str().unwrap())))
        .unwrap();
    let damaged = project.run(&format!("archive verify {P}"));
    assert!(damaged.status == 1 && damaged.out.contains("files/0.enc"), "{}", damaged.out);
}

#[test]
fn a_scan_reports_both_kinds_of_mismatch() {
    let project = project();
    assert_eq!(project.run(&format!("files scan {P}")).status, 0);
    std::fs::rename(project.path("up/f2"), project.path("up/stray")).unwrap();
    let scan = project.run(&format!("files scan --json {P}"));
    let store = &scan.json()["stores"]["up"];
    assert_eq!(
        (scan.status, &store["first_orphaned"], &store["first_missing"]),
        (1, &json!(["stray"]), &json!([["orders", ["2"]]]))
    );
}

#[test]
fn no_dataset_may_include_the_policy_or_the_database() {
    let project = project();
    std::fs::copy(project.path("app.db"), project.path("up/app.db")).unwrap();
    for (url, database) in [(".", "app.db"), ("../up", "sqlite:up/app.db")] {
        let rule = "rules = [{ id = 'r', dataset = 'all', from = 'modified', after = 'immediately' }]";
        project.write(
            "etc/p.toml",
            format!(
                "version = 1\n{rule}\nstores.s.url = '{url}'\ndatasets.all = {{ store = 's', prefix = '' }}"
            ),
        );
        let run = project.run(&format!("run {P} --database {database}"));
        assert!(run.status == 2 && run.err.contains("a folder of its own"), "{}", run.err);
    }
}
