//! What an erasure means for the records in an archive.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::stay::{NEAR_MATCH, Stay};
use crate::eligibility::{Facts, Rulebook};
use crate::engine::outside::folder::Folder;
use crate::engine::outside::{Bundle, Keeping, Spot};
use crate::engine::read::{Extra, Reader, View, rewrite};
use crate::engine::{Result, registers};
use crate::store::{Access, Transaction};
use crate::time::Instant;
use crate::{Action, Archive, ArchiveId, Error, Key, Obstacle, OnErasure, Reason, SubjectRequestId};

#[derive(Debug, Clone, PartialEq)]
pub(in crate::engine) enum Fate {
    /// With the record at `top`, if approvals allow.
    Goes {
        top: Spot,
        due: Instant,
    },
    Stays(Stay),
    /// The policy does not erase it.
    Kept,
}

/// An archived record that an erasure concerns.
pub(in crate::engine) struct Sifted {
    pub(in crate::engine) spot: Spot,
    pub(in crate::engine) facts: Arc<Facts>,
    pub(in crate::engine) fate: Fate,
}

/// A whole row, with the erasures that are about its person and those that may be.
struct Row {
    spot: Spot,
    facts: Arc<Facts>,
    /// The position of its parent, if the archive has that whole.
    parent: Option<usize>,
    certain: Vec<usize>,
    possible: Vec<usize>,
    near: Vec<usize>,
}

/// An archive and those that have replaced it, as far as they are extant.
pub(in crate::engine) async fn line_of(tx: &mut dyn Transaction, first: ArchiveId) -> Result<Vec<Archive>> {
    let mut line = Vec::new();
    let mut next = Some(first);
    while let Some(id) = next {
        let archive = registers::archives::find(tx, id)
            .await?
            .ok_or_else(|| Error::damaged(format_args!("archive {id} is missing")))?;
        next = archive.replaced_by.filter(|later| *later > id);
        line.extend(archive.is_extant().then_some(archive));
    }
    Ok(line)
}

pub(in crate::engine) fn may_have_people(book: &Rulebook, archive: &Archive) -> bool {
    let is_personal = |dataset: usize| {
        book.owner(dataset).is_some()
            || book.lineage(dataset).any(|level| !book.shapes[level].erase_by.is_empty())
    };
    archive.is_extant()
        && !archive.aggregate
        && archive.records.keys().any(|table| book.by_table(table).is_none_or(is_personal))
}

/// Shows `visit` each record, and returns the erasures whose person may be among them; `None` if that cannot be told.
pub(in crate::engine) async fn search(
    reader: &Reader<'_>,
    archive: &Archive,
    visit: &mut (dyn FnMut(&Facts) + Send),
) -> Result<Option<BTreeSet<SubjectRequestId>>> {
    let bundle = match Folder::of(reader.engine, archive)?.read_records().await {
        Err(error) if error.store_kind().is_some() => return Ok(None),
        read => read?,
    };
    let mut view = reader.open(Access::Read).await?;
    let Some(rows) = rows(&mut view, &bundle).await? else { return Ok(None) };
    rows.iter().for_each(|row| visit(&row.facts));
    let named = rows.iter().flat_map(|row| row.certain.iter().chain(&row.possible));
    Ok(Some(named.map(|&at| view.holds.erasures.all[at].request).collect()))
}

/// The whole rows, each after its parent. `None` if the policy lacks one of their tables.
async fn rows(view: &mut View<'_>, bundle: &Bundle) -> Result<Option<Vec<Row>>> {
    let book = &view.schema().book;
    let holds = Arc::clone(&view.holds);
    let whole = bundle.parts.iter().enumerate().filter(|(_, part)| part.whole);
    let Some(mut parts) =
        whole.map(|(at, part)| Some((at, book.by_table(&part.table)?))).collect::<Option<Vec<_>>>()
    else {
        return Ok(None);
    };
    parts.sort_by_key(|(_, dataset)| book.lineage(*dataset).count());
    let mut rows = Vec::<Row>::new();
    let mut positions = HashMap::<Spot, usize>::default();
    for (at, dataset) in parts {
        let part = &bundle.parts[at];
        let records: Vec<Arc<Facts>> =
            (0..part.parents.len()).filter_map(|row| bundle.record(view, dataset, (at, row))).collect();
        view.compare_ids(&records).await?;
        let owners = live_owners(view, bundle, &records).await?;
        for (row, facts) in records.into_iter().enumerate() {
            let mut naming = holds.erasures.naming(book, &facts);
            let owner = book
                .owner(dataset)
                .and_then(|(owner, _)| facts.lineage().find(|level| level.dataset == owner));
            if let Some((then, now)) = owner.and_then(|then| Some((then, owners.get(&then.key(book))?)))
                && book.subject_of(then).map(|id| id.value) != book.subject_of(now).map(|id| id.value)
            {
                naming.possible.append(&mut naming.certain);
                naming.possible.extend(holds.erasures.naming(book, now).certain);
            }
            let parent = part.parents[row].and_then(|spot| positions.get(&spot).copied());
            positions.insert((at, row), rows.len());
            rows.push(Row {
                spot: (at, row),
                facts,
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
            && bundle.parts[row.spot.0].parents[row.spot.1].is_some_and(|spot| positions.contains_key(&spot))
    };
    Ok((!rows.iter().any(is_misplaced)).then_some(rows))
}

/// The ancestors that stayed and say whose these records are, since those may have changed hands. One that has been anonymised has not.
async fn live_owners(
    view: &mut View<'_>,
    bundle: &Bundle,
    records: &[Arc<Facts>],
) -> Result<HashMap<Key, Arc<Facts>>> {
    let book = &view.schema().book;
    let has_stayed = |owner: &usize| {
        bundle.parts.iter().any(|part| !part.whole && part.table == book.shapes[*owner].table)
    };
    let Some(owner) = records.first().and_then(|facts| Some(book.owner(facts.dataset)?.0)).filter(has_stayed)
    else {
        return Ok(HashMap::default());
    };
    let keys: HashSet<Key> = records
        .iter()
        .filter_map(|facts| Some(facts.lineage().find(|level| level.dataset == owner)?.key(book)))
        .collect();
    let declared = &book.policy.model.datasets[owner];
    let extra = if declared.anonymizes(declared.subject.as_ref()) { Extra::Anonymized } else { Extra::None };
    let live = view.fetch(owner, &Vec::from_iter(keys), extra).await?;
    let anonymized = if extra == Extra::Anonymized {
        rewrite::anonymized(view, owner, &live).await?
    } else {
        vec![false; live.len()]
    };
    let owned = live.into_iter().zip(anonymized).filter(|(facts, anonymized)| {
        !anonymized && book.subject_of(facts).is_none_or(|id| !id.value.is_null())
    });
    Ok(owned.map(|(facts, _)| (facts.key(book), facts)).collect())
}

/// The fate of each record that an erasure concerns, each after its parent. One that would be anonymised in its table is left out of an archive.
pub(in crate::engine) async fn sift(
    view: &mut View<'_>,
    request: SubjectRequestId,
    folder: &Folder<'_>,
    bundle: &Bundle,
) -> Result<Vec<Sifted>> {
    let book = &view.schema().book;
    let archive = folder.archive;
    let holds = Arc::clone(&view.holds);
    let Some(at) = holds.erasures.all.iter().position(|own| own.request == request) else {
        return Ok(Vec::new());
    };
    let rows = rows(view, bundle).await?.ok_or_else(|| bundle.unjudgeable())?;
    let keeping = bundle.keeping(view, true).await?.ok_or_else(|| bundle.unjudgeable())?;
    let due = |dataset: usize| {
        let declaring = book.lineage(dataset).find(|&level| book.on_erasure(level).is_some());
        book.grace_end(&holds.erasures.all[at], declaring.unwrap_or(dataset))
    };
    let stays = obstacles(view, at, &rows, &keeping, due);
    let is_asked_for = book
        .policy
        .model
        .rules
        .iter()
        .any(|rule| rule.id == archive.rule && rule.archive.as_ref().is_some_and(|own| own.on_erasure));
    let write_once = (folder.is_locked() && !archive.encrypted)
        .then(|| Stay { until: archive.expires_at, ..Stay::new(Obstacle::WriteOnce) });
    let mut fates: Vec<Option<Fate>> = Vec::new();
    for (row, stay) in rows.iter().zip(stays) {
        let dataset = row.facts.dataset;
        let follows = book.is_erased_with_parent(dataset);
        let above = row.parent.and_then(|parent| fates[parent].clone());
        let is_erased = !is_asked_for && (follows || book.erased_by(dataset).is_some());
        fates.push(match above {
            Some(goes @ Fate::Goes { .. }) => Some(goes),
            _ if row.near.contains(&at) && is_erased => {
                Some(Fate::Stays(Stay::because(Obstacle::Unreadable, NEAR_MATCH)))
            }
            _ if row.possible.contains(&at) && is_erased => {
                Some(Fate::Stays(Stay::because(Obstacle::Unreadable, "nobody can say whose it is")))
            }
            _ if !row.certain.contains(&at) => None,
            _ if !is_erased => Some(Fate::Kept),
            above if follows && row.parent.is_some() => above,
            _ => Some(
                Stay::foremost([stay, write_once.clone()])
                    .map_or(Fate::Goes { top: row.spot, due: due(dataset) }, Fate::Stays),
            ),
        });
    }
    Ok(rows
        .into_iter()
        .zip(fates)
        .filter_map(|(row, fate)| Some(Sifted { spot: row.spot, facts: row.facts, fate: fate? }))
        .collect())
}

/// For each row, what keeps it or any of its descendants.
fn obstacles(
    view: &View<'_>,
    at: usize,
    rows: &[Row],
    keeping: &[Vec<Keeping>],
    due: impl Fn(usize) -> Instant,
) -> Vec<Option<Stay>> {
    let judge = view.judge();
    let request = view.holds.erasures.all[at].request;
    let own = |row: &Row| {
        let kept = &keeping[row.spot.0][row.spot.1];
        let grace = Reason::Erasure { request, due: Some(due(row.facts.dataset)) };
        let reasons: Vec<Reason> =
            kept.iter().flat_map(|(_, reasons)| reasons).cloned().chain([grace]).collect();
        Stay::of(&reasons, judge.now.rules).or(kept.as_ref().map(|_| Stay::new(Obstacle::Unreadable)))
    };
    let mut stays: Vec<Option<Stay>> = rows.iter().map(own).collect();
    for (position, row) in rows.iter().enumerate().rev() {
        let (Some(parent), dataset) = (row.parent, row.facts.dataset) else { continue };
        let is_left_out =
            row.certain.contains(&at) && judge.book.erased_by(dataset) == Some(Action::Anonymize);
        let is_kept = judge
            .book
            .on_erasure(dataset)
            .map_or(!judge.book.is_erased_with_parent(dataset), |own| own == OnErasure::Keep);
        let spared = judge
            .spared_from(&row.facts, &[at])
            .filter(|_| !is_left_out)
            .or(is_kept.then_some(Reason::NotErased));
        let blocked = spared.and_then(|reason| {
            let dataset = judge.book.shapes[dataset].name.clone();
            Stay::of(
                &[Reason::Descendant { dataset, key: Vec::new(), reason: reason.into() }],
                judge.now.rules,
            )
        });
        stays[parent] = Stay::foremost([stays[parent].take(), stays[position].clone(), blocked]);
    }
    stays
}
