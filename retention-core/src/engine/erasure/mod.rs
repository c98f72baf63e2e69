//! Which records an erasure covers, and what is left of them.

pub(crate) mod archived;
mod copies;
pub(crate) mod enrol;
mod remainder;
mod residual;
pub(crate) mod trigger_copies;

use std::collections::BTreeSet;

use crate::base::{Actor, Problems};
use crate::engine::context::Engine;
use crate::engine::load::Reader;
use crate::engine::registers::{ARCHIVES, SUBJECT_REQUESTS};
use crate::engine::report::{ErasureStatus, Report, Stop};
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::eval::RunMode;
use crate::model::{ErasureOutcome, Remainder, SubjectEvent};
use crate::policy::Action;
use remainder::Blocker;
use residual::Findings;

/// Refuses a policy under which some of a person's records or keys could stay unnoticed.
pub(crate) fn check_policy(schema: &Schema) -> Result<()> {
    let compiled = &schema.compiled;
    let mut problems = Problems::default();
    for (at, dataset) in compiled.policy.model.datasets.iter_enumerated() {
        let mut refuse = |message: &str, remedy: &str| problems.add(&dataset.place, message, remedy);
        if dataset.subject.is_some() && dataset.erasure.declared.is_none() {
            refuse(
                "the dataset has a `subject`, and does not say what an erasure does to it",
                "set `on_erasure` to `delete`, `anonymize` or `keep`",
            );
        } else if dataset.shred.is_some() && compiled.is_erased_with_parent(at) {
            refuse(
                "an erasure would delete its records with their parent, and leave their keys",
                "give it `on_erasure = \"delete\"`",
            );
        }
        let Some((owner, subject)) =
            compiled.owner(at).filter(|(owner, _)| *owner != at && compiled.erased_by(at).is_some())
        else {
            continue;
        };
        let above = &compiled.policy.model.datasets[owner];
        let waits = compiled.erased_by(owner) == Some(Action::Delete)
            || (compiled.erased_by(owner).is_some() && above.anonymizes(above.subject.as_ref()));
        if !waits
            && schema
                .references
                .iter()
                .any(|own| own.dataset == Some(owner) && own.detach.contains(&subject.name))
        {
            refuse(
                "`detach` can clear the column that says whose its records are, before they have been erased",
                "remove that from `detach`, or give this dataset a `subject` of its own",
            );
        }
    }
    Ok(problems.or_ok(())?)
}

/// Brings the requests up to date with what is left of their erasures.
pub(crate) async fn account(
    engine: &Engine,
    schema: &Schema,
    actor: &Actor,
    mode: RunMode,
    whole: bool,
    report: &mut Report,
) -> Result<()> {
    if report.stopped == Some(Stop::Cancelled) {
        return Ok(());
    }
    let reader = Reader::new(engine, schema, engine.clock.now());
    let mut cleaner = copies::CopyCleaner::new(engine, schema);
    for (id, mut findings) in residual::take(&reader, mode, whole).await? {
        // The last account is of every dataset.
        if findings.remaining.is_empty() && !findings.whole {
            let Some(last) = residual::take(&reader, RunMode::Erasure(id), true).await?.remove(&id) else {
                continue;
            };
            findings = last;
        }
        let Findings { remaining, kept, later, whole, had, has, marked, .. } = findings;
        let copies = cleaner.clean(id, report).await?;
        let (mut tx, recorder) = engine.begin_noting(actor).await?;
        let mut request = SUBJECT_REQUESTS.get(&mut tx, id).await?;
        let Some(work) = registers::erasures::work(&mut tx, id).await? else { continue };
        let mut outcome = ErasureOutcome {
            erased: work.erased,
            erased_at: work.erased_at,
            remaining: Vec::new(),
            kept,
            later,
            copies_cleared: copies.cleared,
            copies_remaining: copies.remaining,
        };
        let is_stray = |own: &Remainder| {
            own.archive.is_none()
                && matches!(
                    own.detail.as_deref(),
                    Some(remainder::NEAR_MATCH | remainder::ORPHAN | remainder::NEW_TABLE)
                )
        };
        if let Some(before) = request.erasure.clone() {
            let mut strays: Vec<Remainder> = before.remaining.into_iter().filter(is_stray).collect();
            strays.retain(|stray| {
                !remaining
                    .values()
                    .any(|(own, _)| (&own.dataset, &own.detail) == (&stray.dataset, &stray.detail))
            });
            if !whole {
                outcome.kept = before.kept.into_iter().chain(outcome.kept).collect();
                outcome.later = before.later.into_iter().chain(outcome.later).collect();
            } else if !strays.is_empty() {
                // Only a whole census looks for them in the tables, and none in an archive that is newer than the erasure.
                let archives = ARCHIVES.all(&mut tx).await?;
                strays.retain(|stray| {
                    let table = schema
                        .compiled
                        .find(&stray.dataset)
                        .ok()
                        .map(|at| &schema.compiled.datasets[at].table);
                    let mut newer = archives
                        .iter()
                        .filter(|own| own.is_extant() && own.created_at >= request.received_at);
                    table.is_some_and(|table| newer.any(|own| own.records.contains_key(table)))
                });
            }
            outcome.remaining.extend(strays);
        }
        let goes_by_rules =
            |name: &str| schema.compiled.find(name).is_ok_and(|at| schema.compiled.can_delete(at));
        // A row that refers to the person's record is taken for their own if they have records left in its table.
        let theirs: BTreeSet<String> = remaining
            .values()
            .map(|(own, _)| &own.dataset)
            .chain(outcome.kept.keys().filter(|name| goes_by_rules(name)))
            .cloned()
            .collect();
        for (remainder, blocker) in remaining.into_values() {
            let needs_attention = match blocker {
                Blocker::Lawful => is_stray(&remainder),
                Blocker::Dataset(name) => !goes_by_rules(&name),
                Blocker::Stranger => true,
                Blocker::Table(table) => {
                    !schema.compiled.datasets.iter().zip(&schema.bound).any(|(spec, bound)| {
                        bound.table.short_name() == table
                            && spec.name != remainder.dataset
                            && theirs.contains(&spec.name)
                    })
                }
            };
            outcome.remaining.push(Remainder { needs_attention, ..remainder });
        }
        // A restore or another worker may have given it more to do since the census looked.
        if work.marked != marked || !work.archives.is_subset(&had.archives) {
            continue;
        }
        let settle = |work: &mut registers::erasures::Work| {
            work.tables.retain(|table, _| has.tables.contains(table));
            work.archives = has.archives;
            work.counted = true;
        };
        registers::erasures::update(&mut tx, id, settle).await?;
        let remaining = outcome.remaining.iter().map(|own| own.count).sum();
        if request.erasure.as_ref() != Some(&outcome) {
            let changed = request.apply(SubjectEvent::Erase(outcome), actor.name(), recorder.at)?;
            request = registers::subjects::record(&mut tx, &recorder, changed).await?;
        }
        tx.commit().await?;
        report.erasures.push(ErasureStatus { request: id, state: request.state, remaining });
    }
    Ok(())
}
