//! From the global options to a policy, a key and an actor.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use retention_core::store::Store;
use retention_core::{Actor, Error, Policy, Retention, SecretKey};

use crate::Failure;
use crate::arguments::Options;

impl Options {
    pub(crate) fn load_policy(&self) -> Result<Policy, Failure> {
        Ok(Policy::from_file(&self.policy).map_err(Error::from)?)
    }

    pub(crate) async fn bind(&self, policy: Policy, store: Arc<dyn Store>) -> Result<Retention, Failure> {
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
