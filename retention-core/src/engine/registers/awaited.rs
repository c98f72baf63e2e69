//! The requests that wait for an export, and the records that have gone while they waited.
//!
//! Such a request is no hold, so runs go on. But they warn, and the export says what it lacks.

use std::collections::BTreeMap;

use crate::Problem;
use crate::eligibility::{Awaited, AwaitedIndex, Facts, HoldIndex, Rulebook};
use crate::engine::{Result, documents};
use crate::problem::Place;
use crate::store::{Document, Transaction};
use crate::text::{count_of, quoted};

pub(in crate::engine) const KIND: &str = "awaited export";
const LOSSES: &str = "awaited export losses";

/// By dataset, how many records.
type Counts = BTreeMap<String, u64>;

pub(in crate::engine) fn index(open: &[Document]) -> Result<AwaitedIndex> {
    open.iter().map(|document| documents::parse(KIND, document)).collect::<Result<_>>().map(AwaitedIndex::new)
}

/// Stores what a request asks for, or with `None`, forgets a request that has been closed.
pub(in crate::engine) async fn set(
    tx: &mut dyn Transaction,
    request: &str,
    awaited: Option<Awaited>,
) -> Result<()> {
    if let Some(awaited) = awaited {
        return documents::put(tx, KIND, request, true, &awaited).await;
    }
    tx.remove_document(KIND, request).await?;
    Ok(tx.remove_document(LOSSES, request).await?)
}

/// What a request's export lacks, in words.
pub(in crate::engine) async fn caveats(
    tx: &mut dyn Transaction,
    request: &str,
) -> Result<Vec<(String, String)>> {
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

/// Records that some requests ask for, and that are disposed of with no copy. By request, and whether it is pressing.
#[derive(Default)]
pub(in crate::engine) struct Losses(BTreeMap<(String, bool), Counts>);

impl Losses {
    pub(in crate::engine) fn of<'f>(
        book: &Rulebook,
        holds: &HoldIndex,
        records: impl IntoIterator<Item = &'f Facts>,
    ) -> Losses {
        let mut losses = Losses::default();
        if holds.awaited.all.is_empty() {
            return losses;
        }
        for facts in records {
            for awaited in holds.awaited.asking_for(book, facts) {
                let counts = losses.0.entry((awaited.request.clone(), awaited.is_pressing)).or_default();
                *counts.entry(book.shapes[facts.dataset].name.clone()).or_default() += 1;
            }
        }
        losses
    }

    pub(in crate::engine) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds them to the requests' counts, in the transaction that disposes of them.
    pub(in crate::engine) async fn record(&self, tx: &mut dyn Transaction) -> Result<()> {
        for ((request, _), counts) in &self.0 {
            // This makes workers take turns at the counts.
            documents::put(tx, "lock-row", LOSSES, false, &()).await?;
            let mut stored: Counts = documents::get(tx, LOSSES, request).await?.unwrap_or_default();
            add(&mut stored, counts);
            documents::put(tx, LOSSES, request, false, &stored).await?;
        }
        Ok(())
    }

    pub(in crate::engine) fn merge(&mut self, other: Losses) {
        other.0.into_iter().for_each(|(request, counts)| add(self.0.entry(request).or_default(), &counts));
    }

    pub(in crate::engine) fn warnings(&self, is_plan: bool) -> impl Iterator<Item = Problem> {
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
