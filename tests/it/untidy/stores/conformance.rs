//! The suites for `ObjectStore` and `Keyring`, on each implementation that is shipped.

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use retention_core::conformance::{KeyringHarness, ObjectFixture, ObjectHarness};
use retention_core::store::{ObjectStore, Result};
use retention_core::{DataKey, KeyState, Keyring, Policy};
use retention_objectstore::object_store::aws::AmazonS3Builder;
use retention_objectstore::object_store::azure::MicrosoftAzureBuilder;
use retention_objectstore::object_store::memory::InMemory;
use retention_objectstore::object_store::{Error, ObjectStoreExt, path::Path};
use retention_objectstore::{Bucket, Directory, FileKeyring, S3};
use tempfile::TempDir;

use super::cloud::{ACCOUNT_KEY, Cloud, PURGE, Server};
use crate::outside::site::SECRET;

enum Medium {
    Directory,
    Memory,
    Moto,
    Minio,
    VersionedMinio,
    Azurite,
}

#[async_trait]
impl ObjectHarness for Medium {
    async fn create(&self) -> Arc<dyn ObjectFixture> {
        match self {
            Medium::Directory => {
                let folder = Folder(tempfile::tempdir().unwrap());
                std::fs::create_dir(folder.path("")).unwrap();
                Arc::new(folder)
            }
            Medium::Memory => Arc::new(Memory(Arc::default())),
            Medium::Moto => Arc::new(Cloud::new(Server::Moto, "").await),
            Medium::Minio => Arc::new(Cloud::new(Server::Minio, "").await),
            Medium::VersionedMinio => Arc::new(Cloud::versioned(Server::Minio, "").await),
            Medium::Azurite => Arc::new(Cloud::new(Server::Azurite, "").await),
        }
    }

    fn many(&self) -> usize {
        if matches!(self, Medium::Directory) { 5_010 } else { 1_010 }
    }
}

struct Folder(TempDir);

impl Folder {
    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join("up").join(path)
    }
}

#[async_trait]
impl ObjectFixture for Folder {
    async fn store(&self) -> Arc<dyn ObjectStore> {
        Arc::new(Directory::new(self.path("")))
    }

    async fn put(&self, path: &str, content: &[u8]) {
        std::fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        std::fs::write(self.path(path), content).unwrap();
    }

    async fn get(&self, path: &str) -> Option<Vec<u8>> {
        self.path(path).exists().then(|| std::fs::read(self.path(path)).unwrap())
    }
}

struct Memory(Arc<InMemory>);

#[async_trait]
impl ObjectFixture for Memory {
    async fn store(&self) -> Arc<dyn ObjectStore> {
        Arc::new(Bucket::new(Arc::clone(&self.0), "memory://bucket").within("up"))
    }

    async fn put(&self, path: &str, content: &[u8]) {
        self.0.put(&Path::parse(format!("up/{path}")).unwrap(), content.to_vec().into()).await.unwrap();
    }

    async fn get(&self, path: &str) -> Option<Vec<u8>> {
        match self.0.get(&Path::parse(format!("up/{path}")).unwrap()).await {
            Err(Error::NotFound { .. }) => None,
            found => Some(found.unwrap().bytes().await.unwrap().into()),
        }
    }
}

#[async_trait]
impl ObjectFixture for Cloud {
    async fn store(&self) -> Arc<dyn ObjectStore> {
        let policy = Policy::from_toml(&format!("version = 1\n{PURGE}{}", Cloud::store(self))).unwrap();
        let settings = &policy.stores()[0];
        if settings.url.starts_with("az:") {
            let builder =
                MicrosoftAzureBuilder::new().with_account("devstoreaccount1").with_access_key(ACCOUNT_KEY);
            return Arc::new(
                Bucket::azure(settings, builder.with_endpoint(self.endpoint.clone()).with_allow_http(true))
                    .unwrap(),
            );
        }
        let builder = AmazonS3Builder::new().with_access_key_id("test").with_secret_access_key(SECRET);
        Arc::new(S3::new(settings, builder.with_endpoint(&self.endpoint)).unwrap())
    }

    async fn put(&self, path: &str, content: &[u8]) {
        Cloud::put(self, path, content).await;
    }

    async fn get(&self, path: &str) -> Option<Vec<u8>> {
        Cloud::get(self, path).await
    }
}

/// A handle on a keyring, whose directory goes with the last handle.
struct Keys(Arc<TempDir>);

impl Keys {
    fn open(&self) -> FileKeyring {
        FileKeyring::new(self.0.path())
    }
}

#[async_trait]
impl Keyring for Keys {
    fn location(&self) -> Option<String> {
        self.open().location()
    }

    async fn create(&self, name: &str) -> Result<DataKey> {
        self.open().create(name).await
    }

    async fn get(&self, name: &str) -> Result<KeyState> {
        self.open().get(name).await
    }

    async fn destroy(&self, name: &str) -> Result<()> {
        self.open().destroy(name).await
    }
}

struct FileKeyrings;

#[async_trait]
impl KeyringHarness for FileKeyrings {
    async fn create(&self) -> [Arc<dyn Keyring>; 2] {
        let directory = Arc::new(tempfile::tempdir().unwrap());
        [Arc::new(Keys(Arc::clone(&directory))), Arc::new(Keys(directory))]
    }
}

mod directory {
    retention_core::object_store_conformance_tests!(super::Medium::Directory);
}

mod memory {
    retention_core::object_store_conformance_tests!(super::Medium::Memory);
}

mod moto {
    retention_core::object_store_conformance_tests!(
        #[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
        super::Medium::Moto
    );
}

mod minio {
    retention_core::object_store_conformance_tests!(
        #[cfg_attr(not(minio), ignore = "needs MinIO")]
        super::Medium::Minio
    );
}

mod versioned_minio {
    retention_core::object_store_conformance_tests!(
        #[cfg_attr(not(minio), ignore = "needs MinIO")]
        super::Medium::VersionedMinio
    );
}

mod azurite {
    retention_core::object_store_conformance_tests!(
        #[cfg_attr(not(azurite), ignore = "needs Azurite")]
        super::Medium::Azurite
    );
}

mod file_keyring {
    retention_core::keyring_conformance_tests!(super::FileKeyrings);
}
