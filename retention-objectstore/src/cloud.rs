//! What the clouds have in common, and opening those that need no client of our own.

use std::time::Duration;

use object_store::ClientOptions;
use retention_core::StoreSettings;
use retention_core::store::{ErrorKind, Result, StoreError, is_plain_path};

/// The bucket, and the folder in it, which is empty or ends in `/`.
pub(crate) fn split(url: &str) -> Result<(&str, String)> {
    let path = url.split_once("://").map_or("", |(_, rest)| rest.trim_end_matches('/'));
    let (bucket, folder) = path.split_once('/').unwrap_or((path, ""));
    if !is_plain_path(path)
        || !bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    {
        return Err(StoreError::new(
            ErrorKind::Other,
            "its URL is malformed; write it like s3://bucket/folder",
        ));
    }
    Ok((bucket, if folder.is_empty() { String::new() } else { format!("{folder}/") }))
}

/// A request ends well before a server would give up on the transaction that has the fence meanwhile.
pub(crate) fn client_options() -> ClientOptions {
    // The HTTP client needs a provider of cryptography, and keeps the application's if that has chosen one.
    #[allow(
        deprecated,
        reason = "the alternative is a second cryptography library beside the one that sqlx uses"
    )]
    drop(rustls::crypto::ring::default_provider().install_default());
    ClientOptions::new().with_timeout(Duration::from_secs(30)).with_connect_timeout(Duration::from_secs(5))
}

/// Given no credentials, a cloud's client asks the machine's metadata service, and would act as whatever
/// role the machine happens to have.
pub(crate) fn require_credentials(settings: &StoreSettings, variables: &[&str], has_any: bool) -> Result<()> {
    if has_any || settings.instance_credentials {
        return Ok(());
    }
    let message = format!(
        "it has no credentials; set {}, or `instance_credentials = true` to use the machine's own",
        variables.join(" or ")
    );
    Err(StoreError::new(ErrorKind::Denied, message))
}

/// A builder's own message can repeat a setting, which may be a secret.
pub(crate) fn misconfigured<E>(_: E) -> StoreError {
    StoreError::new(ErrorKind::Other, "its settings in the environment are incomplete or malformed")
}

#[cfg(feature = "gcs")]
pub(crate) fn gcs(settings: &StoreSettings) -> Result<crate::Bucket> {
    use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
    let (bucket, folder) = split(&settings.url)?;
    let builder =
        GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket).with_client_options(client_options());
    let keys = [
        GoogleConfigKey::ServiceAccount,
        GoogleConfigKey::ServiceAccountKey,
        GoogleConfigKey::ApplicationCredentials,
    ];
    let has_any = keys.iter().any(|key| builder.get_config_value(key).is_some());
    require_credentials(settings, &["GOOGLE_SERVICE_ACCOUNT", "GOOGLE_APPLICATION_CREDENTIALS"], has_any)?;
    Ok(crate::Bucket::new(builder.build().map_err(misconfigured)?, format!("gs://{bucket}/")).within(&folder))
}

#[cfg(feature = "azure")]
pub(crate) fn azure(settings: &StoreSettings) -> Result<crate::Bucket> {
    use object_store::azure::{AzureConfigKey as Key, MicrosoftAzureBuilder};
    let (container, folder) = split(&settings.url)?;
    let builder = MicrosoftAzureBuilder::from_env()
        .with_container_name(container)
        .with_client_options(client_options());
    let has = |key: Key| builder.get_config_value(&key).is_some();
    let is_principal = has(Key::ClientId)
        && has(Key::AuthorityId)
        && (has(Key::ClientSecret) || has(Key::FederatedTokenFile));
    let has_any = is_principal || has(Key::AccessKey) || has(Key::SasKey) || has(Key::Token);
    require_credentials(
        settings,
        &["AZURE_STORAGE_ACCOUNT_KEY", "a service principal's variables"],
        has_any,
    )?;
    Ok(crate::Bucket::new(builder.build().map_err(misconfigured)?, format!("az://{container}/"))
        .within(&folder))
}
