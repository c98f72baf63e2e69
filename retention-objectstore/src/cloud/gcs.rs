//! Google Cloud Storage. This module sends its own list and delete requests, because `object_store` fails a whole page
//! on one unusual name, and deletes an object even if it has been overwritten.

use std::sync::Arc;

use async_trait::async_trait;
use chrono::DateTime;
use http::{Method, StatusCode};
use object_store::client::HttpRequestBody;
use object_store::gcp::{GcpCredentialProvider, GoogleCloudStorageBuilder, GoogleConfigKey as Key};
use object_store::{ClientConfigKey, ObjectMeta};
use percent_encoding::percent_decode_str;
use retention_core::StoreSettings;
use retention_core::store::Result;
use serde::Deserialize;

use super::http::{Connection, Response, encoded, no_credentials, require_printable, unsendable};
use super::settings::{self, ClientSettings, is_on, refuse, variable};
use crate::Bucket;
use crate::bucket::{Entry, Service};

#[derive(Debug)]
struct Gcs {
    connection: Connection,
    credentials: GcpCredentialProvider,
    /// The bucket's URL, with no `/` at the end.
    url: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    encoding_type: Option<String>,
    #[serde(default)]
    contents: Vec<Listed>,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    key: String,
    last_modified: String,
    size: u64,
    e_tag: Option<String>,
}

impl Bucket {
    /// Opens the GCS bucket that a policy describes, with the credentials and settings of a builder, such as
    /// [`GoogleCloudStorageBuilder::from_env`]. Unlike with [`Bucket::new`], a listing continues past a name that
    /// `object_store` cannot handle.
    ///
    /// # Errors
    /// Fails if the URL is malformed, a setting is not supported, or there are no credentials and
    /// `instance_credentials` is not set.
    pub fn gcs(store: &StoreSettings, builder: GoogleCloudStorageBuilder) -> Result<Bucket> {
        let (bucket, folder) = settings::split(&store.url)?;
        let builder = builder.with_bucket_name(bucket).with_retry(settings::retries());
        let value = |key: Key| builder.get_config_value(&key).filter(|value| !value.is_empty());
        let sources =
            [Key::ServiceAccount, Key::ServiceAccountKey, Key::ApplicationCredentials, Key::BearerToken];
        let has_any = sources.into_iter().any(|key| value(key).is_some());
        settings::require_credentials(
            store,
            "GOOGLE_SERVICE_ACCOUNT or GOOGLE_APPLICATION_CREDENTIALS",
            has_any,
        )?;
        require_printable(&value(Key::BearerToken))?;
        settings::require_off(
            "GOOGLE_SKIP_SIGNATURE",
            value(Key::SkipSignature),
            "unset it, and give credentials",
        )?;

        let endpoint = endpoint(&value)?;
        let is_plain = settings::is_plain_http("GOOGLE_BASE_URL", &endpoint)?;
        if is_plain && !is_on("GOOGLE_ALLOW_HTTP", value(Key::Client(ClientConfigKey::AllowHttp)))? {
            return refuse("its endpoint is not encrypted, which GOOGLE_ALLOW_HTTP forbids; use https://");
        }
        let client = ClientSettings::read("GOOGLE", |key| value(Key::Client(key)));
        let connection = client.connect("GCS", &client.options())?;
        let built = builder
            .with_base_url(&endpoint)
            .build()
            .map_err(settings::misconfigured("GOOGLE_SERVICE_ACCOUNT and GOOGLE_APPLICATION_CREDENTIALS"))?;
        let service = Gcs {
            connection,
            credentials: Arc::clone(built.credentials()),
            url: format!("{endpoint}/{bucket}"),
        };
        Ok(Bucket::new(built, format!("gs://{bucket}/")).within(&folder).served_by(service))
    }
}

/// Returns the service's URL, derived in the same way as `object_store` derives it.
fn endpoint(value: &dyn Fn(Key) -> Option<String>) -> Result<String> {
    let in_account = || {
        let text = value(Key::ServiceAccountKey)
            .or_else(|| std::fs::read_to_string(value(Key::ServiceAccount)?).ok())?;
        Some(serde_json::from_str::<serde_json::Value>(&text).ok()?.get("gcs_base_url")?.as_str()?.to_owned())
    };
    match value(Key::BaseUrl).or_else(in_account) {
        Some(url) => Ok(url.trim_end_matches('/').to_owned()),
        None if variable("STORAGE_EMULATOR_HOST").is_some() => {
            refuse("STORAGE_EMULATOR_HOST is not supported; unset it, or set GOOGLE_BASE_URL")
        }
        None => Ok("https://storage.googleapis.com".to_owned()),
    }
}

impl Gcs {
    /// Authorises and sends a request. `target` is the percent-encoded part of the URL that follows the bucket.
    async fn send(&self, method: Method, target: &str, generation: Option<&str>) -> Result<Response> {
        let sign = || async {
            let credential = self.credentials.get_credential().await.map_err(no_credentials)?;
            let mut builder = http::Request::builder().method(&method).uri(format!("{}{target}", self.url));
            if !credential.bearer.is_empty() {
                builder = builder.header("authorization", format!("Bearer {}", credential.bearer));
            }
            if let Some(generation) = generation {
                builder = builder.header("x-goog-if-generation-match", generation);
            }
            builder.body(HttpRequestBody::empty()).map_err(unsendable)
        };
        self.connection.send(sign).await
    }
}

#[async_trait]
impl Service for Gcs {
    async fn page(&self, prefix: &str, token: Option<&str>) -> Result<(Vec<Entry>, Option<String>)> {
        let token = token.map(|token| format!("&continuation-token={}", encoded(token))).unwrap_or_default();
        let target = format!("?list-type=2&encoding-type=url&prefix={}{token}", encoded(prefix));
        let page: Page = self.send(Method::GET, &target, None).await?.successful()?.parse()?;
        let entry = |listed: Listed| Entry {
            name: match page.encoding_type {
                Some(_) => percent_decode_str(&listed.key.replace('+', " ")).decode_utf8_lossy().into_owned(),
                None => listed.key,
            },
            modified: DateTime::parse_from_rfc3339(&listed.last_modified).ok().map(|time| time.to_utc()),
            size: listed.size,
            tag: listed.e_tag,
        };
        // The Cloud Console creates an empty placeholder object for each folder.
        let is_placeholder = |entry: &Entry| entry.size == 0 && entry.name.ends_with('/');
        let entries = page.contents.into_iter().map(entry).filter(|entry| !is_placeholder(entry));
        Ok((entries.collect(), page.next_continuation_token))
    }

    async fn delete(&self, found: &ObjectMeta) -> Result<()> {
        let target = format!("/{}", encoded(found.location.as_ref()));
        let answer = self.send(Method::DELETE, &target, found.version.as_deref()).await?;
        match answer.status {
            StatusCode::NOT_FOUND | StatusCode::PRECONDITION_FAILED => Ok(()),
            _ => answer.successful().map(drop),
        }
    }
}
