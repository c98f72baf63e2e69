//! Finding whom the evidence's digests stand for.

use std::collections::BTreeMap;

use crate::eligibility::{Facts, Rulebook};
use crate::engine::erasure::archived;
use crate::engine::read::Reader;
use crate::engine::{Engine, Result, Schema, registers};
use crate::store::Access;
use crate::value::parse_whole;
use crate::{SecretKey, Value};

/// The ways in which a request may have spelled the ids in a record.
fn spellings(book: &Rulebook, facts: &Facts) -> Vec<String> {
    let others = book.shapes[facts.dataset].erase_by.iter().map(|slot| facts.get(slot));
    let mut all = Vec::new();
    for value in
        book.subject_of(facts).map(|id| id.value).into_iter().chain(others).filter(|value| !value.is_null())
    {
        all.push(value.to_string());
        match value {
            // The column may ignore case. Whether it does is settled when the person is identified.
            Value::Text(text) => all.push(text.trim().to_lowercase()),
            Value::Real(_) | Value::Decimal(_) => {
                all.extend(parse_whole(&value.to_string()).map(|number| number.to_string()))
            }
            Value::Blob(bytes) => {
                all.extend(String::from_utf8(bytes.clone()));
                all.extend(bytes.as_slice().try_into().map(|uuid| Value::Uuid(uuid).to_string()));
            }
            _ => {}
        }
    }
    all
}

/// Fills in the id behind each digest, if a table, a store or an archive has it.
pub(super) async fn find(
    engine: &Engine,
    schema: &Schema,
    secret: &SecretKey,
    mut ids: BTreeMap<String, Option<String>>,
) -> Result<BTreeMap<String, Option<String>>> {
    let book = &schema.book;
    let reader = Reader::new(engine, schema, engine.clock.now());
    let mut visit = |facts: &Facts| {
        for id in spellings(book, facts) {
            ids.get_mut(&registers::erasures::digest(secret, &id))
                .into_iter()
                .for_each(|found| *found = Some(id.clone()));
        }
    };
    for (dataset, declared) in book.policy.model.datasets.iter().enumerate() {
        if declared.subject.is_some() || !declared.erasure.by.is_empty() {
            reader.each_page(dataset, |_, records| records.iter().for_each(|facts| visit(facts))).await?;
        }
    }
    let all = registers::archives::all(&mut *engine.store.begin(Access::Read).await?, false).await?;
    for archive in all.iter().filter(|archive| archived::may_have_people(book, archive)) {
        archived::search(&reader, archive, &mut visit).await?;
    }
    Ok(ids)
}
