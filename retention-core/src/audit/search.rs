//! Searches the audit trail.

use chrono::{DateTime, Utc};
use strum::VariantNames;

use super::{Entry, Event, entries};
use crate::base::{Error, ErrorCode, quoted, suggest};
use crate::store::Store;

/// The filters for [`search`]. An entry must pass all of them.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Search {
    kind: Option<String>,
    actor: Option<String>,
    dataset: Option<String>,
    rule: Option<String>,
    about: Option<String>,
    since: Option<DateTime<Utc>>,
    until: Option<DateTime<Utc>>,
    after: u64,
    limit: Option<usize>,
}

impl Search {
    /// Returns a search with no filters, which finds the first 100 entries.
    pub fn new() -> Self {
        Search::default()
    }

    /// Selects only events of this [kind](Event::kind).
    pub fn kind(self, kind: impl Into<String>) -> Self {
        Search { kind: Some(kind.into()), ..self }
    }

    /// Selects only the entries of this actor.
    pub fn actor(self, name: impl Into<String>) -> Self {
        Search { actor: Some(name.into()), ..self }
    }

    /// Selects only disposals in this dataset.
    pub fn dataset(self, name: impl Into<String>) -> Self {
        Search { dataset: Some(name.into()), ..self }
    }

    /// Selects only disposals under this rule.
    pub fn rule(self, id: impl Into<String>) -> Self {
        Search { rule: Some(id.into()), ..self }
    }

    /// Selects only entries about the hold, request, archive or other item that has this id, such as `H1`.
    pub fn about(self, id: impl ToString) -> Self {
        Search { about: Some(id.to_string()), ..self }
    }

    /// Selects only entries written at or after this time.
    pub fn since(self, since: DateTime<Utc>) -> Self {
        Search { since: Some(since), ..self }
    }

    /// Selects only entries written at or before this time.
    pub fn until(self, until: DateTime<Utc>) -> Self {
        Search { until: Some(until), ..self }
    }

    /// Selects only entries whose number is higher than `seq`. Use it to continue an earlier search.
    pub fn after(self, seq: u64) -> Self {
        Search { after: seq, ..self }
    }

    /// Sets the most entries to return. The default is 100.
    pub fn limit(self, entries: usize) -> Self {
        Search { limit: Some(entries), ..self }
    }

    fn matches(&self, entry: &Entry) -> bool {
        let is =
            |wanted: &Option<String>, actual: Option<&str>| wanted.is_none() || wanted.as_deref() == actual;
        let disposal = if let Event::Disposal(disposal) = &entry.event { Some(disposal) } else { None };
        is(&self.kind, Some(entry.event.kind()))
            && is(&self.actor, Some(&entry.actor))
            && is(&self.dataset, disposal.map(|disposal| disposal.dataset.as_str()))
            && is(&self.rule, disposal.and_then(|disposal| disposal.rule.as_deref()))
            && self.about.as_deref().map(str::to_ascii_uppercase).is_none_or(|id| {
                let mut archives = disposal.iter().flat_map(|disposal| &disposal.archives);
                archives.any(|archive| archive.to_string() == id) || entry.event.about() == Some(id)
            })
            && self.since.is_none_or(|since| entry.at >= since)
            && self.until.is_none_or(|until| entry.at <= until)
    }
}

/// Returns the entries that match, oldest first. It reads the trail from the start, or from [`Search::after`].
///
/// # Errors
/// [`Error::Input`] for an unknown kind, or [`Error::Store`] if an entry is damaged.
pub async fn search(store: &dyn Store, search: &Search) -> Result<Vec<Entry>, Error> {
    if let Some(kind) = search.kind.as_deref().filter(|kind| !Event::VARIANTS.contains(kind)) {
        let remedy = suggest(kind, Event::VARIANTS.iter().copied());
        return Err(Error::input(
            ErrorCode::InvalidOption,
            format!("{} is not a kind of audit entry; {remedy}", quoted(kind)),
        ));
    }
    let mut found = Vec::new();
    let mut after = search.after;
    let limit = search.limit.unwrap_or(100);
    while found.len() < limit {
        let page = entries(store, after).await?;
        let Some(last) = page.last() else { break };
        after = last.seq;
        found.extend(page.into_iter().filter(|entry| search.matches(entry)).take(limit - found.len()));
    }
    Ok(found)
}
