//! Loads the policy, the keys and the actor that the global options name.

use std::path::Path;
use std::sync::Arc;

use retention_core::audit::SigningKey;
use retention_core::store::Store;
use retention_core::{Actor, Error, Policies, Policy, Retention, RetentionBuilder, SecretKey};
use retention_objectstore::{FileKeyring, OpenStores};

use crate::arguments::Options;
use crate::{Failure, files};

impl Options {
    pub(crate) fn load_policy(&self) -> Result<Policy, Failure> {
        Ok(Policy::from_file(&self.policy).map_err(Error::from)?)
    }

    pub(crate) async fn bind(&self, policy: Policy, store: Arc<dyn Store>) -> Result<Retention, Failure> {
        let database = self.database.iter().map(|url| crate::database::sqlite_path(url.trim()).into());
        let protected_paths = database.chain(self.key_file.clone()).chain(self.signing_key.clone());
        let builder =
            protected_paths.fold(Retention::builder(policy, store).open_stores(), RetentionBuilder::protect);
        let mut builder =
            self.keyring.iter().fold(builder, |builder, path| builder.keyring(FileKeyring::new(path)));
        if let Some(path) = &self.key_file {
            builder = builder.secret_key(read_key(path)?);
        }
        Ok(self
            .signing_key()?
            .into_iter()
            .fold(builder, |builder, key| builder.signing_key(key))
            .build()
            .await?)
    }

    /// Builds a `Retention` for `store`, with the [chosen policy](Self::chosen_policy).
    pub(crate) async fn retention(&self, store: Arc<dyn Store>) -> Result<Retention, Failure> {
        self.bind(self.chosen_policy(&*store).await?, store).await
    }

    /// Returns the active stored policy under `--stored`, and the policy file otherwise.
    pub(crate) async fn chosen_policy(&self, store: &dyn Store) -> Result<Policy, Failure> {
        if self.stored { Ok(Policies::active(store).await?.policy) } else { self.load_policy() }
    }

    pub(crate) fn signing_key(&self) -> Result<Option<SigningKey>, Failure> {
        let read = |path: &Path| {
            SigningKey::from_pem(files::read(path, 4_096)?)
                .map_err(|error| files::file_error("use", path, error))
        };
        self.signing_key.as_deref().map(read).transpose()
    }

    pub(crate) fn require_signing_key(&self) -> Result<SigningKey, Failure> {
        let missing =
            || Failure::Usage("this command needs --signing-key; `audit keygen` makes a key".to_owned());
        self.signing_key()?.ok_or_else(missing)
    }

    pub(crate) fn actor(&self) -> Result<Actor, Failure> {
        let name = self.actor.clone().or_else(|| whoami::username().ok());
        name.map(Actor::new)
            .ok_or_else(|| Failure::Usage("the login name is unknown; pass --actor".to_owned()))
    }
}

fn read_key(path: &Path) -> Result<SecretKey, Failure> {
    let material = files::read(path, 4_096)?;
    // Editors add and remove a final line break. Trim a text key so that this does not change it.
    Ok(SecretKey::new(if material.is_ascii() { material.trim_ascii() } else { &material })?)
}
