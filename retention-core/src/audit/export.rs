//! Exports the trail as a file that can be verified without the database. Each line is one JSON value.

use std::io::{BufRead, Read, Write};

use chrono::{DateTime, Utc};
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

use super::signed::statement;
use super::stored_keys::StoredKeys;
use super::verify::walk;
use super::{Entry, Event, Signed, SigningKey, Trust, Verification};
use crate::base::fault::{Fault, FaultKind};
use crate::base::{Error, ErrorCode, SecretKey};
use crate::store::{Access, Head, KeyBlock, Store, StoredEntry};

const FORMAT: &str = "retention-export-1";
/// The longest line that is read. It is well above the largest entry, and stops a file with no line breaks from filling
/// the memory.
const LONGEST_LINE: u64 = 256 << 20;

/// The first line of an export.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Header {
    format: String,
    /// The last entry that had been pruned.
    after: Option<Head>,
}

/// One entry of an export.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    seq: u64,
    hash: String,
    entry: String,
    /// The table, and the block of keys in base 64.
    keys: Option<(String, String)>,
}

/// The last line of an export, which is signed. It fixes both ends of the chain, and the hashes protect the entries
/// between them.
#[derive(Serialize, Deserialize)]
struct Seal {
    after: Option<Head>,
    head: Option<Head>,
    at: DateTime<Utc>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    secret: Option<CarriedKey>,
}

/// The secret key of the trail's digests, encrypted so that only the holder of the signing key can read it.
///
/// A replay of erasures needs this key, and a backup from before an erasure may not have it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CarriedKey {
    pub(crate) fingerprint: String,
    encrypted: String,
}

impl CarriedKey {
    async fn of(store: &dyn Store, key: &SigningKey) -> Result<Option<CarriedKey>, Error> {
        let Some(stored) = StoredKeys::read(&mut *store.begin(Access::Read).await?).await? else {
            return Ok(None);
        };
        let encrypted = BASE64.encode(&key.wrapping_key()?.encrypt(&stored.material()?, FORMAT)?);
        Ok(Some(CarriedKey { fingerprint: stored.own()?.fingerprint(), encrypted }))
    }

    pub(crate) fn open(&self, key: &SigningKey) -> Option<SecretKey> {
        let encrypted = BASE64.decode(self.encrypted.as_bytes()).ok()?;
        SecretKey::new(&key.wrapping_key().ok()?.decrypt(&encrypted, FORMAT).ok()?).ok()
    }
}

statement!(Seal, "retention-seal-1");

/// Verifies the trail while writing it to `out`, and ends the file with a signed seal.
///
/// Writes to `out` block the calling task, so use a buffered writer. After an error, discard what was written.
///
/// # Errors
/// [`Refusal::Unsound`](crate::Refusal::Unsound) if the trail does not verify, or [`Error::Io`].
pub async fn export(
    store: &dyn Store,
    key: &SigningKey,
    trust: &Trust,
    at: DateTime<Utc>,
    out: &mut (dyn Write + Send),
) -> Result<Verification, Error> {
    let mut first = None::<Option<Head>>;
    let mut has_erasures = false;
    let mut write = |stored: &StoredEntry, entry: &Entry| {
        if first.is_none() {
            let after = (entry.seq > 1).then(|| Head { seq: entry.seq - 1, hash: entry.previous.clone() });
            write_line(out, &Header { format: FORMAT.to_owned(), after: first.insert(after).clone() })?;
        }
        has_erasures |= matches!(entry.event, Event::ErasureBegun { .. });
        let keys = stored.keys.as_ref().map(|keys| (keys.table.clone(), BASE64.encode(&keys.bytes)));
        write_line(
            out,
            &Line { seq: stored.seq, hash: stored.hash.clone(), entry: stored.body.clone(), keys },
        )
    };
    let result =
        walk(store, Verification::after(None), &trust.with_signing_key(key), &mut write).await?.sound()?;
    let empty = || {
        Error::not_found(
            ErrorCode::EvidenceNotFound,
            "the audit trail is empty, so there is nothing to export",
        )
    };
    let after = first.ok_or_else(empty)?;
    if after.as_ref().map(|head| head.seq) != result.pruned {
        return Err(Error::input(
            ErrorCode::TrailPruned,
            "the trail was pruned while it was exported; export it again",
        ));
    }
    let secret = if has_erasures { CarriedKey::of(store, key).await? } else { None };
    write_line(out, &Signed::new(Seal { after, head: result.head.clone(), at, secret }, key)?)?;
    out.flush()?;
    Ok(result)
}

fn write_line(out: &mut (dyn Write + Send), value: &impl Serialize) -> Result<(), Error> {
    Ok(writeln!(out, "{}", serde_json::to_string(value).map_err(Error::damaged)?)?)
}

/// Verifies a file that [`export`] wrote, without a database. The file is valid only if a key in `trust` signed its
/// seal.
///
/// # Errors
/// [`Error::Input`] if the input is not an export, or [`Error::Io`]. An export that does not verify is not an error.
pub fn verify_export(input: impl BufRead, trust: &Trust) -> Result<Verification, Error> {
    Ok(read_export(input, trust, |_| {})?.0)
}

/// Verifies an export as [`verify_export`] does, and passes each entry to `visit`. The caller must discard those
/// entries unless the result is valid.
pub(crate) fn read_export(
    mut input: impl BufRead,
    trust: &Trust,
    mut visit: impl FnMut(Entry),
) -> Result<(Verification, Option<CarriedKey>), Error> {
    let header = read_line(&mut input)?.and_then(|line| serde_json::from_str::<Header>(&line).ok());
    let Some(Header { after, .. }) = header.filter(|header| header.format == FORMAT) else {
        return Err(Error::input(
            ErrorCode::InvalidTrailExport,
            format!("this is not an exported trail; give a UTF-8 file in the format `{FORMAT}`"),
        ));
    };
    let mut result = Verification::after(after.clone());
    result.pruned = after.as_ref().map(|head| head.seq);
    let mut secret = None;
    let fault = loop {
        let fault_at_next = |kind| Some(Fault { seq: result.last().saturating_add(1), kind });
        let Some(line) = read_line(&mut input)? else { break fault_at_next(FaultKind::Unsealed) };
        if let Some(stored) = serde_json::from_str(&line).ok().and_then(to_stored_entry) {
            match result.follow(&stored, trust) {
                Ok(entry) => {
                    visit(entry);
                    continue;
                }
                Err(fault) => break Some(fault),
            }
        }
        let Ok(seal) = Signed::<Seal>::unchecked(&line) else { break fault_at_next(FaultKind::Changed) };
        if seal.check(&trust.keys).is_err() {
            break fault_at_next(FaultKind::Unsealed);
        }
        if seal.content().after != after {
            break Some(Fault {
                seq: seal.content().after.as_ref().map_or(1, |head| head.seq.saturating_add(1)),
                kind: FaultKind::Missing,
            });
        }
        if read_line(&mut input)?.is_some() {
            break fault_at_next(FaultKind::Unexpected);
        }
        secret.clone_from(&seal.content().secret);
        break result.end(seal.content().head.as_ref(), trust);
    };
    result.valid = fault.is_none();
    result.fault = fault;
    Ok((result, secret))
}

fn to_stored_entry(line: Line) -> Option<StoredEntry> {
    let keys = match line.keys {
        Some((table, keys)) => Some(KeyBlock::from_bytes(table, BASE64.decode(keys.as_bytes()).ok()?)),
        None => None,
    };
    Some(StoredEntry { seq: line.seq, body: line.entry, hash: line.hash, keys })
}

/// Returns the next line that is not blank.
fn read_line(input: &mut impl BufRead) -> Result<Option<String>, Error> {
    loop {
        let mut line = Vec::new();
        if input.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
        if !line.trim_ascii().is_empty() {
            return Ok(Some(encoding_rs::UTF_8.decode_with_bom_removal(&line).0.into_owned()));
        }
    }
}
