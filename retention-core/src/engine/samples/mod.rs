//! A sample of the records that each hold and exception covered when it began.
//!
//! A migration can take records away from a hold and leave the policy as it was: it renames a table and makes a new
//! one, or rewrites ids. No run disposes of a covered record, so if a sampled one is no longer covered, something else
//! has moved it. [`check`] looks for that before anything is disposed of.

mod check;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

pub(super) use check::check;
use data_encoding::{BASE64, HEXLOWER};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::read::{Extra, Reader};
use super::registers::scopes::{follows_parent, narrowing, reaches};
use super::{Engine, Result, Schema, documents};
use crate::eligibility::Keeper;
use crate::store::{Access, Filter, Paging, Transaction};
use crate::{Error, Key, Value};

const SAMPLES: &str = "sample";
const TABLES: &str = "tables";
/// A sample has this many of a table's first covered records, and as many of its last.
const AT_EACH_END: usize = 50;

/// By table and column, the type that the column was declared with.
type Tables = BTreeMap<String, BTreeMap<String, String>>;

#[derive(Serialize, Deserialize)]
struct Sample {
    /// The id of the document that has the [`Tables`] of that time.
    tables: String,
    records: BTreeMap<String, SampledKeys>,
}

#[derive(Serialize, Deserialize)]
struct SampledKeys {
    columns: Vec<String>,
    /// The values of all the keys, encoded as in the evidence and then in Base64.
    values: String,
}

impl SampledKeys {
    fn keys(&self) -> Result<Vec<Key>> {
        let bytes = BASE64
            .decode(self.values.as_bytes())
            .map_err(|_| Error::damaged("a hold's sample cannot be read"))?;
        let mut rest = bytes.as_slice();
        let values: Vec<Value> = std::iter::from_fn(|| Value::decode(&mut rest)).collect();
        Ok(values.chunks(self.columns.len().max(1)).map(Key::of).collect())
    }
}

/// Collects the sample for one hold or exception.
#[derive(Default)]
pub(super) struct Sampler(BTreeMap<usize, VecDeque<Key>>);

impl Sampler {
    /// Objects are left out, since no migration moves them. So are secret keys, which must stay in their table.
    pub(super) fn add(&mut self, schema: &Schema, dataset: usize, keys: &[Key]) {
        let shape = &schema.book.shapes[dataset];
        if shape.object.is_some() || shape.has_secret_key {
            return;
        }
        for key in keys.iter().filter(|key| !key.parts().iter().any(Value::is_null)) {
            let sampled = self.0.entry(dataset).or_default();
            if sampled.len() == 2 * AT_EACH_END {
                sampled.remove(AT_EACH_END);
            }
            sampled.push_back(key.clone());
        }
    }

    fn finish(self, schema: &Schema, tables: String) -> Sample {
        let encode = |(dataset, keys): (usize, VecDeque<Key>)| {
            let shape = &schema.book.shapes[dataset];
            let values = BASE64.encode(&keys.iter().flat_map(Key::encoded).collect::<Vec<u8>>());
            (shape.table.clone(), SampledKeys { columns: shape.key().to_vec(), values })
        };
        Sample { tables, records: self.0.into_iter().map(encode).collect() }
    }
}

fn tables_of(schema: &Schema) -> Tables {
    let described = schema.catalog.tables.iter().map(|table| {
        let columns = table.columns.iter().map(|column| (column.name.clone(), column.declared.clone()));
        (table.name.clone(), columns.collect())
    });
    described.collect()
}

pub(super) async fn store(
    engine: &Engine,
    schema: &Schema,
    samplers: impl IntoIterator<Item = (Keeper, Sampler)>,
) -> Result<()> {
    let tables = tables_of(schema);
    let id = HEXLOWER.encode(&Sha256::digest(serde_json::to_vec(&tables).map_err(Error::damaged)?));
    let mut tx = engine.store.begin(Access::Dispose).await?;
    documents::put(&mut *tx, TABLES, &id, false, &tables).await?;
    for (keeper, sampler) in samplers {
        documents::put(&mut *tx, SAMPLES, &keeper.to_string(), true, &sampler.finish(schema, id.clone()))
            .await?;
    }
    Ok(tx.commit().await?)
}

pub(super) async fn forget(tx: &mut dyn Transaction, keeper: Keeper) -> Result<()> {
    Ok(tx.remove_document(SAMPLES, &keeper.to_string()).await?)
}

/// Samples the holds and exceptions that have no sample yet, in one pass, and drops the samples of those that have ended.
pub(super) async fn bring_up_to_date(engine: &Engine, schema: &Schema) -> Result<()> {
    // Read before the holds, so that the sample of one that is placed meanwhile does not look stale.
    let stored = engine.store.begin(Access::Read).await?.documents(SAMPLES, true).await?;
    let mut stale: BTreeSet<String> = stored.into_iter().map(|document| document.id).collect();
    let reader = Reader::new(engine, schema, engine.clock.now());
    let holds = Arc::clone(&reader.open(Access::Read).await?.holds);
    let unsampled: Vec<_> = holds.scopes().filter(|(keeper, _)| !stale.remove(&keeper.to_string())).collect();
    if !stale.is_empty() {
        let mut tx = engine.store.begin(Access::Dispose).await?;
        for id in &stale {
            tx.remove_document(SAMPLES, id).await?;
        }
        tx.commit().await?;
    }
    if unsampled.is_empty() {
        return Ok(());
    }
    let book = &schema.book;
    let mut samplers: BTreeMap<_, _> =
        unsampled.iter().map(|(keeper, _)| (*keeper, Sampler::default())).collect();
    for dataset in (0..book.declared()).filter(|&dataset| book.source(dataset).is_none()) {
        let scopes = unsampled.iter().map(|(_, scope)| *scope);
        let scopes =
            scopes.filter(|scope| reaches(book, dataset, scope) && !follows_parent(book, dataset, scope));
        let filters: Vec<Filter> = scopes.map(|scope| narrowing(book, dataset, scope)).collect();
        if !filters.is_empty() {
            sample_dataset(&reader, dataset, &Filter::Or(filters).bounded(), &mut samplers).await?;
        }
    }
    store(engine, schema, samplers).await
}

async fn sample_dataset(
    reader: &Reader<'_>,
    dataset: usize,
    filter: &Filter,
    samplers: &mut BTreeMap<Keeper, Sampler>,
) -> Result<()> {
    let book = &reader.schema.book;
    let mut after = None;
    loop {
        let mut view = reader.open(Access::Read).await?;
        let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
        let (records, next) = view.scan(dataset, filter, paging, Extra::None).await?;
        for facts in &records {
            for keeper in view.holds.keepers(book, facts) {
                samplers
                    .entry(keeper)
                    .and_modify(|sampler| sampler.add(reader.schema, dataset, &[facts.key(book)]));
            }
        }
        after = next;
        if after.is_none() {
            return Ok(());
        }
    }
}
