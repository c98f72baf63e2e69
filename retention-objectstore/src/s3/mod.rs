//! Amazon S3, and services that speak its protocol.

mod class;
mod client;
mod removal;
mod rules;
mod settings;
mod unlisted;
mod upload;
mod versions;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use chrono::{DateTime, SecondsFormat, Utc};
use http::Method;
use object_store::aws::AmazonS3Builder;
use retention_core::store::{ErrorKind, Listing, Object, ObjectStore, Removal, Result, StoreError, Upload};
use retention_core::{BucketRules, LockMode, StoreSettings};

use client::Client;
use rules::{Configuration, ObjectLock};

/// An S3 bucket, or a folder in one. It is cheap to clone.
///
/// It removes every version and delete marker of an object, never bypasses Object Lock, and lists the
/// object again to see that it has gone.
#[derive(Debug, Clone)]
pub struct S3 {
    client: Arc<Client>,
    lock: Option<LockMode>,
}

impl S3 {
    /// Opens the store that a policy describes, with credentials and settings from the `AWS_*` variables.
    ///
    /// # Errors
    /// Fails if the URL is malformed, a setting is not supported, or there are no credentials and
    /// `instance_credentials` is not set.
    pub fn from_env(settings: &StoreSettings) -> Result<S3> {
        let builder = AmazonS3Builder::from_env();
        let trusted = settings::read_environment(settings, &builder)?;
        Ok(S3 { client: Arc::new(settings::client(settings, builder, trusted)?), lock: settings.lock })
    }

    /// Opens the store that a policy describes, with the credentials and settings of a builder. A region or endpoint in
    /// the policy overrides the builder's.
    ///
    /// # Errors
    /// Fails in the same cases as [`S3::from_env`]. A builder with a custom credential provider needs
    /// `instance_credentials`.
    pub fn new(settings: &StoreSettings, builder: AmazonS3Builder) -> Result<S3> {
        Ok(S3 { client: Arc::new(settings::client(settings, builder, Vec::new())?), lock: settings.lock })
    }
}

#[async_trait]
impl ObjectStore for S3 {
    fn location(&self) -> String {
        format!("s3://{}/{}", self.client.bucket, self.client.root)
    }

    async fn probe(&self) -> Result<()> {
        self.client.probe().await?;
        if self.lock.is_none() {
            return Ok(());
        }
        let (kind, why) = match self.client.configuration::<ObjectLock>("object-lock").await? {
            Configuration::Set(lock) if lock.object_lock_enabled.as_deref() == Some("Enabled") => {
                return Ok(());
            }
            Configuration::Set(_) | Configuration::Absent => {
                (ErrorKind::Rejected, "Object Lock is not enabled on the bucket")
            }
            Configuration::Denied => {
                (ErrorKind::Denied, "S3 answered 403; grant s3:GetBucketObjectLockConfiguration")
            }
        };
        Err(StoreError::new(kind, format!("it has `lock`, but {why}")))
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        self.client.list(folder, from).await
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let mut found = self.client.find(&paths.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        Ok(paths.iter().map(|path| found.remove(path).transpose()).collect())
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        self.client.remove(objects).await
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let request = self
            .client
            .on_object(Method::GET, path)?
            .header("range", format!("bytes={}-{}", range.start, range.end.saturating_sub(1)));
        Ok(self.client.send(request).await?.body.into())
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        Ok(Box::new(upload::NewObject::new(Arc::clone(&self.client), path)?))
    }

    async fn set_class(&self, object: &Object, class: &str) -> Result<()> {
        self.client.set_class(object, class).await
    }

    async fn finish_class_change(&self, path: &str, original: &str) -> Result<()> {
        self.client.delete_original(path, &versions::read(original)).await
    }

    async fn rules(&self) -> Result<BucketRules> {
        self.client.rules().await
    }

    /// Locks an archive file with Object Lock. A file with no end date gets a legal hold, because a
    /// retention period needs a date.
    async fn protect(&self, path: &str, until: Option<DateTime<Utc>>) -> Result<()> {
        let Some(mode) = self.lock else { return Ok(()) };
        let (what, body) = match until {
            None => ("legal-hold", "<LegalHold><Status>ON</Status></LegalHold>".to_owned()),
            Some(until) => {
                let mode = mode.name().to_uppercase();
                let until = until.to_rfc3339_opts(SecondsFormat::Secs, true);
                (
                    "retention",
                    format!(
                        "<Retention><Mode>{mode}</Mode><RetainUntilDate>{until}</RetainUntilDate></Retention>"
                    ),
                )
            }
        };
        let client = &self.client;
        let request =
            client.on_object(Method::PUT, path)?.query(what, "").header("content-type", "application/xml");
        let Err(error) = client.send(request.body(body)).await else { return Ok(()) };
        // S3 refuses to shorten a lock, and the bucket's default may have set a later date, if only by seconds. An
        // existing lock that is at least as strong and as long counts as success.
        let present = client.send(client.on_object(Method::HEAD, path)?).await?;
        let is_as_strong =
            mode == LockMode::Governance || present.header("x-amz-object-lock-mode") == Some("COMPLIANCE");
        if is_as_strong && until.is_some() && removal::retained_until(&present) >= until {
            Ok(())
        } else {
            Err(error)
        }
    }
}
