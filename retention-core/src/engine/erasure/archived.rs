//! Decides what an erasure does to the records in an archive.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::remainder::{Blocker, NEAR_MATCH, Remaining};
use crate::base::{ArchiveId, Error, Instant, Key, Reason, SubjectRequestId, Value};
use crate::engine::Result;
use crate::engine::external::{Folder, RecordSnapshot, Restraint, RowPosition};
use crate::engine::load::{Extra, Reader, View, rewrite};
use crate::engine::registers::ARCHIVES;
use crate::engine::write::handles::Tx;
use crate::eval::{
    ActiveErasure, Aliases, CompiledPolicy, Ids, LoadedRecord, Person, Progress, Reach, Rewrites,
};
use crate::model::{Archive, Obstacle};
use crate::policy::{Action, DatasetId, OnErasure, Relation};
use crate::store::Access;

const SHARED: &str = "someone else shares it, and a person cannot be taken out of an archived record; it stays until the archive expires";

/// What an erasure does to one archived record.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Fate {
    /// The record is removed together with the record at `top`, if the approvals allow it.
    Goes { top: RowPosition, due: Instant },
    /// The record is to be erased, but something keeps it for now.
    Stays(Remaining),
    /// The policy does not erase the record.
    Kept,
}

/// An archived record that an erasure concerns.
pub(crate) struct ArchivedRecord {
    pub(crate) position: RowPosition,
    pub(crate) record: Arc<LoadedRecord>,
    pub(crate) fate: Fate,
}

/// A fully archived row, with the erasures that are certainly or possibly about its subject.
struct Row {
    position: RowPosition,
    record: Arc<LoadedRecord>,
    /// The index of the parent among the rows, if the parent is fully archived too.
    parent: Option<usize>,
    certain: Vec<usize>,
    possible: Vec<usize>,
    near: Vec<usize>,
}

/// Returns an archive and its successive replacements, leaving out those whose records have been destroyed.
pub(crate) async fn with_replacements(tx: &mut Tx, first: ArchiveId) -> Result<Vec<Archive>> {
    let mut line = Vec::new();
    let mut next = Some(first);
    while let Some(id) = next {
        let archive = ARCHIVES
            .find(tx, id)
            .await?
            .ok_or_else(|| Error::damaged(format_args!("archive {id} is missing")))?;
        next = archive.replaced_by.filter(|later| *later > id);
        line.extend(archive.is_extant().then_some(archive));
    }
    Ok(line)
}

/// Returns whether an archive may contain personal records. A table that the policy lacks is assumed to have some.
pub(crate) fn may_have_people(compiled: &CompiledPolicy, archive: &Archive) -> bool {
    let is_personal = |dataset: DatasetId| {
        compiled.has_owner(dataset)
            || compiled
                .lineage(dataset)
                .any(|level| compiled.datasets[level].people_as(Relation::ErasedBy).next().is_some())
    };
    archive.is_extant()
        && !archive.aggregate
        && archive.records.keys().any(|table| compiled.by_table(table).is_none_or(is_personal))
}

/// Calls `visit` with each record of an archive, and returns the erasures whose subject may be among them.
///
/// It returns `None` if the archive cannot be read, or no longer fits the policy.
pub(crate) async fn search(
    reader: &Reader<'_>,
    archive: &Archive,
    visit: &mut (dyn FnMut(&LoadedRecord) + Send),
) -> Result<Option<BTreeSet<SubjectRequestId>>> {
    let snapshot = match Folder::of(reader.engine, archive)?.read_records().await {
        Err(error) if error.store_kind().is_some() => return Ok(None),
        read => read?,
    };
    let mut view = reader.open(Access::Read).await?;
    let Some(rows) = rows(&mut view, &snapshot).await? else { return Ok(None) };
    rows.iter().for_each(|row| visit(&row.record));
    let named = rows.iter().flat_map(|row| row.certain.iter().chain(&row.possible));
    Ok(Some(named.map(|&erasure| view.holds.erasures.all[erasure].request).collect()))
}

/// Returns the fully archived rows, parents first. It returns `None` if the policy lacks one of their tables, or no
/// longer puts a parent before its child.
async fn rows(view: &mut View<'_>, snapshot: &RecordSnapshot) -> Result<Option<Vec<Row>>> {
    let compiled = &view.schema().compiled;
    let holds = Arc::clone(&view.holds);
    let whole = snapshot.parts.iter().enumerate().filter(|(_, part)| part.whole);
    let Some(mut parts) = whole
        .map(|(part_index, part)| Some((part_index, compiled.by_table(&part.table)?)))
        .collect::<Option<Vec<_>>>()
    else {
        return Ok(None);
    };
    parts.sort_by_key(|(_, dataset)| compiled.lineage(*dataset).count());
    let mut rows = Vec::<Row>::new();
    let mut positions = HashMap::<RowPosition, usize>::default();
    for (part_index, dataset) in parts {
        let part = &snapshot.parts[part_index];
        let records: Vec<Arc<LoadedRecord>> = (0..part.parents.len())
            .filter_map(|row| snapshot.record(view, dataset, (part_index, row)))
            .collect();
        view.compare_ids(&records).await?;
        view.follow_links(&records).await?;
        let owners = live_owners(view, snapshot, &records).await?;
        for (row, record) in records.into_iter().enumerate() {
            let mut naming = holds.erasures.naming(compiled, &record);
            let owner = compiled.owning_record(&record);
            if let Some((archived_owner, live_owner)) = owner.and_then(|archived_owner| {
                Some((archived_owner, owners.get(&(archived_owner.dataset, archived_owner.key(compiled)))?))
            }) && !compiled.datasets[archived_owner.dataset].is_shared()
                && subject_values(compiled, archived_owner) != subject_values(compiled, live_owner)
            {
                naming.possible.append(&mut naming.certain);
                naming.possible.extend(holds.erasures.naming(compiled, live_owner).certain);
            }
            let parent = part.parents[row].and_then(|position| positions.get(&position).copied());
            positions.insert((part_index, row), rows.len());
            rows.push(Row {
                position: (part_index, row),
                record,
                parent,
                certain: naming.certain,
                possible: naming.possible,
                near: naming.near,
            });
        }
    }
    // The policy may no longer put a parent before its child, and the child must not be orphaned.
    let is_misplaced = |row: &Row| {
        row.parent.is_none()
            && snapshot.parts[row.position.0].parents[row.position.1]
                .is_some_and(|position| positions.contains_key(&position))
    };
    Ok((!rows.iter().any(is_misplaced)).then_some(rows))
}

fn subject_values<'r>(compiled: &'r CompiledPolicy, record: &'r LoadedRecord) -> Option<Vec<&'r Value>> {
    Some(compiled.subjects_of(record)?.into_iter().map(|id| id.value).collect())
}

/// Returns the values that the person was known by when their erasure began, and that someone else has now.
async fn passed_on(view: &mut View<'_>, erasing: &ActiveErasure) -> Result<Aliases> {
    let mut passed = Aliases::new();
    for (name, values) in &erasing.aliases {
        let Some(identifier) = view.schema().compiled.identifier(name) else { continue };
        let values = Vec::from_iter(values.iter().cloned());
        let taken = view
            .held_by_others(identifier, &values, (erasing.person(), erasing.tenant.as_ref()), false)
            .await?;
        passed.insert(name.clone(), taken);
    }
    Ok(passed)
}

/// Loads the ancestors that are still in the database and that determine the subject of these records.
///
/// Such an ancestor may have passed to another person since the records were archived. One that has been anonymised, or
/// whose subject is NULL, has no new owner and is left out.
async fn live_owners(
    view: &mut View<'_>,
    snapshot: &RecordSnapshot,
    records: &[Arc<LoadedRecord>],
) -> Result<HashMap<(DatasetId, Key), Arc<LoadedRecord>>> {
    let compiled = &view.schema().compiled;
    let mut found = HashMap::default();
    for (owner, keys) in snapshot.staying_owners(compiled, records) {
        let declared = &compiled.policy.model.datasets[owner];
        let extra = if declared.anonymizes_subject() { Extra::Anonymized } else { Extra::None };
        let live = view.fetch(owner, &keys, extra).await?;
        if extra == Extra::Anonymized {
            rewrite::load_progress(view, &live).await?;
        }
        let owned = live.into_iter().filter(|record| {
            let is_anonymized =
                extra == Extra::Anonymized && record.progress(Rewrites::OF_ERASURE) == Progress::Done;
            !is_anonymized && compiled.subjects_of(record).is_none_or(|ids| !ids.is_empty())
        });
        found.extend(owned.map(|record| ((owner, record.key(compiled)), record)));
    }
    Ok(found)
}

/// Returns the fate of each archived record that an erasure concerns, parents first.
///
/// A record that would be anonymised in its table is removed from an archive instead.
pub(crate) async fn evaluate_records(
    view: &mut View<'_>,
    request: SubjectRequestId,
    folder: &Folder<'_>,
    snapshot: &RecordSnapshot,
) -> Result<Vec<ArchivedRecord>> {
    let compiled = &view.schema().compiled;
    let archive = folder.archive;
    let holds = Arc::clone(&view.holds);
    let Some(erasure) = holds.erasures.all.iter().position(|erasing| erasing.request == request) else {
        return Ok(Vec::new());
    };
    let mut rows = rows(view, snapshot).await?.ok_or_else(|| snapshot.policy_mismatch())?;
    // An archived record has no mark to show that it is older than the erasure, so it may be the new holder's.
    let erasing = &holds.erasures.all[erasure];
    let passed = Ids::of_people([Person { aliases: &passed_on(view, erasing).await?, ..erasing.person() }]);
    for row in rows.iter_mut().filter(|row| row.certain.contains(&erasure)) {
        let mut theirs = compiled
            .erased_people(&row.record)
            .filter(|id| holds.erasures.subjects.naming(*id).any(|named| named == erasure));
        if theirs.all(|id| id.namespace.alias.is_some() && passed.finds(id, Reach::Near)) {
            row.certain.retain(|certain| *certain != erasure);
            row.possible.push(erasure);
        }
    }
    let restraints = snapshot.restraints(view, true).await?.ok_or_else(|| snapshot.policy_mismatch())?;
    let due = |record: &LoadedRecord| {
        compiled.grace_end(
            &holds.erasures.all[erasure],
            compiled.erasure_decider(record).unwrap_or(record.dataset),
        )
    };
    let stays = obstacles(view, erasure, &rows, &restraints, due);
    let is_kept_on_erasure = compiled.policy.model.rules.iter().any(|rule| {
        rule.id == archive.rule && rule.archive.as_ref().is_some_and(|archival| archival.on_erasure)
    });
    let write_once = (folder.is_locked() && !archive.encrypted)
        .then(|| Remaining { until: archive.expires_at, ..Remaining::new(Obstacle::WriteOnce) });
    let mut outcomes: Vec<Option<Fate>> = Vec::new();
    for (row, stay) in rows.iter().zip(stays) {
        let dataset = row.record.dataset;
        let follows_parent = compiled.follows_in_erasure(&row.record);
        let parent_fate = row.parent.and_then(|parent| outcomes[parent].clone());
        let is_erased = !is_kept_on_erasure && (follows_parent || compiled.erasure_action(dataset).is_some());
        outcomes.push(match parent_fate {
            Some(goes @ Fate::Goes { .. }) => Some(goes),
            _ if row.near.contains(&erasure) && is_erased => {
                Some(Fate::Stays(Remaining::because(Obstacle::Unreadable, NEAR_MATCH)))
            }
            _ if row.possible.contains(&erasure) && is_erased => {
                Some(Fate::Stays(Remaining::because(Obstacle::Unreadable, "nobody can say whose it is")))
            }
            _ if !row.certain.contains(&erasure) => None,
            _ if !is_erased => Some(Fate::Kept),
            parent_fate if follows_parent && row.parent.is_some() => parent_fate,
            _ => Some(
                Remaining::foremost([stay, write_once.clone()])
                    .map_or(Fate::Goes { top: row.position, due: due(&row.record) }, Fate::Stays),
            ),
        });
    }
    Ok(rows
        .into_iter()
        .zip(outcomes)
        .filter_map(|(row, fate)| {
            Some(ArchivedRecord { position: row.position, record: row.record, fate: fate? })
        })
        .collect())
}

/// Returns, for each row, what keeps that row or any of its descendants.
fn obstacles(
    view: &View<'_>,
    erasure: usize,
    rows: &[Row],
    restraints: &[Vec<Restraint>],
    due: impl Fn(&LoadedRecord) -> Instant,
) -> Vec<Option<Remaining>> {
    let context = view.context();
    let request = view.holds.erasures.all[erasure].request;
    let own_obstacle = |row: &Row| {
        let kept = &restraints[row.position.0][row.position.1];
        let grace = Reason::Erasure { request, due: Some(due(&row.record)) };
        let reasons: Vec<Reason> =
            kept.iter().flat_map(|(_, reasons)| reasons).cloned().chain([grace]).collect();
        // A row of an archive can be left out, but not changed.
        let is_shared = context
            .compiled
            .owning_record(&row.record)
            .is_some_and(|owner| context.has_other_sharers(owner, &[erasure]));
        let shared = is_shared.then(|| Remaining {
            blocker: Blocker::Stranger,
            ..Remaining::because(Obstacle::Blocked, SHARED)
        });
        let kept = Remaining::of(&reasons, context.now.rules)
            .or(kept.as_ref().map(|_| Remaining::new(Obstacle::Unreadable)));
        Remaining::foremost([kept, shared])
    };
    let mut stays: Vec<Option<Remaining>> = rows.iter().map(own_obstacle).collect();
    for (position, row) in rows.iter().enumerate().rev() {
        let (Some(parent), dataset) = (row.parent, row.record.dataset) else { continue };
        let is_left_out = row.certain.contains(&erasure)
            && context.compiled.erasure_action(dataset) == Some(Action::Anonymize);
        let is_kept = context
            .compiled
            .on_erasure(dataset)
            .map_or(!context.compiled.follows_in_erasure(&row.record), |declared| {
                declared == OnErasure::Keep
            });
        let erasure_blocker = context
            .erasure_blocker_for(&row.record, &[erasure])
            .filter(|_| !is_left_out)
            .or(is_kept.then_some(Reason::NotErased));
        let blocked = erasure_blocker.and_then(|reason| {
            let dataset = context.compiled.datasets[dataset].name.clone();
            Remaining::of(
                &[Reason::Descendant { dataset, key: Vec::new(), reason: reason.into() }],
                context.now.rules,
            )
        });
        stays[parent] = Remaining::foremost([stays[parent].take(), stays[position].clone(), blocked]);
    }
    stays
}
