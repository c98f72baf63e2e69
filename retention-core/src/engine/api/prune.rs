//! Removing the oldest entries of the audit trail once their own retention period has ended.

use std::fmt;

use serde::Serialize;

use crate::audit;
use crate::audit::{Cut, Entry, Event, Trust};
use crate::base::{Actor, Error, ErrorCode, HoldId};
use crate::engine::context::Engine;
use crate::engine::registers::Control;
use crate::engine::registers::scopes::reaches;
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::model::{Hold, Scope};
use crate::store::{EntryQuery, Head, Trail};

/// The result of [`Retention::prune_trail`](crate::Retention::prune_trail).
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Pruning {
    /// How many entries were removed.
    pub removed: u64,
    /// The number of the last entry that was removed.
    pub through: Option<u64>,
    /// The hold that stopped the pruning, if one did. It keeps one old entry, and therefore all later entries too.
    pub kept_by: Option<HoldId>,
}

pub(crate) async fn prune(engine: &Engine, actor: &Actor, trust: &Trust) -> Result<Pruning> {
    let model = &engine.policy.model;
    let key = engine.signing_key()?;
    engine.policy.authorize(actor, model.audit_role.as_deref())?;
    let forever = "the policy keeps the audit trail for ever; set a period with `[audit] keep_for`";
    let keep_for = model.audit_keep_for.ok_or_else(|| Error::input(ErrorCode::MissingSetting, forever))?;
    let schema = engine.schema().await?;
    // The signature on the cut vouches for every entry that is removed, so the entries must verify first.
    let sound = engine.store.verify_trail(&trust.with_signing_key(key)).await?.sound()?;
    let mut pruning = Pruning::default();
    let Some(verified) = sound.head else { return Ok(pruning) };
    loop {
        let (mut tx, recorder) = engine.begin_shared(actor).await?;
        Control::read(&mut tx).await?.permit_disposal(&engine.policy)?;
        let holds = registers::holds::in_force(&mut tx, &schema, recorder.at).await?;
        if let Some(lost) = registers::exceptions::lost(&mut tx).await?.first() {
            return Err(Error::damaged(format_args!("exception {} is missing from the register", lost.id)));
        }
        let mut through = None;
        let mut removed = 0;
        let page = tx.entries(EntryQuery { after: None, about: None }).await?;
        for stored in page.into_iter().take_while(|stored| stored.seq <= verified.seq) {
            let entry = audit::trusted(&stored)?;
            if model.calendar.add(entry.at, keep_for) > recorder.at {
                break;
            }
            pruning.kept_by =
                holds.iter().find(|hold| keeps_entry(&schema, hold, &entry)).map(|hold| hold.id);
            if pruning.kept_by.is_some() {
                break;
            }
            through = Some(Head { seq: stored.seq, hash: stored.hash });
            removed += 1;
        }
        let Some(through) = through else { return Ok(pruning) };
        recorder
            .append(&mut tx, None, |_| Event::TrailPruned { through: through.seq, entries: removed })
            .await?;
        tx.remove_entries(through.seq).await?;
        pruning.through = Some(through.seq);
        pruning.removed += removed;
        Cut { through, at: recorder.at }.write(&mut tx, key).await?;
        tx.commit().await?;
    }
}

/// Returns whether a hold keeps an audit entry from being pruned.
///
/// A disposal's entry does not say whom its records were about, so any hold that can apply to their dataset keeps it.
fn keeps_entry(schema: &Schema, hold: &Hold, entry: &Entry) -> bool {
    match &entry.event {
        Event::Disposal(disposal) => schema
            .compiled
            .find(&disposal.dataset)
            .ok()
            .is_none_or(|dataset| reaches(&schema.compiled, dataset, &hold.scope)),
        event => hold.scope == Scope::all() || event.about() == Some(hold.id.to_string()),
    }
}

impl fmt::Display for Pruning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.through {
            Some(through) => write!(f, "Pruned the trail up to entry {through}: {} removed.", self.removed)?,
            None => write!(f, "Nothing was pruned.")?,
        }
        self.kept_by
            .iter()
            .try_for_each(|hold| write!(f, " Hold {hold} keeps the next entry, and all after it."))
    }
}
