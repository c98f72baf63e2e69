//! Builds an aggregate archive, which stores counts and means instead of the records.

use std::collections::BTreeMap;

use super::sheet;
use crate::base::finite;
use crate::base::value::Number;
use crate::engine::external::Part;
use crate::engine::schema::Schema;
use crate::policy::{Aggregate, DatasetId, Mean, Name};
use crate::store::ColumnKind::{Fraction, Integer, Text};
use crate::store::{Row, Sheet};

/// Computes the aggregate of one part. Each mean is stored with its count and sum, so that the means of several
/// archives can be combined.
pub(super) fn summarise(schema: &Schema, dataset: DatasetId, aggregate: &Aggregate, part: &Part) -> Sheet {
    let rows = 0..part.sheet.rows.len();
    let spelled = |name: &Name| schema.readable_name(dataset, &name.text).unwrap_or_default();
    let line =
        |measure: &str, name: Option<&str>, value: Option<String>, count: usize, sum: Option<f64>| -> Row {
            let mean = sum.filter(|_| count > 0).map(|sum| sum / count as f64);
            vec![measure.into(), name.into(), value.into(), (count as i64).into(), sum.into(), mean.into()]
        };
    let mut lines = vec![line("records", None, None, rows.len(), None)];
    for column in aggregate.by.iter().map(spelled) {
        let mut counts = BTreeMap::<Option<String>, usize>::new();
        for value in rows.clone().filter_map(|row| part.value(row, &column)) {
            *counts.entry((!value.is_null()).then(|| value.to_string())).or_default() += 1;
        }
        lines.extend(
            counts.into_iter().map(|(value, count)| line("count", Some(&column), value, count, None)),
        );
    }
    let time = |row: usize, column: &String| {
        let moment = schema.compiled.datasets[dataset]
            .format(column)
            .read(&part.value(row, column)?, schema.compiled.calendar());
        finite(moment.ok()??.start())
    };
    for (name, mean) in &aggregate.means {
        let numbers: Vec<f64> = match mean {
            Mean::Of(column) => {
                let column = spelled(column);
                rows.clone()
                    .filter_map(|row| Some(Number::of(&part.value(row, &column)?)?.as_f64()))
                    .collect()
            }
            Mean::Days(from, to) => {
                let from = spelled(from);
                let to = spelled(to);
                rows.clone()
                    .filter_map(|row| Some((time(row, &to)? - time(row, &from)?).as_seconds_f64() / 86_400.0))
                    .collect()
            }
        };
        lines.push(line("mean", Some(name), None, numbers.len(), Some(numbers.iter().sum())));
    }
    sheet(
        [
            ("measure", Text),
            ("name", Text),
            ("value", Text),
            ("count", Integer),
            ("sum", Fraction),
            ("mean", Fraction),
        ],
        lines,
    )
}
