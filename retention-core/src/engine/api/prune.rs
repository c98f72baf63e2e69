//! Removing the trail's oldest entries when their own retention has ended.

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

/// What pruning the trail did.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Pruning {
    /// How many entries were removed.
    pub removed: u64,
    /// The number of the last of them.
    pub through: Option<u64>,
    /// The hold for whose sake an old entry stays, and with it all later ones.
    pub kept_by: Option<HoldId>,
}

pub(crate) async fn prune(engine: &Engine, actor: &Actor, trust: &Trust) -> Result<Pruning> {
    let model = &engine.policy.model;
    let key = engine.signing_key()?;
    engine.policy.authorize(actor, model.audit_role.as_deref())?;
    let forever = "the policy keeps the trail for ever; give it a period with `[audit] keep_for`";
    let keep_for = model.audit_keep_for.ok_or_else(|| Error::input(ErrorCode::MissingSetting, forever))?;
    let schema = engine.schema().await?;
    // Signing the cut vouches for all that it removes.
    let sound = engine.store.verify_trail(&trust.and_own(key)).await?.sound()?;
    let mut pruning = Pruning::default();
    let Some(verified) = sound.head else { return Ok(pruning) };
    loop {
        let (mut tx, recorder) = engine.begin_noting(actor).await?;
        Control::read(&mut tx).await?.permit_disposal(&engine.policy)?;
        let holds = registers::holds::in_force(&mut tx, &schema, recorder.at).await?;
        if let Some(lost) = registers::exceptions::lost(&mut tx).await?.first() {
            return Err(Error::damaged(format_args!("only the trail has exception {}", lost.id)));
        }
        let mut through = None;
        let mut removed = 0;
        let page = tx.entries(EntryQuery { after: None, about: None }).await?;
        for stored in page.into_iter().take_while(|stored| stored.seq <= verified.seq) {
            let entry = audit::trusted(&stored)?;
            if model.calendar.add(entry.at, keep_for) > recorder.at {
                break;
            }
            pruning.kept_by = holds.iter().find(|hold| concerns(&schema, hold, &entry)).map(|hold| hold.id);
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

/// An entry does not say whose its records were, so any hold that can reach their dataset keeps it.
fn concerns(schema: &Schema, hold: &Hold, entry: &Entry) -> bool {
    match &entry.event {
        Event::Disposal(disposal) => schema
            .compiled
            .find(&disposal.dataset)
            .ok()
            .is_none_or(|at| reaches(&schema.compiled, at, &hold.scope)),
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
