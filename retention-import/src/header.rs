//! Finds the row of headings, and works out which field each column holds.

use std::collections::BTreeMap;

use retention_core::Error;

use crate::sheets::{Line, Sheet};
use crate::words::normalize;
use crate::{Options, Unit};

/// The number of non-empty rows at the top of a sheet that are searched for the headings.
const MAX_HEADER_SEARCH_ROWS: usize = 50;

/// A kind of information that a column of a schedule can hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Field {
    /// The schedule's own id for the row.
    Id,
    /// The title, which says what the records are.
    Title,
    /// The retention period.
    Period,
    /// The unit of the period, such as years.
    Unit,
    /// The event that starts the period.
    Trigger,
    /// The action to take when the period ends, such as destroying the records.
    Disposition,
    /// The legal basis.
    Basis,
    /// The rule, written out in sentences.
    Instruction,
    /// Any further remarks on the row.
    Notes,
    /// The rule that has replaced this row, if any.
    Superseded,
}

/// Lists each field with its name and its common headings. An earlier heading is preferred to a later one.
const FIELDS: [(Field, &str, &str); 10] = [
    (
        Field::Id,
        "id",
        "id|grs id|record id|rule id|schedule id|series id|item number|item no|item id|schedule number|schedule no|schedule item|record number|record no|record series number|record series id|record series code|retention code|classification code|reference number|ref no|series number|series no|record code|series code|code|reference|ref|item|number|no",
    ),
    (
        Field::Title,
        "title",
        "record title|title|record series title|series title|record series|records series|record type|type of record|record name|document type|data type|record series name|series name|records title|document title|document name|type of document|type of data|information type|record class|record|records|name|series|data|document|record category|data category|category|description",
    ),
    (
        Field::Period,
        "period",
        "retention period|retention|total retention|retention time|retention length|retention duration|retention requirement|minimum retention|minimum retention period|retain for|keep for|period|retention term|length of retention|period of retention|total retention period|required retention|duration|years|months|days",
    ),
    (Field::Unit, "unit", "retention unit|period unit|unit|units"),
    (
        Field::Trigger,
        "trigger",
        "trigger|retention trigger|trigger event|triggering event|retention event|retention trigger event|event trigger|start event|cutoff event|cutoff trigger|event type|event|cutoff|cut off|start of retention|retention start|starts from|from|retention type",
    ),
    (
        Field::Disposition,
        "disposition",
        "disposition|final disposition|disposition action|disposition method|disposal action|disposal|disposal method|final action|action",
    ),
    (
        Field::Basis,
        "basis",
        "legal basis|legal citation|legal citations|citation|legal authority|legal requirement|legal reference|legal references|legal requirements|lawful basis|statutory authority|statutory basis|regulatory citation|regulatory requirement|retention basis|statute|legislation|citations|basis|regulation|law|authority|justification",
    ),
    (
        Field::Instruction,
        "instruction",
        "full disposition instruction|disposition instruction|disposition instructions|retention instruction|retention instructions|instruction|instructions|retention and disposition",
    ),
    (Field::Notes, "notes", "notes|note|comments|comment|remarks"),
    (Field::Superseded, "superseded", "superseded by|replaced by"),
];

impl std::str::FromStr for Field {
    type Err = Error;

    fn from_str(text: &str) -> Result<Field, Error> {
        let names = || FIELDS.map(|(_, name, _)| name).join(", ");
        let found = FIELDS.iter().find(|(_, name, _)| name.eq_ignore_ascii_case(text.trim()));
        found
            .map(|(field, ..)| *field)
            .ok_or_else(|| Error::Input(format!("`{text}` is not a field; use one of {}", names())))
    }
}

pub(crate) struct Header<'a> {
    pub(crate) line: &'a Line,
    columns: BTreeMap<Field, usize>,
    /// The unit of periods that are only a number.
    pub(crate) unit: Option<Unit>,
    /// The number of the first later row that starts a table with different headings.
    pub(crate) next: Option<usize>,
    /// Whether the period column's heading says that the periods are only minimums.
    pub(crate) is_minimum: bool,
}

/// Returns the normalised heading, without any part in brackets or a unit at its end.
fn name(heading: &str) -> String {
    let whole = normalize(heading.split(['(', '[']).next().unwrap_or_default());
    match whole.rsplit_once(' ') {
        Some((rest, last)) if last.parse::<Unit>().is_ok() => {
            rest.strip_suffix(" in").unwrap_or(rest).to_owned()
        }
        Some(_) | None => whole,
    }
}

/// Returns whether a heading names the disposition, which is what happens to the records when the period ends.
///
/// The match is loose on purpose: if the column were missed, every period would end in deletion.
fn is_disposition_heading(name: &str) -> bool {
    const TOPICS: [&str; 7] =
        ["disposition", "disposal", "destruction", "deletion", "fate", "action", "outcome"];
    const QUALIFIERS: &str = "method methods type means manner process procedure final ultimate recommended required \
        record records retention period of at after on upon the end expiry expiration to be taken and or";
    let is_qualifier = |word: &str| QUALIFIERS.split(' ').any(|own| own == word);
    let words = || name.split(' ');
    name == "end of retention"
        || name == "after retention"
        || (words().any(|word| TOPICS.contains(&word))
            && words().all(|word| TOPICS.contains(&word) || is_qualifier(word))
            // A heading such as "disposal period" names a length of time, not an action.
            && (!name.ends_with(" period") || name.contains("retention period")))
}

fn columns(line: &Line, options: &Options) -> Option<BTreeMap<Field, usize>> {
    let mut columns = BTreeMap::new();
    for (field, heading) in &options.columns {
        columns.insert(*field, line.cells.iter().position(|cell| normalize(cell) == normalize(heading))?);
    }
    let names: Vec<String> = line.cells.iter().map(|cell| name(cell)).collect();
    for (field, _, headings) in FIELDS {
        let is_free = |at: &usize| columns.values().all(|taken| taken != at);
        let found = headings
            .split('|')
            .find_map(|heading| (0..names.len()).filter(is_free).find(|&at| names[at] == heading));
        if let Some(at) = found {
            columns.entry(field).or_insert(at);
        }
    }
    let mut free = (0..names.len()).filter(|at| columns.values().all(|taken| taken != at));
    if let Some(at) = free.find(|&at| is_disposition_heading(&names[at])) {
        columns.entry(Field::Disposition).or_insert(at);
    }
    (columns.contains_key(&Field::Period)
        && (columns.contains_key(&Field::Title) || columns.contains_key(&Field::Id)))
    .then_some(columns)
}

pub(crate) fn find<'a>(sheet: &'a Sheet, options: &Options) -> Result<Header<'a>, Error> {
    let top = || sheet.rows.iter().take(MAX_HEADER_SEARCH_ROWS);
    let Some((line, columns)) = top().find_map(|line| Some((line, columns(line, options)?))) else {
        let widest = top().rev().max_by_key(|line| line.cells.len()).map(|line| {
            format!(
                "; row {} has `{}`",
                line.number,
                line.cells
                    .iter()
                    .take(20)
                    .map(|cell| cell.chars().take(40).collect())
                    .collect::<Vec<String>>()
                    .join("`, `")
            )
        });
        let lacking = if options.columns.is_empty() {
            "headings for both a title and a retention period"
        } else {
            "all the headings that were named, with a title and a period"
        };
        return Err(Error::Input(format!(
            "no row has {lacking}{}; name them like `--column period=HEADING`",
            widest.unwrap_or_default()
        )));
    };
    let period_column = columns[&Field::Period];
    let is_chosen = |field| options.columns.iter().any(|(chosen, _)| *chosen == field);
    let is_period = |cell: &String| {
        let name = name(cell);
        FIELDS.iter().any(|(field, _, headings)| {
            *field == Field::Period && headings.split('|').any(|heading| heading == name)
        }) || name.ends_with(" retention")
            || name.ends_with(" retention period")
            || name == "total"
            || !units(cell).is_empty()
    };
    let other_period = line
        .cells
        .iter()
        .enumerate()
        .find(|(at, cell)| columns.values().all(|taken| taken != at) && is_period(cell));
    if let Some((_, other)) = other_period
        .filter(|_| !is_chosen(Field::Period) && name(&line.cells[period_column]) != "total retention")
    {
        return Err(Error::Input(format!(
            "both `{}` and `{other}` may be the retention period; name one with `--column period=HEADING`",
            line.cells[period_column]
        )));
    }
    let heading = normalize(&line.cells[period_column]);
    let is_minimum = |word: &str| ["minimum", "min", "least"].contains(&word);
    let heading_suffix = heading.strip_prefix(&name(&line.cells[period_column])).unwrap_or_default();
    let is_known =
        |word: &str| is_minimum(word) || ["in", "at", "s"].contains(&word) || word.parse::<Unit>().is_ok();
    if !is_chosen(Field::Period) && !heading_suffix.split_whitespace().all(is_known) {
        return Err(Error::Input(format!(
            "the heading `{}` says more than a unit, which may change what the periods mean; \
             move the extra words into each cell, as in `FYE + 3`, \
             or ignore them with `--column period=HEADING`",
            line.cells[period_column]
        )));
    }
    let units = units(&heading);
    let is_new_header = |other: &&Line| {
        let cell = other.cells.get(period_column).filter(|cell| {
            !cell.contains(|c: char| c.is_ascii_digit()) && crate::period::periods_in(cell).is_empty()
        });
        other.number > line.number
            && !repeats(other, line)
            && (self::columns(other, options).is_some()
                || cell.is_some_and(|cell| cell.contains('(') && !self::units(cell).is_empty()))
    };
    let next = sheet.rows.iter().find(is_new_header).map(|other| other.number);
    let unit = match (units.as_slice(), options.unit) {
        ([said], Some(given)) if *said != given => {
            return Err(Error::Input(format!(
                "the heading `{}` gives the periods in {said}, but the unit was set to {given}; leave out `--unit`",
                line.cells[period_column]
            )));
        }
        ([said], _) => Some(*said),
        (_, given) => given,
    };
    Ok(Header { line, columns, unit, next, is_minimum: heading.split(' ').any(is_minimum) })
}

fn units(heading: &str) -> Vec<Unit> {
    normalize(heading).split(' ').filter_map(|word| word.parse().ok()).collect()
}

fn repeats(line: &Line, headings: &Line) -> bool {
    line.cells.iter().map(|cell| normalize(cell)).eq(headings.cells.iter().map(|cell| normalize(cell)))
}

impl Header<'_> {
    pub(crate) fn recognised(&self) -> usize {
        self.columns.len()
    }

    pub(crate) fn cell<'l>(&self, line: &'l Line, field: Field) -> Option<&'l str> {
        line.cells.get(*self.columns.get(&field)?).map(String::as_str).filter(|cell| !cell.is_empty())
    }

    pub(crate) fn has(&self, field: Field) -> bool {
        self.columns.contains_key(&field)
    }

    /// Returns the cells of a row whose columns hold no known field.
    pub(crate) fn unused_cells<'l>(&self, line: &'l Line) -> impl Iterator<Item = &'l str> {
        line.cells
            .iter()
            .enumerate()
            .filter(|(at, _)| self.columns.values().all(|taken| taken != at))
            .map(|(_, cell)| cell.as_str())
    }

    /// Returns the rows below the headings. It skips repeats of the headings, which a printed schedule has on each
    /// page.
    pub(crate) fn body<'s>(&self, sheet: &'s Sheet) -> impl Iterator<Item = &'s Line> {
        sheet.rows.iter().filter(|line| line.number > self.line.number && !repeats(line, self.line))
    }

    pub(crate) fn unused_columns_warning(&self) -> Option<String> {
        let headings: Vec<&str> = self.unused_cells(self.line).filter(|cell| !cell.is_empty()).collect();
        (!headings.is_empty()).then(|| format!("these columns were not used: `{}`", headings.join("`, `")))
    }
}
