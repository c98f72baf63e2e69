//! Building a client from a policy's store and the `AWS_*` variables. Each setting is either applied or
//! rejected by name.

use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{Certificate, ClientConfigKey};
use reqwest::Url;
use retention_core::StoreSettings;
use retention_core::store::Result;

use super::client::Client;
use crate::cloud::http::require_printable;
use crate::cloud::settings::{self, ClientSettings, is_on, refuse, require_off, variable};

/// The settings that affect the content of requests.
#[derive(Debug)]
pub(super) struct Options {
    /// The headers that say how a new object is to be encrypted.
    pub(super) encryption: Vec<(&'static str, String)>,
    pub(super) content_type: String,
    pub(super) requester_pays: bool,
    pub(super) signs_payload: bool,
    pub(super) deletes_in_bulk: bool,
}

pub(super) const ENCRYPTION: &str = "x-amz-server-side-encryption";
pub(super) const KMS_KEY: &str = "x-amz-server-side-encryption-aws-kms-key-id";
pub(super) const BUCKET_KEY: &str = "x-amz-server-side-encryption-bucket-key-enabled";

/// Looks up a builder's settings by the names of their environment variables.
struct Variables<'a>(&'a AmazonS3Builder);

impl Variables<'_> {
    fn get(&self, name: &str) -> Option<String> {
        let key: Key = name.to_ascii_lowercase().parse().ok()?;
        self.0.get_config_value(&key).filter(|value| !value.is_empty())
    }

    fn is_on(&self, name: &str) -> Result<bool> {
        is_on(name, self.get(name))
    }

    fn endpoint(&self, store: &StoreSettings) -> Option<String> {
        store
            .endpoint
            .clone()
            .or_else(|| self.get("AWS_ENDPOINT_URL_S3"))
            .or_else(|| self.get("AWS_ENDPOINT"))
    }

    fn has_credentials(&self) -> bool {
        let sources = [
            ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
            ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
            ["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"; 2],
            ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
        ];
        sources.into_iter().any(|names| names.into_iter().all(|name| self.get(name).is_some()))
    }

    fn refuse_unsupported(&self) -> Result<()> {
        require_off("AWS_S3_EXPRESS", self.get("AWS_S3_EXPRESS"), "use a general purpose bucket")?;
        require_off("AWS_SKIP_SIGNATURE", self.get("AWS_SKIP_SIGNATURE"), "unset it, and give credentials")?;
        let unsupported = [
            ("AWS_SSE_CUSTOMER_KEY_BASE64", "use AWS_SSE_KMS_KEY_ID, or the store's `encrypt`"),
            ("AWS_CHECKSUM_ALGORITHM", "unset it: every upload has an MD5, and is read back"),
        ];
        if let Some((name, remedy)) = unsupported.into_iter().find(|(name, _)| self.get(name).is_some()) {
            return refuse(format!("{name} is not supported; {remedy}"));
        }
        if self.get("AWS_CONDITIONAL_PUT").is_some_and(|how| how.trim() != "etag") {
            return refuse(
                "AWS_CONDITIONAL_PUT can only be `etag`, because otherwise a write could replace an object",
            );
        }
        Ok(())
    }

    fn encryption(&self) -> Result<Vec<(&'static str, String)>> {
        let key = self.get("AWS_SSE_KMS_KEY_ID");
        let kind =
            self.get("AWS_SERVER_SIDE_ENCRYPTION").or_else(|| key.as_ref().map(|_| "aws:kms".to_owned()));
        match (kind.as_deref(), &key) {
            (None | Some("AES256"), None) | (Some("aws:kms" | "aws:kms:dsse"), _) => {}
            (Some("AES256"), Some(_)) => {
                return refuse("AWS_SSE_KMS_KEY_ID needs AWS_SERVER_SIDE_ENCRYPTION=aws:kms");
            }
            _ => {
                return refuse(
                    "AWS_SERVER_SIDE_ENCRYPTION can only be `AES256`, `aws:kms` or `aws:kms:dsse`",
                );
            }
        }
        if require_printable(&key).is_err() {
            return refuse("AWS_SSE_KMS_KEY_ID has a blank or a control character");
        }
        let bucket_key = match self.get("AWS_SSE_BUCKET_KEY_ENABLED") {
            Some(_) => Some(self.is_on("AWS_SSE_BUCKET_KEY_ENABLED")?.to_string()),
            None => None,
        };
        let headers = [(ENCRYPTION, kind), (KMS_KEY, key), (BUCKET_KEY, bucket_key)];
        Ok(headers.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
    }

    fn options(&self) -> Result<Options> {
        let payer = self.get("AWS_REQUEST_PAYER");
        Ok(Options {
            encryption: self.encryption()?,
            content_type: self
                .get("AWS_DEFAULT_CONTENT_TYPE")
                .unwrap_or_else(|| "application/octet-stream".to_owned()),
            requester_pays: payer.as_ref().is_some_and(|payer| payer.eq_ignore_ascii_case("requester"))
                || is_on("AWS_REQUEST_PAYER", payer)?,
            signs_payload: !self.is_on("AWS_UNSIGNED_PAYLOAD")?,
            deletes_in_bulk: !self.is_on("AWS_DISABLE_BULK_DELETE")?,
        })
    }
}

/// Returns the bucket's URL, with no `/` at the end. In the virtual-hosted style, the endpoint may
/// already name the bucket.
fn bucket_url(endpoint: &str, bucket: &str, is_virtual: bool) -> Result<String> {
    let endpoint = endpoint.trim_end_matches('/');
    if !is_virtual {
        return Ok(format!("{endpoint}/{bucket}"));
    }
    let parsed = Url::parse(endpoint).ok();
    let host = parsed.as_ref().and_then(Url::domain);
    let is_in_path = parsed.as_ref().is_some_and(|url| url.path().ends_with(&format!("/{bucket}")));
    match host {
        _ if is_in_path => Ok(endpoint.to_owned()),
        Some(host) if host.starts_with(&format!("{bucket}.")) => Ok(endpoint.to_owned()),
        Some(_) => Ok(endpoint.replacen("://", &format!("://{bucket}."), 1)),
        None => refuse("AWS_VIRTUAL_HOSTED_STYLE_REQUEST needs an endpoint with a host name, not an address"),
    }
}

/// Reads the variables that Amazon's own tools use but `object_store` does not. Returns the certificates to trust.
pub(super) fn read_environment(store: &StoreSettings, builder: &AmazonS3Builder) -> Result<Vec<Certificate>> {
    let variables = Variables(builder);
    if variable("AWS_PROFILE").is_some() && !variables.has_credentials() {
        return refuse("AWS_PROFILE is not supported; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
    }
    let endpoint = variables.endpoint(store);
    let choosing = match (&endpoint, &store.endpoint) {
        (None, _) => &["AWS_USE_FIPS_ENDPOINT", "AWS_USE_DUALSTACK_ENDPOINT"][..],
        (Some(_), None) => &["AWS_IGNORE_CONFIGURED_ENDPOINT_URLS"],
        (Some(_), Some(_)) => &[],
    };
    for name in choosing {
        require_off(name, variable(name), "give the store an `endpoint`")?;
    }
    // An explicit http:// endpoint is allowed by default, but AWS_ALLOW_HTTP can forbid it.
    if endpoint.is_some_and(|endpoint| endpoint.starts_with("http://"))
        && variable("AWS_ALLOW_HTTP").is_some()
        && !variables.is_on("AWS_ALLOW_HTTP")?
    {
        return refuse("its endpoint is not encrypted, which AWS_ALLOW_HTTP forbids; use https://");
    }
    let Some(path) = variable("AWS_CA_BUNDLE") else { return Ok(Vec::new()) };
    match std::fs::read(&path).map(|pem| Certificate::from_pem_bundle(&pem)) {
        Ok(Ok(certificates)) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => refuse(format!("AWS_CA_BUNDLE names {path}, which has no certificate in PEM")),
        Err(error) => refuse(format!("AWS_CA_BUNDLE names {path}, which cannot be read: {error}")),
    }
}

pub(super) fn client(
    store: &StoreSettings,
    builder: AmazonS3Builder,
    trusted: Vec<Certificate>,
) -> Result<Client> {
    let (bucket, root) = settings::split(&store.url)?;
    let variables = Variables(&builder);
    settings::require_credentials(
        store,
        "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
        variables.has_credentials(),
    )?;
    variables.refuse_unsupported()?;
    let options = variables.options()?;

    let region = store
        .region
        .clone()
        .or_else(|| variables.get("AWS_REGION"))
        .unwrap_or_else(|| "us-east-1".to_owned());
    let endpoint = variables.endpoint(store).unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
    let is_plain = settings::is_plain_http("its endpoint or region", &endpoint)?;
    let url = bucket_url(&endpoint, bucket, variables.is_on("AWS_VIRTUAL_HOSTED_STYLE_REQUEST")?)?;
    settings::is_plain_http("its endpoint or region", &url)?;

    let http =
        ClientSettings::read("AWS", |key: ClientConfigKey| builder.get_config_value(&Key::Client(key)));
    let http_options = trusted.into_iter().fold(http.options(), |own, root| own.with_root_certificate(root));
    let connection = http.connect("S3", &http_options.with_allow_http(is_plain))?;
    let builder = builder.with_bucket_name(bucket).with_region(&region).with_retry(settings::retries());
    let built = builder.build().map_err(settings::misconfigured("the `AWS_*` variables"))?;
    Ok(Client {
        connection,
        credentials: Arc::clone(built.credentials()),
        options,
        region,
        bucket: bucket.to_owned(),
        url,
        root,
        learned: Default::default(),
    })
}
