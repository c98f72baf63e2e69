use retention_core::Policy;

#[test]
fn the_policies_in_the_docs_are_valid() {
    let pages = [
        include_str!("../../README.md"),
        include_str!("../../docs/policy.md"),
        include_str!("../../docs/holds.md"),
        include_str!("../../docs/approvals.md"),
        include_str!("../../docs/files.md"),
        include_str!("../../docs/requests.md"),
        include_str!("../../docs/erasure.md"),
        include_str!("../../docs/archives.md"),
        include_str!("../../docs/jobs.md"),
    ];
    for page in pages {
        let policy = page.split("```toml").nth(1).unwrap().split("```").next().unwrap();
        let whole = if policy.contains("version") {
            policy.to_owned()
        } else {
            format!("version = 1\n[datasets.d]{policy}")
        };
        Policy::from_toml(&whole).unwrap_or_else(|error| panic!("{error}\n{policy}"));
    }
}
