//! Changing an object's storage class by copying the object onto itself. In a versioned bucket the copy is a new
//! version, and the old version is then deleted.

use http::Method;
use retention_core::store::{ErrorKind, Object, Result, StoreError};

use super::client::{Client, encoded_key};
use super::removal::{REWRITTEN, Target};
use super::settings::{BUCKET_KEY, ENCRYPTION, KMS_KEY};
use super::versions::{self, Version};

const LARGEST: u64 = 5 << 30;

fn refused<T>(why: impl Into<String>) -> Result<T> {
    Err(StoreError::new(ErrorKind::Rejected, why))
}

/// Returns the versions that a copy has made redundant: its original, and any duplicate copy. Both arguments start with
/// the current version. The rest are in no reliable order, because S3 reports their times in whole seconds.
fn spare_versions<'v>(before: &'v [Version], after: &'v [Version]) -> Vec<&'v Version> {
    let is_new = |version: &&Version| !before.iter().any(|own| own.id == version.id && own.at == version.at);
    let (Some(copy), Some(original)) = (after.first().filter(is_new), before.first()) else {
        return Vec::new();
    };
    let mut spare: Vec<&Version> =
        after.iter().skip(1).filter(is_new).filter(|version| version.tag == copy.tag).collect();
    // No listing shows whether the original of an unlisted object still exists, so assume that it does.
    if after.contains(original) || (original.unlisted && original.id != copy.id) {
        spare.push(original);
    }
    spare
}

impl Client {
    pub(super) async fn set_class(&self, object: &Object, class: &str) -> Result<()> {
        let before = versions::of(object);
        let Some(tag) = before.first().and_then(|current| current.tag.as_ref()) else {
            return refused("it has been deleted");
        };
        if object.size > LARGEST {
            return refused(
                "it is larger than the 5 GiB that S3 copies in one request; use a lifecycle rule",
            );
        }
        if let Some(lock) = self.lock(&object.path, None).await? {
            return refused(format!("{lock}, and a copy would not be locked"));
        }
        // The request repeats the object's encryption settings. Without them, the copy would get the bucket's default.
        let present = self.send(self.on_object(Method::HEAD, &object.path)?).await?;
        let own =
            [ENCRYPTION, KMS_KEY, BUCKET_KEY].map(|name| Some((name, present.header(name)?.to_owned())));
        let own: Vec<_> = own.into_iter().flatten().collect();
        let keeps_own = present.header(KMS_KEY).is_some() || self.options.encryption.is_empty();
        let source = self.bucket.clone() + &encoded_key(&format!("{}{}", self.root, object.path));
        let request = self
            .on_object(Method::PUT, &object.path)?
            .header("x-amz-copy-source", source)
            .header("x-amz-copy-source-if-match", tag)
            .header("x-amz-storage-class", class)
            .headers(if keeps_own { &own } else { &self.options.encryption });
        match self.write(request).await {
            Ok(_) => self.delete_original(&object.path, &before).await,
            // S3 answered the previous request, so this failure concerns one object, most likely a
            // large one. The copy may still complete.
            Err(error) if error.kind() == ErrorKind::Unavailable => refused(format!(
                "its copy was not confirmed: {error}; a later run finishes it, and AWS_TIMEOUT gives a large object more time"
            )),
            Err(error) => Err(error),
        }
    }

    /// Deletes the version that was copied, and any duplicate copy that a retried request made. `before` lists the
    /// versions that existed before the copy.
    pub(super) async fn delete_original(&self, path: &str, before: &[Version]) -> Result<()> {
        let after = self
            .find(&[path])
            .await?
            .remove(path)
            .transpose()?
            .as_ref()
            .map(versions::of)
            .unwrap_or_default();
        let (Some(copy), Some(original)) = (after.first(), before.first()) else { return Ok(()) };
        let spare = spare_versions(before, &after);
        if spare.is_empty() {
            return Ok(());
        }
        if !self.could_be_copy(path, copy, original).await? {
            return refused(REWRITTEN);
        }
        let targets: Vec<_> = spare.iter().map(|version| Target::version(path, version)).collect();
        let why = match self.delete(&targets).await?.remove(path) {
            Some(code) => self.explain(path, original, &code).await,
            None => {
                let left = self.find(&[path]).await?.remove(path).transpose()?;
                if !left.iter().flat_map(versions::of).any(|version| spare.contains(&&version)) {
                    return Ok(());
                }
                "it is still there after its removal".to_owned()
            }
        };
        refused(format!(
            "it was copied to the new class, but its old version remains, for a later run to delete: {why}"
        ))
    }

    /// Returns whether `copy` could be a copy of `original`. A copy has the same ETag, unless the original was a
    /// multipart upload or the copy is encrypted with KMS.
    async fn could_be_copy(&self, path: &str, copy: &Version, original: &Version) -> Result<bool> {
        if copy.tag.is_none() {
            return Ok(false);
        }
        if copy.tag == original.tag || original.tag.as_ref().is_some_and(|tag| tag.contains('-')) {
            return Ok(true);
        }
        let present = self.send(self.on_object(Method::HEAD, path)?).await?;
        Ok(present.header(ENCRYPTION).is_some_and(|kind| kind.starts_with("aws:kms")))
    }
}

#[cfg(test)]
mod tests {
    use super::{Version, spare_versions};

    fn written_in_one_second(ids: &[&str]) -> Vec<Version> {
        let version = |id: &&str| Version {
            id: (*id).to_owned(),
            tag: Some("same".to_owned()),
            at: chrono::DateTime::UNIX_EPOCH,
            unlisted: false,
        };
        ids.iter().map(version).collect()
    }

    #[test]
    fn a_second_copy_is_spare_wherever_it_is_listed() {
        let before = written_in_one_second(&["original", "earlier"]);
        for order in [["copy", "repeat", "original", "earlier"], ["copy", "earlier", "original", "repeat"]] {
            let after = written_in_one_second(&order);
            let spare: Vec<&str> = spare_versions(&before, &after).iter().map(|own| &*own.id).collect();
            assert_eq!(spare, ["repeat", "original"]);
        }
        assert!(spare_versions(&before, &before).is_empty());
    }
}
