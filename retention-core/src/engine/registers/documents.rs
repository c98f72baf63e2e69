//! Typed access to the store's documents.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::{Error, quoted};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::store::{Document, State};

/// Parses a document. An unreadable one is an error and is never treated as missing, because it might be a hold.
pub(crate) fn parse<T: DeserializeOwned>(kind: &str, document: &Document) -> Result<T> {
    // The parser's own message can quote the document, which may name a person.
    serde_json::from_str(&document.body).map_err(|_| unreadable(kind, document))
}

pub(crate) fn unreadable(kind: &str, document: &Document) -> Error {
    Error::damaged(format_args!("the stored {kind} {} cannot be read", quoted(&document.id)))
}

/// Returns the id of a numbered document. It is padded with zeros, so that ids sort as text in numeric order.
pub(crate) fn padded(number: u64) -> String {
    format!("{number:012}")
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
