//! Reading a cloud's settings. Each setting is either applied or rejected by name. No message repeats a
//! value, because it may be a secret.

use std::time::Duration;

use object_store::client::{HttpConnector, ReqwestConnector};
use object_store::{ClientConfigKey, ClientOptions, RetryConfig};
use retention_core::StoreSettings;
use retention_core::store::{ErrorKind, Result, StoreError, is_plain_path};

use super::http::{Connection, TRIES};

/// Every setting of `object_store`'s HTTP client. The client's default timeout is 30 seconds. That ends a request well
/// before the database would abort the idle transaction that holds the fence.
const CLIENT_KEYS: [ClientConfigKey; 20] = [
    ClientConfigKey::AllowHttp,
    ClientConfigKey::AllowInvalidCertificates,
    ClientConfigKey::NoSystemCertificates,
    ClientConfigKey::ConnectTimeout,
    ClientConfigKey::DefaultContentType,
    ClientConfigKey::Http1Only,
    ClientConfigKey::Http2Only,
    ClientConfigKey::Http2KeepAliveInterval,
    ClientConfigKey::Http2KeepAliveTimeout,
    ClientConfigKey::Http2KeepAliveWhileIdle,
    ClientConfigKey::Http2MaxFrameSize,
    ClientConfigKey::PoolIdleTimeout,
    ClientConfigKey::PoolMaxIdlePerHost,
    ClientConfigKey::ProxyUrl,
    ClientConfigKey::ProxyCaCertificate,
    ClientConfigKey::ProxyExcludes,
    ClientConfigKey::RandomizeAddresses,
    ClientConfigKey::ReadTimeout,
    ClientConfigKey::Timeout,
    ClientConfigKey::UserAgent,
];

pub(crate) fn refuse<T>(message: impl Into<String>) -> Result<T> {
    Err(StoreError::new(ErrorKind::Other, message))
}

/// Splits a URL into the bucket and the folder. The folder is empty or ends in `/`.
pub(crate) fn split(url: &str) -> Result<(&str, String)> {
    let path = url.split_once("://").map_or("", |(_, rest)| rest.trim_end_matches('/'));
    let (bucket, folder) = path.split_once('/').unwrap_or((path, ""));
    if !is_plain_path(path)
        || !bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    {
        return refuse("its URL is malformed; write it like s3://bucket/folder");
    }
    Ok((bucket, if folder.is_empty() { String::new() } else { format!("{folder}/") }))
}

/// Returns an environment variable, or `None` if it is unset or empty.
pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Parses a boolean setting, accepting the same words as `object_store`.
pub(crate) fn is_on(name: &str, value: Option<String>) -> Result<bool> {
    match value.unwrap_or_default().to_ascii_lowercase().as_str() {
        "1" | "true" | "on" | "yes" | "y" => Ok(true),
        "" | "0" | "false" | "off" | "no" | "n" => Ok(false),
        _ => refuse(format!("{name} is neither `true` nor `false`")),
    }
}

/// Fails if an unsupported setting is turned on.
pub(crate) fn require_off(name: &str, value: Option<String>, remedy: &str) -> Result<()> {
    if is_on(name, value)? { refuse(format!("{name} is not supported; {remedy}")) } else { Ok(()) }
}

/// The HTTP client settings of a builder whose environment variables start with `prefix`.
pub(crate) struct ClientSettings {
    prefix: &'static str,
    values: Vec<(ClientConfigKey, String)>,
}

impl ClientSettings {
    pub(crate) fn read(prefix: &'static str, value: impl Fn(ClientConfigKey) -> Option<String>) -> Self {
        // The HTTP client needs a rustls crypto provider. If the application has installed one already, this call fails
        // and that one is used.
        #[allow(
            deprecated,
            reason = "the alternative is a second cryptography library beside the one that sqlx uses"
        )]
        drop(rustls::crypto::ring::default_provider().install_default());
        let values = CLIENT_KEYS.into_iter().filter_map(|key| Some((key, value(key)?))).collect();
        ClientSettings { prefix, values }
    }

    pub(crate) fn options(&self) -> ClientOptions {
        self.values
            .iter()
            .fold(ClientOptions::new(), |options, (key, value)| options.with_config(*key, value))
    }

    /// Builds the HTTP client. `options` must be these settings plus any that the caller adds. On failure, it tries
    /// each setting alone in order to name the malformed one.
    pub(crate) fn connect(&self, service: &'static str, options: &ClientOptions) -> Result<Connection> {
        let connect = |options: &ClientOptions| ReqwestConnector::default().connect(options);
        if let Ok(client) = connect(options) {
            return Ok(Connection { service, client });
        }
        let is_wrong = |(key, value): &&(ClientConfigKey, String)| {
            connect(&ClientOptions::new().with_config(*key, value)).is_err()
        };
        match self.values.iter().find(is_wrong) {
            Some((key, _)) => refuse(format!("{}_{} is malformed", self.prefix, key.as_ref().to_uppercase())),
            None => refuse("its HTTP client cannot be set up; check the certificates that it is given"),
        }
    }
}

/// Returns true for an `http://` endpoint and false for an `https://` one. It fails for anything else.
pub(crate) fn is_plain_http(name: &str, endpoint: &str) -> Result<bool> {
    match reqwest::Url::parse(endpoint).as_ref().map(reqwest::Url::scheme) {
        Ok("http") => Ok(true),
        Ok("https") => Ok(false),
        Ok(_) | Err(_) => refuse(format!("{name} is malformed; write an endpoint like https://host:9000")),
    }
}

/// Returns the retry limits. By default `object_store` would retry for three minutes while the caller holds the fence.
pub(crate) fn retries() -> RetryConfig {
    RetryConfig {
        max_retries: TRIES as usize - 1,
        retry_timeout: Duration::from_secs(30),
        ..RetryConfig::default()
    }
}

/// Fails if there are no credentials, unless `instance_credentials` is set. Without credentials, a cloud client asks
/// the machine's metadata service, and would act as whatever role the machine happens to have.
pub(crate) fn require_credentials(settings: &StoreSettings, variables: &str, has_any: bool) -> Result<()> {
    if has_any || settings.instance_credentials {
        return Ok(());
    }
    let message = format!(
        "it has no credentials; set {variables}, or `instance_credentials = true` to use the machine's own"
    );
    Err(StoreError::new(ErrorKind::Denied, message))
}

/// Returns a function that replaces a builder's error, whose message can repeat a secret value. `variables` names the
/// settings that have not been checked individually.
pub(crate) fn misconfigured<E>(variables: &'static str) -> impl Fn(E) -> StoreError {
    move |_| {
        StoreError::new(
            ErrorKind::Other,
            format!("its settings are incomplete or malformed; check {variables}"),
        )
    }
}
