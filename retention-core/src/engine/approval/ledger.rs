//! Records which approval request each record belongs to.
//!
//! Each record of a request has a mark in the database, so even a million records take no memory. A mark is looked up
//! by a digest of the record's key. It holds the request's id, and a digest of the values by which the record was
//! evaluated. A record is not approved if it has no mark, or if those values have changed.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use data_encoding::HEXLOWER;
use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::base::time::widen;
use crate::base::{
    Actor, ApprovalId, ApprovalState, Error, ErrorCode, HoldId, Reason, SecretKey, finite, quoted,
};
use crate::engine::Result;
use crate::engine::load::{RootRecord, View};
use crate::engine::registers::approvals::Request;
use crate::engine::registers::{APPROVALS, Secrets};
use crate::engine::schema::Schema;
use crate::eval::{Clause, CompiledPolicy, LoadedRecord, Timing};
use crate::model::{Approval, Candidates};
use crate::policy::{Action, DatasetId};
use crate::store::{Mark, State, Trail};

/// The state of a record in one approval procedure. A family's state is the greatest of its members' states.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Approved(ApprovalId),
    Pending(ApprovalId),
    Unasked,
    Refused(ApprovalId),
}

/// An action, and the index of a procedure that must approve it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ApprovalKind {
    pub(crate) action: Action,
    pub(crate) procedure: usize,
}

/// Records to submit for approval.
pub(crate) struct Nomination {
    pub(crate) matter: ApprovalKind,
    /// The dataset whose records are due.
    pub(crate) dataset: DatasetId,
    /// The records, each with the timing of its family's root record.
    pub(crate) records: Vec<(Arc<LoadedRecord>, Timing)>,
    pub(crate) holds_checked: Vec<HoldId>,
}

/// The marks and requests as one transaction sees them.
pub(crate) struct ApprovalLedger {
    /// The key for the marks' digests. It is `None` until the engine first writes to the database.
    secret: Option<SecretKey>,
    /// The requests that have been read so far, each with whether it was opened under the current policy's terms.
    requests: HashMap<ApprovalId, Option<(Request, bool)>>,
}

impl Standing {
    pub(crate) fn approval(self) -> Option<ApprovalId> {
        if let Standing::Approved(id) = self { Some(id) } else { None }
    }

    pub(crate) fn is_refused(self) -> bool {
        matches!(self, Standing::Refused(_))
    }

    /// Returns the reason why this standing keeps the record, or `None` if the record is approved.
    pub(crate) fn reason(self, compiled: &CompiledPolicy, matter: ApprovalKind) -> Option<Reason> {
        let needed =
            |request| Reason::ApprovalNeeded { procedure: matter.name(compiled).to_owned(), request };
        match self {
            Standing::Approved(_) => None,
            Standing::Pending(id) => Some(needed(Some(id))),
            Standing::Unasked => Some(needed(None)),
            Standing::Refused(request) => Some(Reason::ApprovalRefused { request }),
        }
    }
}

impl ApprovalKind {
    fn name(self, compiled: &CompiledPolicy) -> &str {
        &compiled.policy.model.procedures[self.procedure].name
    }

    fn scope(self, compiled: &CompiledPolicy) -> String {
        format!("approval:{}:{}", self.action, HEXLOWER.encode(&Sha256::digest(self.name(compiled))[..16]))
    }
}

impl ApprovalLedger {
    pub(crate) async fn open(view: &mut View<'_>) -> Result<ApprovalLedger> {
        Ok(ApprovalLedger {
            secret: Secrets::read(&mut view.tx).await?.map(|secrets| secrets.own),
            requests: HashMap::default(),
        })
    }

    /// Returns the approvers of a request that [`ApprovalLedger::standings`] has already read.
    pub(crate) fn approvers(&self, id: ApprovalId) -> impl Iterator<Item = &str> {
        self.requests.get(&id).into_iter().flatten().flat_map(|(request, _)| request.approval.approvers())
    }

    /// Returns the standing of each record in one procedure.
    pub(crate) async fn standings(
        &mut self,
        view: &mut View<'_>,
        matter: ApprovalKind,
        records: &[Arc<LoadedRecord>],
    ) -> Result<Vec<Standing>> {
        let compiled = &view.schema().compiled;
        let keys: Vec<Vec<u8>> = records.iter().map(|record| self.key(compiled, record)).collect();
        let marks = view.tx.marks(&matter.scope(compiled), &keys).await?;
        let marks: HashMap<Vec<u8>, Vec<u8>> = marks.into_iter().map(|mark| (mark.key, mark.value)).collect();
        let mut standings = Vec::with_capacity(records.len());
        for (record, key) in records.iter().zip(&keys) {
            let Some(value) = marks.get(key) else {
                standings.push(Standing::Unasked);
                continue;
            };
            let (number, marked_digest) = value
                .split_first_chunk()
                .ok_or_else(|| Error::damaged("an approval's mark cannot be read"))?;
            let id = ApprovalId(u64::from_be_bytes(*number));
            let found = match self.requests.entry(id) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => {
                    place.insert(APPROVALS.find(&mut view.tx, id).await?.map(|request| {
                        let is_current = request.has_terms_of(&compiled.policy) == Some(true);
                        (request, is_current)
                    }))
                }
            };
            let (request, is_current) =
                found.as_ref().ok_or_else(|| Error::damaged(format_args!("approval {id} is missing")))?;
            let state = request.approval.state_at(view.now.holds);
            let reopened = request.approval.reopened;
            let is_current = *is_current;
            // An excluded record's mark has no digest of values, so it stays refused however the record changes.
            let is_refused = marked_digest.is_empty() || state == ApprovalState::Rejected;
            standings.push(match state {
                _ if is_refused && !reopened => Standing::Refused(id),
                ApprovalState::Pending if is_current => Standing::Pending(id),
                ApprovalState::Approved
                    if is_current && marked_digest == self.values_digest(compiled, record) =>
                {
                    Standing::Approved(id)
                }
                _ => Standing::Unasked,
            });
        }
        Ok(standings)
    }

    /// Adds records to the request that is still being collected, or opens a new one. Returns the request's id if any
    /// record was added.
    ///
    /// While a run's sealed request is pending, records that have become due since then wait for the next request.
    pub(crate) async fn enrol(
        view: &mut View<'_>,
        nomination: &Nomination,
        actor: &Actor,
        reason: Option<&str>,
    ) -> Result<Option<ApprovalId>> {
        let compiled = &view.schema().compiled;
        let matter = nomination.matter;
        let now = view.now;
        // From here on no other worker can add to a request or seal it.
        view.tx.head().await?;
        let dataset = &compiled.datasets[nomination.dataset].name;
        let procedure = &compiled.policy.model.procedures[matter.procedure];
        let terms = compiled.policy.terms(nomination.dataset, &procedure.name);
        let matching = APPROVALS.open(&mut view.tx).await?.into_iter().find(
            |Request { approval, terms: request_terms, sealed }| {
                (&approval.dataset, approval.action, &approval.procedure, request_terms)
                    == (dataset, matter.action, &procedure.name, &terms)
                    && approval.reason.as_deref() == reason
                    && approval.state_at(now.holds) == ApprovalState::Pending
                    && (reason.is_none() || !sealed)
            },
        );
        if matching.as_ref().is_some_and(|request| request.sealed) {
            return Ok(None);
        }
        let mut ledger = ApprovalLedger::open(view).await?;
        let records: Vec<Arc<LoadedRecord>> =
            nomination.records.iter().map(|(loaded, _)| Arc::clone(loaded)).collect();
        let standings = ledger.standings(view, matter, &records).await?;
        // A record that is already approved is submitted again with the rest of its family, so that the whole family is
        // approved together.
        let new = nomination
            .records
            .iter()
            .zip(standings)
            .filter(|(_, standing)| matches!(standing, Standing::Unasked | Standing::Approved(_)));
        let new: HashMap<Vec<u8>, _> =
            new.map(|(record, _)| (ledger.key(compiled, &record.0), record)).collect();
        if new.is_empty() {
            return Ok(None);
        }
        let mut request = match matching {
            Some(request) => request,
            None => Request {
                approval: Approval {
                    id: APPROVALS.next_id(&mut view.tx).await?,
                    state: ApprovalState::Pending,
                    procedure: procedure.name.clone(),
                    dataset: dataset.clone(),
                    action: matter.action,
                    reason: reason.map(str::to_owned),
                    requested_by: [].into(),
                    requested_at: now.holds,
                    as_of: now.rules,
                    expires_at: None,
                    stages: procedure.stages.clone(),
                    candidates: Candidates::default(),
                    closed: None,
                    reopened: false,
                },
                terms,
                sealed: false,
            },
        };
        let Approval { id, candidates, requested_by, as_of, .. } = &mut request.approval;
        requested_by.insert(actor.name().to_owned());
        *as_of = now.rules.max(*as_of);
        candidates.holds_checked.extend(&nomination.holds_checked);
        let mut marks = Vec::new();
        for (key, (loaded, timing)) in new {
            *candidates.records.entry(compiled.datasets[loaded.dataset].name.clone()).or_default() += 1;
            candidates.rules.extend(
                timing.rule.map(|rule| compiled.rule(rule)).map(|rule| (rule.id.clone(), rule.basis.clone())),
            );
            candidates.erasures.extend(timing.request);
            widen(&mut candidates.trigger_dates, timing.trigger);
            widen(&mut candidates.retention_ended, finite(timing.due));
            marks.push(Mark {
                key,
                value: [&id.0.to_be_bytes()[..], &ledger.values_digest(compiled, loaded)].concat(),
            });
        }
        marks.sort_unstable_by(|left, right| left.key.cmp(&right.key));
        view.tx.put_marks(&matter.scope(compiled), &marks).await?;
        APPROVALS.put(&mut view.tx, &request).await?;
        Ok(Some(request.approval.id))
    }

    /// Marks these records as excluded from the request by a reviewer.
    pub(crate) async fn exclude(
        &self,
        view: &mut View<'_>,
        matter: ApprovalKind,
        id: ApprovalId,
        records: &[Arc<LoadedRecord>],
    ) -> Result<()> {
        let compiled = &view.schema().compiled;
        let mark = |record: &Arc<LoadedRecord>| Mark {
            key: self.key(compiled, record),
            value: id.0.to_be_bytes().to_vec(),
        };
        Ok(view.tx.put_marks(&matter.scope(compiled), &records.iter().map(mark).collect::<Vec<_>>()).await?)
    }

    /// Uses up the records' approval, so that it cannot apply to a later record with the same key.
    pub(crate) async fn spend(
        &self,
        view: &mut View<'_>,
        matter: ApprovalKind,
        records: &[Arc<LoadedRecord>],
    ) -> Result<()> {
        let compiled = &view.schema().compiled;
        let keys: Vec<Vec<u8>> = records.iter().map(|record| self.key(compiled, record)).collect();
        Ok(view.tx.remove_marks(&matter.scope(compiled), &keys).await?)
    }

    fn key(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Vec<u8> {
        self.digest(
            "approval key",
            &[compiled.datasets[record.dataset].table.as_bytes(), &record.key(compiled).encoded()],
        )
    }

    /// Returns a digest of the values by which a record is evaluated. Columns that only a hold tests are left out,
    /// because they are loaded only while that hold exists.
    fn values_digest(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Vec<u8> {
        let mut bytes = Vec::new();
        let spec = &compiled.datasets[record.dataset];
        record.values[..spec.columns.len()].iter().for_each(|value| value.encode(&mut bytes));
        for ancestor in record.lineage().skip(1) {
            let ancestor_spec = &compiled.datasets[ancestor.dataset];
            let inherited = ancestor_spec
                .person_columns()
                .chain(&ancestor_spec.tenant)
                .chain(&ancestor_spec.dated_by)
                .map(|column| ancestor.get(column));
            ancestor.key_parts(compiled).iter().chain(inherited).for_each(|value| value.encode(&mut bytes));
        }
        let read = spec.clauses.iter().flat_map(Clause::columns).filter(|column| !column.is_own());
        read.for_each(|column| record.get(column).encode(&mut bytes));
        self.digest("approval values", &[&bytes])
    }

    fn digest(&self, purpose: &str, parts: &[&[u8]]) -> Vec<u8> {
        self.secret.as_ref().map(|secret| secret.digest(purpose, parts)[..16].to_vec()).unwrap_or_default()
    }
}

pub(crate) fn matter(schema: &Schema, approval: &Approval) -> Result<ApprovalKind> {
    let procedure = schema
        .compiled
        .policy
        .model
        .procedures
        .iter()
        .position(|declared| declared.name == approval.procedure);
    let missing = || {
        Error::input(
            ErrorCode::PolicyMismatch,
            format!("the policy no longer has the approval {}", quoted(&approval.procedure)),
        )
    };
    Ok(ApprovalKind { action: approval.action, procedure: procedure.ok_or_else(missing)? })
}

/// Builds the nomination for some members of the family of `top`.
pub(crate) fn nomination(
    view: &View<'_>,
    matter: ApprovalKind,
    top: &RootRecord,
    records: Vec<Arc<LoadedRecord>>,
    timing: Timing,
) -> Nomination {
    let records = records.into_iter().map(|record| (record, timing)).collect();
    Nomination { matter, dataset: top.dataset, records, holds_checked: view.holds.ids().collect() }
}
