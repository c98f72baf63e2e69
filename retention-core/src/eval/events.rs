//! Finding the recorded event that starts a record's clock.
//!
//! An event moves a record towards disposal. Its scope is therefore matched exactly, unlike a hold's, and an unknown
//! value does not match.

use foldhash::HashMap;

use super::{ColumnRef, CompiledPolicy, LoadedRecord, Namespace};
use crate::base::time::Moment;
use crate::base::{Error, Instant};
use crate::model::RecordedEvent;
use crate::policy::DatasetId;

#[derive(Debug, Default)]
pub(super) struct EventIndex {
    events: Vec<(RecordedEvent, Option<DatasetId>)>,
    /// The positions of events by subject. An event with no subjects is filed by the first part of each key, or failing
    /// that by its tenant.
    by_text: HashMap<String, Vec<usize>>,
    /// The positions of the events that name no subject, key or tenant.
    others: Vec<usize>,
}

impl EventIndex {
    pub(super) fn add(&mut self, compiled: &CompiledPolicy, event: &RecordedEvent) -> Result<(), Error> {
        let scope = &event.scope;
        let position = self.events.len();
        compiled.policy.check_subject_kind(scope.subject_kind.as_deref())?;
        let dataset = scope.dataset.as_ref().map(|name| compiled.find(name)).transpose()?;
        for (dataset, key) in dataset.into_iter().flat_map(|id| scope.keys.iter().map(move |key| (id, key))) {
            compiled.datasets[dataset].check_lasting_key(key.len())?;
        }
        let texts: Vec<&String> = match &scope.subjects {
            Some(subjects) => subjects.iter().collect(),
            None if scope.keys.is_empty() => scope.tenant.iter().collect(),
            None => scope.keys.iter().filter_map(|key| key.first()).collect(),
        };
        self.others.extend(texts.is_empty().then_some(position));
        texts.into_iter().for_each(|text| self.by_text.entry(text.clone()).or_default().push(position));
        self.events.push((event.clone(), dataset));
        Ok(())
    }

    /// Returns the time of the latest event with this name that covers the record.
    pub(super) fn latest(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        name: &str,
    ) -> Option<Instant> {
        if self.events.is_empty() {
            return None;
        }
        let identity = Identity::of(compiled, record);
        let first_key_parts: Vec<String> = record
            .lineage()
            .filter_map(|level| Some(level.key_parts(compiled).first()?.to_string()))
            .collect();
        let filed = identity
            .subject
            .iter()
            .map(|(id, _)| id)
            .chain(&identity.tenant)
            .chain(&first_key_parts)
            .filter_map(|text| self.by_text.get(text));
        let candidates = filed.flatten().chain(&self.others).map(|&position| &self.events[position]);
        let covering = candidates.filter(|(event, dataset)| {
            let scope = &event.scope;
            let is_named = |level: &LoadedRecord| {
                scope.keys.is_empty() || scope.keys.contains(&level.key(compiled).spelled())
            };
            event.name == name
                && scope.subjects.as_ref().is_none_or(|ids| {
                    identity.subject.as_ref().is_some_and(|(id, namespace)| ids.contains(id) && namespace.has_kind(scope.subject_kind.as_deref()))
                })
                && (scope.tenant.is_none() || scope.tenant == identity.tenant)
                && dataset.is_none_or(|dataset| {
                    record.lineage().any(|level| level.dataset == dataset && is_named(level))
                })
                // If a customer returns, the end of the old contract must not start the clock of their new records.
                && identity.date.is_none_or(|date| date.is_some_and(|date| date.start() <= event.recorded_at))
        });
        // A backdated event must not start the clock before the record's own date.
        covering
            .map(|(event, _)| identity.date.flatten().map_or(event.at, |date| date.end().max(event.at)))
            .max()
    }
}

/// A record's subject, tenant and date. Each comes from the record, or from its nearest ancestor that has the column.
struct Identity<'a> {
    subject: Option<(String, &'a Namespace)>,
    tenant: Option<String>,
    /// `None` with no `dated_by`, and `Some(None)` if the date is unknown.
    date: Option<Option<Moment>>,
}

impl<'a> Identity<'a> {
    fn of(compiled: &'a CompiledPolicy, record: &'a LoadedRecord) -> Identity<'a> {
        let levels = || record.lineage().map(|level| (level, &compiled.datasets[level.dataset]));
        let text = |(level, column): (&LoadedRecord, &ColumnRef)| {
            Some(level.get(column)).filter(|value| !value.is_null()).map(ToString::to_string)
        };
        // Only `subject` counts, and not `also_about`: the end of a recipient's contract must not start the clock of
        // the sender's message.
        // For the same reason, no one person's event counts for a shared record.
        let owner =
            compiled.owning_record(record).filter(|owner| !compiled.datasets[owner.dataset].is_shared());
        let subject = owner.and_then(|owner| compiled.subjects_of(owner)?.pop());
        let subject = subject.filter(|id| id.namespace.alias.is_none() && !id.is_doubtful);
        let dated = levels().find_map(|(level, spec)| Some((level, spec.dated_by.as_ref()?)));
        Identity {
            subject: subject.map(|id| (id.value.to_string(), id.namespace)),
            tenant: levels().find_map(|(level, spec)| Some((level, spec.tenant.as_ref()?))).and_then(text),
            date: dated.map(|(level, column)| {
                column.format.read(level.get(column), compiled.calendar()).ok().flatten()
            }),
        }
    }
}
