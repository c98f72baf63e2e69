//! Turns the environment into `cfg` flags, so that a test whose data is absent shows as ignored
//! rather than as passed.

fn main() {
    flag("RETENTION_SAMPLES", "samples");
}

fn flag(variable: &str, name: &str) {
    println!("cargo::rerun-if-env-changed={variable}");
    println!("cargo::rustc-check-cfg=cfg({name})");
    if std::env::var_os(variable).is_some_and(|value| !value.is_empty()) {
        println!("cargo::rustc-cfg={name}");
    }
}
