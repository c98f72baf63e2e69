//! Scans for the records that erasures have left behind.
//!
//! A request is fulfilled only when this scan finds nothing left. What a purge believes it has erased does not count.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::archived::Fate;
use super::remainder::{Blocker, NEAR_MATCH, NEW_TABLE, ORPHAN, Remaining, UNRESOLVED};
use super::{archived, enrol};
use crate::audit::Method;
use crate::base::time::widen;
use crate::base::{ArchiveId, Key, Reason, SubjectRequestId};
use crate::engine::external::{Folder, journal};
use crate::engine::load::{CascadeGraph, Extra, LoadOptions, Reader, RootRecord, SubjectWalk};
use crate::engine::options::RunOptions;
use crate::engine::registers::erasures::Reading;
use crate::engine::{Result, load, registers};
use crate::eval::{ActiveErasure, EvalContext, Ids, LoadedRecord, Obstacles, Reach, Route, RunMode};
use crate::model::{Archive, ArchiveState, Obstacle, Remainder, RemainingRecord};
use crate::policy::{Action, DatasetId, Relation};
use crate::store::Access;

/// The maximum number of keys that are listed for one group of remaining records.
const MOST_LISTED: usize = 100;

/// What the records of one [`Remainder`] have in common: dataset, archive, obstacle, detail and legal basis.
type Group = (String, Option<ArchiveId>, Obstacle, Option<String>, Option<String>);

/// What the scan has found for one erasure.
#[derive(Default)]
pub(super) struct Findings {
    /// The records that have yet to be erased, each group with its most serious blocker.
    pub(super) remaining: BTreeMap<Group, (Remainder, Blocker)>,
    /// By dataset, how many of the person's records the policy does not erase.
    pub(super) kept: BTreeMap<String, u64>,
    /// By dataset, how many records have the person's id but are newer than the erasure.
    pub(super) later: BTreeMap<String, u64>,
    /// By dataset, how many records the person owns together with someone who stays.
    pub(super) shared: BTreeMap<String, u64>,
    /// Whether every dataset was searched.
    pub(super) whole: bool,
    /// Where the erasure had work before the scan.
    pub(super) had: Places,
    /// Where the erasure still has work.
    pub(super) has: Places,
    /// How many records had been marked when the scan began.
    pub(super) marked: u64,
    /// The tables that were searched when the erasure began, each with the types of its key.
    pub(super) searched: Option<BTreeMap<String, Vec<String>>>,
}

#[derive(Default)]
pub(super) struct Places {
    pub(super) tables: BTreeSet<String>,
    pub(super) archives: BTreeSet<ArchiveId>,
}

/// The records that are erased together with one root record, counted by dataset. The root is included.
#[derive(Default)]
struct Family {
    members: BTreeMap<DatasetId, u64>,
    needs_approval: bool,
}

/// One scan for the remaining records of one or more erasures.
struct ResidualScan<'a> {
    reader: &'a Reader<'a>,
    findings: BTreeMap<SubjectRequestId, Findings>,
}

impl Findings {
    fn add(
        &mut self,
        dataset: &str,
        archive: Option<ArchiveId>,
        stay: Remaining,
        count: u64,
        key: Option<Vec<String>>,
    ) {
        let Remaining { obstacle, detail, basis, until, blocker } = stay;
        let group =
            self.remaining.entry((dataset.to_owned(), archive, obstacle, detail.clone(), basis.clone()));
        let new = || Remainder {
            dataset: dataset.to_owned(),
            is_service: false,
            archive,
            obstacle,
            detail,
            basis,
            count: 0,
            until: None,
            needs_attention: false,
            records: Vec::new(),
        };
        let (remainder, worst) = group.or_insert_with(|| (new(), Blocker::Lawful));
        *worst = blocker.max(worst.clone());
        remainder.count += count;
        widen(&mut remainder.until, until);
        remainder.records.extend(
            key.filter(|_| remainder.records.len() < MOST_LISTED).map(|key| RemainingRecord { key, until }),
        );
        self.has.archives.extend(archive);
    }
}

impl Family {
    /// Adds a member of the family. A descendant that has its own `on_erasure` or `subject` is not counted here,
    /// because the scan of its own dataset counts it.
    fn add(&mut self, context: &EvalContext<'_>, record: &LoadedRecord, top: DatasetId, action: Action) {
        let follows_root = record
            .lineage()
            .take_while(|level| level.dataset != top)
            .all(|level| context.compiled.on_erasure(level.dataset).is_none());
        if record.dataset == top || action == Action::Delete {
            self.needs_approval |= !context.needs(record, action).is_empty();
            let has_own_subject =
                record.dataset != top && context.compiled.datasets[record.dataset].has_own_subject;
            *self.members.entry(record.dataset).or_default() +=
                u64::from(follows_root && !has_own_subject && record.origin().is_none());
        }
    }
}

/// Scans for what remains of each erasure that `mode` includes.
///
/// An erasure's first scan searches every dataset, and so does any scan with `whole`. Such a scan also counts the
/// records that the policy keeps, and those that are newer than the erasure.
pub(super) async fn take(
    reader: &Reader<'_>,
    mode: RunMode,
    whole: bool,
) -> Result<BTreeMap<SubjectRequestId, Findings>> {
    reader.set_mode(mode);
    let compiled = &reader.schema.compiled;
    let mut view = reader.open(Access::Read).await?;
    let holds = Arc::clone(&view.holds);
    let mut scan = ResidualScan { reader, findings: BTreeMap::new() };
    let erasures: Vec<_> = holds.erasures.all.iter().filter(|erasing| mode.includes(erasing)).collect();
    for erasing in &erasures {
        let findings = scan.findings.entry(erasing.request).or_default();
        let work = registers::erasures::work(&mut view.tx, erasing.request).await?.unwrap_or_default();
        findings.whole = whole || !work.counted;
        findings.marked = work.marked;
        findings.searched = work.searched;
        for (table, earlier) in work.tables {
            let current = compiled.by_table(&table).filter(|&dataset| compiled.on_erasure(dataset).is_some());
            if current.is_none_or(|dataset| !Reading::of(compiled, dataset).is_like(&earlier)) {
                let stay = Remaining::because(
                    Obstacle::Unreadable,
                    "the policy no longer finds its records as it did",
                );
                findings.add(&earlier.dataset, None, stay, 0, None);
                findings.has.tables.insert(table.clone());
            }
            findings.had.tables.insert(table);
        }
        for dataset in compiled.declared().filter(|&dataset| compiled.erasure_action(dataset).is_some()) {
            let erase_by = compiled.datasets[dataset].people_as(Relation::ErasedBy);
            let columns = compiled.owners(dataset).map(|(_, subject)| subject).chain(erase_by);
            let of_kind = columns.filter(|column| column.namespace.has_kind(erasing.subject_kind.as_deref()));
            if of_kind
                .filter_map(|column| column.namespace.alias.as_ref())
                .any(|name| !erasing.aliases.contains_key(name))
            {
                findings.add(
                    &compiled.datasets[dataset].name,
                    None,
                    Remaining::because(Obstacle::Unreadable, UNRESOLVED),
                    0,
                    None,
                );
            }
        }
    }
    drop(view);
    for (dataset, spec) in
        compiled.datasets.iter_enumerated().filter(|(dataset, _)| compiled.is_declared(*dataset))
    {
        let concerned: Vec<_> = erasures
            .iter()
            .filter(|erasing| {
                scan.findings[&erasing.request].whole
                    || scan.findings[&erasing.request].had.tables.contains(&spec.table)
            })
            .collect();
        if concerned.is_empty() || compiled.is_erased_with_parent(dataset) {
            continue;
        }
        let requests: BTreeSet<SubjectRequestId> = concerned.iter().map(|erasing| erasing.request).collect();
        let counted = scan
            .add_live(dataset, &Ids::of_people(concerned.iter().map(|erasing| erasing.person())), &requests)
            .await;
        if counted.is_err() || reader.schema.why_rows_are_hidden(dataset).is_some() {
            for findings in
                scan.findings.values_mut().filter(|findings| findings.had.tables.contains(&spec.table))
            {
                // The database's own message could quote a record.
                findings.add(
                    &spec.name,
                    None,
                    Remaining::because(Obstacle::Unreadable, "the dataset could not be read"),
                    0,
                    None,
                );
                findings.has.tables.insert(spec.table.clone());
            }
        }
    }
    for erasing in &erasures {
        scan.add_orphans(erasing).await?;
    }
    // Files and archives are scanned after the tables, so that a record that leaves its table meanwhile is found in one
    // place or the other.
    if !erasures.is_empty() {
        scan.add_files().await?;
    }
    for erasing in erasures {
        scan.add_archives(erasing.request).await?;
    }
    Ok(scan.findings)
}

impl ResidualScan<'_> {
    /// Searches one dataset for the people's records, and counts each as remaining, kept or newer than the erasure.
    async fn add_live(
        &mut self,
        dataset: DatasetId,
        ids: &Ids,
        requests: &BTreeSet<SubjectRequestId>,
    ) -> Result<()> {
        let reader = self.reader;
        let compiled = &self.reader.schema.compiled;
        let spec = &compiled.datasets[dataset];
        let action = compiled.erasure_action(dataset);
        let key_types = enrol::key_types(reader.schema, dataset);
        let is_whole = requests.iter().any(|request| self.findings[request].whole);
        let mut walk =
            SubjectWalk::to_erase(compiled, dataset, ids, if is_whole { Reach::Near } else { Reach::Equal });
        while let Some((view, records)) = walk.next(reader).await? {
            let index = &view.holds.erasures;
            let mut covered = BTreeMap::<Action, Vec<Key>>::new();
            let is_done = |record: &LoadedRecord| {
                action == Some(Action::Anonymize) && record.cover.get().is_some_and(|cover| cover.anonymized)
            };
            for record in records.iter().filter(|record| !is_done(record)) {
                let naming = index.naming(compiled, record);
                let mut is_covered = false;
                for &erasure in
                    naming.certain.iter().chain(naming.possible.iter().filter(|_| action.is_some()))
                {
                    let request = index.all[erasure].request;
                    let Some(findings) =
                        self.findings.get_mut(&request).filter(|_| requests.contains(&request))
                    else {
                        continue;
                    };
                    if naming.near.contains(&erasure) && !findings.whole {
                        continue;
                    }
                    let doubt = [
                        (naming.near.contains(&erasure), NEAR_MATCH),
                        (naming.possible.contains(&erasure), "nobody can say whose it is"),
                        (
                            action.is_some() && record.key_parts(compiled).iter().any(|part| part.is_null()),
                            "its key is NULL",
                        ),
                        (
                            // A row with no key that has changed cannot be told from a new one.
                            record.cover.get().is_some_and(|cover| cover.in_doubt.contains(&erasure))
                                || (spec.is_keyless()
                                    && action.is_some()
                                    && !record.covered_by().contains(&erasure)),
                            "it has changed so that it may be someone else's; if not, open another request",
                        ),
                    ];
                    if let Some((_, why)) = doubt.into_iter().find(|(applies, _)| *applies) {
                        findings.add(
                            &spec.name,
                            None,
                            Remaining::because(Obstacle::Unreadable, why),
                            1,
                            None,
                        );
                        findings.has.tables.insert(spec.table.clone());
                    } else if record.covered_by().contains(&erasure) {
                        findings.has.tables.insert(spec.table.clone());
                        is_covered = true;
                    } else if action.is_some() && record.is_shared_beyond(erasure) {
                        *findings.shared.entry(spec.name.clone()).or_default() += 1;
                        // The other owners may go while the erasure is open.
                        findings.has.tables.insert(spec.table.clone());
                    } else if action.is_some()
                        && findings
                            .searched
                            .as_ref()
                            .is_some_and(|tables| tables.get(&spec.table) != Some(&key_types))
                    {
                        findings.add(
                            &spec.name,
                            None,
                            Remaining::because(Obstacle::Unreadable, NEW_TABLE),
                            1,
                            None,
                        );
                        findings.has.tables.insert(spec.table.clone());
                    } else {
                        let counts = if action.is_some() { &mut findings.later } else { &mut findings.kept };
                        *counts.entry(spec.name.clone()).or_default() += 1;
                    }
                }
                if let Some(action) = view.context().erasure_action(record).filter(|_| is_covered) {
                    covered.entry(action).or_default().push(record.key(compiled));
                }
            }
            drop((view, records));
            for (action, keys) in covered {
                self.add_covered(dataset, action, keys).await?;
            }
        }
        Ok(())
    }

    /// Loads the families of covered records to find out why each remains. A batch that is too large is halved.
    async fn add_covered(&mut self, dataset: DatasetId, action: Action, keys: Vec<Key>) -> Result<()> {
        let reader = self.reader;
        let budget = RunOptions::new().family_size;
        let mut batches = vec![keys];
        while let Some(keys) = batches.pop().filter(|keys| !keys.is_empty()) {
            let mut view = reader.open(Access::Read).await?;
            let roots = view.fetch(dataset, &keys, Extra::None).await?;
            let how = LoadOptions { action, budget: Some(budget), within: None };
            match (CascadeGraph::gather(&mut view, dataset, roots, how).await?, keys.as_slice()) {
                (Some(graph), _) => self.add_graph(&view.context(), graph, dataset, action),
                (None, [key]) => {
                    drop(view);
                    let top = RootRecord { dataset, key: key.clone() };
                    let mut family = Family::default();
                    let survey = load::survey(reader, &top, (action, budget), &mut |context, record| {
                        family.add(context, record, dataset, action)
                    })
                    .await?;
                    let mut view = reader.open(Access::Read).await?;
                    if let Some(record) = view.fetch_one(dataset, key, Extra::None).await? {
                        self.add_family(&view.context(), &record, action, survey.obstacles, family);
                    }
                }
                (None, _) => batches.extend(keys.chunks(keys.len().div_ceil(2)).rev().map(<[Key]>::to_vec)),
            }
        }
        Ok(())
    }

    fn add_graph(
        &mut self,
        context: &EvalContext<'_>,
        mut graph: CascadeGraph,
        dataset: DatasetId,
        action: Action,
    ) {
        let own_obstacles: Vec<Obstacles> =
            graph.families.iter().map(|family| family.obstacles.clone()).collect();
        let is_eligible: Vec<bool> = graph
            .members
            .iter()
            .take(own_obstacles.len())
            .map(|root| context.eligible(&root.record, action).is_ok())
            .collect();
        // A family that must be kept also blocks the families that it refers to.
        for (family, _) in
            graph.families.iter_mut().zip(&is_eligible).filter(|(_, is_eligible)| !**is_eligible)
        {
            family.obstacles.block(context, None, Reason::ErasurePending);
        }
        graph.settle(self.reader.schema, context);
        let mut families: Vec<Family> = own_obstacles.iter().map(|_| Family::default()).collect();
        graph
            .members
            .iter()
            .for_each(|member| families[member.family].add(context, &member.record, dataset, action));
        for (position, (family, own_obstacles)) in families.into_iter().zip(own_obstacles).enumerate() {
            let obstacles = if is_eligible[position] {
                graph.families[position].obstacles.clone()
            } else {
                own_obstacles
            };
            self.add_family(context, &graph.members[position].record, action, obstacles, family);
        }
    }

    fn add_family(
        &mut self,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        action: Action,
        obstacles: Obstacles,
        family: Family,
    ) {
        let stay =
            Remaining::of(&Route::own(context, record, action, obstacles).reasons(), context.now.rules);
        let stay = stay.unwrap_or(Remaining::new(if family.needs_approval {
            Obstacle::AwaitingApproval
        } else {
            Obstacle::Pending
        }));

        for &erasure in record.covered_by() {
            let Some(findings) = self.findings.get_mut(&context.holds.erasures.all[erasure].request) else {
                continue;
            };
            for (&dataset, &count) in family.members.iter().filter(|(_, count)| **count > 0) {
                findings.add(
                    &context.compiled.datasets[dataset].name,
                    None,
                    stay.clone(),
                    count,
                    (dataset == record.dataset).then(|| record.shown_key(context.compiled)),
                );
            }
        }
    }

    /// Adds the children that still name the person as their parent, after the person's own record was deleted.
    async fn add_orphans(&mut self, erasing: &ActiveErasure) -> Result<()> {
        let Reader { engine, schema, .. } = *self.reader;
        let compiled = &schema.compiled;
        let Some(findings) = self.findings.get_mut(&erasing.request).filter(|findings| findings.whole) else {
            return Ok(());
        };
        for dataset in compiled.declared().filter(|&dataset| {
            compiled.is_erased_with_parent(dataset) || compiled.erasure_action(dataset).is_some()
        }) {
            // An error is ignored here, because an unreadable dataset has already been reported.
            let counted = load::count_orphans(engine, schema, dataset, &[erasing.person()]).await;
            if let Ok(count @ 1..) = counted {
                findings.add(
                    &compiled.datasets[dataset].name,
                    None,
                    Remaining::because(Obstacle::Unreadable, ORPHAN),
                    count,
                    None,
                );
            }
        }
        Ok(())
    }

    /// Adds the linked files that still wait for removal after their rows were erased.
    async fn add_files(&mut self) -> Result<()> {
        let mut tx = self.reader.engine.store.begin(Access::Read).await?;
        for header in journal::open(&mut tx).await? {
            let Some(intent) = journal::get(&mut tx, &header.id).await? else { continue };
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
                        Remaining::because(Obstacle::Pending, "the row has gone, and its file has not"),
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
        let had = registers::erasures::work(&mut tx, request).await?.unwrap_or_default().archives;
        let mut archives = BTreeMap::new();
        for &id in &had {
            archives.extend(
                archived::with_replacements(&mut tx, id)
                    .await?
                    .into_iter()
                    .map(|archive| (archive.id, archive)),
            );
        }
        drop(tx);
        let findings = self.findings.entry(request).or_default();
        findings.had.archives = had;
        for archive in archives.values() {
            let stay = match archive.state {
                ArchiveState::Kept => match add_archive(self.reader, request, archive, findings).await {
                    Ok(()) => continue,
                    Err(_) => {
                        Remaining::because(Obstacle::Unreadable, "the archive could not be read or judged")
                    }
                },
                _ => Remaining::because(Obstacle::Pending, "the archive's removal is unfinished"),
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
    let compiled = &reader.schema.compiled;
    let folder = Folder::of(reader.engine, archive)?;
    let snapshot = folder.read_records().await?;
    let mut view = reader.open(Access::Read).await?;
    for record in archived::evaluate_records(&mut view, request, &folder, &snapshot).await? {
        let name = &compiled.datasets[record.record.dataset].name;
        let stay = match record.fate {
            Fate::Stays(stay) => stay,
            Fate::Goes { .. } if view.context().needs(&record.record, Action::Delete).is_empty() => {
                Remaining::new(Obstacle::Pending)
            }
            Fate::Goes { .. } => Remaining::new(Obstacle::AwaitingApproval),
            Fate::Kept => {
                *findings.kept.entry(format!("{name} (archived)")).or_default() += 1;
                continue;
            }
        };
        findings.add(name, Some(archive.id), stay, 1, Some(record.record.shown_key(compiled)));
    }
    Ok(())
}
