//! Looks for erased people's identifiers in the text that their erasures do not cover, such as a note or a log line.
//!
//! It only counts. No value that it reads or looks for leaves this module.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::base::{Place, Problem, SubjectRequestId, Value, quoted_list};
use crate::engine::context::Engine;
use crate::engine::load::Pager;
use crate::engine::schema::Schema;
use crate::engine::services::texts;
use crate::eval::{ActiveErasure, may_be_identifier};
use crate::model::Mention;
use crate::policy::Relation;
use crate::store::{Access, ColumnKind, Filter, Page, Scan, Table};

const DEFAULT_BUDGET: Duration = Duration::from_secs(5);

/// What a search has found.
#[derive(Default)]
pub(super) struct Mentions {
    /// For each request that had something to look for, the number of rows by table, column and identifier.
    rows: BTreeMap<SubjectRequestId, BTreeMap<(String, String, String), u64>>,
    unsearched: Vec<String>,
}

/// One value to look for, in lower case.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Needle<'a> {
    request: SubjectRequestId,
    identifier: &'a str,
    text: String,
}

impl Mentions {
    /// Searches for the identifiers of these people, until the policy's budget is used up.
    pub(super) async fn search(engine: &Engine, schema: &Schema, people: &[&ActiveErasure]) -> Mentions {
        let needles: BTreeSet<Needle<'_>> = people.iter().flat_map(|erasing| Needle::all(erasing)).collect();
        let mut mentions = Mentions::default();
        mentions.rows.extend(needles.iter().map(|needle| (needle.request, BTreeMap::new())));
        let budget = engine.policy.model.erasure_settings.search_budget.unwrap_or(DEFAULT_BUDGET);
        let began = engine.clock.now();
        let has_time = || (engine.clock.now() - began).to_std().unwrap_or_default() < budget;
        let tables = schema.catalog.tables.iter().filter(|_| !needles.is_empty());
        let tables = tables.map(|table| (table, text_columns(schema, table), Pager::default()));
        // The tables take turns, a page each, so that one large table does not use up the whole budget.
        let mut turns: VecDeque<_> = tables.filter(|(_, columns, _)| !columns.is_empty()).collect();
        while let Some((table, columns, mut pager)) = turns.pop_front() {
            let Some(paging) = pager.page() else { continue };
            let scan = Scan { table, columns: &columns, filter: &Filter::All, paging };
            let page = if has_time() && table.obscured.is_none() { read(engine, scan).await } else { None };
            let Some(page) = page else {
                mentions.unsearched.push(table.short_name().to_owned());
                continue;
            };
            for (column, value) in page.rows.iter().flat_map(|row| columns.iter().zip(row)) {
                mentions.add(&needles, (table, column), value);
            }
            pager.advance(page.next);
            turns.push_back((table, columns, pager));
        }
        mentions.unsearched.sort();
        mentions
    }

    fn add(&mut self, needles: &BTreeSet<Needle<'_>>, (table, column): (&Table, &String), value: &Value) {
        let text = match value {
            Value::Text(text) => text.into(),
            Value::Blob(bytes) | Value::InvalidText(bytes) => String::from_utf8_lossy(bytes),
            _ => return,
        };
        let decoded = text.contains(['\\', '%']).then(|| decoded(&text).to_lowercase());
        let text = text.to_lowercase();
        let found: BTreeSet<_> = needles
            .iter()
            .filter(|needle| std::iter::once(&text).chain(&decoded).any(|text| needle.is_in(text)))
            .map(|needle| (needle.request, needle.identifier))
            .collect();
        for (request, identifier) in found {
            let place = (table.short_name().to_owned(), column.clone(), identifier.to_owned());
            *self.rows.entry(request).or_default().entry(place).or_default() += 1;
        }
    }

    /// Returns what was found for one request, and the tables that were not searched to their end. It returns `None` if
    /// there was no search for that request.
    pub(super) fn of(&self, request: SubjectRequestId) -> Option<(Vec<Mention>, Vec<String>)> {
        let mention = |((table, column, identifier), rows): (&(String, String, String), &u64)| Mention {
            table: table.clone(),
            column: column.clone(),
            identifier: identifier.clone(),
            rows: *rows,
        };
        Some((self.rows.get(&request)?.iter().map(mention).collect(), self.unsearched.clone()))
    }
}

/// Reads one page. The cause of a failure is dropped, because the database's message could quote a record.
async fn read(engine: &Engine, scan: Scan<'_>) -> Option<Page> {
    engine.store.begin(Access::Read).await.ok()?.scan(scan).await.ok()
}

impl<'a> Needle<'a> {
    /// Returns the person's values that are distinctive enough to mean them wherever they stand.
    fn all(erasing: &'a ActiveErasure) -> impl Iterator<Item = Needle<'a>> {
        let values = erasing
            .values
            .iter()
            .flat_map(|(name, value)| texts(value).into_iter().map(move |text| (name.as_str(), text)));
        let is_among_values = values.clone().any(|(_, text)| text == erasing.subject);
        let id = (may_be_identifier(&erasing.subject) && !is_among_values)
            .then(|| ("subject", erasing.subject.clone()));
        let is_distinctive =
            |text: &String| text.chars().count() >= if may_be_identifier(text) { 5 } else { 7 };
        let all = values.chain(id).map(|(identifier, text)| (identifier, text.trim().to_lowercase()));
        all.filter(move |(_, text)| is_distinctive(text)).map(|(identifier, text)| Needle {
            request: erasing.request,
            identifier,
            text,
        })
    }

    /// Returns whether the text has the value, and not merely a longer one: `joann@example.org` is not `ann@example.org`.
    fn is_in(&self, text: &str) -> bool {
        let continues =
            |beyond: &mut dyn Iterator<Item = char>, joiners: &str| match (beyond.next(), beyond.next()) {
                (Some(next), _) if next.is_alphanumeric() => true,
                (Some(next), Some(after)) => joiners.contains(next) && after.is_alphanumeric(),
                _ => false,
            };
        let joiners = if self.text.contains('@') { ".-_+" } else { "" };
        text.match_indices(&self.text).any(|(start, found)| {
            !continues(&mut text[..start].chars().rev(), joiners)
                && !continues(&mut text[start + found.len()..].chars(), joiners)
        })
    }
}

/// Undoes the escapes of JSON and of URLs.
fn decoded(text: &str) -> String {
    let mut parts = text.split('\\');
    let mut units: Vec<u16> = parts.next().unwrap_or_default().encode_utf16().collect();
    for part in parts {
        let code = part.strip_prefix('u').and_then(|rest| u16::from_str_radix(rest.get(..4)?, 16).ok());
        let (first, rest) = match code {
            Some(code) => (Some(code), &part[5..]),
            None if part.starts_with(['n', 'r', 't']) => (Some(b' '.into()), &part[1..]),
            None => (None, part),
        };
        units.extend(first.into_iter().chain(rest.encode_utf16()));
    }
    percent_encoding::percent_decode_str(&String::from_utf16_lossy(&units)).decode_utf8_lossy().into_owned()
}

/// Returns whether the mention is in a column that ties this dataset's records to their person. Records that the erasure
/// lists as staying have the value there as a matter of course.
pub(super) fn is_expected(schema: &Schema, mention: &Mention, dataset: &str) -> bool {
    let Ok(dataset) = schema.compiled.find(dataset) else { return false };
    let spec = &schema.compiled.datasets[dataset];
    let source = schema.compiled.identifier(&mention.identifier).filter(|source| source.dataset == dataset);
    let people = spec.named_people().filter(|person| person.relation != Relation::About);
    let mut tying =
        people.map(|person| &person.column.name).chain(&spec.via).chain(source.map(|source| &source.column));
    schema.bound[dataset].table.short_name() == mention.table && tying.any(|name| *name == mention.column)
}

pub(super) fn warnings(request: SubjectRequestId, found: &[Mention], unsearched: &[String]) -> Vec<Problem> {
    let place = Place::default();
    let remedy =
        "clear it there yourself; if those records are the person's own, give that column a `matches`";
    let found =
        found.iter().map(|mention| place.problem(format!("after erasure {request}, {mention}"), remedy));
    let unfinished = (!unsearched.is_empty()).then(|| {
        let message = format!(
            "after erasure {request}, the search for the person's identifiers did not finish {}",
            quoted_list(unsearched)
        );
        place
            .problem(message, "raise `search_budget` in `[erasure]`, and check that those tables can be read")
    });
    found.chain(unfinished).collect()
}

/// Returns the columns to search. A partition has none, because it is read with its table.
fn text_columns(schema: &Schema, table: &Table) -> Vec<String> {
    let spec = schema.compiled.by_table(&table.name).map(|dataset| &schema.compiled.datasets[dataset]);
    let is_part = schema
        .catalog
        .tables
        .iter()
        .any(|other| other.name != table.name && other.includes.contains(&table.name));
    if is_part || spec.is_some_and(|spec| spec.object.is_some()) {
        return Vec::new();
    }

    let texts = table
        .columns
        .iter()
        .filter(|column| matches!(column.kind, ColumnKind::Text | ColumnKind::Any | ColumnKind::Other));
    texts.map(|column| column.name.clone()).collect()
}
