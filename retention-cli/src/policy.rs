//! The `policy` commands.

use std::sync::Arc;

use retention_core::store::Store;
use retention_core::{Error, Policies, Policy, PolicyVersion, Retention};
use serde_json::json;

use crate::Failure;
use crate::arguments::{Options, PolicyCommand};
use crate::output::{Output, fields, time};

pub(crate) async fn execute(
    command: &PolicyCommand,
    options: &Options,
    store: Arc<dyn Store>,
) -> Result<Output, Failure> {
    match command {
        PolicyCommand::Store(why) => {
            let retention = options.bind(options.load_policy()?, store).await?;
            let stored = retention.policies().store(&options.actor()?, &why.reason).await?;
            Ok(Output::new(
                format!(
                    "The policy is stored as version {0}. To put it in force: policy activate {0}",
                    stored.version
                ),
                &stored,
            ))
        }
        PolicyCommand::Activate { version } => {
            let retention = options.bind(Policies::get(&*store, *version).await?.policy, store).await?;
            let active = retention.policies().activate(&options.actor()?).await?;
            Ok(Output::new(format!("Version {version} is active. Commands use it with --stored."), &active))
        }
        PolicyCommand::Disable(why) => {
            bind_active_policy(options, &store)
                .await?
                .policies()
                .disable(&options.actor()?, &why.reason)
                .await?;
            status(&*store).await
        }
        PolicyCommand::Enable(why) => {
            bind_active_policy(options, &store)
                .await?
                .policies()
                .enable(&options.actor()?, &why.reason)
                .await?;
            status(&*store).await
        }
        PolicyCommand::Status => status(&*store).await,
        PolicyCommand::Show { version } => {
            let stored = stored(&*store, *version).await?;
            Ok(Output::new(stored.policy.to_toml()?.trim_end(), &stored))
        }
        PolicyCommand::List => {
            let active = Policies::status(&*store).await?.active;
            let state = |stored_policy: &PolicyVersion| {
                if active == Some(stored_policy.version) { "active" } else { "inactive" }
            };
            let all = Policies::list(&*store).await?;
            let row = |stored_policy: &PolicyVersion| {
                [
                    stored_policy.version.to_string(),
                    state(stored_policy).to_owned(),
                    time(stored_policy.stored_at),
                    stored_policy.stored_by.clone(),
                    stored_policy.hash.clone(),
                    stored_policy.reason.clone(),
                ]
            };
            let listed = |stored_policy: &PolicyVersion| {
                json!({
                    "id": stored_policy.version,
                    "state": state(stored_policy),
                    "hash": stored_policy.hash,
                    "stored_by": stored_policy.stored_by,
                    "stored_at": stored_policy.stored_at,
                    "reason": stored_policy.reason,
                })
            };
            let table = Output::table(
                "No policy is stored.",
                ["version", "state", "stored", "by", "hash", "reason"],
                &all,
                row,
            );
            Ok(table.with_json(&all.iter().map(listed).collect::<Vec<_>>()))
        }
    }
}

/// Builds a `Retention` with the active stored policy, or with the policy that the options name if none is active.
///
/// An outdated policy file must not prevent anyone from switching disposal off.
async fn bind_active_policy(options: &Options, store: &Arc<dyn Store>) -> Result<Retention, Failure> {
    match Policies::status(&**store).await?.active {
        Some(version) => {
            options.bind(Policies::get(&**store, version).await?.policy, Arc::clone(store)).await
        }
        None => options.retention(Arc::clone(store)).await,
    }
}

async fn stored(store: &dyn Store, version: Option<u64>) -> Result<PolicyVersion, Error> {
    match version {
        Some(version) => Policies::get(store, version).await,
        None => Policies::active(store).await,
    }
}

/// Loads the policy that `name` refers to: `stored` for the active version, `stored:N` for version N, or a file's path.
pub(crate) async fn load_named(store: &dyn Store, name: &str) -> Result<Policy, Error> {
    match name.strip_prefix("stored:").and_then(|version| version.parse().ok()) {
        version if version.is_some() || name == "stored" => Ok(stored(store, version).await?.policy),
        _ => Ok(Policy::from_file(name)?),
    }
}

async fn status(store: &dyn Store) -> Result<Output, Failure> {
    let status = Policies::status(store).await?;
    let last_run = status.last_run.as_ref().map(|run| {
        format!("{} by {}{}", time(run.at), run.actor, if run.clean { "" } else { ", with failures" })
    });
    let lines = fields([
        ("Switched off by", status.disabled.as_ref().map(ToString::to_string)),
        (
            "Active version",
            Some(status.active.map_or_else(
                || "none, so any policy file may run".to_owned(),
                |version| version.to_string(),
            )),
        ),
        ("Last run", last_run.or(Some("never".to_owned()))),
    ]);
    Ok(Output::new(format!("Disposal is {}.{lines}", if status.enabled { "on" } else { "off" }), &status))
}
