//! An application's database with its folders, and the command run on them.

use std::path::PathBuf;

use serde_json::Value as Json;

use crate::command::{printed, retention};
use crate::db::{Db, Kind};

/// The stores `up` and `cold`, which every [`App`] has beside its keyring.
pub const STORES: &str = "[stores.up]\nurl = 'up'\n[stores.cold]\nurl = 'cold'\n";

pub struct App {
    pub db: Db,
    pub policy: String,
    pub keyring: PathBuf,
}

pub struct Answer {
    pub status: i32,
    /// Standard output, and then standard error.
    pub text: String,
    pub json: Json,
}

impl App {
    pub async fn new(kind: Kind, sql: &str, policy: &str) -> App {
        let db = Db::new(kind, sql).await;
        let keyring = db.directory.path().join("keys");
        let app = App { db, policy: policy.to_owned(), keyring };
        ["up", "cold", "keys"].into_iter().for_each(|name| std::fs::create_dir(app.path(name)).unwrap());
        app
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.db.directory.path().join(name)
    }

    pub fn put(&self, path: &str) {
        std::fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        std::fs::write(self.path(path), path).unwrap();
    }

    /// The names in a folder, without the library's own folder.
    pub fn files(&self, folder: &str) -> String {
        let entries = std::fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<String> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.retain(|name| name != "retention-archives");
        names.sort();
        names.join(",")
    }

    /// Leaves an empty folder in a folder's place, as a volume that is not mounted does.
    pub fn unmount(&self, folder: &str) {
        std::fs::rename(self.path(folder), self.path(&format!("{folder}.away"))).unwrap();
        std::fs::create_dir(self.path(folder)).unwrap();
    }

    /// It fails if anything was written to the empty folder.
    pub fn mount(&self, folder: &str) {
        std::fs::remove_dir(self.path(folder)).unwrap();
        std::fs::rename(self.path(&format!("{folder}.away")), self.path(folder)).unwrap();
    }

    pub fn ask(&self, arguments: &str) -> Answer {
        let mut command = retention(&self.db, &self.policy, arguments);
        let output =
            command.env("RETENTION_KEYRING", &self.keyring).current_dir(self.path("")).output().unwrap();
        let json = serde_json::from_slice(&output.stdout).unwrap_or_default();
        Answer { status: output.status.code().unwrap(), text: printed(&output), json }
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Answer {
        self.ask(arguments).ends(0)
    }

    #[track_caller]
    pub fn hold(&self, scope: &str) -> Answer {
        self.ok(&format!("hold place {scope} --case c --reason r"))
    }

    /// Opens and verifies a request, and returns its id.
    #[track_caller]
    pub fn request(&self, kind: &str, subject: &str) -> String {
        let opened = self.ok(&format!("subject open --kind {kind} --subject {subject} --json"));
        let id = opened.json["id"].as_str().unwrap().to_owned();
        self.ok(&format!("subject verify {id} --method m"));
        id
    }

    pub async fn execute(&self, sql: &str) {
        self.db.app.execute(sql).await;
    }
}

impl Answer {
    #[track_caller]
    pub fn ends(self, status: i32) -> Answer {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Answer {
        assert!(self.text.contains(words), "no `{words}` in: {}", self.text);
        self
    }

    #[track_caller]
    pub fn omits(self, words: &str) -> Answer {
        assert!(!self.text.contains(words), "`{words}` is in: {}", self.text);
        self
    }
}
