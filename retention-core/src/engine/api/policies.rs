//! Policies that are kept in the store, and the switch that stops disposal.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::audit::Event;
use crate::base::{Actor, Ending, Error, ErrorCode, quoted, require_text};
use crate::engine::context::Engine;
use crate::engine::inspect::check;
use crate::engine::registers::control::{CONTROL, LastRun};
use crate::engine::registers::{Control, Register, Registered, documents};
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers};
use crate::policy::Policy;
use crate::store::{Access, Store};

const POLICIES: Register<PolicyVersion> = Register::new("policy");

impl Registered for PolicyVersion {
    type Id = u64;

    fn id(&self) -> u64 {
        self.version
    }

    fn is_open(&self) -> bool {
        false
    }
}

/// One stored version of a policy. A version never changes once it is stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PolicyVersion {
    /// The version number, counted from 1.
    #[serde(rename = "id")]
    pub version: u64,
    /// The policy's [hash](Policy::hash).
    pub hash: String,
    /// Who stored it.
    pub stored_by: String,
    /// When it was stored.
    pub stored_at: DateTime<Utc>,
    /// Why it was stored.
    pub reason: String,
    /// The policy.
    pub policy: Policy,
}

/// The active policy version, the state of the disposal switch, and the last run.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PolicyStatus {
    /// The stored version that is active, if any is.
    pub active: Option<u64>,
    /// Whether disposal is switched on.
    pub enabled: bool,
    /// Who switched disposal off and why, if it is off.
    pub disabled: Option<Ending>,
    /// The last run.
    pub last_run: Option<LastRun>,
}

/// The policies that are stored in the database.
///
/// The functions that read them take a store instead of `self`, so you can call them before you have a policy.
#[derive(Debug, Clone, Copy)]
pub struct Policies<'a> {
    pub(crate) engine: &'a Engine,
}

impl Policies<'_> {
    /// Returns the active policy, from which you can build a [`Retention`](crate::Retention).
    ///
    /// # Errors
    /// [`Error::NotFound`] if none is active.
    pub async fn active(store: &dyn Store) -> Result<PolicyVersion> {
        let mut tx = Tx::read(store).await?;
        let none = || {
            Error::not_found(
                ErrorCode::NoActivePolicy,
                "no stored policy is active; store one and activate it",
            )
        };
        let (version, _) = Control::read(&mut tx).await?.active.ok_or_else(none)?;
        get(&mut tx, version).await
    }

    /// Returns the stored policy with this version number.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this number.
    pub async fn get(store: &dyn Store, version: u64) -> Result<PolicyVersion> {
        get(&mut Tx::read(store).await?, version).await
    }

    /// Returns every stored version, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(store: &dyn Store) -> Result<Vec<PolicyVersion>> {
        POLICIES.all(&mut Tx::read(store).await?).await
    }

    /// Returns the active version, whether disposal is switched on, and the last run.
    ///
    /// # Errors
    /// As [`Policies::list`].
    pub async fn status(store: &dyn Store) -> Result<PolicyStatus> {
        Policies::status_in(Tx::read(store).await?).await
    }

    pub(crate) async fn status_in(mut tx: Tx) -> Result<PolicyStatus> {
        let Control { active, disabled, .. } = Control::read(&mut tx).await?;
        let last_run = documents::get(&mut tx, CONTROL, "last run").await?;
        Ok(PolicyStatus {
            active: active.map(|(version, _)| version),
            enabled: disabled.is_none(),
            disabled,
            last_run,
        })
    }

    /// Stores the policy of this [`Retention`](crate::Retention) as a new version, which has no effect until it is
    /// activated. If the same policy is stored already, this returns the existing version.
    ///
    /// # Errors
    /// As [`Retention::check`](crate::Retention::check), and [`Error::Input`] if one of the policy's stores has a
    /// relative path.
    pub async fn store(&self, actor: &Actor, reason: &str) -> Result<PolicyVersion> {
        let engine = self.engine;
        let policy = &self.engine.policy;
        require_text("reason", reason)?;
        let is_relative = |url: &str| !url.contains("://") && std::path::Path::new(url).is_relative();
        if let Some(store) =
            policy.stores().iter().find(|store| is_relative(store.url.trim_start_matches("file://")))
        {
            let name = quoted(&store.name);
            return Err(Error::input(
                ErrorCode::Unsupported,
                format!(
                    "the store {name} has a relative path, which a stored policy cannot resolve; give an absolute path"
                ),
            ));
        }
        check::warnings(engine, &engine.schema().await?).await?;
        let (mut tx, recorder) = engine.begin_under_any_policy(actor).await?;
        if let Some(known) = self.stored_version(&mut tx).await? {
            return Ok(known);
        }
        let version = POLICIES.next_id(&mut tx).await?;
        let reason = reason.to_owned();
        recorder.append(&mut tx, None, |_| Event::PolicyStored { version, reason: reason.clone() }).await?;
        let hash = policy.hash().to_owned();
        let stored_by = actor.name().to_owned();
        let stored = PolicyVersion {
            version,
            hash,
            stored_by,
            stored_at: recorder.at,
            reason,
            policy: policy.clone(),
        };
        POLICIES.put(&mut tx, &stored).await?;
        tx.commit().await?;
        Ok(stored)
    }

    /// Activates the policy of this [`Retention`](crate::Retention), which must have been stored. From then on, no
    /// other policy may dispose of records or make decisions.
    ///
    /// The actor needs the role that the currently active policy requires. If none is active yet, the actor needs the
    /// role that this policy requires.
    ///
    /// # Errors
    /// [`Error::NotFound`] if the policy has not been stored, [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized)
    /// if the actor lacks the role, or any error of [`Retention::check`](crate::Retention::check).
    pub async fn activate(&self, actor: &Actor) -> Result<PolicyVersion> {
        let engine = self.engine;
        let schema = self.engine.schema().await?;
        let missing =
            || Error::not_found(ErrorCode::NotFound, "this policy has not been stored; store it first");
        let stored =
            self.stored_version(&mut engine.store.begin(Access::Read).await?).await?.ok_or_else(missing)?;
        check::warnings(engine, &schema).await?;
        let (mut tx, recorder) = engine.begin_under_any_policy(actor).await?;
        let mut control = Control::read(&mut tx).await?;
        let governing = match &control.active {
            Some((version, _)) => get(&mut tx, *version).await?.policy,
            None => engine.policy.clone(),
        };
        governing.authorize(actor, governing.model.policy_role.as_deref())?;
        let active = Some((stored.version, stored.hash.clone()));
        if control.active != active {
            recorder.append(&mut tx, None, |_| Event::PolicyActivated { version: stored.version }).await?;
            registers::locks::record(&mut tx, &schema, &recorder).await?;
            control.active = active;
            control.write(tx).await?;
        }
        Ok(stored)
    }

    /// Switches disposal off for every policy. Once this has returned, no further batch commits.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized) if the actor lacks the role, or
    /// [`Refusal::NotActive`](crate::Refusal::NotActive) if a different stored policy is active.
    pub async fn disable(&self, actor: &Actor, reason: &str) -> Result<()> {
        self.switch(actor, false, reason).await
    }

    /// Switches disposal on again.
    ///
    /// # Errors
    /// As [`Policies::disable`].
    pub async fn enable(&self, actor: &Actor, reason: &str) -> Result<()> {
        self.switch(actor, true, reason).await
    }

    async fn switch(&self, actor: &Actor, enabled: bool, reason: &str) -> Result<()> {
        self.engine.policy.authorize(actor, self.engine.policy.model.policy_role.as_deref())?;
        require_text("reason", reason)?;
        let (mut tx, recorder) = self.engine.begin_exclusive(actor).await?;
        let mut control = Control::read(&mut tx).await?;
        if control.disabled.is_none() == enabled {
            return Ok(());
        }
        recorder
            .append(&mut tx, None, |_| Event::PolicySwitched { enabled, reason: reason.to_owned() })
            .await?;
        control.disabled = (!enabled).then(|| Ending::new(actor, reason));
        control.write(tx).await
    }

    /// Returns the stored version that has the same hash as the engine's policy, if there is one.
    async fn stored_version(&self, tx: &mut Tx) -> Result<Option<PolicyVersion>> {
        let all: Vec<PolicyVersion> = POLICIES.all(tx).await?;
        Ok(all.into_iter().find(|stored| stored.hash == self.engine.policy.hash()))
    }
}

pub(crate) async fn get(tx: &mut Tx, version: u64) -> Result<PolicyVersion> {
    let missing = || {
        Error::not_found(
            ErrorCode::NotFound,
            format!("there is no stored policy {version}; list them to see their versions"),
        )
    };
    let stored: PolicyVersion = POLICIES.find(tx, version).await?.ok_or_else(missing)?;
    if stored.policy.hash() != stored.hash {
        return Err(Error::damaged(format_args!("the stored policy {version} does not match its hash")));
    }
    Ok(stored)
}
