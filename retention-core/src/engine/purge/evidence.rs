//! The audit entries for one transaction's writes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::gate::Clearance;
use super::removal::Outcomes;
use super::step::{Cause, Operation, Step};
use crate::audit::{Disposal, Event, KeyForm, Method};
use crate::base::time::{Instant, finite, widen};
use crate::base::{
    Actor, ApprovalId, ArchiveId, ErrorKind, Key, NotificationId, SecretKey, StoreError, SubjectRequestId,
    Value,
};
use crate::engine::external::journal::{Intent, Task};
use crate::engine::load::View;
use crate::engine::registers::outbox;
use crate::engine::registers::outbox::Topic;
use crate::engine::report::telemetry;
use crate::engine::{Result, registers};
use crate::eval::LoadedRecord;
use crate::store::{Absence, Access, EntryQuery, Head, KeyBlock, Removal, Store};

/// What the records in one entry have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    dataset: usize,
    method: Method,
    columns: Vec<String>,
    due_dataset: usize,
    rule: Option<usize>,
    request: Option<SubjectRequestId>,
    approvals: Vec<ApprovalId>,
    archives: Vec<ArchiveId>,
    /// Outside the database only some of a group may go, so its records must be alike in tenant and lateness.
    alike: Option<(Option<String>, bool)>,
}

#[derive(Default)]
struct Members<'a> {
    records: Vec<&'a Arc<LoadedRecord>>,
    /// By tenant, how many records, and how many late ones.
    tenants: foldhash::HashMap<Option<&'a Value>, (u64, u64)>,
    trigger_dates: Option<(Instant, Instant)>,
    ends: Option<(Instant, Instant)>,
}

/// An entry that has yet to join the chain.
pub(super) struct Draft {
    pub(super) disposal: Disposal,
    pub(super) keys: KeyBlock,
}

/// One entry for each group of records, with those records.
pub(super) fn drafts<'s>(
    writer: &Writer<'_>,
    view: &View<'_>,
    steps: &'s [Step],
    clearance: &Clearance,
) -> Vec<(Draft, Vec<&'s Arc<LoadedRecord>>)> {
    let schema = view.schema();
    let compiled = &view.schema().compiled;
    let draft = |(group, members): (Group, Members<'s>)| {
        let spec = &compiled.datasets[group.dataset];
        let rule = group.rule.map(|rule| compiled.rule(rule));
        let keys: Vec<Key> = members.records.iter().map(|record| record.key(compiled)).collect();
        let keys =
            KeyBlock::new(&spec.table, &keys, writer.key_form(schema.bound[group.dataset].personal_key));
        let for_another = group.due_dataset != group.dataset || group.method == Method::Detach;
        let approvers: BTreeSet<&String> =
            group.approvals.iter().filter_map(|id| clearance.approvers.get(id)).flatten().collect();
        let store = compiled.source(group.dataset).map(|source| &source.store);
        let mut tenants = BTreeMap::<String, (u64, u64)>::new();
        for (tenant, (all, late)) in
            members.tenants.iter().filter_map(|(tenant, counts)| Some(((*tenant)?, counts)))
        {
            let own =
                tenants.entry(Disposal::tenant_digest(&writer.own_key, &tenant.to_string())).or_default();
            *own = (own.0 + all, own.1 + late);
        }
        let disposal = Disposal {
            columns: group.columns,
            place: rule.and_then(|rule| rule.to.as_ref()).or(store).map(|place| place.text.clone()),
            archives: group.archives,
            with: for_another.then(|| compiled.datasets[group.due_dataset].name.clone()),
            rule: rule.map(|rule| rule.id.clone()),
            basis: rule.and_then(|rule| rule.basis.clone()),
            reason: writer.reason.map(str::to_owned),
            request: group.request,
            approvers: approvers.into_iter().cloned().collect(),
            approvals: group.approvals,
            count: members.records.len() as u64,
            late: members.tenants.values().map(|(_, late)| late).sum(),
            tenants,
            trigger_dates: members.trigger_dates,
            retention_ended: members.ends,
            keys: keys.digest(),
            ..Disposal::new(&spec.name, &spec.table, group.method, view.now.rules)
        };
        (Draft { disposal, keys }, members.records)
    };
    groups(view, steps, clearance).into_iter().map(draft).collect()
}

/// The keys of some of an intent's records, and the names of their objects, files or keys.
type Named<'a> = (Vec<Key>, BTreeSet<&'a String>);

impl Writer<'_> {
    fn key_form(&self, is_personal: bool) -> KeyForm<'_> {
        if is_personal { KeyForm::Digested(&self.key) } else { KeyForm::Plain }
    }

    /// The entries for those items of an intent that were carried out, in whole or in part.
    pub(super) fn drafts_for(&self, intent: &Intent, outcomes: &Outcomes) -> Vec<Draft> {
        let mut groups = BTreeMap::<(usize, Option<Absence>), (Vec<Key>, BTreeSet<&String>)>::new();
        for item in &intent.items {
            let absence = match outcomes.get(&item.name) {
                Some(Removal::Gone(absence)) => Some(*absence),
                Some(Removal::Remains { partly: true, .. }) => None,
                Some(Removal::Remains { partly: false, .. }) | None => continue,
            };
            let (keys, names) = groups.entry((item.draft, absence)).or_default();
            keys.extend(intent.records.key(item.record));
            names.insert(&item.name);
        }
        let task = intent.header.task;
        let mut counted = BTreeSet::new();
        let draft = |((draft, absence), (keys, names)): ((usize, Option<Absence>), Named<'_>)| {
            let (disposal, is_personal) = intent.drafts.get(draft)?.clone();
            let files = names.into_iter().filter(|name| counted.insert((*name).clone())).count();
            let count = if task == Task::Files { files } else { keys.len() } as u64;
            let keys = KeyBlock::new(&disposal.table, &keys, self.key_form(is_personal));
            let method = absence.map_or(Method::DeleteVersions, |_| disposal.method);
            let absence = absence.filter(|_| matches!(task, Task::Delete | Task::Files | Task::Archive));
            Some(Draft {
                disposal: Disposal { method, absence, keys: keys.digest(), ..disposal.of_some(count) },
                keys,
            })
        };
        groups.into_iter().filter_map(draft).collect()
    }

    /// Appends the evidence and commits.
    pub(super) async fn commit_with(&mut self, mut view: View<'_>, drafts: Vec<Draft>) -> Result<()> {
        let engine = view.reader.engine;
        let mut run = self.evidence.map(|(first, _)| first);
        let mut head = None;
        let to = engine.policy.owners(drafts.iter().map(|draft| &draft.disposal.dataset));
        for Draft { disposal, .. } in &drafts {
            registers::erasures::count(&mut *view.tx, disposal, view.now.holds).await?;
        }
        for Draft { disposal, keys } in drafts {
            let event = |seq| Event::Disposal(Disposal { run: *run.get_or_insert(seq), ..disposal });
            head = Some(engine.recorder(self.actor).append(&mut *view.tx, Some(keys), event).await?);
        }
        let mut notice = self.notice;
        if let Some(run) = run.filter(|_| notice.is_none()) {
            let topic = Topic::DisposalDone { run, records: None, certificate: None };
            notice = Some(outbox::post(&mut *view.tx, view.now.holds, to, topic).await?);
        }
        if let Err(error) = view.tx.commit().await {
            match &head {
                Some(head)
                    if error.kind() == ErrorKind::Unavailable
                        && was_committed(&*engine.store, head).await? => {}
                Some(_) | None => return Err(error.into()),
            }
        }
        telemetry::committed(view.now.holds, engine.clock.now());
        self.notice = notice;
        self.evidence = run.zip(head.map(|head| head.seq)).or(self.evidence);
        tracing::debug!(entries = ?self.evidence, "batch committed");
        Ok(())
    }
}

/// Finds out what became of a commit whose answer was lost, by looking for its last entry.
async fn was_committed(store: &dyn Store, head: &Head) -> Result<bool> {
    let look = || async {
        let mut tx = store.begin(Access::Dispose).await?;
        // This waits for the lost transaction to end, one way or the other.
        tx.head().await?;
        tx.entries(EntryQuery { after: Some(head.seq - 1), about: None }).await
    };
    for pause in [0, 1, 4] {
        tokio::time::sleep(Duration::from_secs(pause)).await;
        if let Ok(entries) = look().await {
            return Ok(entries.first().is_some_and(|entry| entry.hash == head.hash));
        }
    }
    let message = format!(
        "the connection was lost during a commit; the batch is counted as failed, but it went if audit entry {} has the hash {}",
        head.seq, head.hash
    );
    Err(StoreError::new(ErrorKind::Other, message).into())
}

fn groups<'s>(view: &View<'_>, steps: &'s [Step], clearance: &Clearance) -> BTreeMap<Group, Members<'s>> {
    let mut groups: BTreeMap<Group, Members<'s>> = BTreeMap::new();
    let in_time = view.now.holds - chrono::TimeDelta::days(30);
    for (position, step) in steps.iter().enumerate() {
        let method = match step.operation {
            Operation::Unlink(_) => continue,
            Operation::Detach(_) => Method::Detach,
            Operation::Delete => Method::Delete,
            Operation::SoftDelete => Method::SoftDelete,
            Operation::Anonymize { .. } => Method::Anonymize,
            Operation::Shred => Method::Shred,
            Operation::Transition => Method::Transition,
        };
        let columns = step.columns(view.schema());
        let is_external = step.task(view.schema()).is_some();
        let compiled = &view.schema().compiled;
        let is_late = |cause: &Cause| finite(cause.timing.due).is_some_and(|due| due < in_time);
        // Neighbours mostly share their group, which is then looked up once.
        let traits = |row: usize| {
            let (record, cause) = &step.records[row];
            (
                (cause.dataset, cause.timing.rule, cause.timing.request),
                is_external.then(|| (compiled.tenant_of(record), is_late(cause))),
                (clearance.approvals.get(&(position, row)), clearance.archives.get(&(position, row))),
            )
        };
        let mut rows = (0..step.records.len()).peekable();
        while let Some(&first) = rows.peek() {
            let shared @ ((due_dataset, rule, request), alike, (approvals, archives)) = traits(first);
            let group = Group {
                dataset: step.dataset,
                method,
                columns: columns.clone(),
                due_dataset,
                rule,
                request,
                alike: alike.map(|(tenant, is_late)| (tenant.map(Value::to_string), is_late)),
                approvals: approvals.cloned().unwrap_or_default(),
                archives: archives.cloned().unwrap_or_default(),
            };
            let members = groups.entry(group).or_default();
            while let Some(row) = rows.next_if(|&row| traits(row) == shared) {
                let (record, cause) = &step.records[row];
                members.records.push(record);
                let counts = members.tenants.entry(compiled.tenant_of(record)).or_default();
                *counts = (counts.0 + 1, counts.1 + u64::from(is_late(cause)));
                widen(&mut members.trigger_dates, cause.timing.trigger);
                widen(&mut members.ends, finite(cause.timing.due));
            }
        }
    }
    groups
}

pub(crate) struct Writer<'a> {
    pub(super) actor: &'a Actor,
    /// The reason for a deletion on request.
    pub(super) reason: Option<&'a str>,
    pub(super) own_key: SecretKey,
    pub(super) key: SecretKey,
    /// The first and last audit entries that have been committed.
    pub(super) evidence: Option<(u64, u64)>,
    pub(super) notice: Option<NotificationId>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(actor: &'a Actor, reason: Option<&'a str>, own_key: SecretKey, key: SecretKey) -> Self {
        Writer { actor, reason, own_key, key, evidence: None, notice: None }
    }
}
