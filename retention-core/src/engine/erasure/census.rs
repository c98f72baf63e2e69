//! Looking for what erasures have left. A request is fulfilled by what this finds, not by what a sweep believes that it did.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::archived;
use super::archived::Fate;
use super::stay::{Blocker, NEAR_MATCH, NEW_TABLE, ORPHAN, Stay};
use crate::audit::Method;
use crate::eligibility::Erasing;
use crate::eligibility::Reach;
use crate::eligibility::{Facts, Ids, Judge, Mandate, Obstacles, Route};
use crate::engine::outside::folder::Folder;
use crate::engine::outside::journal;
use crate::engine::read::{Extra, Forest, Gathering, Owned, Reader, Top};
use crate::engine::registers::erasures::Reading;
use crate::engine::{Result, RunOptions, read, registers};
use crate::store::Access;
use crate::time::widen;
use crate::{
    Action, Archive, ArchiveId, ArchiveState, Key, Obstacle, Reason, Remainder, RemainingRecord,
    SubjectRequestId,
};

const MOST_LISTED: usize = 100;

type Group = (String, Option<ArchiveId>, Obstacle, Option<String>, Option<String>);

/// What has been found of one erasure.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) remaining: BTreeMap<Group, (Remainder, Blocker)>,
    pub(super) kept: BTreeMap<String, u64>,
    pub(super) later: BTreeMap<String, u64>,
    /// Whether every dataset was searched.
    pub(super) whole: bool,
    /// Where it had work, and where it still has.
    pub(super) had: Places,
    pub(super) has: Places,
    /// How many records had been marked by then.
    pub(super) marked: u64,
    pub(super) searched: Option<BTreeMap<String, Vec<String>>>,
}

#[derive(Default)]
pub(super) struct Places {
    pub(super) tables: BTreeSet<String>,
    pub(super) archives: BTreeSet<ArchiveId>,
}

/// A record, and by dataset how many go with it, itself included.
#[derive(Default)]
struct Family {
    members: BTreeMap<usize, u64>,
    needs_approval: bool,
}

struct Census<'a> {
    reader: &'a Reader<'a>,
    findings: BTreeMap<SubjectRequestId, Findings>,
}

impl Findings {
    fn add(
        &mut self,
        dataset: &str,
        archive: Option<ArchiveId>,
        stay: Stay,
        count: u64,
        key: Option<Vec<String>>,
    ) {
        let Stay { obstacle, detail, basis, until, blocker } = stay;
        let group =
            self.remaining.entry((dataset.to_owned(), archive, obstacle, detail.clone(), basis.clone()));
        let new = || Remainder {
            dataset: dataset.to_owned(),
            archive,
            obstacle,
            detail,
            basis,
            count: 0,
            until: None,
            needs_attention: false,
            records: Vec::new(),
        };
        let (own, worst) = group.or_insert_with(|| (new(), Blocker::Lawful));
        *worst = blocker.max(worst.clone());
        own.count += count;
        widen(&mut own.until, until);
        own.records.extend(
            key.filter(|_| own.records.len() < MOST_LISTED).map(|key| RemainingRecord { key, until }),
        );
        self.has.archives.extend(archive);
    }
}

impl Family {
    /// A descendant with an `on_erasure` of its own is counted in its own right.
    fn add(&mut self, judge: &Judge<'_>, facts: &Facts, top: usize, action: Action) {
        let is_its = facts
            .lineage()
            .take_while(|level| level.dataset != top)
            .all(|level| judge.book.on_erasure(level.dataset).is_none());
        if facts.dataset == top || action == Action::Delete {
            self.needs_approval |= !judge.needs(facts, action).is_empty();
            let is_anothers = facts.dataset != top
                && judge.book.owner(facts.dataset).is_some_and(|(owner, _)| owner == facts.dataset);
            *self.members.entry(facts.dataset).or_default() += u64::from(is_its && !is_anothers);
        }
    }
}

/// The first time, and with `whole`, it also counts what the policy keeps and what is newer, in every dataset.
pub(super) async fn take(
    reader: &Reader<'_>,
    mandate: Mandate,
    whole: bool,
) -> Result<BTreeMap<SubjectRequestId, Findings>> {
    reader.act_on(mandate);
    let book = &reader.schema.book;
    let mut view = reader.open(Access::Read).await?;
    let holds = Arc::clone(&view.holds);
    let mut census = Census { reader, findings: BTreeMap::new() };
    let erasures: Vec<_> = holds.erasures.all.iter().filter(|own| mandate.includes(own)).collect();
    for erasing in &erasures {
        let findings = census.findings.entry(erasing.request).or_default();
        let work = registers::erasures::work(&mut *view.tx, erasing.request).await?.unwrap_or_default();
        findings.whole = whole || !work.counted;
        findings.marked = work.marked;
        findings.searched = work.searched;
        for (table, then) in work.tables {
            let now = book.by_table(&table).filter(|&dataset| book.on_erasure(dataset).is_some());
            if now.is_none_or(|dataset| Reading::of(book, dataset).columns != then.columns) {
                let stay =
                    Stay::because(Obstacle::Unreadable, "the policy no longer finds its records as it did");
                findings.add(&then.dataset, None, stay, 0, None);
                findings.has.tables.insert(table.clone());
            }
            findings.had.tables.insert(table);
        }
    }
    drop(view);
    for (dataset, shape) in book.shapes.iter().enumerate().take(book.declared()) {
        let concerned: Vec<_> = erasures
            .iter()
            .filter(|own| {
                census.findings[&own.request].whole
                    || census.findings[&own.request].had.tables.contains(&shape.table)
            })
            .collect();
        if concerned.is_empty() || book.is_erased_with_parent(dataset) {
            continue;
        }
        let requests: BTreeSet<SubjectRequestId> = concerned.iter().map(|own| own.request).collect();
        let counted =
            census.add_live(dataset, &Ids::new(concerned.iter().map(|own| &own.subject)), &requests).await;
        if counted.is_err() || reader.schema.obscured(dataset).is_some() {
            for findings in census.findings.values_mut().filter(|own| own.had.tables.contains(&shape.table)) {
                // The database's own message could quote a record.
                findings.add(
                    &shape.name,
                    None,
                    Stay::because(Obstacle::Unreadable, "the dataset could not be read"),
                    0,
                    None,
                );
                findings.has.tables.insert(shape.table.clone());
            }
        }
    }
    for erasing in &erasures {
        census.add_orphans(erasing).await?;
    }
    // After the tables, so that a record on its way out of one is met there or here.
    if !erasures.is_empty() {
        census.add_files().await?;
    }
    for erasing in erasures {
        census.add_archives(erasing.request).await?;
    }
    Ok(census.findings)
}

impl Census<'_> {
    async fn add_live(
        &mut self,
        dataset: usize,
        ids: &Ids,
        requests: &BTreeSet<SubjectRequestId>,
    ) -> Result<()> {
        let reader = self.reader;
        let book = &self.reader.schema.book;
        let shape = &book.shapes[dataset];
        let action = book.erased_by(dataset);
        let key_types = super::enrol::key_types(reader.schema, dataset);
        let is_whole = requests.iter().any(|request| self.findings[request].whole);
        let mut walk = Owned::to_erase(book, dataset, ids, if is_whole { Reach::Near } else { Reach::Equal });
        while let Some((view, records)) = walk.next(reader).await? {
            let index = &view.holds.erasures;
            let mut covered = Vec::new();
            let is_done = |facts: &Facts| {
                action == Some(Action::Anonymize) && facts.cover.get().is_some_and(|cover| cover.anonymized)
            };
            for facts in records.iter().filter(|facts| !is_done(facts)) {
                let naming = index.naming(book, facts);
                let before = covered.len();
                for &at in naming.certain.iter().chain(naming.possible.iter().filter(|_| action.is_some())) {
                    let request = index.all[at].request;
                    let Some(findings) =
                        self.findings.get_mut(&request).filter(|_| requests.contains(&request))
                    else {
                        continue;
                    };
                    if naming.near.contains(&at) && !findings.whole {
                        continue;
                    }
                    let doubt = [
                        (naming.near.contains(&at), NEAR_MATCH),
                        (naming.possible.contains(&at), "nobody can say whose it is"),
                        (
                            action.is_some() && facts.key_parts(book).iter().any(|part| part.is_null()),
                            "its key is NULL",
                        ),
                        (
                            facts.cover.get().is_some_and(|cover| cover.in_doubt.contains(&at)),
                            "it has changed so that it may be someone else's; if not, open another request",
                        ),
                    ];
                    if let Some((_, why)) = doubt.into_iter().find(|(is_so, _)| *is_so) {
                        findings.add(&shape.name, None, Stay::because(Obstacle::Unreadable, why), 1, None);
                        findings.has.tables.insert(shape.table.clone());
                    } else if facts.covered_by().contains(&at) {
                        findings.has.tables.insert(shape.table.clone());
                        covered.extend((covered.len() == before).then(|| facts.key(book)));
                    } else if action.is_some()
                        && findings
                            .searched
                            .as_ref()
                            .is_some_and(|all| all.get(&shape.table) != Some(&key_types))
                    {
                        findings.add(
                            &shape.name,
                            None,
                            Stay::because(Obstacle::Unreadable, NEW_TABLE),
                            1,
                            None,
                        );
                        findings.has.tables.insert(shape.table.clone());
                    } else {
                        let counts = if action.is_some() { &mut findings.later } else { &mut findings.kept };
                        *counts.entry(shape.name.clone()).or_default() += 1;
                    }
                }
            }
            drop((view, records));
            if let Some(action) = action {
                self.add_covered(dataset, action, covered).await?;
            }
        }
        Ok(())
    }

    async fn add_covered(&mut self, dataset: usize, action: Action, keys: Vec<Key>) -> Result<()> {
        let reader = self.reader;
        let budget = RunOptions::new().family_size;
        let mut batches = vec![keys];
        while let Some(keys) = batches.pop().filter(|keys| !keys.is_empty()) {
            let mut view = reader.open(Access::Read).await?;
            let roots = view.fetch(dataset, &keys, Extra::None).await?;
            let how = Gathering { action, budget: Some(budget), within: None };
            match (Forest::gather(&mut view, dataset, roots, how).await?, keys.as_slice()) {
                (Some(forest), _) => self.add_forest(&view.judge(), forest, dataset, action),
                (None, [key]) => {
                    drop(view);
                    let top = Top { dataset, key: key.clone() };
                    let mut family = Family::default();
                    let survey = read::survey(reader, &top, (action, budget), &mut |judge, facts| {
                        family.add(judge, facts, dataset, action)
                    })
                    .await?;
                    let mut view = reader.open(Access::Read).await?;
                    if let Some(facts) = view.fetch_one(dataset, key, Extra::None).await? {
                        self.add_family(&view.judge(), &facts, action, survey.obstacles, family);
                    }
                }
                (None, _) => batches.extend(keys.chunks(keys.len().div_ceil(2)).rev().map(<[Key]>::to_vec)),
            }
        }
        Ok(())
    }

    fn add_forest(&mut self, judge: &Judge<'_>, mut forest: Forest, dataset: usize, action: Action) {
        let own: Vec<Obstacles> = forest.families.iter().map(|family| family.obstacles.clone()).collect();
        let is_ripe: Vec<bool> = forest
            .members
            .iter()
            .take(own.len())
            .map(|root| judge.ripe(&root.facts, action).is_ok())
            .collect();
        // One that must stay keeps those that it refers to.
        for (family, _) in forest.families.iter_mut().zip(&is_ripe).filter(|(_, is_ripe)| !**is_ripe) {
            family.obstacles.block(judge, None, Reason::ErasurePending);
        }
        forest.settle(self.reader.schema, judge);
        let mut families: Vec<Family> = own.iter().map(|_| Family::default()).collect();
        forest
            .members
            .iter()
            .for_each(|member| families[member.family].add(judge, &member.facts, dataset, action));
        for (at, (family, own)) in families.into_iter().zip(own).enumerate() {
            let obstacles = if is_ripe[at] { forest.families[at].obstacles.clone() } else { own };
            self.add_family(judge, &forest.members[at].facts, action, obstacles, family);
        }
    }

    fn add_family(
        &mut self,
        judge: &Judge<'_>,
        facts: &Facts,
        action: Action,
        obstacles: Obstacles,
        family: Family,
    ) {
        let stay = Stay::of(&Route::own(judge, facts, action, obstacles).reasons(), judge.now.rules);
        let stay = stay.unwrap_or(Stay::new(if family.needs_approval {
            Obstacle::AwaitingApproval
        } else {
            Obstacle::Pending
        }));

        for &at in facts.covered_by() {
            let Some(findings) = self.findings.get_mut(&judge.holds.erasures.all[at].request) else {
                continue;
            };
            for (&dataset, &count) in family.members.iter().filter(|(_, count)| **count > 0) {
                findings.add(
                    &judge.book.shapes[dataset].name,
                    None,
                    stay.clone(),
                    count,
                    (dataset == facts.dataset).then(|| facts.shown_key(judge.book)),
                );
            }
        }
    }

    async fn add_orphans(&mut self, erasing: &Erasing) -> Result<()> {
        let Reader { engine, schema, .. } = *self.reader;
        let book = &schema.book;
        let Some(findings) = self.findings.get_mut(&erasing.request).filter(|findings| findings.whole) else {
            return Ok(());
        };
        for dataset in
            (0..book.declared()).filter(|&at| book.is_erased_with_parent(at) || book.erased_by(at).is_some())
        {
            // A dataset that cannot be read has been reported as that.
            let counts =
                read::count_orphans(engine, schema, dataset, std::slice::from_ref(&erasing.subject)).await;
            for count in counts.into_iter().flatten().filter(|count| *count > 0) {
                findings.add(
                    &book.shapes[dataset].name,
                    None,
                    Stay::because(Obstacle::Unreadable, ORPHAN),
                    count,
                    None,
                );
            }
        }
        Ok(())
    }

    /// The files of rows that have gone.
    async fn add_files(&mut self) -> Result<()> {
        let mut tx = self.reader.engine.store.begin(Access::Read).await?;
        for header in journal::open(&mut *tx).await? {
            let Some(intent) = journal::get(&mut *tx, &header.id).await? else { continue };
            for (draft, _) in intent
                .items
                .iter()
                .filter_map(|item| intent.drafts.get(item.draft))
                .filter(|(draft, _)| draft.method == Method::DeleteFile)
            {
                if let Some(findings) = draft.request.and_then(|request| self.findings.get_mut(&request)) {
                    findings.add(
                        &draft.dataset,
                        None,
                        Stay::because(Obstacle::Pending, "the row has gone, and its file has not"),
                        1,
                        None,
                    );
                }
            }
        }
        Ok(())
    }

    async fn add_archives(&mut self, request: SubjectRequestId) -> Result<()> {
        let mut tx = self.reader.engine.store.begin(Access::Read).await?;
        let had = registers::erasures::work(&mut *tx, request).await?.unwrap_or_default().archives;
        let mut archives = BTreeMap::new();
        for &id in &had {
            archives.extend(archived::line_of(&mut *tx, id).await?.into_iter().map(|own| (own.id, own)));
        }
        drop(tx);
        let findings = self.findings.entry(request).or_default();
        findings.had.archives = had;
        for archive in archives.values() {
            let stay = match archive.state {
                ArchiveState::Kept => match add_archive(self.reader, request, archive, findings).await {
                    Ok(()) => continue,
                    Err(_) => Stay::because(Obstacle::Unreadable, "the archive could not be read or judged"),
                },
                _ => Stay::because(Obstacle::Pending, "the archive's removal is unfinished"),
            };
            findings.add(&archive.dataset, Some(archive.id), stay, 0, None);
        }
        Ok(())
    }
}

async fn add_archive(
    reader: &Reader<'_>,
    request: SubjectRequestId,
    archive: &Archive,
    findings: &mut Findings,
) -> Result<()> {
    let book = &reader.schema.book;
    let folder = Folder::of(reader.engine, archive)?;
    let bundle = folder.read_records().await?;
    let mut view = reader.open(Access::Read).await?;
    for record in archived::sift(&mut view, request, &folder, &bundle).await? {
        let name = &book.shapes[record.facts.dataset].name;
        let stay = match record.fate {
            Fate::Stays(stay) => stay,
            Fate::Goes { .. } if view.judge().needs(&record.facts, Action::Delete).is_empty() => {
                Stay::new(Obstacle::Pending)
            }
            Fate::Goes { .. } => Stay::new(Obstacle::AwaitingApproval),
            Fate::Kept => {
                *findings.kept.entry(format!("{name} (archived)")).or_default() += 1;
                continue;
            }
        };
        findings.add(name, Some(archive.id), stay, 1, Some(record.facts.shown_key(book)));
    }
    Ok(())
}
