//! Removes the linked files of rows that have been disposed of, and reports the outcome.

use crate::base::ErrorCode;
use crate::engine::external::Header;
use crate::engine::purge::Run;
use crate::engine::report::{Failure, LeftRecord, Leftover};
use crate::engine::write::{FileReceipt, Writer};
use crate::policy::DatasetId;
use crate::store::{Absence, Removal};

/// Completes an intent to remove files, and retries after a temporary failure.
///
/// A failure of the whole store is returned and stops the scan. Otherwise the run would delete more rows whose files it
/// cannot remove.
pub(super) async fn remove(
    writer: &mut Writer<'_>,
    run: &mut Run<'_>,
    intent: &Header,
) -> std::result::Result<(), Failure> {
    let Some(dataset) = run.reader.schema.compiled.by_table(&intent.table) else { return Ok(()) };
    let mut waiting = 0;
    let mut tries = 0;
    loop {
        match writer.remove_files(run.reader, &intent.id, &mut waiting).await {
            Ok(receipt) => {
                receipt.into_iter().for_each(|receipt| report(run, dataset, receipt));
                return Ok(());
            }
            Err(error) if run.throttle.try_again(&error, tries).await => tries += 1,
            Err(error) => {
                run.totals.of(dataset).files.failed += waiting;
                return Err(Failure::because(
                    "linked files could not be removed, and wait for the next run",
                    &error,
                ));
            }
        }
    }
}

fn report(run: &mut Run<'_>, dataset: DatasetId, receipt: FileReceipt) {
    let spec = &run.reader.schema.compiled.datasets[dataset];
    let counts = &mut run.totals.of(dataset).files;
    counts.shared += receipt.shared as u64;
    counts.kept += receipt.kept.len() as u64;
    for outcome in receipt.outcomes.values() {
        match outcome {
            Removal::Gone(Absence::Missing) => counts.missing += 1,
            Removal::Gone(_) => counts.removed += 1,
            Removal::Remains { .. } => counts.failed += 1,
        }
    }
    let left = receipt.links.iter().filter_map(|(key, path)| {
        let key = || key.as_ref().map(|key| spec.shown(key)).unwrap_or_default();
        match (receipt.kept.get(path), receipt.outcomes.get(path)) {
            (Some(Some((status, reasons))), _) => Some(LeftRecord::new(
                key(),
                Leftover::of(*status).unwrap_or(Leftover::Held),
                reasons.clone(),
                None,
            )),
            (_, Some(Removal::Remains { why, .. })) => Some(LeftRecord::new(
                key(),
                Leftover::Failed,
                Vec::new(),
                Some(&Failure::new(ErrorCode::ObjectRemains, why)),
            )),
            _ => None,
        }
    });
    let room = run.options.listed.saturating_sub(counts.left.len());
    counts.left.extend(left.take(room));
}
