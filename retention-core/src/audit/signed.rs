//! A statement with its signature, as one JSON object.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use super::{PublicKey, SigningKey};
use crate::base::{Error, quoted};

/// Something that the engine signs.
pub trait Statement: Serialize + DeserializeOwned + sealed::Sealed {
    /// The name of the statement's format. The name is signed too, so that one kind of statement cannot pass for
    /// another.
    const FORMAT: &'static str;
}

pub(crate) mod sealed {
    pub trait Sealed {}
}

/// A statement with its signature. Serialise it as JSON to give it to someone.
#[derive(Debug, Clone, PartialEq)]
pub struct Signed<T> {
    content: T,
    /// The content as it was signed, with any fields that this version does not know.
    envelope: Envelope<Value>,
}

/// The JSON form of a signed statement.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Envelope<T> {
    format: String,
    content: T,
    key: String,
    signature: String,
}

/// The reason why a signed file failed verification.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unverified {
    /// The file is damaged, or is not of the expected kind.
    #[error(
        "it cannot be read as `{expected}`; it is damaged, another kind of file, or from a newer program"
    )]
    #[non_exhaustive]
    Unreadable {
        /// The format that was expected.
        expected: &'static str,
    },
    /// The file names a signing key that is not among those given.
    #[error("it was signed with another key, {}", quoted(key))]
    #[non_exhaustive]
    OtherKey {
        /// The public key that the file names, in hexadecimal.
        key: String,
    },
    /// The content does not match the signature.
    #[error("it has been changed since it was signed")]
    Changed,
}

impl<T: Statement> Signed<T> {
    pub(crate) fn new(content: T, key: &SigningKey) -> Result<Signed<T>, Error> {
        let value = serde_json::to_value(&content).map_err(Error::damaged)?;
        let envelope = Envelope {
            format: T::FORMAT.to_owned(),
            signature: key.sign(message::<T>(&value).as_bytes()),
            content: value,
            key: key.public_key().to_string(),
        };
        Ok(Signed { content, envelope })
    }

    /// Reads a signed file, and checks that one of the keys signed exactly this content. It needs no database.
    ///
    /// Layout, the order of fields and the file's Unicode encoding do not matter.
    ///
    /// # Errors
    /// [`Unverified`] says why the file failed verification.
    pub fn verify(json: impl AsRef<[u8]>, keys: &[PublicKey]) -> Result<Signed<T>, Unverified> {
        let signed = Signed::unchecked(&encoding_rs::UTF_8.decode(json.as_ref()).0)?;
        signed.check(keys)?;
        Ok(signed)
    }

    /// Returns the statement that was signed.
    pub fn content(&self) -> &T {
        &self.content
    }

    pub(crate) fn signature(&self) -> &str {
        &self.envelope.signature
    }

    /// Parses a signed file without checking its signature.
    pub(crate) fn unchecked(json: &str) -> Result<Signed<T>, Unverified> {
        // Parsing into `T` rejects a field that is given twice. A person might otherwise read the copy that was not
        // signed.
        let typed = serde_json::from_str::<Envelope<T>>(json).ok().filter(|typed| typed.format == T::FORMAT);
        let (typed, envelope) = typed
            .zip(serde_json::from_str(json).ok())
            .ok_or(Unverified::Unreadable { expected: T::FORMAT })?;
        Ok(Signed { content: typed.content, envelope })
    }

    pub(super) fn check(&self, keys: &[PublicKey]) -> Result<(), Unverified> {
        let Envelope { content, key, signature, .. } = &self.envelope;
        match keys.iter().find(|trusted| trusted.to_string() == *key) {
            None => Err(Unverified::OtherKey { key: key.clone() }),
            Some(key) if key.has_signed(message::<T>(content).as_bytes(), signature) => Ok(()),
            Some(_) => Err(Unverified::Changed),
        }
    }
}

impl<T> Serialize for Signed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.envelope.serialize(serializer)
    }
}

/// Returns the text that is signed: the format's name, and then the content as JSON with sorted keys.
fn message<T: Statement>(content: &Value) -> String {
    // Another crate in the application may have made serde_json keep the order of fields.
    let mut sorted = content.clone();
    sorted.sort_all_objects();
    format!("{}\n{sorted}", T::FORMAT)
}

macro_rules! statement {
    ($type:ty, $format:literal) => {
        impl $crate::audit::signed::sealed::Sealed for $type {}

        impl $crate::audit::Statement for $type {
            const FORMAT: &'static str = $format;
        }
    };
}
pub(super) use statement;
