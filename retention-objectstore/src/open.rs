//! Opening the stores that a policy's `[stores]` section describes.

use std::ops::Range;
use std::path::Path;

use async_trait::async_trait;
use retention_core::store::{ErrorKind, Listing, Object, ObjectStore, Removal, Result, StoreError, Upload};
use retention_core::{RetentionBuilder, StoreSettings};

use crate::Directory;

/// Attaches the stores that a policy describes.
pub trait OpenStores {
    /// Attaches every `[stores.NAME]` without connecting to any. With the feature `parquet`, it also
    /// sets Parquet as the archive format.
    ///
    /// A relative path is resolved against the directory of the policy file. Cloud credentials come from the
    /// environment. A store that cannot be opened fails only when it is used, so that holds can still be placed.
    #[must_use]
    fn open_stores(self) -> Self;
}

impl OpenStores for RetentionBuilder {
    fn open_stores(self) -> Self {
        let policy = self.policy().clone();
        let builder = policy
            .stores()
            .iter()
            .fold(self, |builder, settings| attach(builder, settings, policy.directory()));
        #[cfg(feature = "parquet")]
        let builder = builder.table_format(crate::Parquet);
        builder
    }
}

fn attach(builder: RetentionBuilder, settings: &StoreSettings, base: Option<&Path>) -> RetentionBuilder {
    fn add(
        builder: RetentionBuilder,
        settings: &StoreSettings,
        opened: Result<impl ObjectStore>,
    ) -> RetentionBuilder {
        match opened {
            Ok(store) => builder.object_store(&settings.name, store),
            Err(error) => builder.object_store(
                &settings.name,
                Unopened { name: settings.name.clone(), why: error.to_string() },
            ),
        }
    }
    match settings.url.split_once("://").unwrap_or(("file", &settings.url)) {
        ("file", path) => add(builder, settings, directory(settings, Path::new(path), base)),
        #[cfg(feature = "s3")]
        ("s3", _) => add(builder, settings, crate::S3::from_env(settings)),
        #[cfg(feature = "gcs")]
        ("gs", _) => add(
            builder,
            settings,
            crate::Bucket::gcs(settings, object_store::gcp::GoogleCloudStorageBuilder::from_env()),
        ),
        #[cfg(feature = "azure")]
        ("az", _) => add(
            builder,
            settings,
            crate::Bucket::azure(settings, object_store::azure::MicrosoftAzureBuilder::from_env()),
        ),
        (scheme, _) => {
            let feature = [("gs", "gcs"), ("az", "azure")]
                .into_iter()
                .find(|(own, _)| *own == scheme)
                .map_or(scheme, |(_, feature)| feature);
            let message = format!(
                "this program was built without the feature `{feature}`; rebuild it with that feature"
            );
            add(builder, settings, Err::<Directory, _>(StoreError::new(ErrorKind::Other, message)))
        }
    }
}

/// Creates a directory store, resolving a relative path against `base`. The working directory is never used, because a
/// stored policy would then mean a different directory for each caller.
fn directory(settings: &StoreSettings, path: &Path, base: Option<&Path>) -> Result<Directory> {
    let no_base = || {
        StoreError::new(
            ErrorKind::Other,
            "its path is relative, and the policy is not from a file; give an absolute path",
        )
    };
    let directory = Directory::new(if path.is_absolute() {
        path.to_owned()
    } else {
        base.ok_or_else(no_base)?.join(path)
    });
    Ok(if settings.overwrite { directory.overwriting() } else { directory })
}

/// A placeholder for a store that could not be opened. Every call fails with the original error message.
struct Unopened {
    name: String,
    why: String,
}

impl Unopened {
    fn fail<T>(&self) -> Result<T> {
        Err(StoreError::new(ErrorKind::Other, &self.why))
    }
}

#[async_trait]
impl ObjectStore for Unopened {
    fn location(&self) -> String {
        format!("unopened://{}/", self.name)
    }

    async fn probe(&self) -> Result<()> {
        self.fail()
    }

    async fn list(&self, _: &str, _: Option<&str>) -> Result<Listing> {
        self.fail()
    }

    async fn find(&self, _: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        self.fail()
    }

    async fn remove(&self, _: &[Object]) -> Result<Vec<Removal>> {
        self.fail()
    }

    async fn read(&self, _: &str, _: Range<u64>) -> Result<Vec<u8>> {
        self.fail()
    }

    async fn create(&self, _: &str) -> Result<Box<dyn Upload>> {
        self.fail()
    }
}
