//! Builds the audit entries for one transaction's writes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::external::Outcomes;
use super::grounds::Grounds;
use super::{Cause, Operation, Step, Writer};
use crate::audit::{Disposal, Event, Method};
use crate::base::time::widen;
use crate::base::{ApprovalId, ArchiveId, Instant, Key, SubjectRequestId, Value, finite};
use crate::engine::external::{Intent, Task};
use crate::engine::load::View;
use crate::eval::LoadedRecord;
use crate::policy::DatasetId;
use crate::store::{Absence, KeyBlock, Removal};

/// The reason for a deletion that `owned_by` causes.
const RELEASED: &str = "the last record that owned it had been disposed of";

/// What the records in one entry have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    dataset: DatasetId,
    method: Method,
    columns: Vec<String>,
    due_dataset: DatasetId,
    /// Whether the records go because of a `cascade`, which may be within their own dataset.
    is_cascaded: bool,
    rule: Option<usize>,
    request: Option<SubjectRequestId>,
    approvals: Vec<ApprovalId>,
    archives: Vec<ArchiveId>,
    /// The tenant, and whether the disposal is late. This is set only outside the database, where part of a group can
    /// fail. The counts for the rest can be worked out only if all the records share these two values.
    alike: Option<(Option<String>, bool)>,
}

/// The records of one [`Group`], and the totals for its entry.
#[derive(Default)]
struct Members<'a> {
    records: Vec<&'a Arc<LoadedRecord>>,
    /// For each tenant, the number of records and the number of those that are disposed of late.
    tenants: foldhash::HashMap<Option<&'a Value>, (u64, u64)>,
    trigger_dates: Option<(Instant, Instant)>,
    ends: Option<(Instant, Instant)>,
}

/// What must be appended to the audit trail in an effect's transaction.
pub(super) enum Evidence {
    /// One entry for each group of records that were disposed of.
    Disposals(Vec<Draft>),
    /// One entry, for an effect that finishes an earlier disposal.
    Event(Box<Event>),
}

/// An audit entry that has not been appended to the trail yet.
pub(super) struct Draft {
    pub(super) disposal: Disposal,
    pub(super) keys: KeyBlock,
}

/// Drafts one entry for each group of records, and returns each entry with its records.
pub(super) fn drafts<'s>(
    writer: &Writer<'_>,
    view: &View<'_>,
    steps: &'s [Step],
    grounds: &Grounds,
) -> Vec<(Draft, Vec<&'s Arc<LoadedRecord>>)> {
    let schema = view.schema();
    let compiled = &view.schema().compiled;
    let draft = |(group, members): (Group, Members<'s>)| {
        let spec = &compiled.datasets[group.dataset];
        let rule = group.rule.map(|rule| compiled.rule(rule));
        let keys: Vec<Key> = members.records.iter().map(|record| record.key(compiled)).collect();
        let keys =
            KeyBlock::new(&spec.table, &keys, writer.key_form(schema.bound[group.dataset].personal_key));
        let for_another =
            group.due_dataset != group.dataset || group.is_cascaded || group.method == Method::Detach;
        let is_released =
            group.rule.is_none() && group.request.is_none() && compiled.is_owned(group.due_dataset);
        let approvers: BTreeSet<&String> =
            group.approvals.iter().filter_map(|id| grounds.approvers.get(id)).flatten().collect();
        let store = compiled.source(group.dataset).map(|source| &source.store);
        let mut tenants = BTreeMap::<String, (u64, u64)>::new();
        for (tenant, (all, late)) in
            members.tenants.iter().filter_map(|(tenant, counts)| Some(((*tenant)?, counts)))
        {
            let totals =
                tenants.entry(Disposal::tenant_digest(&writer.own_key, &tenant.to_string())).or_default();
            *totals = (totals.0 + all, totals.1 + late);
        }
        let disposal = Disposal {
            columns: group.columns,
            place: rule.and_then(|rule| rule.to.as_ref()).or(store).map(|place| place.text.clone()),
            archives: group.archives,
            with: for_another.then(|| compiled.datasets[group.due_dataset].name.clone()),
            rule: rule.map(|rule| rule.id.clone()),
            basis: rule.and_then(|rule| rule.basis.clone()),
            reason: writer.reason.or(is_released.then_some(RELEASED)).map(str::to_owned),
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
    groups(view, steps, grounds).into_iter().map(draft).collect()
}

fn groups<'s>(view: &View<'_>, steps: &'s [Step], grounds: &Grounds) -> BTreeMap<Group, Members<'s>> {
    let mut groups: BTreeMap<Group, Members<'s>> = BTreeMap::new();
    let late_before = view.now.holds - chrono::TimeDelta::days(30);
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
        let is_late = |cause: &Cause| finite(cause.timing.due).is_some_and(|due| due < late_before);
        // Adjacent records are usually in the same group, so it is looked up once for all of them.
        let group_key = |row: usize| {
            let (record, cause) = &step.records[row];
            (
                (cause.dataset, record.origin().is_some(), cause.timing.rule, cause.timing.request),
                is_external.then(|| (compiled.tenant_of(record), is_late(cause))),
                (grounds.approvals.get(&(position, row)), grounds.archives.get(&(position, row))),
            )
        };
        let mut rows = (0..step.records.len()).peekable();
        while let Some(&first) = rows.peek() {
            let shared @ ((due_dataset, is_cascaded, rule, request), alike, (approvals, archives)) =
                group_key(first);
            let group = Group {
                dataset: step.dataset,
                method,
                columns: columns.clone(),
                due_dataset,
                is_cascaded,
                rule,
                request,
                alike: alike.map(|(tenant, is_late)| (tenant.map(Value::to_string), is_late)),
                approvals: approvals.cloned().unwrap_or_default(),
                archives: archives.cloned().unwrap_or_default(),
            };
            let members = groups.entry(group).or_default();
            while let Some(row) = rows.next_if(|&row| group_key(row) == shared) {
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

/// The keys of some of an intent's records, and the names of their objects, files or keys.
type Named<'a> = (Vec<Key>, BTreeSet<&'a String>);

/// Drafts the entries for the items of an intent that were carried out, in whole or in part.
pub(super) fn drafts_for_intent(writer: &Writer<'_>, intent: &Intent, outcomes: &Outcomes) -> Vec<Draft> {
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
        let keys = KeyBlock::new(&disposal.table, &keys, writer.key_form(is_personal));
        let method = absence.map_or(Method::DeleteVersions, |_| disposal.method);
        let absence = absence.filter(|_| matches!(task, Task::Delete | Task::Files | Task::Archive));
        Some(Draft {
            disposal: Disposal { method, absence, keys: keys.digest(), ..disposal.with_count(count) },
            keys,
        })
    };
    groups.into_iter().filter_map(draft).collect()
}
