//! Looks for signs that a policy does not do what its author intends, even though it fits the schema.

mod bucket_rules;
mod data;
mod links;
mod stores;
mod tables;

use crate::base::{Error, Place, Problem, Problems, quoted};
use crate::engine::context::Engine;
use crate::engine::load::Reader;
use crate::engine::registers::ARCHIVES;
use crate::engine::safety::places::keyring;
use crate::engine::safety::require_safe;
use crate::engine::schema::Schema;
use crate::engine::services::Program;
use crate::engine::{Result, external, registers};
use crate::policy::{Action, Policy};
use crate::store::Access;
use bucket_rules::check_bucket_rules;
use data::check_data;
use stores::check_stranded;
use tables::check_schema;

pub(crate) use data::has_record;

/// Runs the safety checks, which can fail, and returns the warnings about the policy and the data.
pub(crate) async fn warnings(engine: &Engine, schema: &Schema) -> Result<Vec<Problem>> {
    let reader = Reader::new(engine, schema, engine.clock.now());
    let mut warnings = Problems::default();
    require_safe(&reader, &mut warnings).await?;
    let control = registers::control::Control::read(&mut engine.store.begin(Access::Read).await?).await?;
    if let Err(refusal) = control.permit_disposal(&engine.policy) {
        warnings.add(&Place::default(), "a run would be refused", refusal.to_string());
    }
    check_registers(engine, &mut warnings).await?;
    if let Some(error) = keyring::fault(engine).await {
        warnings.add(
            &Place::default(),
            "the keyring cannot be read, so every operation that needs it will fail",
            error.to_string(),
        );
    }
    check_roles(&engine.policy, &mut warnings);
    check_programs(&engine.policy, &mut warnings);
    check_bucket_rules(engine, schema, &mut warnings).await?;
    if engine.policy.rules().len() == 0 {
        warnings.add(
            &Place::default(),
            "the policy has no rules, so nothing will be disposed of",
            "add `[[rules]]`",
        );
    }
    for (dataset, declared) in engine.policy.model.datasets.iter_enumerated() {
        check_schema(schema, dataset, &mut warnings);
        let actions: Vec<Action> =
            Action::ALL.into_iter().filter(|&action| schema.compiled.schedules(dataset, action)).collect();
        if let Err(error) = external::probe(engine, schema, dataset, &actions).await {
            warnings.add(&declared.place, "a run will fail on this dataset", error.to_string());
            continue;
        }
        check_stranded(engine, schema, dataset, &mut warnings).await?;
        match check_data(&reader, dataset, &mut warnings).await {
            // One table that cannot be read must not stop the others.
            Err(Error::Store(error)) => {
                warnings.add(&declared.place, "its records could not be read", error.to_string())
            }
            other => other?,
        }
    }
    Ok(warnings.into_vec())
}

/// Warns about archives in a store that the policy lacks, and about holds and exceptions that are missing from their
/// registers.
async fn check_registers(engine: &Engine, warnings: &mut Problems) -> Result<()> {
    let mut tx = engine.store.begin(Access::Read).await?;
    let holds = registers::holds::lost(&mut tx).await?.into_iter();
    let exceptions = registers::exceptions::lost(&mut tx).await?.into_iter();
    let archives = ARCHIVES.all(&mut tx).await?;
    let stores: std::collections::BTreeSet<&str> =
        archives.iter().filter(|archive| archive.is_extant()).map(|archive| archive.store.as_str()).collect();
    for store in stores.into_iter().filter(|store| engine.policy.model.store(store).is_none()) {
        warnings.add(
            &Place::default(),
            format!(
                "archives are in the store {}, which the policy lacks, so they cannot be read or expired",
                quoted(store)
            ),
            "put that store back under its old name",
        );
    }
    let holds = holds.map(|hold| ("hold", hold.id.to_string(), "release"));
    for (kind, id, verb) in
        holds.chain(exceptions.map(|exception| ("exception", exception.id.to_string(), "revoke")))
    {
        warnings.add(
            &Place::default(),
            format!("{kind} {id} is missing from the register, so it keeps every record"),
            format!("restore `retention_state`; or find it in the audit trail, enter it anew if it still stands, and {verb} {id}"),
        );
    }
    Ok(())
}

fn check_programs(policy: &Policy, warnings: &mut Problems) {
    for service in &policy.model.erasure_settings.services {
        if let Some(path) = Program::new(&service.exec, policy).and_then(|program| program.missing()) {
            let message =
                format!("the program {} does not exist, so erasures cannot be completed", quoted(&path));
            warnings.add(&service.name.place, message, "correct `exec`");
        }
    }
}

/// Warns if an approval needs more people than `[roles]` names. This is not an error, because a program may pass
/// roles with its actors.
fn check_roles(policy: &Policy, warnings: &mut Problems) {
    for procedure in &policy.model.procedures {
        for stage in procedure
            .stages
            .iter()
            .filter(|stage| policy.model.roles.get(&stage.role).map_or(0, Vec::len) < stage.count as usize)
        {
            let message = format!(
                "the approval {} needs {} with the role {}, more than `[roles]` names",
                quoted(&procedure.name),
                stage.count,
                quoted(&stage.role)
            );
            warnings.add(
                &Place::default(),
                message,
                "add them to `[roles]`, unless your program passes roles with its actors",
            );
        }
    }
}
