//! From the global options to a policy, a store and an actor.

use std::io::Read;
use std::path::Path;

use retention_core::{Actor, Error, Policy, Retention, SecretKey};
use retention_sqlite::SqliteStore;

use crate::Failure;
use crate::arguments::Options;

impl Options {
    pub(crate) fn load_policy(&self) -> Result<Policy, Failure> {
        Ok(Policy::from_file(&self.policy).map_err(Error::from)?)
    }

    pub(crate) async fn open(&self, writes: bool) -> Result<SqliteStore, Failure> {
        let missing =
            || Failure::Usage("no database was given; pass --database or set RETENTION_DATABASE".to_owned());
        let path = sqlite_path(self.database.as_deref().filter(|url| !url.is_empty()).ok_or_else(missing)?)?;
        Ok(if writes { SqliteStore::open(path).await? } else { SqliteStore::open_read_only(path).await? })
    }

    pub(crate) async fn bind(&self, policy: Policy, store: SqliteStore) -> Result<Retention, Failure> {
        let mut builder = Retention::builder(policy, store);
        if let Some(path) = &self.key_file {
            builder = builder.secret_key(read_key(path)?);
        }
        Ok(builder.build().await?)
    }

    pub(crate) fn actor(&self) -> Result<Actor, Failure> {
        let name = self.actor.clone().or_else(|| whoami::username().ok());
        name.map(Actor::new)
            .ok_or_else(|| Failure::Usage("the login name is unknown; pass --actor".to_owned()))
    }
}

/// No message repeats a URL of another kind, since it may hold a password.
fn sqlite_path(database: &str) -> Result<&str, Failure> {
    if let Some(rest) = database.strip_prefix("sqlite:").or_else(|| database.strip_prefix("file:")) {
        let path = rest.strip_prefix("//").unwrap_or(rest);
        return Ok(path.split_once('?').map_or(path, |(path, _)| path));
    }
    let is_server =
        ["postgres:", "postgresql:", "mysql:", "mariadb:"].iter().any(|scheme| database.starts_with(scheme));
    if !Path::new(database).exists()
        && (is_server || database.contains("://") || database.contains("password="))
    {
        return Err(Failure::Usage(
            "this version works on SQLite only; give a path or a sqlite: URL".to_owned(),
        ));
    }
    Ok(database)
}

fn read_key(path: &Path) -> Result<SecretKey, Failure> {
    const MOST: u64 = 4_096;
    let mut material = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MOST + 1).read_to_end(&mut material));
    match read {
        Err(error) => Err(Failure::Usage(format!("cannot read the key file {}: {error}", path.display()))),
        Ok(length) if length as u64 > MOST => {
            Err(Failure::Usage(format!("{} is too large to be a key file", path.display())))
        }
        // Editors add and remove a final line break, which must not make a text key another key.
        Ok(_) if material.is_ascii() => Ok(SecretKey::new(material.trim_ascii())?),
        Ok(_) => Ok(SecretKey::new(&material)?),
    }
}
