//! Tracks the requests that wait for an export, and counts their records that are disposed of in the meantime.
//!
//! Such a request is not a hold, so it does not stop a run. Instead the run warns, and the export says what is missing.

use std::collections::BTreeMap;

use super::documents;
use crate::base::{Place, Problem, count_of, quoted};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::eval::{AwaitedExport, AwaitedIndex, CompiledPolicy, HoldIndex, LoadedRecord};
use crate::store::{Document, State};

pub(crate) const KIND: &str = "awaited export";
const LOSSES: &str = "awaited export losses";

/// The number of records in each dataset.
type Counts = BTreeMap<String, u64>;

pub(crate) fn index(open: &[Document]) -> Result<AwaitedIndex> {
    open.iter().map(|document| documents::parse(KIND, document)).collect::<Result<_>>().map(AwaitedIndex::new)
}

/// Stores what a request asks for. With `None`, it removes what is stored for a request that has been closed.
pub(crate) async fn set(tx: &mut Tx, request: &str, awaited: Option<AwaitedExport>) -> Result<()> {
    if let Some(awaited) = awaited {
        return documents::put(tx, KIND, request, true, &awaited).await;
    }
    tx.remove_document(KIND, request).await?;
    Ok(tx.remove_document(LOSSES, request).await?)
}

/// Returns, for each dataset, a sentence that says how many records the request's export is missing.
pub(crate) async fn caveats(tx: &mut Tx, request: &str) -> Result<Vec<(String, String)>> {
    let lost: Counts = documents::get(tx, LOSSES, request).await?.unwrap_or_default();
    let caveat = |(dataset, count): (String, u64)| {
        let records = count_of(count, "record");
        let text = format!(
            "after the request was entered, the retention policy deleted or anonymised {records} of {}",
            quoted(&dataset)
        );
        (dataset, text)
    };
    Ok(lost.into_iter().map(caveat).collect())
}

/// Counts the records that a request asks for, but that are disposed of without a copy being kept.
///
/// The key is the request's id and its [`AwaitedExport::is_pressing`].
#[derive(Default)]
pub(crate) struct Losses(BTreeMap<(String, bool), Counts>);

impl Losses {
    pub(crate) fn of<'f>(
        compiled: &CompiledPolicy,
        holds: &HoldIndex,
        records: impl IntoIterator<Item = &'f LoadedRecord>,
    ) -> Losses {
        let mut losses = Losses::default();
        if holds.awaited.all.is_empty() {
            return losses;
        }
        for record in records {
            for awaited in holds.awaited.asking_for(compiled, record) {
                let counts = losses.0.entry((awaited.request.clone(), awaited.is_pressing)).or_default();
                *counts.entry(compiled.datasets[record.dataset].name.clone()).or_default() += 1;
            }
        }
        losses
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds these counts to the stored ones. Call it in the transaction that disposes of the records.
    pub(crate) async fn record(&self, tx: &mut Tx) -> Result<()> {
        for ((request, _), counts) in &self.0 {
            // Writing this document locks its row, so that workers update the counts one at a time.
            documents::put(tx, "lock-row", LOSSES, false, &()).await?;
            let mut stored: Counts = documents::get(tx, LOSSES, request).await?.unwrap_or_default();
            add(&mut stored, counts);
            documents::put(tx, LOSSES, request, false, &stored).await?;
        }
        Ok(())
    }

    pub(crate) fn merge(&mut self, other: Losses) {
        other.0.into_iter().for_each(|(request, counts)| add(self.0.entry(request).or_default(), &counts));
    }

    pub(crate) fn warnings(&self, is_plan: bool) -> impl Iterator<Item = Problem> {
        let (verb, remedy) = match is_plan {
            true => ("would dispose", "answer the request first, or place a hold"),
            false => ("disposed", "its export will say so; to keep the rest, answer it now or place a hold"),
        };
        self.0.iter().filter(|((_, is_pressing), _)| *is_pressing).map(move |((request, _), counts)| {
            let records = count_of(counts.values().sum(), "record");
            Place::default().problem(
                format!(
                    "request {request} waits for an export, and the run {verb} of {records} that it asks for"
                ),
                remedy,
            )
        })
    }
}

fn add(counts: &mut Counts, more: &Counts) {
    more.iter().for_each(|(dataset, count)| *counts.entry(dataset.clone()).or_default() += count);
}
