//! The tests that every [`Keyring`] must pass.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;

use crate::{KeyState, Keyring};

/// Makes keyrings to test on.
#[async_trait]
pub trait KeyringHarness: Send + Sync {
    /// Two handles on one new, empty keyring, as two processes would have them.
    async fn create(&self) -> [Arc<dyn Keyring>; 2];
}

/// Makes a `#[test]` of every case for a [`Keyring`](crate::Keyring), on the
/// [`KeyringHarness`](crate::conformance::KeyringHarness) that the path names. Attributes before the path, such as
/// `#[ignore]`, go on each test.
///
/// ```no_run
/// use std::sync::Arc;
///
/// use retention_core::Keyring;
/// use retention_core::conformance::KeyringHarness;
///
/// struct Vault;
///
/// #[async_trait::async_trait]
/// impl KeyringHarness for Vault {
///     async fn create(&self) -> [Arc<dyn Keyring>; 2] {
///         let namespace = new_namespace().await;
///         [connect(&namespace), connect(&namespace)]
///     }
/// }
///
/// retention_core::keyring_conformance_tests!(Vault);
/// # async fn new_namespace() -> String { unimplemented!() }
/// # fn connect(_: &str) -> Arc<dyn Keyring> { unimplemented!() }
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! keyring_conformance_tests {
    ($(#[$attribute:meta])* $harness:path $(,)?) => {
        $crate::conformance_tests!(@each [$(#[$attribute])*] $harness;
            a_key_is_made_once_and_seen_by_every_handle
            a_destroyed_key_is_remembered_and_never_returns
            a_name_that_never_had_a_key_stays_unknown
            names_that_differ_at_all_have_keys_of_their_own
            handles_that_create_at_once_get_the_same_key
            two_keyrings_share_nothing
        );
    };
}

async fn live(keyring: &dyn Keyring, name: &str) -> Option<[u8; 32]> {
    match keyring.get(name).await.unwrap() {
        KeyState::Live(key) => Some(*key.as_bytes()),
        KeyState::Destroyed | KeyState::Unknown => None,
    }
}

async fn create(keyring: &dyn Keyring, name: &str) -> [u8; 32] {
    *keyring.create(name).await.unwrap().as_bytes()
}

/// A name has one key, whichever handle asks.
pub async fn a_key_is_made_once_and_seen_by_every_handle(harness: &dyn KeyringHarness) {
    let [one, other] = harness.create().await;
    assert_eq!(live(&*other, "user-1").await, None);
    let key = create(&*one, "user-1").await;
    assert_eq!(
        live(&*other, "user-1").await,
        Some(key),
        "a handle must not remember that a name was unknown"
    );
    assert_eq!(create(&*other, "user-1").await, key, "creating a live key must not replace it");
    assert_eq!(live(&*one, "user-1").await, Some(key));
    assert_eq!(one.location(), other.location());
}

/// Destroying a key is remembered, is safe to repeat, and touches no other.
pub async fn a_destroyed_key_is_remembered_and_never_returns(harness: &dyn KeyringHarness) {
    let [one, other] = harness.create().await;
    let key = create(&*one, "user-1").await;
    let neighbour = create(&*one, "user-10").await;
    assert_eq!(live(&*other, "user-1").await, Some(key));
    for _ in 0..2 {
        one.destroy("user-1").await.unwrap();
        for keyring in [&one, &other] {
            assert!(matches!(keyring.get("user-1").await.unwrap(), KeyState::Destroyed));
        }
    }
    assert_eq!(live(&*other, "user-10").await, Some(neighbour));
    let next = create(&*other, "user-1").await;
    assert_ne!(next, key, "a key that is made again must not open what the destroyed one sealed");
    assert_eq!(live(&*one, "user-1").await, Some(next));
}

/// Destroying a name that never had a key does not make it look destroyed.
pub async fn a_name_that_never_had_a_key_stays_unknown(harness: &dyn KeyringHarness) {
    let [keyring, _] = harness.create().await;
    keyring.destroy("nobody").await.unwrap();
    let state = keyring.get("nobody").await.unwrap();
    assert!(matches!(state, KeyState::Unknown), "the wrong keyring would pass for a shredded one");
}

/// Names are compared byte for byte, whatever their length.
pub async fn names_that_differ_at_all_have_keys_of_their_own(harness: &dyn KeyringHarness) {
    let [keyring, _] = harness.create().await;
    let long = "n".repeat(600);
    let longer = format!("{long}n");
    let names = [
        "ann",
        "Ann",
        "ann ",
        "ann/",
        "ann/1",
        "./ann",
        "../ann",
        "ann%2F1",
        "7",
        "007",
        "caf\u{e9}",
        "cafe\u{301}",
        "retention-archives/t/year=2020/R1/rows.enc",
        &long,
        &longer,
    ];
    let mut keys = Vec::new();
    for name in names {
        keys.push(create(&*keyring, name).await);
    }
    assert_eq!(keys.iter().collect::<BTreeSet<_>>().len(), names.len(), "two names have one key");
    for (name, key) in names.into_iter().zip(keys) {
        assert_eq!(live(&*keyring, name).await, Some(key), "{name:?} went with another name");
        keyring.destroy(name).await.unwrap();
        assert_eq!(live(&*keyring, name).await, None);
    }
}

/// No caller gets a key that a rival then replaces.
pub async fn handles_that_create_at_once_get_the_same_key(harness: &dyn KeyringHarness) {
    let handles = harness.create().await;
    for round in 0..10 {
        let name = format!("user-{round}");
        let mut tasks = tokio::task::JoinSet::new();
        for keyring in handles.iter().cycle().take(4).cloned() {
            let name = name.clone();
            tasks.spawn(async move { create(&*keyring, &name).await });
        }
        let keys = tasks.join_all().await;
        let stored = live(&*handles[0], &name).await;
        assert!(keys.iter().all(|key| Some(*key) == stored), "a caller got a key that was not kept");
    }
}

/// A key is random, and belongs to one keyring.
pub async fn two_keyrings_share_nothing(harness: &dyn KeyringHarness) {
    let [one, _] = harness.create().await;
    let [other, _] = harness.create().await;
    let key = create(&*one, "user-1").await;
    assert!(matches!(other.get("user-1").await.unwrap(), KeyState::Unknown));
    assert_ne!(create(&*other, "user-1").await, key, "a key must not follow from its name");
    other.destroy("user-1").await.unwrap();
    assert_eq!(live(&*one, "user-1").await, Some(key));
}
