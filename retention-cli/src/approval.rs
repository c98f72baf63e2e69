//! The `approval` commands.

use chrono::{DateTime, Utc};
use retention_core::{Approval, ApprovalState, Candidate, Clock, Key, Printable, Retention, SystemClock};
use serde_json::json;

use crate::arguments::{ApprovalCommand, Options, Record};
use crate::output::{Output, time};
use crate::{Failure, exception};

pub(crate) async fn execute(
    command: &ApprovalCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let approvals = retention.approvals();
    let key = |record: &Record| Key::new(record.key.clone());
    let approval = match command {
        ApprovalCommand::Approve { id } => approvals.approve(&options.actor()?, *id).await?,
        ApprovalCommand::Reject(on) => approvals.reject(&options.actor()?, on.id, &on.why.reason).await?,
        ApprovalCommand::Cancel(on) => approvals.cancel(&options.actor()?, on.id, &on.why.reason).await?,
        ApprovalCommand::Reopen(on) => approvals.reopen(&options.actor()?, on.id, &on.why.reason).await?,
        ApprovalCommand::Exclude { on, record } => {
            approvals.exclude(&options.actor()?, on.id, &record.dataset, key(record), &on.why.reason).await?
        }
        ApprovalCommand::Extend { on, record, period } => {
            let until = retention.policy().period_end(SystemClock.now(), *period);
            let made = approvals
                .extend(&options.actor()?, on.id, &record.dataset, key(record), until, &on.why.reason)
                .await?;
            return Ok(exception::exception_output(&made));
        }
        ApprovalCommand::Request { record, why } => {
            let opened =
                approvals.request(&options.actor()?, &record.dataset, key(record), &why.reason).await?;
            let text: Vec<String> = opened.iter().map(status_line).collect();
            return Ok(Output::new(
                text.join("\n"),
                &json!({ "id": opened.first().map(|first| first.id), "requests": opened }),
            ));
        }
        ApprovalCommand::Show { id, list } => {
            let approval = approvals.get(*id).await?;
            let (records, unlisted) = match approvals.candidates(*id, *list).await {
                Ok(records) => (records, None),
                Err(error) => (Vec::new(), Some(format!("the request's records cannot be listed: {error}"))),
            };
            let mut json = json!(approval);
            json["records"] = json!(records);
            return Ok(Output::new(report(&approval, &records), &json).warnings(unlisted));
        }
        ApprovalCommand::List => {
            let row = |approval: &Approval| {
                let records: u64 = approval.candidates.records.values().sum();
                [
                    approval.id.to_string(),
                    approval.state.to_string(),
                    approval.action.to_string(),
                    approval.dataset.clone(),
                    records.to_string(),
                    time(approval.requested_at),
                    waits_for(approval).unwrap_or_default(),
                ]
            };
            let header = ["id", "state", "action", "dataset", "records", "opened", "waits for"];
            return Ok(Output::table("There are no requests.", header, &approvals.list().await?, row));
        }
    };
    Ok(Output::new(status_line(&approval), &approval))
}

fn waits_for(approval: &Approval) -> Option<String> {
    let stage = approval.next_stage().filter(|_| approval.state == ApprovalState::Pending)?;
    Some(format!(
        "{} more with the role {}",
        stage.count as usize - stage.approved_by.len(),
        Printable(&stage.role)
    ))
}

fn status_line(approval: &Approval) -> String {
    let mut text = format!("Request {} is {}.", approval.id, approval.state);
    text.extend(waits_for(approval).map(|what| format!(" It waits for {what}.")));
    text.extend(
        (approval.candidates.excluded > 0)
            .then(|| format!(" Records excluded: {}.", approval.candidates.excluded)),
    );
    text.extend(approval.reopened.then_some(" It has been reopened: the next run asks again."));
    text
}

fn report(approval: &Approval, records: &[Candidate]) -> String {
    let join = |parts: Vec<String>| (!parts.is_empty()).then(|| parts.join(", "));
    let span = |(first, last): (DateTime<Utc>, DateTime<Utc>)| format!("{} to {}", time(first), time(last));
    let candidates = &approval.candidates;
    let rule = |(id, basis): (&String, &Option<String>)| {
        basis.as_ref().map_or_else(|| id.clone(), |basis| format!("{id} ({basis})"))
    };
    let mut lines = vec![
        ("Action", Some(approval.action.to_string())),
        (
            "Records",
            join(candidates.records.iter().map(|(dataset, count)| format!("{count} of {dataset}")).collect()),
        ),
        ("Rules", join(candidates.rules.iter().map(rule).collect())),
        ("On request", approval.reason.clone()),
        ("For erasures", join(candidates.erasures.iter().map(ToString::to_string).collect())),
        ("Counted from", candidates.trigger_dates.map(span)),
        ("Retention ended", candidates.retention_ended.map(span)),
        (
            "Holds checked",
            join(candidates.holds_checked.iter().map(ToString::to_string).collect())
                .or(Some("none in force".to_owned())),
        ),
        (
            "Requested",
            join(approval.requested_by.iter().cloned().collect())
                .map(|by| format!("{} by {by}", time(approval.requested_at))),
        ),
        ("Expires", approval.expires_at.map(time)),
        ("Closed by", approval.closed.as_ref().map(ToString::to_string)),
    ];
    for stage in &approval.stages {
        let by = join(
            stage
                .approved_by
                .iter()
                .map(|approver| format!("{} at {}", approver.name, time(approver.at)))
                .collect(),
        );
        let count = format!("{}, {} of {}", stage.role, stage.approved_by.len(), stage.count);
        lines.push(("Stage", Some(by.map_or(count.clone(), |by| format!("{count}: {by}")))));
    }
    let mut text = status_line(approval) + &crate::output::fields(lines);
    text.extend(
        (!records.is_empty()).then(|| format!("\n\nThe first records of {}:", Printable(&approval.dataset))),
    );
    for record in records {
        let reasons: Vec<String> = record.reasons.iter().map(ToString::to_string).collect();
        text += &format!(
            "\n  {}{}: {}",
            Printable(record.key.join(" ")),
            if record.refused { " (stays)" } else { "" },
            reasons.join("; ")
        );
    }
    text
}
