//! Finding the subject ids behind the digests in an exported audit trail.

use std::collections::BTreeMap;

use crate::base::value::parse_whole;
use crate::base::{SecretKey, Value};
use crate::engine::context::Engine;
use crate::engine::erasure::archived;
use crate::engine::load::Reader;
use crate::engine::registers::ARCHIVES;
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::eval::{CompiledPolicy, LoadedRecord};
use crate::policy::Relation;
use crate::store::Access;

/// Returns the ways in which a request may have spelled the subject ids in a record.
fn spellings(compiled: &CompiledPolicy, record: &LoadedRecord) -> Vec<String> {
    let mut all = Vec::new();
    for value in compiled.erased_people(record).map(|id| id.value).filter(|value| !value.is_null()) {
        all.push(value.to_string());
        match value {
            // The column may ignore case. Whether it does is checked later, when the person is identified.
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

/// Fills in the subject id for each digest in `ids`, if a table, an object store or an archive contains that id.
pub(super) async fn find(
    engine: &Engine,
    schema: &Schema,
    secret: &SecretKey,
    mut ids: BTreeMap<String, Option<String>>,
) -> Result<BTreeMap<String, Option<String>>> {
    let compiled = &schema.compiled;
    let reader = Reader::new(engine, schema, engine.clock.now());
    let mut visit = |record: &LoadedRecord| {
        for id in spellings(compiled, record) {
            ids.get_mut(&registers::erasures::digest(secret, &id))
                .into_iter()
                .for_each(|found| *found = Some(id.clone()));
        }
    };
    for (dataset, declared) in compiled.policy.model.datasets.iter_enumerated() {
        if declared.people.iter().any(|person| person.relation != Relation::About) {
            reader.each_page(dataset, |_, records| records.iter().for_each(|record| visit(record))).await?;
        }
    }
    let all = ARCHIVES.all(&mut engine.store.begin(Access::Read).await?).await?;
    for archive in all.iter().filter(|archive| archived::may_have_people(compiled, archive)) {
        archived::search(&reader, archive, &mut visit).await?;
    }
    Ok(ids)
}
