//! Azure Blob Storage. This module sends its own list and delete requests, because `object_store` fails a whole page on
//! one unusual name, and does not say why a blob could not be deleted.

use std::sync::Arc;

use async_trait::async_trait;
use chrono::DateTime;
use http::Method;
use object_store::azure::{
    AzureAuthorizer, AzureConfigKey as Key, AzureCredential, AzureCredentialProvider, MicrosoftAzureBuilder,
};
use object_store::client::HttpRequestBody;
use object_store::{ClientConfigKey, ObjectMeta};
use percent_encoding::percent_decode_str;
use retention_core::StoreSettings;
use retention_core::store::{ErrorKind, Result, StoreError};
use serde::Deserialize;

use super::http::{Connection, Response, encoded, no_credentials, require_printable, unsendable};
use super::settings::{self, ClientSettings, is_on, refuse, variable};
use crate::Bucket;
use crate::bucket::{Entry, Service};

#[derive(Debug)]
struct Container {
    connection: Connection,
    credentials: AzureCredentialProvider,
    account: String,
    /// The container's URL, with no `/` at the end.
    url: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    blobs: Blobs,
    next_marker: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Blobs {
    #[serde(default)]
    blob: Vec<Blob>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Blob {
    name: Name,
    properties: Properties,
}

#[derive(Deserialize)]
struct Name {
    #[serde(rename = "$text", default)]
    text: String,
    /// Whether the name is percent-encoded, which Azure does when XML cannot represent it.
    #[serde(rename = "@Encoded", default)]
    is_encoded: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Properties {
    #[serde(rename = "Last-Modified", default)]
    last_modified: String,
    #[serde(rename = "Content-Length", default)]
    content_length: u64,
    etag: Option<String>,
    resource_type: Option<String>,
}

impl Bucket {
    /// Opens the Azure container that a policy describes, with the credentials and settings of a builder, such as
    /// [`MicrosoftAzureBuilder::from_env`]. Unlike with [`Bucket::new`], errors say why a blob cannot be deleted, and a
    /// listing continues past a name that `object_store` cannot handle.
    ///
    /// # Errors
    /// Fails if the URL is malformed, a setting is not supported, or there are no credentials and
    /// `instance_credentials` is not set.
    pub fn azure(store: &StoreSettings, builder: MicrosoftAzureBuilder) -> Result<Bucket> {
        let (container, folder) = settings::split(&store.url)?;
        let builder = builder.with_container_name(container).with_retry(settings::retries());
        let value = |key: Key| builder.get_config_value(&key).filter(|value| !value.is_empty());
        let is_emulator = is_on("AZURE_STORAGE_USE_EMULATOR", value(Key::UseEmulator))?;
        let account = account(value(Key::AccountName), is_emulator)?;
        require_credentials(store, &value)?;
        require_printable([&account].into_iter().chain(&value(Key::Token)))?;
        settings::require_off(
            "AZURE_SKIP_SIGNATURE",
            value(Key::SkipSignature),
            "unset it, and give credentials",
        )?;

        let endpoint = endpoint(&account, is_emulator, &value)?;
        let is_plain = settings::is_plain_http("AZURE_STORAGE_ENDPOINT", &endpoint)?;
        if is_plain
            && !is_emulator
            && !is_on("AZURE_ALLOW_HTTP", value(Key::Client(ClientConfigKey::AllowHttp)))?
        {
            return refuse("its endpoint is not encrypted; use https://, or set AZURE_ALLOW_HTTP=true");
        }
        let client = ClientSettings::read("AZURE", |key| value(Key::Client(key)));
        let connection = client.connect("Azure", &client.options().with_allow_http(is_plain))?;
        let built = builder.with_endpoint(endpoint.clone()).build().map_err(settings::misconfigured(
            "the credentials, AZURE_CREDENTIAL_TYPE and AZURE_STORAGE_ENCRYPTION_KEY",
        ))?;
        let credentials = Arc::clone(built.credentials());
        let service = Container { connection, credentials, account, url: format!("{endpoint}/{container}") };
        Ok(Bucket::new(built, format!("az://{container}/")).within(&folder).served_by(service))
    }
}

/// Returns the account name. Connection strings are not used, so it fails if one is set and names a different account.
fn account(name: Option<String>, is_emulator: bool) -> Result<String> {
    let account = name.or_else(|| is_emulator.then(|| "devstoreaccount1".to_owned()));
    let names_it = |text: &str| {
        text.split(';').any(|part| {
            part.trim().strip_prefix("AccountName=").is_some_and(|own| Some(own) == account.as_deref())
        })
    };
    if !is_emulator && variable("AZURE_STORAGE_CONNECTION_STRING").is_some_and(|text| !names_it(&text)) {
        return refuse(
            "AZURE_STORAGE_CONNECTION_STRING is not supported; unset it, and set AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
        );
    }
    account.map_or_else(|| refuse("it has no account; set AZURE_STORAGE_ACCOUNT_NAME"), Ok)
}

fn require_credentials(store: &StoreSettings, value: &dyn Fn(Key) -> Option<String>) -> Result<()> {
    let has = |key: Key| value(key).is_some();
    let is_principal = has(Key::ClientId)
        && has(Key::AuthorityId)
        && (has(Key::ClientSecret) || has(Key::FederatedTokenFile));
    let has_any = match value(Key::CredentialType).as_deref() {
        Some("managed_identity") if !store.instance_credentials => {
            return refuse(
                "AZURE_CREDENTIAL_TYPE asks for the machine's own credentials; set `instance_credentials = true`",
            );
        }
        Some("azure_cli") => true,
        _ => {
            is_principal
                || [Key::AccessKey, Key::SasKey, Key::Token].into_iter().any(has)
                || is_on("AZURE_USE_AZURE_CLI", value(Key::UseAzureCli))?
        }
    };
    settings::require_credentials(
        store,
        "AZURE_STORAGE_ACCOUNT_KEY or a service principal's variables",
        has_any,
    )
}

/// Returns the account's URL, derived in the same way as `object_store` derives it.
fn endpoint(account: &str, is_emulator: bool, value: &dyn Fn(Key) -> Option<String>) -> Result<String> {
    let url = match (is_emulator, value(Key::Endpoint), variable("AZURITE_BLOB_STORAGE_URL")) {
        (true, _, Some(host)) => format!("{}/{account}", host.trim_end_matches('/')),
        (true, Some(_), None) => {
            return refuse("AZURE_STORAGE_USE_EMULATOR overrides AZURE_STORAGE_ENDPOINT; unset one of them");
        }
        (true, None, None) => format!("http://127.0.0.1:10000/{account}"),
        (false, Some(endpoint), _) => endpoint,
        (false, None, _) if is_on("AZURE_USE_FABRIC_ENDPOINT", value(Key::UseFabricEndpoint))? => {
            format!("https://{account}.blob.fabric.microsoft.com")
        }
        (false, None, _) => format!("https://{account}.blob.core.windows.net"),
    };
    Ok(url.trim_end_matches('/').to_owned())
}

impl Container {
    /// Signs and sends a request. `target` is the percent-encoded part of the URL that follows the container.
    async fn send(&self, method: Method, target: &str, if_match: Option<&str>) -> Result<Response> {
        let sign = || async {
            let credential = self.credentials.get_credential().await.map_err(no_credentials)?;
            if let AzureCredential::BearerToken(token) = &*credential {
                require_printable([token])?;
            }
            let builder = http::Request::builder().method(&method).uri(format!("{}{target}", self.url));
            let builder = if_match.into_iter().fold(builder, |builder, tag| builder.header("if-match", tag));
            let mut request = builder.body(HttpRequestBody::empty()).map_err(unsendable)?;
            AzureAuthorizer::new(&credential, &self.account)
                .try_authorize(&mut request)
                .map_err(unsendable)?;
            Ok(request)
        };
        self.connection.send(sign).await
    }
}

impl Blob {
    fn entry(self) -> Entry {
        let Blob { name, properties } = self;
        Entry {
            name: match name.is_encoded {
                true => percent_decode_str(&name.text).decode_utf8_lossy().into_owned(),
                false => name.text,
            },
            modified: DateTime::parse_from_rfc2822(&properties.last_modified).ok().map(|time| time.to_utc()),
            size: properties.content_length,
            tag: properties.etag,
        }
    }
}

#[async_trait]
impl Service for Container {
    async fn page(&self, prefix: &str, token: Option<&str>) -> Result<(Vec<Entry>, Option<String>)> {
        let parameters = [("prefix", prefix), ("marker", token.unwrap_or_default())];
        let given = parameters.into_iter().filter(|(_, value)| !value.is_empty());
        let query: String = given.map(|(name, value)| format!("&{name}={}", encoded(value))).collect();
        let answer = self.send(Method::GET, &format!("?restype=container&comp=list{query}"), None).await?;
        let page: Page = answer.successful()?.parse()?;
        // An account with a hierarchical namespace lists its folders too.
        let is_file = |blob: &Blob| blob.properties.resource_type.as_deref() != Some("directory");
        Ok((page.blobs.blob.into_iter().filter(is_file).map(Blob::entry).collect(), page.next_marker))
    }

    async fn delete(&self, found: &ObjectMeta) -> Result<()> {
        let target: String =
            found.location.as_ref().split('/').map(|segment| format!("/{}", encoded(segment))).collect();
        let answer = self.send(Method::DELETE, &target, found.e_tag.as_deref()).await?;
        let code = answer.code().unwrap_or_default();
        let why = match code.as_str() {
            "BlobNotFound" | "ConditionNotMet" => return Ok(()),
            "SnapshotsPresent" => "it has snapshots; delete them first",
            "LeaseIdMissing" => "it has a lease; release or break that first",
            "BlobImmutableDueToPolicy" => "an immutability policy retains it",
            "BlobImmutableDueToLegalHold" => "Azure has a legal hold on it",
            _ => return answer.successful().map(drop),
        };
        Err(StoreError::new(ErrorKind::Rejected, format!("Azure answered {code}: {why}")))
    }
}
