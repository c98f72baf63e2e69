//! The `exception` commands.

use retention_core::{Clock, Exception, ExceptionState, NewException, Retention, SystemClock, Term};

use crate::Failure;
use crate::arguments::{ExceptionCommand, Options};
use crate::output::{Output, fields, time};
use crate::scope::read_scope;

pub(crate) async fn execute(
    command: &ExceptionCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let register = retention.exceptions();
    let policy = retention.policy();
    let at = |text: &Option<String>| text.as_deref().map(|text| policy.first_instant(text)).transpose();
    Ok(exception_output(&match command {
        ExceptionCommand::Request { scope, period, permanent, justification, risk, controls } => {
            let until = period.map(|period| Term::Until(policy.period_end(SystemClock.now(), period)));
            let term = until.unwrap_or_else(|| Term::Permanent(permanent.clone().unwrap_or_default()));
            let new = NewException::new(read_scope(scope, retention).await?, term, justification)
                .assessed(risk, controls);
            register.request(&options.actor()?, new).await?
        }
        ExceptionCommand::Grant { id, review } => register.grant(&options.actor()?, *id, at(review)?).await?,
        ExceptionCommand::Deny(on) => register.deny(&options.actor()?, on.id, &on.why.reason).await?,
        ExceptionCommand::Review { on, next } => {
            register.review(&options.actor()?, on.id, &on.why.reason, at(next)?).await?
        }
        ExceptionCommand::Revoke(on) => register.revoke(&options.actor()?, on.id, &on.why.reason).await?,
        ExceptionCommand::Show { id } => register.get(*id).await?,
        ExceptionCommand::List => {
            let row = |exception: &Exception| {
                let approver = exception.approver.clone().unwrap_or_default();
                let review = review(exception).unwrap_or_default();
                [
                    exception.id.to_string(),
                    exception.state.to_string(),
                    exception.scope.to_string(),
                    term(exception),
                    approver,
                    review,
                    exception.justification.clone(),
                ]
            };
            let header = ["id", "state", "scope", "term", "approver", "review", "justification"];
            return Ok(Output::table("There are no exceptions.", header, &register.list().await?, row));
        }
    }))
}

fn term(exception: &Exception) -> String {
    match &exception.term {
        Term::Until(end) => format!("until {}", time(*end)),
        Term::Permanent(ground) => format!("permanent: {ground}"),
        other => format!("{other:?}"),
    }
}

fn review(exception: &Exception) -> Option<String> {
    let at = exception.review_at.filter(|_| exception.state == ExceptionState::Granted)?;
    Some(time(at) + if at <= SystemClock.now() { " (overdue)" } else { "" })
}

pub(crate) fn exception_output(exception: &Exception) -> Output {
    let lines = fields([
        ("Scope", Some(exception.scope.to_string())),
        ("Term", Some(term(exception))),
        ("Justification", Some(exception.justification.clone())),
        ("Risk", exception.risk.clone()),
        ("Controls", exception.controls.clone()),
        ("Requested", Some(format!("{} by {}", time(exception.requested_at), exception.requested_by))),
        ("Approver", exception.approver.clone()),
        ("Review", review(exception)),
        ("Closed by", exception.closed.as_ref().map(ToString::to_string)),
    ]);
    Output::new(format!("Exception {} is {}.{lines}", exception.id, exception.state), exception).warnings(
        (exception.state == ExceptionState::Requested)
            .then_some("the exception keeps no records until someone else grants it with `exception grant`"),
    )
}
