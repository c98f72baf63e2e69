//! Where a job's files are: in a bucket, or in directories that stand in for one.

use std::path::Path;

use retention_core::store::ObjectStore;
use retention_core::{Policy, StoreSettings};
use retention_objectstore::object_store::aws::AmazonS3Builder;
use retention_objectstore::{Directory, S3};

use crate::Outcome;

/// An empty bucket, with static credentials.
pub struct Bucket {
    /// Its name.
    pub name: String,
    /// The service's URL.
    pub endpoint: String,
    /// The access key's id.
    pub key_id: String,
    /// Its secret.
    pub secret: String,
}

/// The policy with its stores moved to the directory or the bucket.
pub(crate) fn placed(policy: &str, directory: &Path, bucket: Option<&Bucket>) -> Outcome<Policy> {
    let root = directory.display().to_string().replace('\\', "/");
    let mut text = policy.replace("\"./", &format!("\"{root}/"));
    if let Some(Bucket { name, endpoint, .. }) = bucket {
        text =
            text.replace("url = \"s3://example/", &format!("endpoint = {endpoint:?}\nurl = \"s3://{name}/"));
    } else {
        // A directory has no lock, and one directory stands in for each storage class.
        text = text.replace("s3://example/", &format!("{root}/")).replace("\nlock = ", "\n# lock = ");
        for class in
            ["STANDARD_IA", "GLACIER_IR", "DEEP_ARCHIVE"].into_iter().filter(|class| policy.contains(class))
        {
            text += &format!("\n[stores.{class}]\nurl = \"{root}/{class}\"\n");
        }
    }
    Ok(Policy::from_toml(&text)?)
}

pub(crate) fn s3(settings: &StoreSettings, bucket: &Bucket) -> Outcome<S3> {
    Ok(S3::new(
        settings,
        AmazonS3Builder::new().with_access_key_id(&bucket.key_id).with_secret_access_key(&bucket.secret),
    )?)
}

pub(crate) fn directory(settings: &StoreSettings) -> Outcome<Directory> {
    std::fs::create_dir_all(&settings.url)?;
    let directory = Directory::new(&settings.url);
    Ok(if settings.overwrite { directory.overwriting() } else { directory })
}

pub(crate) fn open(settings: &StoreSettings, bucket: Option<&Bucket>) -> Outcome<Box<dyn ObjectStore>> {
    Ok(match bucket.filter(|_| settings.url.starts_with("s3:")) {
        Some(bucket) => Box::new(s3(settings, bucket)?),
        None => Box::new(directory(settings)?),
    })
}
