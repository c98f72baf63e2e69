//! The `hold` commands.

use std::collections::BTreeMap;

use chrono::{DateTime, SecondsFormat, Utc};
use comfy_table::{Table, presets};
use retention_core::{
    Extension, Hold, HoldState, Key, Literal, NewHold, Placement, Printable, Rebinding, Retention, Scope,
    Test,
};

use crate::Failure;
use crate::arguments::{HoldCommand, Options, ScopeArguments};
use crate::output::Output;

pub(crate) async fn execute(
    command: &HoldCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let holds = retention.holds();
    match command {
        HoldCommand::Place { scope, case, reason, lasting } => {
            let new = NewHold::new(read_scope(scope, retention).await?, case, reason);
            Ok(placed(
                "Placed",
                holds.place(&options.actor()?, lasting.iter().copied().fold(new, NewHold::lasting)).await?,
            ))
        }
        HoldCommand::Release { id, reason, grace } => Ok(changed(&match grace {
            Some(grace) => holds.release_with_grace(&options.actor()?, *id, reason, *grace).await?,
            None => holds.release(&options.actor()?, *id, reason).await?,
        })),
        HoldCommand::Extend { id, period, reason } => {
            let extension = match period.trim().eq_ignore_ascii_case("forever") {
                true => Extension::indefinitely(),
                false => {
                    Extension::by(period.parse().map_err(|error| Failure::Usage(format!("--for: {error}")))?)
                }
            };
            Ok(changed(
                &holds
                    .extend(&options.actor()?, *id, reason.iter().fold(extension, Extension::because))
                    .await?,
            ))
        }
        HoldCommand::Rebind { id, reason, dataset, column } => {
            let mut rebinding = dataset.iter().fold(Rebinding::new(reason), Rebinding::dataset);
            for pair in column {
                let (old, new) = split_pair(pair, "--column needs OLD=NEW")?;
                rebinding = rebinding.column(old, new);
            }
            Ok(placed("Rebound", holds.rebind(&options.actor()?, *id, rebinding).await?))
        }
        HoldCommand::List => Ok(listed(&holds.list().await?)),
    }
}

async fn read_scope(arguments: &ScopeArguments, retention: &Retention) -> Result<Scope, Failure> {
    let mut scope =
        if arguments.subject.is_empty() { Scope::all() } else { Scope::subjects(&arguments.subject) };
    scope = arguments.tenant.iter().fold(scope, Scope::in_tenant);
    if let Some(dataset) = &arguments.dataset {
        let width = retention.key_columns(dataset).await?.len();
        scope = arguments
            .key
            .chunks(width.max(1))
            .fold(scope.in_dataset(dataset), |scope, key| scope.key(Key::new(key.to_vec())));
    }
    // Two values for one column can only mean either: both at once would hold nothing.
    let mut tests: BTreeMap<(&str, bool), Vec<Literal>> = BTreeMap::new();
    for pair in &arguments.when {
        let (column, value) = split_pair(pair, "--when needs COL=VALUE or COL!=VALUE")?;
        let negated = column.strip_suffix('!');
        // Space after the sign counts as part of the value, unless there is space before it too.
        let value = if negated.unwrap_or(column).ends_with(' ') { value.trim_start() } else { value };
        tests.entry((negated.unwrap_or(column).trim(), negated.is_some())).or_default().push(value.into());
    }
    for ((column, negated), values) in tests {
        scope = scope.when(column, if negated { Test::Not(values) } else { Test::Is(values) });
    }
    if let Some(since) = &arguments.since {
        scope = scope.since(retention.policy().first_instant(since)?);
    }
    if let Some(until) = &arguments.until {
        scope = scope.until(retention.policy().last_instant(until)?);
    }
    Ok(scope)
}

fn split_pair<'a>(pair: &'a str, usage: &str) -> Result<(&'a str, &'a str), Failure> {
    pair.split_once('=').ok_or_else(|| Failure::Usage(format!("{usage}, not `{pair}`")))
}

fn time(at: DateTime<Utc>) -> String {
    at.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// Until when the hold protects, or protected, its records.
fn until(hold: &Hold) -> String {
    let end = hold
        .release
        .as_ref()
        .map_or(hold.expires_at, |release| Some(release.grace_until.unwrap_or(release.at)));
    end.map_or_else(|| "released".to_owned(), time)
}

fn placed(verb: &str, placement: Placement) -> Output {
    let hold = &placement.hold;
    let mut text = format!("{verb} hold {} on {}.\nIt lasts until {}.", hold.id, hold.scope, until(hold));
    if let Some(covered) = placement.covered {
        text += &format!("\nRecords covered now: {covered}");
    }
    text.extend(
        placement.datasets.iter().map(|(dataset, count)| format!("\n  {}: {count}", Printable(dataset))),
    );
    Output::new(text, &placement).warnings(&placement.warnings)
}

fn changed(hold: &Hold) -> Output {
    let text = match &hold.release {
        Some(release) if release.grace_until.is_none() => format!("Hold {} is released.", hold.id),
        Some(_) | None => {
            format!("Hold {} is {}, and protects its records until {}.", hold.id, hold.state, until(hold))
        }
    };
    Output::new(text, hold)
}

fn listed(holds: &Vec<Hold>) -> Output {
    if holds.is_empty() {
        return Output::new("There are no holds.", holds);
    }
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(["id", "state", "case", "scope", "placed", "by", "until", "reason"]);
    for hold in holds {
        let end = if hold.state != HoldState::Released && hold.expires_at.is_none() {
            "-".to_owned()
        } else {
            until(hold)
        };
        let (id, state, scope) = (hold.id.to_string(), hold.state.to_string(), hold.scope.to_string());
        let cells =
            [&id, &state, &hold.case, &scope, &time(hold.placed_at), &hold.placed_by, &end, &hold.reason];
        table.add_row(cells.map(|cell| Printable(cell).to_string()));
    }
    table.column_iter_mut().for_each(|column| {
        column.set_padding((0, 2));
    });
    Output::new(table.trim_fmt(), holds)
}
