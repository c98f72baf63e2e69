//! Reads [derived columns](crate::base::derived) from a table. A store is only ever asked for stored columns.

use std::borrow::Cow;

use super::{Column, ColumnKind, Filter, Row, Table};
use crate::base::Value;
use crate::base::derived::{Formula, JsonPath, stored_column};

impl Table {
    /// Returns how a column is computed, or `None` if it is stored.
    pub(crate) fn formula(&self, name: &str) -> Option<Formula> {
        Formula::parse(name).filter(|_| self.column(name).is_none())
    }

    /// Returns the database's spelling of a stored or derived column, or `None` if the table lacks it.
    pub(crate) fn spell(&self, name: &str) -> Option<String> {
        match self.formula(name) {
            None => Some(self.column(name)?.name.clone()),
            Some(Formula::Json(path)) => {
                Some(self.column(&path.column)?.name.clone() + &name[path.column.len()..])
            }
            Some(Formula::Template(template)) => {
                template.columns().try_fold(name.to_owned(), |name, column| {
                    let spelled = self.spell(column)?;
                    Some(['}', ':'].iter().fold(name, |name, end| {
                        name.replace(&format!("{{{column}{end}"), &format!("{{{spelled}{end}"))
                    }))
                })
            }
        }
    }

    /// Finds a stored column, or describes a derived one as a column that can hold anything.
    pub(crate) fn readable(&self, name: &str) -> Option<Cow<'_, Column>> {
        let derived = || Some(Cow::Owned(Column::new(self.spell(name)?, ColumnKind::Any)));
        self.column(name).map(Cow::Borrowed).or_else(derived)
    }

    /// Returns the path inside JSON that a name stands for, or `None` if it is a stored column.
    pub(crate) fn json_path(&self, name: &str) -> Option<JsonPath> {
        JsonPath::parse(name).filter(|_| self.column(name).is_none())
    }

    /// Returns the columns whose declared type is a date or a time.
    pub(crate) fn typed_as_times(&self) -> Vec<String> {
        let is_time = |column: &&Column| {
            matches!(column.kind, ColumnKind::Date | ColumnKind::LocalTime | ColumnKind::Time)
        };
        self.columns.iter().filter(is_time).map(|column| column.name.clone()).collect()
    }

    /// Returns whether an index leads with this column.
    pub(crate) fn has_index_on(&self, column: &str) -> bool {
        self.indexed.iter().chain(self.primary_key.first()).any(|indexed| indexed == column)
    }

    /// Returns the stored column by which to find the rows that give a path: one that the template has whole, and
    /// preferably one with an index.
    pub(crate) fn search_column<'f>(&self, formula: &'f Formula) -> Option<&'f str> {
        let Formula::Template(template) = formula else { return None };
        let stored = template.whole_columns().filter(|column| stored_column(column) == *column);
        stored.min_by_key(|column| {
            (!self.unique_keys().any(|key| *key == [*column]), !self.has_index_on(column))
        })
    }
}

impl Filter {
    /// Returns a filter on stored columns that admits every row that this one does.
    pub(crate) fn on_stored(&self, table: &Table) -> Filter {
        let each = |filters: &[Filter]| filters.iter().map(|filter| filter.on_stored(table)).collect();
        match self {
            Filter::All => Filter::All,
            Filter::And(all) => Filter::And(each(all)),
            Filter::Or(any) => Filter::Or(each(any)),
            Filter::NotNull(column)
            | Filter::IntIn(column, _)
            | Filter::TextIn(column, _)
            | Filter::Among(column, _)
            | Filter::TextLike { column, .. } => match table.formula(column) {
                Some(formula) => Filter::And(
                    formula.sources().into_iter().map(|source| Filter::NotNull(source.to_owned())).collect(),
                ),
                None => self.clone(),
            },
            Filter::Null(column) | Filter::NotAfter { column, .. } if table.formula(column).is_some() => {
                Filter::All
            }
            Filter::Null(_) | Filter::NotAfter { .. } => self.clone(),
        }
    }
}

/// The stored columns to read in place of some wanted columns, and the way back from one to the other.
pub(crate) struct Projection<'a> {
    /// The wanted columns with a stored one in the place of each derived one, and then any further sources.
    pub(crate) stored: Cow<'a, [String]>,
    /// The position and the formula of each derived column.
    derived: Vec<(usize, Formula)>,
    width: usize,
}

impl<'a> Projection<'a> {
    pub(crate) fn new(table: &Table, wanted: &'a [String]) -> Self {
        let formulas =
            wanted.iter().enumerate().filter_map(|(position, name)| Some((position, table.formula(name)?)));
        let derived: Vec<(usize, Formula)> = formulas.collect();
        let mut stored = Cow::Borrowed(wanted);
        for (position, formula) in &derived {
            let sources = formula.sources();
            stored.to_mut()[*position] = sources[0].to_owned();
            stored.to_mut().extend(sources[1..].iter().map(|source| (*source).to_owned()));
        }
        Projection { stored, derived, width: wanted.len() }
    }

    /// Turns rows of the stored columns into rows of the wanted ones. Each row first has `skipped` other values.
    pub(crate) fn apply(&self, rows: &mut [Row], skipped: usize) {
        if self.derived.is_empty() {
            return;
        }
        // A row of the wrong width is left for the caller's check to reject.
        for row in rows.iter_mut().filter(|row| row.len() == skipped + self.stored.len()) {
            let source =
                |name: &str| row.get(skipped + self.stored.iter().position(|stored| stored == name)?);
            let values: Vec<Value> =
                self.derived.iter().map(|(_, formula)| formula.compute(&source).into()).collect();
            for ((position, _), value) in self.derived.iter().zip(values) {
                row[skipped + position] = value;
            }
            row.truncate(skipped + self.width);
        }
    }
}
