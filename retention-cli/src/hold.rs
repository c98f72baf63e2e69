//! The `hold` commands.

use retention_core::{Extension, Hold, HoldState, NewHold, Placement, Printable, Rebinding, Retention};

use crate::Failure;
use crate::arguments::{HoldCommand, Options};
use crate::output::{Output, time};
use crate::scope::{read_scope, split_pair};

pub(crate) async fn execute(
    command: &HoldCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let holds = retention.holds();
    match command {
        HoldCommand::Place { scope, case, reason, lasting } => {
            let new = NewHold::new(read_scope(scope, retention).await?, case, reason);
            Ok(placement_output(
                "Placed",
                holds.place(&options.actor()?, lasting.iter().copied().fold(new, NewHold::lasting)).await?,
            ))
        }
        HoldCommand::Release { id, reason, grace } => Ok(hold_output(&match grace {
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
            Ok(hold_output(
                &holds
                    .extend(&options.actor()?, *id, reason.iter().fold(extension, Extension::because))
                    .await?,
            ))
        }
        HoldCommand::Rebind { id, reason, dataset, subject_kind, column } => {
            let mut rebinding = dataset.iter().fold(Rebinding::new(reason), Rebinding::dataset);
            rebinding = subject_kind.iter().fold(rebinding, Rebinding::subject_kind);
            for pair in column {
                let (old, new) = split_pair(pair, "--column needs OLD=NEW")?;
                rebinding = rebinding.column(old, new);
            }
            Ok(placement_output("Rebound", holds.rebind(&options.actor()?, *id, rebinding).await?))
        }
        HoldCommand::List => Ok(hold_table(&holds.list().await?)),
    }
}

/// Formats the time at which the hold's protection ends or ended. A hold with no end lasts until "released".
fn protection_end(hold: &Hold) -> String {
    let end = hold
        .release
        .as_ref()
        .map_or(hold.expires_at, |release| Some(release.grace_until.unwrap_or(release.at)));
    end.map_or_else(|| "released".to_owned(), time)
}

fn placement_output(verb: &str, placement: Placement) -> Output {
    let hold = &placement.hold;
    let mut text =
        format!("{verb} hold {} on {}.\nIt lasts until {}.", hold.id, hold.scope, protection_end(hold));
    if let Some(covered) = placement.covered {
        text += &format!("\nRecords covered now: {covered}");
    }
    text.extend(
        placement.datasets.iter().map(|(dataset, count)| format!("\n  {}: {count}", Printable(dataset))),
    );
    Output::new(text, &placement).warnings(&placement.warnings)
}

fn hold_output(hold: &Hold) -> Output {
    let text = match &hold.release {
        Some(release) if release.grace_until.is_none() => format!("Hold {} is released.", hold.id),
        Some(_) | None => {
            format!(
                "Hold {} is {}, and protects its records until {}.",
                hold.id,
                hold.state,
                protection_end(hold)
            )
        }
    };
    Output::new(text, hold)
}

fn hold_table(holds: &[Hold]) -> Output {
    let row = |hold: &Hold| {
        let is_endless = hold.state != HoldState::Released && hold.expires_at.is_none();
        let end = if is_endless { "-".to_owned() } else { protection_end(hold) };
        [
            hold.id.to_string(),
            hold.state.to_string(),
            hold.case.clone(),
            hold.scope.to_string(),
            time(hold.placed_at),
            hold.placed_by.clone(),
            end,
            hold.reason.clone(),
        ]
    };
    Output::table(
        "There are no holds.",
        ["id", "state", "case", "scope", "placed", "by", "until", "reason"],
        holds,
        row,
    )
}
