//! Typed access to the store's documents.

use foldhash::HashSet;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::text::quoted;
use crate::base::{Error, ErrorCode};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::store::{Document, State};

/// A document that cannot be read is an error, never an absence: it might be a hold.
pub(crate) fn parse<T: DeserializeOwned>(kind: &str, document: &Document) -> Result<T> {
    // The parser's own message can quote the document, which may name a person.
    serde_json::from_str(&document.body).map_err(|_| unreadable(kind, document))
}

pub(crate) fn unreadable(kind: &str, document: &Document) -> Error {
    Error::damaged(format_args!("the stored {kind} {} cannot be read", quoted(&document.id)))
}

pub(crate) fn missing(kind: &str, id: impl std::fmt::Display) -> Error {
    Error::not_found(
        ErrorCode::NotFound,
        format!("there is no {kind} {id}; list the {kind}s to see their ids"),
    )
}

/// The id of a numbered document, such that the order of ids as text is their order as numbers.
pub(crate) fn padded(number: u64) -> String {
    format!("{number:012}")
}

/// Takes the next number for a kind. The caller must have the head, or the fence exclusively.
pub(crate) async fn next_number(tx: &mut Tx, kind: &str) -> Result<u64> {
    let next = get::<u64>(tx, "counter", kind).await?.unwrap_or(0).saturating_add(1);
    if tx.document(kind, &padded(next)).await?.is_some() {
        return Err(Error::damaged(format_args!("the count of {kind}s is behind the register")));
    }
    put(tx, "counter", kind, false, &next).await?;
    Ok(next)
}

/// The numbers that have been given out and have no document, for a kind that is never removed.
pub(crate) async fn lost(tx: &mut Tx, kind: &str) -> Result<Vec<u64>> {
    // Enough to keep every record, even if the count itself is damaged.
    const MOST: usize = 100;
    let counted = get::<u64>(tx, "counter", kind).await?;
    let present: HashSet<u64> =
        tx.documents(kind, false).await?.iter().filter_map(|own| own.id.parse().ok()).collect();
    let last = present.iter().copied().chain(counted).max().unwrap_or(0);
    Ok((1..=last).filter(|number| !present.contains(number)).take(MOST).collect())
}

pub(crate) async fn get<T: DeserializeOwned>(tx: &mut Tx, kind: &str, id: &str) -> Result<Option<T>> {
    tx.document(kind, id).await?.map(|document| parse(kind, &document)).transpose()
}

pub(crate) async fn all<T: DeserializeOwned>(tx: &mut Tx, kind: &str, only_open: bool) -> Result<Vec<T>> {
    tx.documents(kind, only_open).await?.iter().map(|document| parse(kind, document)).collect()
}

pub(crate) async fn put(
    tx: &mut Tx,
    kind: &str,
    id: &str,
    open: bool,
    body: &(impl Serialize + Sync),
) -> Result<()> {
    let body = serde_json::to_string(body).map_err(Error::damaged)?;
    Ok(tx.put_document(kind, &Document { id: id.to_owned(), open, body }).await?)
}
