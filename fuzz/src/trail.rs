//! The small database whose evidence is in `seeds/evidence`.

use std::sync::{Arc, LazyLock};

use ed25519_dalek::pkcs8::EncodePrivateKey;
use retention_core::audit::SigningKey;
use retention_core::store::{Column, ColumnKind, MemoryStore, Table};
use retention_core::{ManualClock, Policy, Retention, SecretKey};

/// What signed the seeds. It is no secret.
pub static SIGNER: LazyLock<ed25519_dalek::SigningKey> = LazyLock::new(|| [7; 32].into());

/// [`SIGNER`], as the library takes it.
pub static KEY: LazyLock<SigningKey> =
    LazyLock::new(|| SigningKey::from_pem(SIGNER.to_pkcs8_pem(Default::default()).unwrap()).unwrap());

static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    let text = "version = 1\ndatasets = { numbers.subject = 'id', words = {}, people.personal_key = true }\n\
        rules = [{ id = 'r', dataset = '*', from = 'at', after = '1 day' }]";
    Policy::from_toml(text).unwrap()
});

/// Three empty tables, one for each form of key block.
pub fn store() -> Arc<MemoryStore> {
    let tables =
        [("numbers", ColumnKind::Integer), ("words", ColumnKind::Text), ("people", ColumnKind::Text)];
    Arc::new(MemoryStore::new(tables.map(|(name, kind)| {
        Table::new(name)
            .with_column(Column::new("id", kind))
            .with_column(Column::new("at", ColumnKind::Text))
            .with_primary_key(["id"])
    })))
}

/// An engine whose clock and keys are fixed.
pub async fn engine(store: Arc<MemoryStore>) -> Result<Retention, retention_core::Error> {
    Retention::builder(POLICY.clone(), store)
        .clock(ManualClock::new(crate::now()))
        .secret_key(SecretKey::new(&[7; 32])?)
        .signing_key(KEY.clone())
        .build()
        .await
}
