//! Which request has which record.
//!
//! A request is bound to its records by one mark for each, so that a million cost no memory. A mark is
//! found by a digest of the record's key, and holds the request's number and a digest of the values
//! that the record was judged by. A record with no mark, or with other values, is not approved.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use data_encoding::HEXLOWER;
use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::eligibility::{Clause, Facts, Rulebook, Timing};
use crate::engine::read::{Top, View};
use crate::engine::registers::approvals::{KIND, Request};
use crate::engine::secrets::Secrets;
use crate::engine::{Result, Schema, documents, registers};
use crate::store::Mark;
use crate::text::quoted;
use crate::time::{finite, widen};
use crate::{
    Action, Actor, Approval, ApprovalId, ApprovalState, Candidates, Error, HoldId, Reason, SecretKey,
};

/// Where a record stands with one procedure. A family stands as the greatest of its members does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) enum Standing {
    Approved(ApprovalId),
    Pending(ApprovalId),
    Unasked,
    Refused(ApprovalId),
}

/// An action, and the position of a procedure that it must be approved by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) struct Matter {
    pub(in crate::engine) action: Action,
    pub(in crate::engine) procedure: usize,
}

/// Records to put forward.
pub(in crate::engine) struct Nomination {
    pub(in crate::engine) matter: Matter,
    /// The dataset whose records are due.
    pub(in crate::engine) dataset: usize,
    /// Each with the timing of the record at the top of its family.
    pub(in crate::engine) records: Vec<(Arc<Facts>, Timing)>,
    pub(in crate::engine) holds_checked: Vec<HoldId>,
}

/// The marks and requests as one transaction sees them.
pub(in crate::engine) struct Ledger {
    /// `None` before anything has been written.
    secret: Option<SecretKey>,
    /// Each with whether it was opened on this policy's terms.
    requests: HashMap<ApprovalId, Option<(Request, bool)>>,
}

impl Standing {
    pub(in crate::engine) fn approval(self) -> Option<ApprovalId> {
        if let Standing::Approved(id) = self { Some(id) } else { None }
    }

    pub(in crate::engine) fn is_refused(self) -> bool {
        matches!(self, Standing::Refused(_))
    }

    /// Why it keeps the record, if it does.
    pub(in crate::engine) fn reason(self, book: &Rulebook, matter: Matter) -> Option<Reason> {
        let needed = |request| Reason::ApprovalNeeded { procedure: matter.name(book).to_owned(), request };
        match self {
            Standing::Approved(_) => None,
            Standing::Pending(id) => Some(needed(Some(id))),
            Standing::Unasked => Some(needed(None)),
            Standing::Refused(request) => Some(Reason::ApprovalRefused { request }),
        }
    }
}

impl Matter {
    fn name(self, book: &Rulebook) -> &str {
        &book.policy.model.procedures[self.procedure].name
    }

    fn scope(self, book: &Rulebook) -> String {
        format!("approval:{}:{}", self.action, HEXLOWER.encode(&Sha256::digest(self.name(book))[..16]))
    }
}

impl Ledger {
    pub(in crate::engine) async fn open(view: &mut View<'_>) -> Result<Ledger> {
        Ok(Ledger {
            secret: Secrets::read(&mut *view.tx).await?.map(|secrets| secrets.own),
            requests: HashMap::default(),
        })
    }

    /// Who approved a request that [`Ledger::standings`] has met.
    pub(in crate::engine) fn approvers(&self, id: ApprovalId) -> impl Iterator<Item = &str> {
        self.requests.get(&id).into_iter().flatten().flat_map(|(request, _)| request.approval.approvers())
    }

    pub(in crate::engine) async fn standings(
        &mut self,
        view: &mut View<'_>,
        matter: Matter,
        records: &[Arc<Facts>],
    ) -> Result<Vec<Standing>> {
        let book = &view.schema().book;
        let keys: Vec<Vec<u8>> = records.iter().map(|facts| self.key(book, facts)).collect();
        let marks = view.tx.marks(&matter.scope(book), &keys).await?;
        let marks: HashMap<Vec<u8>, Vec<u8>> = marks.into_iter().map(|mark| (mark.key, mark.value)).collect();
        let mut standings = Vec::with_capacity(records.len());
        for (facts, key) in records.iter().zip(&keys) {
            let Some(value) = marks.get(key) else {
                standings.push(Standing::Unasked);
                continue;
            };
            let (number, print) = value
                .split_first_chunk()
                .ok_or_else(|| Error::damaged("an approval's mark cannot be read"))?;
            let id = ApprovalId(u64::from_be_bytes(*number));
            let found = match self.requests.entry(id) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => {
                    place.insert(registers::approvals::find(&mut *view.tx, id).await?.map(|request| {
                        let is_current = request.has_terms_of(&book.policy) == Some(true);
                        (request, is_current)
                    }))
                }
            };
            let (request, is_current) =
                found.as_ref().ok_or_else(|| Error::damaged(format_args!("approval {id} is missing")))?;
            let state = request.approval.state_at(view.now.holds);
            let reopened = request.approval.reopened;
            let is_current = *is_current;
            // An excluded record's mark has no digest of values, so no change to it brings it back.
            let is_refused = print.is_empty() || state == ApprovalState::Rejected;
            standings.push(match state {
                _ if is_refused && !reopened => Standing::Refused(id),
                ApprovalState::Pending if is_current => Standing::Pending(id),
                ApprovalState::Approved if is_current && print == self.print(book, facts) => {
                    Standing::Approved(id)
                }
                _ => Standing::Unasked,
            });
        }
        Ok(standings)
    }

    /// Adds records to the request that is being gathered, or starts one. While a run's request is
    /// pending, what has fallen due since waits for the next.
    pub(in crate::engine) async fn enrol(
        view: &mut View<'_>,
        nomination: &Nomination,
        actor: &Actor,
        reason: Option<&str>,
    ) -> Result<Option<ApprovalId>> {
        let book = &view.schema().book;
        let matter = nomination.matter;
        let now = view.now;
        // From here on no other worker can add to a request or seal it.
        view.tx.head().await?;
        let dataset = &book.shapes[nomination.dataset].name;
        let procedure = &book.policy.model.procedures[matter.procedure];
        let terms = book.policy.terms(nomination.dataset, &procedure.name);
        let alike = registers::approvals::open(&mut *view.tx).await?.into_iter().find(
            |Request { approval, terms: its_terms, sealed }| {
                (&approval.dataset, approval.action, &approval.procedure, its_terms)
                    == (dataset, matter.action, &procedure.name, &terms)
                    && approval.reason.as_deref() == reason
                    && approval.state_at(now.holds) == ApprovalState::Pending
                    && (reason.is_none() || !sealed)
            },
        );
        if alike.as_ref().is_some_and(|request| request.sealed) {
            return Ok(None);
        }
        let mut ledger = Ledger::open(view).await?;
        let records: Vec<Arc<Facts>> =
            nomination.records.iter().map(|(facts, _)| Arc::clone(facts)).collect();
        let standings = ledger.standings(view, matter, &records).await?;
        // What is approved already is asked for again with the rest of its family, so that all of it is approved at one time.
        let new = nomination
            .records
            .iter()
            .zip(standings)
            .filter(|(_, standing)| matches!(standing, Standing::Unasked | Standing::Approved(_)));
        let new: HashMap<Vec<u8>, _> = new.map(|(record, _)| (ledger.key(book, &record.0), record)).collect();
        if new.is_empty() {
            return Ok(None);
        }
        let mut request = match alike {
            Some(request) => request,
            None => Request {
                approval: Approval {
                    id: ApprovalId(documents::next_number(&mut *view.tx, KIND).await?),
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
        for (key, (facts, timing)) in new {
            *candidates.records.entry(book.shapes[facts.dataset].name.clone()).or_default() += 1;
            candidates.rules.extend(
                timing.rule.map(|rule| book.rule(rule)).map(|rule| (rule.id.clone(), rule.basis.clone())),
            );
            candidates.erasures.extend(timing.request);
            widen(&mut candidates.trigger_dates, timing.trigger);
            widen(&mut candidates.retention_ended, finite(timing.due));
            marks.push(Mark { key, value: [&id.0.to_be_bytes()[..], &ledger.print(book, facts)].concat() });
        }
        marks.sort_unstable_by(|left, right| left.key.cmp(&right.key));
        view.tx.put_marks(&matter.scope(book), &marks).await?;
        request.put(&mut *view.tx).await?;
        Ok(Some(request.approval.id))
    }

    pub(in crate::engine) async fn exclude(
        &self,
        view: &mut View<'_>,
        matter: Matter,
        id: ApprovalId,
        records: &[Arc<Facts>],
    ) -> Result<()> {
        let book = &view.schema().book;
        let mark =
            |facts: &Arc<Facts>| Mark { key: self.key(book, facts), value: id.0.to_be_bytes().to_vec() };
        Ok(view.tx.put_marks(&matter.scope(book), &records.iter().map(mark).collect::<Vec<_>>()).await?)
    }

    /// Uses the records' approval up, so that it cannot pass to a later record with the same key.
    pub(in crate::engine) async fn spend(
        &self,
        view: &mut View<'_>,
        matter: Matter,
        records: &[Arc<Facts>],
    ) -> Result<()> {
        let book = &view.schema().book;
        let keys: Vec<Vec<u8>> = records.iter().map(|facts| self.key(book, facts)).collect();
        Ok(view.tx.remove_marks(&matter.scope(book), &keys).await?)
    }

    fn key(&self, book: &Rulebook, facts: &Facts) -> Vec<u8> {
        self.digest(
            "approval key",
            &[book.shapes[facts.dataset].table.as_bytes(), &facts.key(book).encoded()],
        )
    }

    /// Columns that only a hold tests are left out, since they come and go with the hold.
    fn print(&self, book: &Rulebook, facts: &Facts) -> Vec<u8> {
        let mut bytes = Vec::new();
        let shape = &book.shapes[facts.dataset];
        facts.values[..shape.columns.len()].iter().for_each(|value| value.encode(&mut bytes));
        for ancestor in facts.lineage().skip(1) {
            let above = &book.shapes[ancestor.dataset];
            let inherited = above
                .subjects
                .iter()
                .chain(&above.tenant)
                .chain(&above.dated_by)
                .map(|slot| ancestor.get(slot));
            ancestor.key_parts(book).iter().chain(inherited).for_each(|value| value.encode(&mut bytes));
        }
        let read = shape.clauses.iter().flat_map(Clause::slots).filter(|slot| slot.up > 0);
        read.for_each(|slot| facts.get(slot).encode(&mut bytes));
        self.digest("approval values", &[&bytes])
    }

    fn digest(&self, purpose: &str, parts: &[&[u8]]) -> Vec<u8> {
        self.secret.as_ref().map(|secret| secret.digest(purpose, parts)[..16].to_vec()).unwrap_or_default()
    }
}

pub(in crate::engine) fn matter(schema: &Schema, approval: &Approval) -> Result<Matter> {
    let procedure = schema.book.policy.model.procedures.iter().position(|own| own.name == approval.procedure);
    let missing =
        || Error::Input(format!("the policy no longer has the approval {}", quoted(&approval.procedure)));
    Ok(Matter { action: approval.action, procedure: procedure.ok_or_else(missing)? })
}

/// Some members of the family of `top`, to be put forward.
pub(in crate::engine) fn nomination(
    view: &View<'_>,
    matter: Matter,
    top: &Top,
    records: Vec<Arc<Facts>>,
    timing: Timing,
) -> Nomination {
    let records = records.into_iter().map(|facts| (facts, timing)).collect();
    Nomination { matter, dataset: top.dataset, records, holds_checked: view.holds.ids().collect() }
}
