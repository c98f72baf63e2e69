//! Keeps a sample of the records that each hold and exception covers.
//!
//! A migration can take records out of a hold without any change to the policy. For example, it may rename a table
//! and create a new one, or rewrite ids. No run disposes of a covered record, so if a sampled record is no longer
//! covered, something else has changed it. [`check()`] looks for that before anything is disposed of.

mod check;
mod prints;
mod refresh;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use data_encoding::{BASE64, HEXLOWER};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::base::{Error, Instant, Key, Value};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::registers::documents;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::eval::HoldOrException;
use crate::policy::DatasetId;
use crate::store::{Access, State};
use prints::Fingerprint;

pub(crate) use check::check;
pub(crate) use refresh::refresh_due;

const SAMPLES: &str = "sample";
const TABLES: &str = "tables";
/// A sample has this many of a table's first covered records, and as many of its last.
const AT_EACH_END: usize = 50;

/// The declared type of each column, by table and column name.
type Tables = BTreeMap<String, BTreeMap<String, String>>;

/// The stored sample of one hold or exception.
#[derive(Serialize, Deserialize)]
struct Sample {
    /// The id of the document that has the [`Tables`] as they were when the sample was taken.
    tables: String,
    /// When the sample was last refreshed.
    refreshed_at: Option<Instant>,
    /// Whether a loss has been found in the sample. If so, every check reads the whole sample.
    has_loss: bool,
    /// The sampled records, by table.
    records: BTreeMap<String, SampledRecords>,
}

impl Sample {
    /// Returns whether this sample has all the records of `other`, with the same values and under the same schema.
    fn includes(&self, other: &Sample) -> Result<bool> {
        for (table, theirs) in &other.records {
            let Some(ours) = self.records.get(table) else { return Ok(false) };
            let ours = ours.decode()?;
            if !theirs.decode()?.iter().all(|record| ours.contains(record)) {
                return Ok(false);
            }
        }
        Ok(self.tables == other.tables)
    }
}

/// The part of a sample that comes from one table.
#[derive(Clone, Serialize, Deserialize)]
struct SampledRecords {
    /// The columns of the key.
    columns: Vec<String>,
    /// Each record's key followed by its [`Fingerprint`]. They are encoded like keys in the evidence, and then as
    /// Base64.
    values: String,
    /// The other tables that already had similar records when the sample was taken. Finding the records there does
    /// not mean that they have moved.
    lookalikes: BTreeSet<String>,
}

impl SampledRecords {
    /// Reads the records with these keys, and takes their fingerprints.
    async fn take(
        engine: &Engine,
        schema: &Schema,
        tables: &Tables,
        dataset: DatasetId,
        keys: &[Key],
    ) -> Result<Self> {
        let spec = &schema.compiled.datasets[dataset];
        let found = prints::read(engine, schema, (&schema.bound[dataset].table, spec.key()), keys).await?;
        let records: Vec<(&Key, Fingerprint)> =
            keys.iter().filter_map(|key| Some((key, found.get(key)?.shortened()))).collect();
        let mut lookalikes = BTreeSet::new();
        let similar = tables.get(&spec.table).map(|columns| prints::similar_tables(schema, dataset, columns));
        for other in similar.into_iter().flatten() {
            let in_other = prints::read(engine, schema, other, keys).await.unwrap_or_default();
            if records
                .iter()
                .any(|(key, print)| in_other.get(*key).is_some_and(|candidate| print.is_like(candidate)))
            {
                lookalikes.insert(other.0.name.clone());
            }
        }
        let mut bytes = Vec::new();
        for (key, print) in records {
            bytes.extend(key.encoded());
            Value::Blob(print.0).encode(&mut bytes);
        }
        Ok(SampledRecords { columns: spec.key().to_vec(), values: BASE64.encode(&bytes), lookalikes })
    }

    fn decode(&self) -> Result<Vec<(Key, Fingerprint)>> {
        let damaged = || Error::damaged("a hold's sample cannot be read");
        let bytes = BASE64.decode(self.values.as_bytes()).map_err(|_| damaged())?;
        let mut rest = bytes.as_slice();
        let values: Vec<Value> = std::iter::from_fn(|| Value::decode(&mut rest)).collect();
        let record = |values: &[Value]| match values.split_last() {
            Some((Value::Blob(print), key)) => Ok((Key::of(key), Fingerprint(print.clone()))),
            _ => Err(damaged()),
        };
        values.chunks(self.columns.len() + 1).map(record).collect()
    }
}

/// Collects the sample for one hold or exception.
#[derive(Default)]
pub(crate) struct Sampler(BTreeMap<DatasetId, VecDeque<Key>>);

impl Sampler {
    /// Offers the keys of covered records to the sample, which keeps the first and the last of them.
    ///
    /// Objects are left out, because no migration moves them. Secret keys are left out too, because they must not be
    /// copied out of their table, and so are made-up keys, because they do not last.
    pub(crate) fn add(&mut self, schema: &Schema, dataset: DatasetId, keys: &[Key]) {
        let spec = &schema.compiled.datasets[dataset];
        if spec.object.is_some() || spec.has_secret_key || spec.is_keyless() {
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

    async fn finish(
        self,
        engine: &Engine,
        schema: &Schema,
        tables: &Tables,
    ) -> Result<BTreeMap<String, SampledRecords>> {
        let mut records = BTreeMap::new();
        for (dataset, keys) in self.0 {
            let sampled = SampledRecords::take(engine, schema, tables, dataset, &Vec::from(keys)).await?;
            records.insert(schema.compiled.datasets[dataset].table.clone(), sampled);
        }
        Ok(records)
    }
}

fn tables_of(schema: &Schema) -> Tables {
    let described = schema.catalog.tables.iter().map(|table| {
        let columns = table.columns.iter().map(|column| (column.name.clone(), column.declared.clone()));
        (table.name.clone(), columns.collect())
    });
    described.collect()
}

fn id_of(tables: &Tables) -> Result<String> {
    Ok(HEXLOWER.encode(&Sha256::digest(serde_json::to_vec(tables).map_err(Error::damaged)?)))
}

/// Stores the first sample of a hold that has just been placed or rebound.
pub(crate) async fn store(
    engine: &Engine,
    schema: &Schema,
    keeper: HoldOrException,
    sampler: Sampler,
) -> Result<()> {
    let tables = tables_of(schema);
    let records = sampler.finish(engine, schema, &tables).await?;
    put(
        engine,
        &tables,
        vec![(keeper, Sample { tables: id_of(&tables)?, refreshed_at: None, has_loss: false, records })],
    )
    .await
}

/// Stores samples, and the description of the tables that they refer to, in one transaction.
async fn put(engine: &Engine, tables: &Tables, samples: Vec<(HoldOrException, Sample)>) -> Result<()> {
    let mut tx = engine.store.begin(Access::Dispose).await?;
    documents::put(&mut tx, TABLES, &id_of(tables)?, false, tables).await?;
    for (keeper, sample) in samples {
        documents::put(&mut tx, SAMPLES, &keeper.to_string(), true, &sample).await?;
    }
    Ok(tx.commit().await?)
}

pub(crate) async fn forget(tx: &mut Tx, keeper: HoldOrException) -> Result<()> {
    Ok(tx.remove_document(SAMPLES, &keeper.to_string()).await?)
}
