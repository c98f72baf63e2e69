//! Decides which records an erasure covers, and reports which of them remain. The erasing itself is done in `purge`.

pub(crate) mod archived;
mod copies;
pub(crate) mod enrol;
mod mentions;
mod remainder;
mod residual;
pub(crate) mod services;
pub(crate) mod trigger_copies;

use std::collections::BTreeSet;

use crate::base::{Actor, Problems, quoted};
use crate::engine::context::Engine;
use crate::engine::load::Reader;
use crate::engine::registers::{ARCHIVES, ERASURES, SUBJECT_REQUESTS};
use crate::engine::report::{ErasureStatus, Report, Stop};
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::eval::{PersonRef, RunMode};
use crate::model::{ErasureOutcome, Remainder, SubjectEvent};
use crate::policy::{Action, DatasetId};
use crate::store::Access;
use mentions::Mentions;
use remainder::Blocker;
use residual::Findings;

/// Refuses a policy under which an erasure could leave some of a person's records or keys behind without noticing.
pub(crate) fn check_policy(schema: &Schema) -> Result<()> {
    let compiled = &schema.compiled;
    let mut problems = Problems::default();
    for (dataset_id, dataset) in compiled.policy.model.datasets.iter_enumerated() {
        let mut refuse = |message: &str, remedy: &str| problems.add(&dataset.place, message, remedy);
        if dataset.has_subject() && dataset.erasure.declared.is_none() {
            refuse(
                "the dataset has a `subject`, but does not say what an erasure does to its records",
                "set `on_erasure` to `delete`, `anonymize` or `keep`",
            );
        } else if dataset.shred.is_some() && compiled.is_erased_with_parent(dataset_id) {
            refuse(
                "an erasure would delete this dataset's records with their parent, but leave their keys in the keyring",
                "give the dataset `on_erasure = \"delete\"`",
            );
        }
        for rule in compiled.datasets[dataset_id].clauses.iter().map(|clause| compiled.rule(clause.rule)) {
            for read in schema
                .linked_reads(rule, dataset_id)
                .filter(|read| read.can_shorten_minimum(rule) && read.is_erased_first(schema))
            {
                refuse(
                    &format!(
                        "an erasure would delete the rows of {} from which rule {} takes its minimum, and so shorten it",
                        quoted(&read.link.table.text),
                        quoted(&rule.id)
                    ),
                    "give those rows a `keep_for` of their own or `on_erasure = \"keep\"`, or make them children of this dataset",
                );
            }
        }
        for owner in dataset.owned_by.iter().filter(|_| dataset.erasure.action() == Some(Action::Delete)) {
            let Some(owning) = owner.index.map(|owning| &compiled.policy.model.datasets[owning]) else {
                continue;
            };
            if owning.erasure.action() == Some(Action::Anonymize)
                && !owning.is_shared()
                && !owning.anonymizes(&owner.via)
            {
                refuse(
                    &format!(
                        "an erasure only anonymises {}, which would still refer to these records, so they could never be deleted",
                        quoted(&owning.name)
                    ),
                    &format!(
                        "add {} to that dataset's `anonymize`, or anonymise these records too",
                        quoted(&owner.via.text)
                    ),
                );
            }
        }
        let can_be_detached_first = |(owner, subject): (DatasetId, &PersonRef)| {
            let owner_dataset = &compiled.policy.model.datasets[owner];
            let waits = compiled.erasure_action(owner) == Some(Action::Delete)
                || (compiled.erasure_action(owner).is_some() && owner_dataset.anonymizes_subject());
            let mut references = schema.references.iter();
            owner != dataset_id
                && !waits
                && references.any(|reference| {
                    reference.dataset == Some(owner) && reference.detach.contains(&subject.column.name)
                })
        };
        if compiled.erasure_action(dataset_id).is_some()
            && compiled.owners(dataset_id).any(can_be_detached_first)
        {
            refuse(
                "`detach` can clear the column that identifies the subject of these records before they are erased",
                "remove that column from `detach`, or give this dataset a `subject` of its own",
            );
        }
    }
    Ok(problems.or_ok(())?)
}

/// Updates each erasure request with what has been erased and what remains.
///
/// With `whole`, it searches every dataset. Otherwise it usually searches only those in which the erasure has work.
pub(crate) async fn update_requests(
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
    let mut scanned = Vec::new();
    for (id, mut findings) in residual::take(&reader, mode, whole).await? {
        // Before an erasure counts as complete, every dataset is searched once more.
        if findings.remaining.is_empty() && !findings.whole {
            let Some(last) = residual::take(&reader, RunMode::Erasure(id), true).await?.remove(&id) else {
                continue;
            };
            findings = last;
        }
        let mut tx = engine.store.begin(Access::Read).await?;
        let (Some(erasing), Some(work)) =
            (ERASURES.find(&mut tx, id).await?, registers::erasures::work(&mut tx, id).await?)
        else {
            continue;
        };
        let is_complete = findings.remaining.is_empty()
            && services::unconfirmed(&engine.policy, &erasing, &work).is_empty();
        scanned.push((erasing, findings, is_complete));
    }
    // The identifiers are forgotten when a request is fulfilled, so this is the last chance to look for them.
    let sought: Vec<_> = scanned
        .iter()
        .filter(|(.., is_complete)| whole || *is_complete)
        .map(|(erasing, ..)| erasing)
        .collect();
    let mentions = Mentions::search(engine, schema, &sought).await;
    for (erasing, findings, _) in scanned {
        let id = erasing.request;
        let Findings { remaining, kept, later, shared, whole, had, has, marked, .. } = findings;
        let copies = cleaner.clean(id, report).await?;
        let (mut tx, recorder) = engine.begin_shared(actor).await?;
        let mut request = SUBJECT_REQUESTS.get(&mut tx, id).await?;
        let Some(work) = registers::erasures::work(&mut tx, id).await? else { continue };
        let unconfirmed = services::unconfirmed(&engine.policy, &erasing, &work);
        let confirmed =
            work.services.iter().filter_map(|(name, progress)| Some((name.clone(), progress.confirmed_at?)));
        let earlier = request.erasure.clone().map(|before| (before.mentions, before.unsearched));
        let found = mentions.of(id).map(|(mut found, unsearched)| {
            let listed =
                remaining.values().map(|(left, _)| &left.dataset).chain(kept.keys()).chain(later.keys());
            found.retain(|mention| {
                !listed.clone().any(|dataset| mentions::is_expected(schema, mention, dataset))
            });
            report.warnings.extend(mentions::warnings(id, &found, &unsearched));
            (found, unsearched)
        });
        let (mentions, unsearched) = found.or(earlier).unwrap_or_default();
        let mut outcome = ErasureOutcome {
            shared,
            services: confirmed.collect(),
            mentions,
            unsearched,
            erased: work.erased,
            erased_at: work.erased_at,
            remaining: Vec::new(),
            kept,
            later,
            copies_cleared: copies.cleared,
            copies_remaining: copies.remaining,
        };
        let is_stray = |left: &Remainder| {
            left.archive.is_none()
                && matches!(
                    left.detail.as_deref(),
                    Some(
                        remainder::NEAR_MATCH
                            | remainder::ORPHAN
                            | remainder::NEW_TABLE
                            | remainder::UNRESOLVED
                    )
                )
        };
        if let Some(before) = request.erasure.clone() {
            let mut strays: Vec<Remainder> = before.remaining.into_iter().filter(is_stray).collect();
            strays.retain(|stray| {
                !remaining
                    .values()
                    .any(|(left, _)| (&left.dataset, &left.detail) == (&stray.dataset, &stray.detail))
            });
            if !whole {
                outcome.kept = before.kept.into_iter().chain(outcome.kept).collect();
                outcome.later = before.later.into_iter().chain(outcome.later).collect();
                outcome.shared = before.shared.into_iter().chain(outcome.shared).collect();
            } else if !strays.is_empty() {
                // This scan has searched every table, so its findings replace the earlier ones. But no scan searches an
                // archive that is newer than the erasure, and a stray record may have moved there.
                let archives = ARCHIVES.all(&mut tx).await?;
                strays.retain(|stray| {
                    let table = schema
                        .compiled
                        .find(&stray.dataset)
                        .ok()
                        .map(|dataset| &schema.compiled.datasets[dataset].table);
                    let mut newer = archives
                        .iter()
                        .filter(|archive| archive.is_extant() && archive.created_at >= request.received_at);
                    table.is_some_and(|table| newer.any(|archive| archive.records.contains_key(table)))
                });
            }
            outcome.remaining.extend(strays);
        }
        let rules_can_delete =
            |name: &str| schema.compiled.find(name).is_ok_and(|dataset| schema.compiled.can_delete(dataset));
        // A row that refers to the person's record is assumed to be theirs if they still have records in its table.
        let persons_datasets: BTreeSet<String> = remaining
            .values()
            .map(|(left, _)| &left.dataset)
            .chain(outcome.kept.keys().filter(|name| rules_can_delete(name)))
            .cloned()
            .collect();
        for (remainder, blocker) in remaining.into_values() {
            let needs_attention = match blocker {
                Blocker::Lawful => is_stray(&remainder),
                Blocker::Dataset(name) => !rules_can_delete(&name),
                Blocker::Stranger => true,
                Blocker::Table(table) => {
                    !schema.compiled.datasets.iter().zip(&schema.bound).any(|(spec, bound)| {
                        bound.table.short_name() == table
                            && spec.name != remainder.dataset
                            && persons_datasets.contains(&spec.name)
                    })
                }
            };
            outcome.remaining.push(Remainder { needs_attention, ..remainder });
        }
        outcome.remaining.extend(unconfirmed);
        // A restore or another worker may have added work to the erasure since the scan.
        if work.marked != marked || !work.archives.is_subset(&had.archives) {
            continue;
        }
        let settle = |work: &mut registers::erasures::Work| {
            work.tables.retain(|table, _| has.tables.contains(table));
            work.archives = has.archives;
            work.counted = true;
        };
        registers::erasures::update(&mut tx, id, settle).await?;
        let remaining = outcome.remaining.iter().map(|left| left.count).sum();
        if request.erasure.as_ref() != Some(&outcome) {
            let changed = request.apply(SubjectEvent::Erase(outcome), actor.name(), recorder.at)?;
            request = registers::subjects::record(&mut tx, &recorder, changed).await?;
        }
        tx.commit().await?;
        report.erasures.push(ErasureStatus { request: id, state: request.state, remaining });
    }
    Ok(())
}
