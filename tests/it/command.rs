//! Running the `retention` binary, and servers of a test's own.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use crate::db::{Db, Kind};

/// The command, on this database and with this policy.
pub fn retention(db: &Db, policy: &str, arguments: &str) -> Command {
    let binary = std::env::current_exe()
        .unwrap()
        .parent()
        .unwrap()
        .with_file_name(format!("retention{}", std::env::consts::EXE_SUFFIX));
    assert!(binary.exists(), "the binary is not built; run the tests with --workspace");
    let (_, file) = tempfile::NamedTempFile::new_in(&db.directory).unwrap().keep().unwrap();
    std::fs::write(&file, format!("version = 1\n{policy}")).unwrap();
    let mut command = Command::new(binary);
    command
        .env_clear()
        .env("RETENTION_POLICY", file)
        .env("RETENTION_DATABASE", &db.url)
        .env("RETENTION_ACTOR", "tester");
    command.args(arguments.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[output.stdout.as_slice(), &output.stderr].concat()).into_owned()
}

pub fn json(output: &Output) -> serde_json::Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", printed(output)))
}

/// A server that only one test uses, so that it can be crashed or replicated.
pub struct OwnServer {
    pub url: String,
    directory: PathBuf,
}

fn script(arguments: &[&Path]) -> String {
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/server"))
        .args(arguments)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", printed(&output));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

impl OwnServer {
    pub fn start(kind: Kind, primary: Option<&OwnServer>) -> OwnServer {
        let directory = tempfile::tempdir_in(std::env::var_os("RETENTION_TEST_SERVERS").unwrap()).unwrap();
        let directory = directory
            .path()
            .with_file_name(format!("own{}", directory.path().file_name().unwrap().display()));
        let mut arguments =
            vec!["start".as_ref(), kind.pick("postgres", "mariadb").as_ref(), directory.as_path()];
        arguments.extend(primary.map(|primary| primary.directory.as_path()));
        OwnServer { url: script(&arguments), directory }
    }

    pub fn crash(&self) {
        script(&["crash".as_ref(), &self.directory]);
    }
}

impl Drop for OwnServer {
    fn drop(&mut self) {
        script(&["stop".as_ref(), &self.directory]);
        drop(std::fs::remove_dir_all(&self.directory));
    }
}
