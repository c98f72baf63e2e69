//! The `anonymize` of a dataset or a rule, which says how each column is rewritten.

use super::dataset::by_column;
use super::document::Data;
use super::field::{Field, Fields};
use super::{Literal, Name};
use crate::base::{Problems, Rounding};

/// What `anonymize` does to one column.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Anonymize {
    /// Sets it to NULL.
    Null,
    /// Replaces it with `[redacted]`, cut to the column's length. NULL stays NULL.
    Redact,
    /// Replaces it with a keyed digest, so that equal values stay equal. NULL stays NULL.
    Pseudonym,
    /// Sets it to this value.
    Value(Literal),
    /// Sets it to the current time whenever another column is anonymised, as an `updated_at` column needs.
    Now,
    /// Keeps the first 24 bits of an IPv4 address, or the first 48 of an IPv6 address. NULL stays NULL.
    MaskIp,
    /// Moves a time back to the start of its day, month, quarter or year. NULL stays NULL.
    RoundTo(Rounding),
    /// Replaces it with this text, in which `{pseudonym}` stands for a keyed digest of the value. NULL stays NULL.
    Template(String),
}

/// Columns, each with how it is anonymised.
pub(crate) type Rewrites = Vec<(Name, Anonymize)>;

impl Anonymize {
    pub(crate) const PLACEHOLDER: &str = "{pseudonym}";

    /// Returns whether the new value looks like real data, so that only a mark can show that it was written.
    pub(crate) fn is_pseudonym(&self) -> bool {
        matches!(self, Anonymize::Pseudonym | Anonymize::Template(_))
    }

    pub(super) fn read_all(fields: &Fields<'_>, problems: &mut Problems) -> Rewrites {
        let rewrites = by_column(fields, "anonymize", Anonymize::read, problems);
        if let [(name, _), ..] = rewrites.as_slice()
            && rewrites.iter().all(|(_, how)| *how == Anonymize::Now)
        {
            problems.add(
                &name.place,
                "`now` alone anonymises nothing",
                "add the columns to anonymise, or use `soft_delete`",
            );
        }
        rewrites
    }

    fn read(field: &Field<'_>, problems: &mut Problems) -> Option<Anonymize> {
        let Data::Table(table) = field.data() else {
            return Some(
                match field.choice(
                    &["null", "redact", "pseudonym", "now", "mask_ip"],
                    |word| word,
                    problems,
                )? {
                    "null" => Anonymize::Null,
                    "redact" => Anonymize::Redact,
                    "now" => Anonymize::Now,
                    "mask_ip" => Anonymize::MaskIp,
                    _ => Anonymize::Pseudonym,
                },
            );
        };
        let fields = field.fields(&["value", "round_to", "template"], problems)?;
        if table.len() > 1 {
            return field.expected("just one of `value`, `round_to` and `template`", problems);
        }
        if let Some(unit) = fields.get("round_to") {
            let units = [Rounding::Day, Rounding::Month, Rounding::Quarter, Rounding::Year];
            return unit.choice(&units, Rounding::name, problems).map(Anonymize::RoundTo);
        }
        if let Some(field) = fields.get("template") {
            let template = field.text(problems)?;
            if !template.contains(Anonymize::PLACEHOLDER) || template.matches(['{', '}']).count() != 2 {
                let remedy = "write `{pseudonym}` once, and no other braces; for a constant, use `value`";
                problems.add(&field.place, "the template must have exactly one placeholder", remedy);
            }
            return Some(Anonymize::Template(template.to_owned()));
        }
        let value = fields.require("value", "write `{ value = \"...\" }`", problems)?;
        Literal::read(&value, problems).map(Anonymize::Value)
    }
}
