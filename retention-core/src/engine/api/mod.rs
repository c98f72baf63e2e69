//! [`Retention`], from which every operation starts, and its builder.

pub(crate) mod approvals;

pub(crate) mod events;
pub(crate) mod exceptions;
pub(crate) mod holds;
pub(crate) mod legal;
pub(crate) mod outbox;
pub(crate) mod policies;
pub(crate) mod prune;
pub(crate) mod subjects;

use std::fmt;
use std::sync::Arc;

use chrono::{DateTime, Utc};

use crate::audit;
use crate::audit::{SigningKey, Trust, Verification};
use crate::base::{Actor, Clock, Error, ErrorCode, Key, Problem, SecretKey, SystemClock, quoted};
use crate::engine::archive::Archives;
use crate::engine::certificates::Certificates;
use crate::engine::context::Engine;
use crate::engine::inspect::compare::Comparison;
use crate::engine::inspect::explain::Explanation;
use crate::engine::inspect::file_scan::FileScan;
use crate::engine::inspect::gaps::Gap;
use crate::engine::inspect::{check, compare, explain, file_scan, gaps, lint};
use crate::engine::options::RunOptions;
use crate::engine::registers::Control;
use crate::engine::report::Report;
use crate::engine::safety::places;
use crate::engine::services::Eraser;
use crate::engine::write::handles::{Database, Erasers, ExternalStores};
use crate::engine::{Result, run};
use crate::policy::Policy;
use crate::store::{Access, Keyring, ObjectStore, Store, TableFormat};
use approvals::Approvals;
use events::Events;
use exceptions::Exceptions;
use holds::Holds;
use legal::LegalRequests;
use outbox::Outbox;
use policies::Policies;
use prune::Pruning;
use subjects::SubjectRequests;

/// A policy bound to a store. Every operation starts here.
///
/// It is cheap to clone, and its futures are `Send`. You can drop a future at any point, because each batch commits
/// together with its evidence or not at all. Every operation reads the schema again, so one `Retention` keeps working
/// across the application's migrations.
///
#[doc = include_str!("../example.txt")]
/// // The table `logs` has three old records, of the users 1, 2 and 3.
/// # let retention = logs(RULE).await?;
/// assert_eq!(retention.plan().await?.datasets["logs"].due, 3);
/// assert!(retention.run(&scheduler).await?.is_clean());
///
/// let gone = retention.explain("logs", 2).await?;
/// assert!(gone.verdict.is_none() && gone.evidence.len() == 1);
/// assert!(retention.verify_trail().await?.valid);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Retention {
    pub(crate) engine: Arc<Engine>,
    /// The store that the application supplied. It is kept only so that [`Retention::store`] can return it.
    store: Arc<dyn Store>,
}

/// Configures a [`Retention`]. [`Retention::builder`] creates one.
#[must_use]
pub struct RetentionBuilder {
    engine: Engine,
    store: Arc<dyn Store>,
}

impl RetentionBuilder {
    /// Uses this clock instead of the system clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.engine.clock = Arc::new(clock);
        self
    }

    /// Sets the secret key from which pseudonyms, and the digests of personal record keys, are derived.
    ///
    /// Once a run has used a key, every later run on that database needs the same one.
    pub fn secret_key(mut self, key: SecretKey) -> Self {
        self.engine.secret_key = Some(key);
        self
    }

    /// Sets the key that signs certificates and prunings of the audit trail.
    ///
    /// With a signing key, every run that disposes of anything issues a certificate.
    pub fn signing_key(mut self, key: SigningKey) -> Self {
        self.engine.signing_key = Some(key);
        self
    }

    /// Returns the policy.
    pub fn policy(&self) -> &Policy {
        &self.engine.policy
    }

    /// Attaches the directory or bucket that the policy declares as `[stores.NAME]`. It replaces any store that was
    /// attached under that name before.
    pub fn object_store(mut self, name: impl Into<String>, store: impl ObjectStore) -> Self {
        self.engine.external.attach_store(name.into(), Arc::new(store));
        self
    }

    /// Protects a local file, such as a SQLite database, so that no dataset of objects may include it. The policy's own
    /// directory is protected without this call.
    pub fn protect(mut self, file: impl Into<std::path::PathBuf>) -> Self {
        self.engine.external.protected.push(file.into());
        self
    }

    /// Sets the format in which the tables in archives are written and read.
    pub fn table_format(mut self, format: impl TableFormat) -> Self {
        self.engine.external.format = Some(Arc::new(format));
        self
    }

    /// Sets the keyring, which holds the keys of encrypted archives and the keys that `shred` destroys.
    pub fn keyring(mut self, keyring: impl Keyring) -> Self {
        self.engine.external.attach_keyring(Arc::new(keyring));
        self
    }

    /// Attaches the eraser of the service that the policy declares as `[erasure.services.NAME]`. It takes the place of
    /// that service's `exec`.
    pub fn eraser(mut self, name: impl Into<String>, eraser: impl Eraser) -> Self {
        self.engine.erasers.attach(name.into(), eraser);
        self
    }

    /// Checks that the store can be read, and returns the [`Retention`].
    ///
    /// This writes nothing, and does not compare the policy with the schema. Call [`Retention::check`] for that.
    ///
    /// # Errors
    /// [`Error::Store`] if the store is unreachable, or its state is in a newer format.
    /// [`Error::Input`] if an eraser is attached for a service that the policy lacks.
    pub async fn build(self) -> Result<Retention> {
        let services = &self.engine.policy.model.erasure_settings.services;
        let declared = || services.iter().map(|service| service.name.text.as_str());
        if let Some(name) = self.engine.erasers.names().find(|name| !declared().any(|known| known == *name)) {
            let message = format!(
                "an eraser is attached for {}, which no erasure would call; declare it under `[erasure.services]`",
                quoted(name)
            );
            return Err(Error::input(ErrorCode::MissingSetting, message));
        }
        Control::read(&mut self.engine.store.begin(Access::Read).await?).await?;
        Ok(Retention { engine: Arc::new(self.engine), store: self.store })
    }
}

impl Retention {
    /// Returns a builder that binds a policy to a store.
    pub fn builder(policy: Policy, store: impl Store) -> RetentionBuilder {
        let store: Arc<dyn Store> = Arc::new(store);
        let engine = Engine {
            policy,
            store: Database::new(Arc::clone(&store)),
            clock: Arc::new(SystemClock),
            secret_key: None,
            signing_key: None,
            external: ExternalStores::default(),
            erasers: Erasers::default(),
            is_rehearsal: false,
        };
        RetentionBuilder { engine, store }
    }

    /// Returns the policy.
    pub fn policy(&self) -> &Policy {
        &self.engine.policy
    }

    /// Returns the store, for example to pass it to [`audit::entries`].
    pub fn store(&self) -> &dyn Store {
        self.store.as_ref()
    }

    /// Returns the register of legal holds.
    pub fn holds(&self) -> Holds<'_> {
        Holds::new(&self.engine)
    }

    /// Returns the register of approval requests.
    pub fn approvals(&self) -> Approvals<'_> {
        Approvals { engine: &self.engine }
    }

    /// Returns the register of exceptions.
    pub fn exceptions(&self) -> Exceptions<'_> {
        Exceptions { engine: &self.engine }
    }

    /// Returns the register of recorded events.
    pub fn events(&self) -> Events<'_> {
        Events { engine: &self.engine }
    }

    /// Returns the stored policies, and the switch that stops disposal.
    pub fn policies(&self) -> Policies<'_> {
        Policies { engine: &self.engine }
    }

    /// Returns the outbox, where notifications wait to be delivered.
    pub fn outbox(&self) -> Outbox<'_> {
        Outbox { engine: &self.engine }
    }

    /// Returns the register of certificates.
    pub fn certificates(&self) -> Certificates<'_> {
        Certificates { engine: &self.engine }
    }

    /// Returns the register of subject requests: for access, correction or erasure.
    pub fn subject_requests(&self) -> SubjectRequests<'_> {
        SubjectRequests { engine: &self.engine }
    }

    /// Returns the log of legal requests.
    pub fn legal_requests(&self) -> LegalRequests<'_> {
        LegalRequests { engine: &self.engine }
    }

    /// Returns the register of archives.
    pub fn archives(&self) -> Archives<'_> {
        Archives { engine: &self.engine }
    }

    /// Finds the linked files that have no row, and the rows whose file is missing. It lists the first `listed` of
    /// each, and writes nothing.
    ///
    /// If the application is still writing a file's row, the scan reports that file as having no row.
    ///
    /// # Errors
    /// [`Error::Policy`] if the policy does not fit the schema, or
    /// [`Error::Store`] if a store cannot be read.
    pub async fn scan_files(&self, listed: usize) -> Result<FileScan> {
        file_scan::scan_files(&self.engine, listed).await
    }

    /// Accepts an object store in its current state, after a run was refused with
    /// [`Refusal::WrongPlace`](crate::Refusal::WrongPlace).
    ///
    /// Call this only once you know why the store looked wrong, for example because its disk was replaced. It writes an
    /// audit entry.
    ///
    /// # Errors
    /// [`Error::Input`] for an unknown store, [`Error::Store`] if the store
    /// cannot be written to, or [`Error::Refused`] if the actor lacks the policy's role for
    /// archives.
    pub async fn adopt_store(&self, actor: &Actor, name: &str, reason: &str) -> Result<()> {
        places::adopt(&self.engine, actor, Some(name), reason).await
    }

    /// Accepts the keyring in its current state, as [`Retention::adopt_store`] does for a store.
    ///
    /// Another database that has adopted the same keyring can go on using it. Neither database sees the other's holds.
    ///
    /// # Errors
    /// As [`Retention::adopt_store`], and [`Error::Input`] if no keyring is attached.
    pub async fn adopt_keyring(&self, actor: &Actor, reason: &str) -> Result<()> {
        places::adopt(&self.engine, actor, None, reason).await
    }

    /// Returns the columns of a dataset's key, in the order in which a [`Key`] lists their values.
    ///
    /// # Errors
    /// [`Error::Policy`] if the policy does not fit the schema, or
    /// [`Error::Input`] for an unknown dataset.
    pub async fn key_columns(&self, dataset: &str) -> Result<Vec<String>> {
        let compiled = self.engine.schema().await?.compiled;
        Ok(compiled.datasets[compiled.find(dataset)?].key().to_vec())
    }

    /// Compares the policy with the schema, the data and the holds, and returns warnings. It writes nothing.
    ///
    /// # Errors
    /// [`Error::Policy`], which lists every mismatch between the policy and the database, or
    /// [`Error::Refused`] if a hold would cover less than it did.
    pub async fn check(&self) -> Result<Vec<Problem>> {
        Box::pin(check::warnings(&self.engine, &self.engine.schema().await?)).await
    }

    /// Returns advice on parts of the policy that are valid but probably unintended. It writes nothing.
    ///
    /// It looks for tables with no rule, rules that match nothing or never decide a verdict, references that will block
    /// deletion, and missing indexes. The result includes that of [`Policy::lint`].
    ///
    /// # Errors
    /// As [`Retention::check`].
    pub async fn lint(&self) -> Result<Vec<Problem>> {
        lint::lint(&self.engine).await
    }

    /// Returns what the policy does not account for, as `check --strict` does. It reads only the schema.
    ///
    /// A gap is a table that is neither a dataset nor ignored, or a column that looks personal and would survive an
    /// erasure with no stated reason. Assert in a test that there is none, and a migration that adds personal data fails
    /// that test until the policy covers it.
    ///
    /// # Errors
    /// [`Error::Policy`], which lists every mismatch between the policy and the database.
    pub async fn gaps(&self) -> Result<Vec<Gap>> {
        Ok(gaps::find(&self.engine.schema().await?))
    }

    /// Reports what a run would do now. It writes nothing.
    ///
    /// # Errors
    /// As [`Retention::check`].
    pub async fn plan(&self) -> Result<Report> {
        self.plan_with(&RunOptions::new()).await
    }

    /// Reports what a run with these options would do. For a plan, [`RunOptions::as_of()`] may be in the future.
    ///
    /// # Errors
    /// As [`Retention::check`], and [`Error::Input`] for an invalid option.
    pub async fn plan_with(&self, options: &RunOptions) -> Result<Report> {
        Box::pin(run::plan(&self.engine, options)).await
    }

    /// Reports how this policy treats the records differently from an earlier policy.
    ///
    /// Both are evaluated at `as_of`, or now if that is `None`. This reads every record, and writes nothing.
    ///
    /// # Errors
    /// [`Error::Policy`] if either policy does not fit the schema.
    pub async fn compare(&self, earlier: &Policy, as_of: Option<DateTime<Utc>>) -> Result<Comparison> {
        compare::compare(&self.engine, earlier, as_of.unwrap_or_else(|| self.engine.clock.now())).await
    }

    /// Disposes of every record that is due, and opens approval requests for the records that need an approval.
    ///
    /// # Errors
    /// An error means that nothing was disposed of. Once disposal has begun, failures go in the report instead, so
    /// check [`Report::is_clean`].
    pub async fn run(&self, actor: &Actor) -> Result<Report> {
        self.run_with(actor, &RunOptions::new()).await
    }

    /// Does the same as [`Retention::run`], with options.
    ///
    /// # Errors
    /// As [`Retention::run`], and [`Error::Input`] if [`RunOptions::as_of()`] is in the future.
    pub async fn run_with(&self, actor: &Actor, options: &RunOptions) -> Result<Report> {
        Box::pin(run::run(&self.engine, actor, options)).await
    }

    /// Returns the verdict on one record, and the evidence of everything that has been done to it. It writes nothing.
    ///
    /// # Errors
    /// [`Error::NotFound`] if the record does not exist and the audit trail has no evidence for
    /// it.
    pub async fn explain(&self, dataset: &str, key: impl Into<Key>) -> Result<Explanation> {
        Box::pin(explain::explain(&self.engine, dataset, key.into(), None)).await
    }

    /// Does the same as [`Retention::explain`], but evaluates the rules at the time `as_of`.
    ///
    /// # Errors
    /// As [`Retention::explain`].
    pub async fn explain_as_of(
        &self,
        dataset: &str,
        key: impl Into<Key>,
        as_of: DateTime<Utc>,
    ) -> Result<Explanation> {
        Box::pin(explain::explain(&self.engine, dataset, key.into(), Some(as_of))).await
    }

    /// Deletes one record and its descendants now, without waiting for a rule to make them due.
    ///
    /// Holds, minimum retention periods, references and approvals apply as they do in a run. To ask for the approvals,
    /// call [`Approvals::request`].
    ///
    /// # Errors
    /// [`Error::Refused`], which says what keeps the record, or
    /// [`Error::NotFound`] if there is no such record. If the database rejects the delete, this
    /// returns a report that has the failure.
    pub async fn delete(
        &self,
        actor: &Actor,
        dataset: &str,
        key: impl Into<Key>,
        reason: &str,
    ) -> Result<Report> {
        Box::pin(run::delete(&self.engine, actor, dataset, key.into(), reason)).await
    }

    /// Checks the audit trail. See [`audit::verify`].
    ///
    /// # Errors
    /// [`Error::Store`] if the trail cannot be read.
    pub async fn verify_trail(&self) -> Result<Verification> {
        audit::verify(self.store()).await
    }

    /// Removes the oldest entries of the audit trail, as far as the policy's `[audit] keep_for` and the holds allow,
    /// and signs a statement of where the trail was cut.
    ///
    /// Nothing is removed unless the whole trail verifies against `trust` and the signing key.
    ///
    /// # Errors
    /// [`Error::Input`] if the policy has no `[audit] keep_for` or there is no signing key.
    /// [`Error::Refused`] if the actor lacks the role, or the trail does not verify.
    pub async fn prune_trail(&self, actor: &Actor, trust: &Trust) -> Result<Pruning> {
        prune::prune(&self.engine, actor, trust).await
    }
}

impl fmt::Debug for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Retention").field(&self.engine).finish()
    }
}

impl fmt::Debug for RetentionBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RetentionBuilder").field(&self.engine).finish()
    }
}
