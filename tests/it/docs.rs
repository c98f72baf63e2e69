//! The manual's policies parse, and its links lead somewhere. `src/lib.rs` compiles its Rust.

use std::path::{Path, PathBuf};

use retention_core::Policy;

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let manual = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let all =
        manual.chain(["README.md", "CONTRIBUTING.md", "examples/README.md"].map(|name| root.join(name)));
    let pages = all.filter(|path| path.extension().is_some_and(|own| own == "md"));
    pages.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn the_policies_in_the_docs_are_valid() {
    let mut checked = 0;
    for (path, page) in pages() {
        for policy in page.split("```toml").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            let whole = if policy.contains("version") {
                policy.to_owned()
            } else {
                format!("version = 1\n[datasets.d]{policy}")
            };
            Policy::from_toml(&whole).unwrap_or_else(|error| panic!("{}: {error}\n{policy}", path.display()));
            checked += 1;
        }
    }
    assert!(checked >= 9);
}

#[test]
fn the_rust_in_the_docs_is_compiled() {
    for (path, page) in pages().into_iter().filter(|(_, page)| page.contains("```rust")) {
        let name = path.file_name().unwrap().to_str().unwrap();
        assert!(include_str!("../src/lib.rs").contains(name) && !page.contains("rust,ignore"), "{name}");
    }
}

#[test]
fn the_links_in_the_docs_lead_somewhere() {
    let anchor = |heading: &str| {
        heading
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    let mut broken = Vec::new();
    for (path, page) in pages() {
        let links = page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || {
                let text = std::fs::read_to_string(&target).unwrap();
                text.lines()
                    .filter(|line| line.starts_with('#'))
                    .any(|line| anchor(line.trim_start_matches('#')) == wanted)
            };
            if !target.exists() || (!wanted.is_empty() && !has_heading()) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_files_that_the_architecture_page_names_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let page = std::fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    let paths: Vec<&str> =
        page.split('`').skip(1).step_by(2).filter(|code| code.contains(['/', '.'])).collect();
    let exists =
        |path: &&str| root.join(path).exists() || root.join("retention-core/src").join(path).exists();
    assert!(paths.len() > 50);
    assert_eq!(paths.into_iter().filter(|path| !exists(path)).collect::<Vec<_>>(), [""; 0]);
}
