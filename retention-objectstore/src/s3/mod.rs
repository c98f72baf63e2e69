//! Amazon S3, and services that speak its protocol.

mod client;
mod removal;
mod upload;
mod versions;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use chrono::{DateTime, SecondsFormat, Utc};
use http::Method;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{HttpConnector, ReqwestConnector};
use retention_core::store::{ErrorKind, Listing, Object, ObjectStore, Removal, Result, StoreError, Upload};
use retention_core::{LockMode, StoreSettings};

use crate::cloud;
use client::Client;

/// A bucket, or a folder in one. It is cheap to clone.
///
/// It removes every version and delete marker of an object, never bypasses Object Lock, and lists the
/// object again to see that it has gone.
#[derive(Debug, Clone)]
pub struct S3 {
    client: Arc<Client>,
    lock: Option<LockMode>,
}

fn refused<T>(why: impl Into<String>) -> Result<T> {
    Err(StoreError::new(ErrorKind::Rejected, why))
}

impl S3 {
    /// The store that a policy describes, with credentials and defaults from the `AWS_*` variables.
    ///
    /// # Errors
    /// If the URL is malformed, or there are no credentials and `instance_credentials` is not set.
    pub fn from_env(settings: &StoreSettings) -> Result<S3> {
        S3::new(settings, AmazonS3Builder::from_env())
    }

    /// The store that a policy describes, with the credentials of a builder, and its region and endpoint
    /// unless the policy has its own.
    ///
    /// # Errors
    /// As [`S3::from_env`]. A builder with a provider of its own needs `instance_credentials`.
    pub fn new(settings: &StoreSettings, builder: AmazonS3Builder) -> Result<S3> {
        let (bucket, root) = cloud::split(&settings.url)?;
        let value = |key: Key| builder.get_config_value(&key).filter(|value| !value.is_empty());
        let sources = [
            [Key::AccessKeyId, Key::SecretAccessKey],
            [Key::WebIdentityTokenFile, Key::RoleArn],
            [Key::ContainerCredentialsRelativeUri; 2],
            [Key::ContainerCredentialsFullUri, Key::ContainerAuthorizationTokenFile],
        ];
        let has_any = sources.into_iter().any(|keys| keys.into_iter().all(|key| value(key).is_some()));
        cloud::require_credentials(settings, &["AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"], has_any)?;
        let region =
            settings.region.clone().or_else(|| value(Key::Region)).unwrap_or_else(|| "us-east-1".to_owned());
        let url = match settings
            .endpoint
            .clone()
            .or_else(|| value(Key::S3Endpoint))
            .or_else(|| value(Key::Endpoint))
        {
            Some(endpoint) => format!("{}/{bucket}", endpoint.trim_end_matches('/')),
            None => format!("https://s3.{region}.amazonaws.com/{bucket}"),
        };
        if !reqwest::Url::parse(&url).is_ok_and(|parsed| matches!(parsed.scheme(), "http" | "https")) {
            return Err(StoreError::new(
                ErrorKind::Other,
                "its endpoint or region is malformed; write an endpoint like https://host:9000",
            ));
        }
        let options = cloud::client_options().with_allow_http(url.starts_with("http://"));
        let http = ReqwestConnector::default().connect(&options).map_err(cloud::misconfigured)?;
        let built =
            builder.with_bucket_name(bucket).with_region(&region).build().map_err(cloud::misconfigured)?;
        let client = Client {
            http,
            credentials: Arc::clone(built.credentials()),
            region,
            bucket: bucket.to_owned(),
            url,
            root,
        };
        Ok(S3 { client: Arc::new(client), lock: settings.lock })
    }
}

#[async_trait]
impl ObjectStore for S3 {
    fn location(&self) -> String {
        format!("s3://{}/{}", self.client.bucket, self.client.root)
    }

    async fn probe(&self) -> Result<()> {
        let client = &self.client;
        client
            .send(
                client
                    .on_bucket(Method::GET)
                    .query("versions", "")
                    .query("max-keys", "1")
                    .query("prefix", &client.root),
            )
            .await?;
        if self.lock.is_none() {
            return Ok(());
        }
        match client.send(client.on_bucket(Method::GET).query("object-lock", "")).await {
            Ok(answer) if String::from_utf8_lossy(&answer.body).contains(">Enabled<") => Ok(()),
            Err(error) if error.kind() != ErrorKind::Other => Err(error),
            Ok(_) | Err(_) => refused("it has `lock`, but Object Lock is not enabled on the bucket"),
        }
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        self.client.list(folder, from).await
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let mut found = self.client.find(&paths.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        Ok(paths.iter().map(|path| Ok(found.remove(path))).collect())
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
        Ok(Box::new(upload::NewObject::new(Arc::clone(&self.client), path)))
    }

    /// The object is copied onto itself. In a versioned bucket that makes a new version, and the old one is then deleted.
    async fn set_class(&self, object: &Object, class: &str) -> Result<()> {
        const LARGEST: u64 = 5 << 30;
        let (client, versions) = (&self.client, versions::of(object));
        let Some((id, tag)) = versions.first().and_then(|current| Some((&current.id, current.tag.as_ref()?)))
        else {
            return refused("it has been deleted");
        };
        if object.size > LARGEST {
            return refused(
                "it is larger than the 5 GiB that S3 copies in one request; use a lifecycle rule",
            );
        }
        if let Some(lock) = client.lock(&object.path, None).await? {
            return refused(format!("{lock}, and a copy would not be locked"));
        }
        let present = client.send(client.on_object(Method::HEAD, &object.path)?).await?;
        let request = client
            .on_object(Method::PUT, &object.path)?
            .header("x-amz-copy-source", format!("{}/{}", client.bucket, client.encoded(&object.path)));
        let mut request =
            request.header("x-amz-copy-source-if-match", tag).header("x-amz-storage-class", class);
        // A copy would otherwise be encrypted with the bucket's default key.
        for name in ["x-amz-server-side-encryption", "x-amz-server-side-encryption-aws-kms-key-id"] {
            request =
                present.header(name).into_iter().fold(request, |request, value| request.header(name, value));
        }
        let copied = client.send(request).await?.succeeded()?;
        if copied.header("x-amz-version-id").unwrap_or("null") != id {
            client.delete(&[(&object.path, Some(id))]).await?;
        }
        Ok(())
    }

    /// An archive with no end gets a legal hold, since a retention needs a date.
    async fn protect(&self, path: &str, until: Option<DateTime<Utc>>) -> Result<()> {
        let Some(mode) = self.lock else { return Ok(()) };
        let (what, body) = match until {
            None => ("legal-hold", "<LegalHold><Status>ON</Status></LegalHold>".to_owned()),
            Some(until) => {
                let (mode, until) =
                    (mode.name().to_uppercase(), until.to_rfc3339_opts(SecondsFormat::Secs, true));
                (
                    "retention",
                    format!(
                        "<Retention><Mode>{mode}</Mode><RetainUntilDate>{until}</RetainUntilDate></Retention>"
                    ),
                )
            }
        };
        self.client
            .send(
                self.client
                    .on_object(Method::PUT, path)?
                    .query(what, "")
                    .header("content-type", "application/xml")
                    .body(body),
            )
            .await
            .map(drop)
    }
}
