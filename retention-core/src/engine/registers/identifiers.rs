//! Remembering what the people under a hold or an exception are known by, such as their e-mail addresses.
//!
//! A hold names an id, and some records have only an address. Each transaction reads the present addresses from the
//! people's own records. Earlier ones are stored here, so that the hold still reaches its records after an address has
//! changed or the own record has gone. They are removed when the last hold or exception on the person ends.

use std::collections::BTreeSet;

use super::{EXCEPTIONS, HOLDS, documents, erasures};
use crate::base::value::parse_uuid;
use crate::base::{ErrorKind, Instant, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::eval::{Id, Identifier, Ids, KnownIdentifiers, Namespace, PersonRef, Reach};
use crate::model::Scope;
use crate::store::{ColumnKind, Filter, Lookup, Paging, Scan, State, Target};

const KIND: &str = "held identifiers";
const ID: &str = "all";
/// So many ids fit in one filter.
const IDS_PER_QUERY: usize = 100;

pub(crate) async fn stored(tx: &mut Tx) -> Result<KnownIdentifiers> {
    Ok(documents::get(tx, KIND, ID).await?.unwrap_or_default())
}

/// Adds `more` to `known`, and returns whether any of it was new.
pub(crate) fn merge(known: &mut KnownIdentifiers, more: KnownIdentifiers) -> bool {
    more.into_iter().fold(false, |is_new, (subject, values)| {
        let own = known.entry(subject).or_default();
        let before = own.len();
        own.extend(values);
        is_new || own.len() > before
    })
}

/// Reads the values that the subjects of these scopes have now, for every identifier that a column `matches`.
pub(crate) async fn current(
    tx: &mut Tx,
    schema: &Schema,
    scopes: &[&Scope],
    reach: Reach,
) -> Result<KnownIdentifiers> {
    let compiled = &schema.compiled;
    let mut known = KnownIdentifiers::new();
    for identifier in compiled.identifiers.iter().filter(|identifier| identifier.is_matched) {
        for column in compiled.datasets[identifier.dataset].subjects() {
            let of_kind =
                scopes.iter().filter(|scope| column.namespace.has_kind(scope.subject_kind.as_deref()));
            let subjects: BTreeSet<&String> =
                of_kind.flat_map(|scope| scope.subjects.iter().flatten()).collect();
            for subjects in Vec::from_iter(subjects).chunks(IDS_PER_QUERY) {
                read(tx, schema, (identifier, column), (subjects, reach), &mut known).await?;
            }
        }
    }
    Ok(known)
}

async fn read(
    tx: &mut Tx,
    schema: &Schema,
    (identifier, column): (&Identifier, &PersonRef),
    (subjects, reach): (&[&String], Reach),
    known: &mut KnownIdentifiers,
) -> Result<()> {
    let table = &schema.bound[identifier.dataset].table;
    if let Some(why) = &table.obscured {
        return Err(StoreError::new(ErrorKind::Denied, why).into());
    }
    let format = schema.compiled.datasets[identifier.dataset].format(&identifier.column);
    let columns = [column.column.name.clone(), identifier.column.clone()];
    let ids = Ids::new(subjects.iter().copied());
    let filter = &ids.filter(&columns[0], Namespace::IDS, reach).unwrap_or(Filter::All);
    // No filter can narrow a scan to some UUIDs, so those are looked up in the forms in which they are usually stored.
    let uuids: Option<Vec<[u8; 16]>> = subjects.iter().map(|subject| parse_uuid(subject)).collect();
    let kind = table.column(&columns[0]).map(|column| column.kind);
    let values =
        uuids.zip(kind).filter(|_| reach == Reach::Equal).map(|(uuids, kind)| stored_forms(&uuids, kind));
    let mut after = None;
    loop {
        let paging = Paging { after: after.as_ref(), limit: 5_000, reverse: false };
        let page = match &values {
            Some(values) => {
                tx.lookup(Lookup {
                    target: Target::new(table, &columns[..1]),
                    values,
                    columns: &columns,
                    paging,
                })
                .await?
            }
            None => tx.scan(Scan { table, columns: &columns, filter, paging }).await?,
        };
        for row in &page.rows {
            let [id, value] = row.as_slice() else { continue };
            if !value.is_null() && !format.means_null(value) && !value.to_string().trim().is_empty() {
                for subject in ids.resembling(Id::of(id)) {
                    known.entry(subjects[subject].clone()).or_default().insert(value.to_string());
                }
            }
        }
        after = page.next;
        if after.is_none() {
            return Ok(());
        }
    }
}

fn stored_forms(uuids: &[[u8; 16]], kind: ColumnKind) -> Vec<Key> {
    let forms = |uuid: &[u8; 16]| -> Vec<Value> {
        let text = Value::Uuid(*uuid).to_string();
        let texts = [text.replace('-', ""), text]
            .into_iter()
            .flat_map(|text| [text.to_uppercase().into(), text.into()]);
        match kind {
            ColumnKind::Uuid => vec![Value::Uuid(*uuid)],
            ColumnKind::Text => texts.collect(),
            _ => texts.chain([Value::Blob(uuid.to_vec())]).collect(),
        }
    };
    uuids.iter().flat_map(forms).map(Key::from).collect()
}

/// Returns the scopes of the holds and exceptions that keep records now, or may yet.
async fn open_scopes(tx: &mut Tx, now: Instant) -> Result<Vec<Scope>> {
    let holds =
        HOLDS.open(tx).await?.into_iter().map(|stored| stored.hold).filter(|hold| hold.protects_at(now));
    let exceptions = EXCEPTIONS.open(tx).await?.into_iter().map(|stored| stored.exception.scope);
    Ok(holds.map(|hold| hold.scope).chain(exceptions).collect())
}

/// Stores what the subjects of a new scope are known by, or without one the subjects of every scope. The caller must
/// have locked the head of the audit trail, or have the fence exclusively.
pub(crate) async fn remember(tx: &mut Tx, schema: &Schema, new: Option<&Scope>, now: Instant) -> Result<()> {
    if !schema.compiled.identifiers.iter().any(|identifier| identifier.is_matched) {
        return forget_released(tx, now).await;
    }
    let open = open_scopes(tx, now).await?;
    let scopes = new.map_or_else(|| open.iter().collect(), |new| vec![new]);
    let mut found = current(tx, schema, &scopes, Reach::Near).await?;
    // An erasure may have deleted the own record, and is then the only one that still knows the addresses.
    for erasing in erasures::index(tx).await?.all {
        let id = Ids::new([&erasing.subject]);
        let subjects = scopes.iter().flat_map(|scope| scope.subjects.iter().flatten());
        for subject in subjects.filter(|subject| id.finds(Id::of(&subject.as_str().into()), Reach::Near)) {
            found.entry(subject.clone()).or_default().extend(erasing.person().names().skip(1).cloned());
        }
    }
    update(tx, found, &open).await
}

/// Removes the values of the people whom no hold or exception names any more.
pub(crate) async fn forget_released(tx: &mut Tx, now: Instant) -> Result<()> {
    if tx.document(KIND, ID).await?.is_none() {
        return Ok(());
    }
    let open = open_scopes(tx, now).await?;
    update(tx, KnownIdentifiers::new(), &open).await
}

async fn update(tx: &mut Tx, found: KnownIdentifiers, open: &[Scope]) -> Result<()> {
    let before = stored(tx).await?;
    let mut known = before.clone();
    merge(&mut known, found);
    let named: BTreeSet<&String> = open.iter().flat_map(|scope| scope.subjects.iter().flatten()).collect();
    known.retain(|subject, values| named.contains(subject) && !values.is_empty());
    if known == before {
        Ok(())
    } else if known.is_empty() {
        Ok(tx.remove_document(KIND, ID).await?)
    } else {
        documents::put(tx, KIND, ID, false, &known).await
    }
}
