//! The core's modules form layers, and each imports only from those before it.

use std::path::{Path, PathBuf};

/// From the lowest layer to the highest. `docs/architecture.md` says what each is for.
const LAYERS: &[&str] = &[
    "base",
    "store",
    "policy",
    "model",
    "eval",
    "audit",
    "compliance",
    "engine::Result",
    "engine::callbacks",
    "engine::services",
    "engine::write::cleared::Permit",
    "engine::write::handles",
    "engine::context",
    "engine::options",
    "engine::report",
    "engine::schema",
    "engine::registers",
    "engine::external",
    "engine::load",
    "engine::approval",
    "engine::write",
    "engine::safety",
    "engine::people",
    "engine::erasure",
    "engine::archive",
    "engine::export",
    "engine::purge",
    "engine::inspect",
    "engine::certificates",
    "engine::run",
    "engine::api",
    "engine::compliance",
    "engine::jobs",
];

/// The modules that only gather or test the others.
const OUTSIDE: &[&str] = &["lib", "topics", "engine", "engine::compile_fail", "conformance"];

/// The most specific layer that contains a path.
fn layer(path: &str) -> Option<usize> {
    let contains = |layer: &str| path == layer || path.starts_with(&format!("{layer}::"));
    (0..LAYERS.len()).filter(|&at| contains(LAYERS[at])).max_by_key(|&at| LAYERS[at].len())
}

/// The paths from the crate's root that a module's code names, without its comments and its unit tests.
fn imports(module: &str, source: &str) -> Vec<String> {
    let code = source.split("#[cfg(test)]\nmod tests").next().unwrap();
    let code: String =
        code.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join(" ");
    let pattern =
        regex::Regex::new(r"(?-u)\b(crate::|(?:super::)+)((?:\w+::)*)(?:\{([\w,: ]*)\}|(\w*))").unwrap();
    let mut paths = Vec::new();
    for found in pattern.captures_iter(&code) {
        let mut base: Vec<&str> =
            if &found[1] == "crate::" { Vec::new() } else { module.split("::").collect() };
        base.truncate(base.len().saturating_sub(found[1].matches("super").count()));
        let prefix: String =
            base.iter().map(|name| format!("{name}::")).chain([found[2].to_owned()]).collect();
        let names = found.get(3).or(found.get(4)).unwrap().as_str().split(',').map(str::trim);
        let names = names.filter(|name| !name.is_empty() || found.get(3).is_none());
        paths.extend(names.map(|name| format!("{prefix}{name}")));
    }
    paths
}

fn violations(module: &str, source: &str) -> Vec<String> {
    let Some(own) = layer(module) else { return vec![format!("{module} is in no layer")] };
    // `pub(in crate::engine::write)` names a module, and imports nothing from it.
    let source = source.replace("pub(in crate::", "pub(in ");
    let is_allowed = |path: &String| layer(path).is_some_and(|other| other <= own);
    imports(module, &source)
        .iter()
        .filter(|path| !is_allowed(path))
        .map(|path| format!("{module} imports {path}"))
        .collect()
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let all = entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    all.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

#[test]
fn each_module_imports_only_from_its_own_layer_and_those_below() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = sources(&root);
    assert!(files.len() > 200);
    let mut found = Vec::new();
    for file in files {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let names: Vec<&str> =
            path.iter().map(|name| name.to_str().unwrap()).filter(|name| *name != "mod").collect();
        let module = names.join("::");
        if !OUTSIDE.contains(&module.as_str())
            && !module.starts_with("conformance::")
            && !module.ends_with("_tests")
        {
            found.extend(violations(&module, &std::fs::read_to_string(&file).unwrap()));
        }
    }
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn an_import_from_above_is_found_however_it_is_written() {
    for source in [
        "use crate::engine::purge::Purge;",
        "use crate::engine::{Result, purge};",
        "use crate::{engine::{purge::Purge}};",
        "use super::super::purge;",
        "fn f() { crate::engine::run::plan() }",
        "use crate::Retention;",
    ] {
        assert_eq!(violations("engine::load::walk", source).len(), 1, "{source}");
    }
    assert_eq!(violations("engine::load::walk", "use super::View; use crate::base::{Key, Value};"), [""; 0]);
}
