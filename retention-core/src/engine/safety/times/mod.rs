//! Samples each time column, and looks for signs that the policy misreads it.

mod conditions;
mod sample;
mod stamps;
mod units;
mod zones;

pub(crate) use conditions::check_scope;
pub(crate) use units::advise_on_units;

use std::collections::BTreeMap;

use crate::base::{Place, Problems, Unreadable, Value, quoted};
use crate::engine::Result;
use crate::engine::load::Reader;
use crate::eval::ColumnRef;
use crate::policy::{DatasetId, Rule};

/// A column from which rules count their periods, with its first values.
struct Clock<'a> {
    /// The dataset that has the column.
    owner: DatasetId,
    column: &'a ColumnRef,
    rules: Vec<&'a Rule>,
    values: Vec<Value>,
}

/// Refuses time settings and conditions that are certainly wrong, and warns about those that probably are.
pub(crate) async fn check(reader: &Reader<'_>, dataset: DatasetId, warnings: &mut Problems) -> Result<()> {
    let mut problems = Problems::default();
    check_real_dates(reader, dataset, &mut problems);
    conditions::check_rules(reader, dataset, &mut problems).await?;
    stamps::check(reader, dataset, &mut problems, warnings).await?;
    problems.or_ok(())?;
    for clock in clocks(reader, dataset).await? {
        check_readable(reader, &clock, warnings);
        units::check_age(reader, &clock, warnings).await?;
        zones::check(reader, &clock, warnings);
    }
    Ok(())
}

/// Returns the columns from which the dataset's rules count, each with a sample.
async fn clocks<'a>(reader: &Reader<'a>, dataset: DatasetId) -> Result<Vec<Clock<'a>>> {
    let compiled = &reader.schema.compiled;
    let mut clocks = BTreeMap::new();
    for clause in &compiled.datasets[dataset].clauses {
        for column in clause.from.iter().filter(|column| !column.is_linked) {
            let owner = compiled.lineage(dataset).nth(column.up).unwrap_or(dataset);
            let new = Clock { owner, column, rules: Vec::new(), values: Vec::new() };
            clocks.entry(column.path()).or_insert(new).rules.push(compiled.rule(clause.rule));
        }
    }
    for clock in clocks.values_mut() {
        clock.values = sample::of_dataset(reader, clock.owner, clock.column).await?;
        clock.values.retain(|value| !clock.column.format.means_null(value));
    }
    Ok(clocks.into_values().collect())
}

impl Clock<'_> {
    fn place<'r>(&self, reader: &Reader<'r>) -> &'r Place {
        &reader.schema.compiled.policy.model.datasets[self.owner].place
    }

    /// Names the column and its dataset, for a message.
    fn title(&self, reader: &Reader<'_>) -> String {
        format!(
            "{} in {}",
            quoted(&self.column.name),
            quoted(&reader.schema.compiled.datasets[self.owner].name)
        )
    }
}

/// Checks that each column in `real_dates` exists.
fn check_real_dates(reader: &Reader<'_>, dataset: DatasetId, problems: &mut Problems) {
    let table = &reader.schema.bound[dataset].table;
    let declared = &reader.schema.compiled.policy.model.datasets[dataset];
    for (name, _) in &declared.real_dates {
        if table.spell(&name.text).is_none()
            && declared.link_of(&name.text, crate::policy::Usage::Start).is_none()
        {
            let message = format!("the dataset has no column {}", quoted(&name.text));
            problems.unknown(
                &name.place,
                message,
                &name.text,
                table.columns.iter().map(|column| column.name.as_str()),
            );
        }
    }
}

/// Warns if none of the sampled values can be read as a time.
fn check_readable(reader: &Reader<'_>, clock: &Clock<'_>, warnings: &mut Problems) {
    // A rule that tests the column itself may be skipping, on purpose, the records in which it is not set.
    let tests_it = |rule: &&Rule| {
        rule.when
            .conditions()
            .any(|condition| condition.column.name.text.eq_ignore_ascii_case(&clock.column.name))
    };
    if clock.rules.iter().all(tests_it) && clock.values.iter().all(|value| clock.column.is_unset(value)) {
        return;
    }
    let Some(cause) = misread(reader, clock.column, &clock.values) else { return };
    let message = format!("the first values of {} are unreadable: {cause}", clock.title(reader));
    let readings = units::readings(&clock.values, reader.engine.clock.now());
    let remedy = readings.map(|readings| format!(": {readings}")).unwrap_or_default();
    warnings.add(clock.place(reader), message, format!("check the column and `times`{remedy}"));
}

/// Returns a reason why the values are unreadable, if all of them are.
fn misread(reader: &Reader<'_>, column: &ColumnRef, values: &[Value]) -> Option<Unreadable> {
    let causes =
        values.iter().map(|value| column.format.read(value, reader.schema.compiled.calendar()).err());
    causes.collect::<Option<Vec<Unreadable>>>()?.into_iter().max()
}
