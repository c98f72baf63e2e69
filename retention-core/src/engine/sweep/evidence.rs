//! The audit entries for one transaction's writes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::gate::Clearance;
use super::write::{Operation, Step, Writer};
use crate::audit::{Disposal, Event, KeyForm, Method};
use crate::engine::Result;
use crate::engine::outbox::{self, Topic};
use crate::engine::read::View;
use crate::store::{Access, EntryQuery, ErrorKind, Head, KeyBlock, Store, StoreError};
use crate::time::{Instant, finite, widen};
use crate::{ApprovalId, Key};

/// What the records in one entry have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    dataset: usize,
    method: Method,
    columns: Vec<String>,
    due_dataset: usize,
    rule: Option<usize>,
    approvals: Vec<ApprovalId>,
}

#[derive(Default)]
struct Members {
    keys: Vec<Key>,
    triggers: Option<(Instant, Instant)>,
    ends: Option<(Instant, Instant)>,
}

/// An entry that has yet to join the chain.
pub(super) struct Draft {
    pub(super) disposal: Disposal,
    pub(super) keys: KeyBlock,
}

/// One entry for each group of records.
pub(super) fn drafts(
    writer: &Writer<'_>,
    view: &View<'_>,
    steps: &[Step],
    clearance: &Clearance,
) -> Vec<Draft> {
    let schema = view.schema();
    let draft = |(group, members): (Group, Members)| {
        let (shape, rule) =
            (&schema.book.shapes[group.dataset], group.rule.map(|rule| schema.book.rule(rule)));
        let form = if schema.bound[group.dataset].personal_key {
            KeyForm::Digested(&writer.key)
        } else {
            KeyForm::Plain
        };
        let keys = KeyBlock::new(&shape.table, &members.keys, form);
        let for_another = group.due_dataset != group.dataset || group.method == Method::Detach;
        let approvers: BTreeSet<&String> =
            group.approvals.iter().filter_map(|id| clearance.approvers.get(id)).flatten().collect();
        let disposal = Disposal {
            run: 0,
            dataset: shape.name.clone(),
            table: shape.table.clone(),
            partition: None,
            method: group.method,
            columns: group.columns,
            with: for_another.then(|| schema.book.shapes[group.due_dataset].name.clone()),
            rule: rule.map(|rule| rule.id.clone()),
            basis: rule.and_then(|rule| rule.basis.clone()),
            reason: writer.reason.map(str::to_owned),
            approvers: approvers.into_iter().cloned().collect(),
            approvals: group.approvals,
            as_of: view.now.rules,
            count: members.keys.len() as u64,
            triggers: members.triggers,
            retention_ended: members.ends,
            keys: keys.digest(),
        };
        Draft { disposal, keys }
    };
    groups(view, steps, clearance).into_iter().map(draft).collect()
}

impl Writer<'_> {
    /// Appends the evidence and commits.
    pub(super) async fn commit_with(&mut self, mut view: View<'_>, drafts: Vec<Draft>) -> Result<()> {
        let engine = view.reader.engine;
        let (mut run, mut head) = (self.evidence.map(|(first, _)| first), None);
        let to = engine.policy.owners(drafts.iter().map(|draft| &draft.disposal.dataset));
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

fn groups(view: &View<'_>, steps: &[Step], clearance: &Clearance) -> BTreeMap<Group, Members> {
    let mut groups: BTreeMap<Group, Members> = BTreeMap::new();
    for (position, step) in steps.iter().enumerate() {
        let method = match step.operation {
            Operation::Unlink(_) => continue,
            Operation::Detach(_) => Method::Detach,
            Operation::Delete => Method::Delete,
            Operation::SoftDelete => Method::SoftDelete,
            Operation::Anonymize { .. } => Method::Anonymize,
        };
        let columns = step.columns(view.schema());
        for (row, (facts, cause)) in step.records.iter().enumerate() {
            let (dataset, columns) = (step.dataset, columns.clone());
            let members = groups
                .entry(Group {
                    dataset,
                    method,
                    columns,
                    due_dataset: cause.dataset,
                    rule: cause.timing.rule,
                    approvals: clearance.approvals.get(&(position, row)).cloned().unwrap_or_default(),
                })
                .or_default();
            members.keys.push(facts.key(&view.schema().book));
            widen(&mut members.triggers, cause.timing.trigger);
            widen(&mut members.ends, finite(cause.timing.due));
        }
    }
    groups
}
