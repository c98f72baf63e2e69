//! Decides whether a row is clear enough to become a rule, or needs review.

use std::collections::BTreeMap;

use retention_core::Printable;

use crate::header::{Field, Header};
use crate::period::ParsedPeriod;
use crate::sheets::Line;
use crate::words::normalize;
use crate::{DraftRule, Import, Review, period};

/// Phrases which show that retention depends on more than one period from one start date. Each group comes with the
/// explanation for the reviewer.
const CONDITIONS: [(&[&str], &str); 6] = [
    (
        &[
            "permanent",
            "permanently",
            "transfer to",
            "transferred to",
            "to archives",
            "longer for",
            "at least",
            "not less than",
            "minimum",
        ],
        "suggests that some of the records must stay longer",
    ),
    (
        &["suspended", "retired", "pending litigation", "obsolete"],
        "suggests that the row, or its period, may not apply",
    ),
    (
        &["whichever", "later of", "earlier of", "longer of", "sooner of"],
        "chooses between dates, which the columns do not express",
    ),
    (
        &["no longer needed", "no longer required", "use ceases", "as long as needed", "as needed"],
        "leaves the date to someone's judgement",
    ),
    (
        &["unless", "except", "until", "provided", "only if", "only after"],
        "sets a condition that the columns do not express",
    ),
    (
        &["not machine implementable", "do not destroy", "do not delete", "legal hold", "litigation hold"],
        "says that it cannot be applied as it stands",
    ),
];

const DELETE_WORDS: &str = "temporary destroy destruction delete deletion shred shredding dispose disposal discard purge erase recycle";
const DELETE_MODIFIERS: &str = "secure securely confidential";

pub(crate) struct Row<'a> {
    pub(crate) line: &'a Line,
    pub(crate) header: &'a Header<'a>,
    pub(crate) sheet: Option<&'a String>,
}

/// Adds each row to either `import.rules` or `import.review`.
pub(crate) fn classify(rows: &[Row<'_>], import: &mut Import) {
    let mut uses = BTreeMap::<String, usize>::new();
    rows.iter().for_each(|row| *uses.entry(row.id()).or_default() += 1);
    for row in rows {
        let mut causes = Vec::new();
        let id = row.id();
        let length = row.length(&mut causes);
        let deletes = row.deletes(length.as_ref(), &mut causes);
        row.check_words(length.as_ref(), &mut causes);
        causes.extend(
            (uses[&id] > 1 && row.cell(Field::Period).is_some())
                .then(|| "another row has the same id or title".to_owned()),
        );
        let row_number = row.line.number;
        let sheet = row.sheet.cloned();
        let title = row.owned(Field::Title);
        let prose: Vec<&str> =
            [Field::Instruction, Field::Notes].into_iter().filter_map(|field| row.cell(field)).collect();
        let instruction = (!prose.is_empty()).then(|| prose.join(" "));
        match length.filter(|_| causes.is_empty()) {
            Some(ParsedPeriod { period, round_to, trigger, is_minimum }) => import.rules.push(DraftRule {
                row: row_number,
                sheet,
                id,
                title,
                basis: row.owned(Field::Basis),
                period: period.map_or("forever".to_owned(), |period| period.to_string()),
                deletes: deletes && period.is_some() && !is_minimum && !row.header.is_minimum,
                round_to: round_to
                    .or(row.cell(Field::Trigger).and_then(period::year_end))
                    .filter(|_| period.is_some()),
                trigger: trigger
                    .or(row.owned(Field::Trigger).filter(|trigger| period::year_end(trigger).is_none())),
                instruction,
            }),
            None => import.review.push(Review {
                row: row_number,
                sheet,
                id: row.owned(Field::Id),
                title,
                causes,
                instruction,
            }),
        }
    }
}

impl Row<'_> {
    fn cell(&self, field: Field) -> Option<&str> {
        self.header.cell(self.line, field).filter(|cell| field == Field::Period || !period::is_blank(cell))
    }

    fn owned(&self, field: Field) -> Option<String> {
        self.cell(field).map(str::to_owned)
    }

    fn id(&self) -> String {
        let from_title = || self.cell(Field::Title).map(|title| normalize(title).replace(' ', "-"));
        let id =
            self.owned(Field::Id).or_else(from_title).unwrap_or_else(|| format!("row-{}", self.line.number));
        // Drop unprintable characters. The draft would escape them, which could make the id too long or the same as
        // another row's.
        let id: String = id.chars().filter(|c| Printable(c).to_string().chars().eq([*c])).collect();
        id.trim_start().chars().take(60).collect()
    }

    fn length(&self, causes: &mut Vec<String>) -> Option<ParsedPeriod> {
        let cell = self.cell(Field::Period).unwrap_or_default();
        let is_permanent = self.cell(Field::Disposition).is_some_and(period::is_permanent);
        let next = self.header.next.filter(|next| self.line.number >= *next);
        causes.extend(next.map(|row| format!("row {row} has other headings; move it and the rows below it to a sheet or a file of their own")));
        if self.line.cells.len() > self.header.line.cells.len() {
            causes.push("it has more cells than there are headings, so they may have shifted".to_owned());
        }
        if self.cell(Field::Id).is_none() && self.cell(Field::Title).is_none() {
            causes.push("it has neither a title nor an id".to_owned());
        }
        let read = match self.cell(Field::Unit).map(|unit| (unit, unit.parse())) {
            _ if is_permanent && period::is_blank(cell) => Ok(ParsedPeriod::default()),
            _ if period::is_permanent(cell) => Ok(ParsedPeriod::default()),
            Some((unit, Err(_))) => Err(format!("`{unit}` is not a plain unit")),
            Some((_, Ok(unit))) => period::read(cell, Some(unit)),
            None => period::read(cell, self.header.unit),
        };
        read.map_err(|cause| causes.push(cause)).ok()
    }

    /// Returns whether the records are deleted when the period ends, and adds to `causes` if the disposition is
    /// unclear.
    ///
    /// If the schedule has no disposition column, every period ends in deletion.
    fn deletes(&self, length: Option<&ParsedPeriod>, causes: &mut Vec<String>) -> bool {
        if !self.header.has(Field::Disposition) {
            return true;
        }
        let disposition = self.header.cell(self.line, Field::Disposition).unwrap_or_default();
        let words = normalize(disposition);
        let mut verbs =
            words.split(' ').filter(|word| !DELETE_MODIFIERS.split(' ').any(|own| own == *word)).peekable();
        let deletes = !disposition.contains('?')
            && verbs.peek().is_some()
            && verbs.all(|word| DELETE_WORDS.split(' ').any(|own| own == word));
        let cause = match length.map(|length| length.period.is_some()) {
            Some(true) if period::is_permanent(disposition) => {
                "keeps the records for good, and yet it has a period"
            }
            Some(true) if disposition.is_empty() => {
                causes.push("it has no disposition".to_owned());
                return false;
            }
            Some(true) if !deletes => "is not a plain destruction",
            Some(false) if deletes => "ends the records, and yet they are permanent",
            Some(_) | None => return deletes,
        };
        causes.push(format!("the disposition `{disposition}` {cause}"));
        false
    }

    fn check_words(&self, length: Option<&ParsedPeriod>, causes: &mut Vec<String>) {
        causes.extend(self.cell(Field::Superseded).map(|by| format!("it is superseded by `{by}`")));
        if length.is_some_and(|length| length.period.is_none()) {
            return;
        }
        let fields = [Field::Period, Field::Trigger, Field::Disposition, Field::Instruction, Field::Notes];
        // If the period was already parsed as a minimum, its words "at least" or "minimum" are not a further condition.
        let is_read =
            |field: &Field| *field == Field::Period && length.is_some_and(|length| length.is_minimum);
        let texts = || {
            fields
                .into_iter()
                .filter(|field| !is_read(field))
                .filter_map(|field| self.cell(field))
                .chain(self.header.unused_cells(self.line))
        };
        let prose = texts().map(|text| format!(" {} ", normalize(text))).collect::<String>();
        for (phrases, what) in CONDITIONS {
            let found = phrases.iter().find(|phrase| prose.contains(&format!(" {phrase} ")));
            causes.extend(found.map(|phrase| format!("`{phrase}` {what}")));
        }
        for (heading, cell) in
            self.header.unused_cells(self.header.line).zip(self.header.unused_cells(self.line))
        {
            let is_raised =
                !period::is_blank(cell) && !["no", "n", "false", "0"].contains(&normalize(cell).as_str());
            causes.extend(
                (is_raised && normalize(heading).contains("hold"))
                    .then(|| format!("`{heading}` is `{cell}`")),
            );
        }
        let triggers = length.and_then(|length| length.trigger.as_deref()).zip(self.cell(Field::Trigger));
        causes.extend(
            triggers
                .filter(|(own, other)| normalize(own) != normalize(other))
                .map(|(own, other)| format!("it counts from both `{own}` and `{other}`")),
        );
        let Some(own) = length.and_then(|length| length.period) else { return };
        let said = [Field::Trigger, Field::Instruction, Field::Notes]
            .into_iter()
            .filter_map(|field| self.cell(field))
            .chain(self.header.unused_cells(self.line))
            .flat_map(period::periods_in);
        causes.extend(
            said.into_iter()
                .find(|other| *other != own)
                .map(|other| format!("its text says {other}, and its period is {own}")),
        );
        let ends =
            [length.and_then(|length| length.round_to), self.cell(Field::Trigger).and_then(period::year_end)];
        let phrases = "fiscal year,calendar year,financial year,tax year,school year,academic year,end of year,end of the year,year end,fy,fye,cy,end of month,end of the month,end of quarter,end of the quarter";
        let mentions_year_end = phrases.split(',').any(|phrase| prose.contains(&format!(" {phrase} ")));
        match ends {
            [Some(one), Some(other)] if one != other => {
                causes.push("it counts from the end of both the calendar year and the fiscal year".to_owned())
            }
            [None, None] if mentions_year_end => causes.push(
                "its text speaks of the end of a year or a month, and its columns do not say so plainly"
                    .to_owned(),
            ),
            _ => {}
        }
    }
}
