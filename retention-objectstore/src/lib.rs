//! Directories, buckets, archives and keys for [`retention_core`].
//!
//! [`OpenStores::open_stores`] attaches every `[stores.NAME]` of a policy. With the feature `parquet`, it also sets
//! Parquet as the archive format. The features `s3`, `gcs` and `azure` add those clouds.
//!
//! ```no_run
//! use retention_core::{Actor, Policy, Retention};
//! use retention_objectstore::{FileKeyring, OpenStores};
//!
//! # async fn example(database: impl retention_core::store::Store) -> Result<(), retention_core::Error> {
//! let retention = Retention::builder(Policy::from_file("retention.toml")?, database)
//!     .open_stores()
//!     .keyring(FileKeyring::new("/var/lib/app/keys"))
//!     .build()
//!     .await?;
//! println!("{}", retention.run(&Actor::new("scheduler")).await?);
//! # Ok(()) }
//! ```

mod blocking;
#[cfg(feature = "bucket")]
mod bucket;
#[cfg(any(feature = "s3", feature = "gcs", feature = "azure"))]
mod cloud;
mod directory;
mod keyring;
mod open;
#[cfg(feature = "parquet")]
mod parquet;
#[cfg(feature = "s3")]
mod s3;
#[cfg(feature = "bucket")]
mod sorted;
#[cfg(feature = "bucket")]
mod upload_id;

#[cfg(feature = "bucket")]
pub use bucket::Bucket;
pub use directory::Directory;
pub use keyring::FileKeyring;
#[cfg(feature = "bucket")]
pub use object_store;
pub use open::OpenStores;
#[cfg(feature = "s3")]
pub use s3::S3;

#[cfg(feature = "parquet")]
pub use self::parquet::Parquet;
