//! What an erasure means for the records in an archive.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::remainder::{NEAR_MATCH, Remaining};
use crate::base::{ArchiveId, Error, Instant, Key, Reason, SubjectRequestId};
use crate::engine::Result;
use crate::engine::external::{Folder, RecordSnapshot, Restraint, RowPosition};
use crate::engine::load::{Extra, Reader, View, rewrite};
use crate::engine::registers::ARCHIVES;
use crate::engine::write::handles::Tx;
use crate::eval::{CompiledPolicy, LoadedRecord};
use crate::model::{Archive, Obstacle};
use crate::policy::{Action, DatasetId, OnErasure};
use crate::store::Access;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Fate {
    /// With the record at `top`, if approvals allow.
    Goes {
        top: RowPosition,
        due: Instant,
    },
    Stays(Remaining),
    /// The policy does not erase it.
    Kept,
}

/// An archived record that an erasure concerns.
pub(crate) struct ArchivedRecord {
    pub(crate) position: RowPosition,
    pub(crate) record: Arc<LoadedRecord>,
    pub(crate) fate: Fate,
}

/// A whole row, with the erasures that are about its person and those that may be.
struct Row {
    position: RowPosition,
    record: Arc<LoadedRecord>,
    /// The position of its parent, if the archive has that whole.
    parent: Option<usize>,
    certain: Vec<usize>,
    possible: Vec<usize>,
    near: Vec<usize>,
}

/// An archive and those that have replaced it, as far as they are extant.
pub(crate) async fn line_of(tx: &mut Tx, first: ArchiveId) -> Result<Vec<Archive>> {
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

pub(crate) fn may_have_people(compiled: &CompiledPolicy, archive: &Archive) -> bool {
    let is_personal = |dataset: DatasetId| {
        compiled.owner(dataset).is_some()
            || compiled.lineage(dataset).any(|level| !compiled.datasets[level].erase_by.is_empty())
    };
    archive.is_extant()
        && !archive.aggregate
        && archive.records.keys().any(|table| compiled.by_table(table).is_none_or(is_personal))
}

/// Shows `visit` each record, and returns the erasures whose person may be among them; `None` if that cannot be told.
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
    Ok(Some(named.map(|&at| view.holds.erasures.all[at].request).collect()))
}

/// The whole rows, each after its parent. `None` if the policy lacks one of their tables.
async fn rows(view: &mut View<'_>, snapshot: &RecordSnapshot) -> Result<Option<Vec<Row>>> {
    let compiled = &view.schema().compiled;
    let holds = Arc::clone(&view.holds);
    let whole = snapshot.parts.iter().enumerate().filter(|(_, part)| part.whole);
    let Some(mut parts) =
        whole.map(|(at, part)| Some((at, compiled.by_table(&part.table)?))).collect::<Option<Vec<_>>>()
    else {
        return Ok(None);
    };
    parts.sort_by_key(|(_, dataset)| compiled.lineage(*dataset).count());
    let mut rows = Vec::<Row>::new();
    let mut positions = HashMap::<RowPosition, usize>::default();
    for (at, dataset) in parts {
        let part = &snapshot.parts[at];
        let records: Vec<Arc<LoadedRecord>> =
            (0..part.parents.len()).filter_map(|row| snapshot.record(view, dataset, (at, row))).collect();
        view.compare_ids(&records).await?;
        let owners = live_owners(view, snapshot, &records).await?;
        for (row, record) in records.into_iter().enumerate() {
            let mut naming = holds.erasures.naming(compiled, &record);
            let owner = compiled
                .owner(dataset)
                .and_then(|(owner, _)| record.lineage().find(|level| level.dataset == owner));
            if let Some((then, now)) = owner.and_then(|then| Some((then, owners.get(&then.key(compiled))?)))
                && compiled.subject_of(then).map(|id| id.value) != compiled.subject_of(now).map(|id| id.value)
            {
                naming.possible.append(&mut naming.certain);
                naming.possible.extend(holds.erasures.naming(compiled, now).certain);
            }
            let parent = part.parents[row].and_then(|position| positions.get(&position).copied());
            positions.insert((at, row), rows.len());
            rows.push(Row {
                position: (at, row),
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

/// The ancestors that stayed and say whose these records are, since those may have changed hands. One that has been anonymised has not.
async fn live_owners(
    view: &mut View<'_>,
    snapshot: &RecordSnapshot,
    records: &[Arc<LoadedRecord>],
) -> Result<HashMap<Key, Arc<LoadedRecord>>> {
    let compiled = &view.schema().compiled;
    let has_stayed = |owner: &DatasetId| {
        snapshot.parts.iter().any(|part| !part.whole && part.table == compiled.datasets[*owner].table)
    };
    let Some(owner) =
        records.first().and_then(|record| Some(compiled.owner(record.dataset)?.0)).filter(has_stayed)
    else {
        return Ok(HashMap::default());
    };
    let keys: HashSet<Key> = records
        .iter()
        .filter_map(|record| Some(record.lineage().find(|level| level.dataset == owner)?.key(compiled)))
        .collect();
    let declared = &compiled.policy.model.datasets[owner];
    let extra = if declared.anonymizes(declared.subject.as_ref()) { Extra::Anonymized } else { Extra::None };
    let live = view.fetch(owner, &Vec::from_iter(keys), extra).await?;
    let anonymized = if extra == Extra::Anonymized {
        rewrite::anonymized(view, owner, &live).await?
    } else {
        vec![false; live.len()]
    };
    let owned = live.into_iter().zip(anonymized).filter(|(record, anonymized)| {
        !anonymized && compiled.subject_of(record).is_none_or(|id| !id.value.is_null())
    });
    Ok(owned.map(|(record, _)| (record.key(compiled), record)).collect())
}

/// The fate of each record that an erasure concerns, each after its parent. One that would be anonymised in its table is left out of an archive.
pub(crate) async fn sift(
    view: &mut View<'_>,
    request: SubjectRequestId,
    folder: &Folder<'_>,
    snapshot: &RecordSnapshot,
) -> Result<Vec<ArchivedRecord>> {
    let compiled = &view.schema().compiled;
    let archive = folder.archive;
    let holds = Arc::clone(&view.holds);
    let Some(at) = holds.erasures.all.iter().position(|own| own.request == request) else {
        return Ok(Vec::new());
    };
    let rows = rows(view, snapshot).await?.ok_or_else(|| snapshot.unjudgeable())?;
    let keeping = snapshot.restraints(view, true).await?.ok_or_else(|| snapshot.unjudgeable())?;
    let due = |dataset: DatasetId| {
        let declaring = compiled.lineage(dataset).find(|&level| compiled.on_erasure(level).is_some());
        compiled.grace_end(&holds.erasures.all[at], declaring.unwrap_or(dataset))
    };
    let stays = obstacles(view, at, &rows, &keeping, due);
    let is_asked_for = compiled
        .policy
        .model
        .rules
        .iter()
        .any(|rule| rule.id == archive.rule && rule.archive.as_ref().is_some_and(|own| own.on_erasure));
    let write_once = (folder.is_locked() && !archive.encrypted)
        .then(|| Remaining { until: archive.expires_at, ..Remaining::new(Obstacle::WriteOnce) });
    let mut outcomes: Vec<Option<Fate>> = Vec::new();
    for (row, stay) in rows.iter().zip(stays) {
        let dataset = row.record.dataset;
        let follows = compiled.is_erased_with_parent(dataset);
        let above = row.parent.and_then(|parent| outcomes[parent].clone());
        let is_erased = !is_asked_for && (follows || compiled.erased_by(dataset).is_some());
        outcomes.push(match above {
            Some(goes @ Fate::Goes { .. }) => Some(goes),
            _ if row.near.contains(&at) && is_erased => {
                Some(Fate::Stays(Remaining::because(Obstacle::Unreadable, NEAR_MATCH)))
            }
            _ if row.possible.contains(&at) && is_erased => {
                Some(Fate::Stays(Remaining::because(Obstacle::Unreadable, "nobody can say whose it is")))
            }
            _ if !row.certain.contains(&at) => None,
            _ if !is_erased => Some(Fate::Kept),
            above if follows && row.parent.is_some() => above,
            _ => Some(
                Remaining::foremost([stay, write_once.clone()])
                    .map_or(Fate::Goes { top: row.position, due: due(dataset) }, Fate::Stays),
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

/// For each row, what keeps it or any of its descendants.
fn obstacles(
    view: &View<'_>,
    at: usize,
    rows: &[Row],
    keeping: &[Vec<Restraint>],
    due: impl Fn(DatasetId) -> Instant,
) -> Vec<Option<Remaining>> {
    let context = view.context();
    let request = view.holds.erasures.all[at].request;
    let own = |row: &Row| {
        let kept = &keeping[row.position.0][row.position.1];
        let grace = Reason::Erasure { request, due: Some(due(row.record.dataset)) };
        let reasons: Vec<Reason> =
            kept.iter().flat_map(|(_, reasons)| reasons).cloned().chain([grace]).collect();
        Remaining::of(&reasons, context.now.rules)
            .or(kept.as_ref().map(|_| Remaining::new(Obstacle::Unreadable)))
    };
    let mut stays: Vec<Option<Remaining>> = rows.iter().map(own).collect();
    for (position, row) in rows.iter().enumerate().rev() {
        let (Some(parent), dataset) = (row.parent, row.record.dataset) else { continue };
        let is_left_out =
            row.certain.contains(&at) && context.compiled.erased_by(dataset) == Some(Action::Anonymize);
        let is_kept = context
            .compiled
            .on_erasure(dataset)
            .map_or(!context.compiled.is_erased_with_parent(dataset), |own| own == OnErasure::Keep);
        let spared = context
            .spared_from(&row.record, &[at])
            .filter(|_| !is_left_out)
            .or(is_kept.then_some(Reason::NotErased));
        let blocked = spared.and_then(|reason| {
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
