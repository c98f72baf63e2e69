//! [`Retention`], from which every operation starts, and its builder.

pub(crate) mod approvals;
pub(crate) mod callbacks;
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
use crate::base::{Actor, Clock, Key, Problem, SecretKey, SystemClock};
use crate::engine::archive::Archives;
use crate::engine::certificates::Certificates;
use crate::engine::context::Engine;
use crate::engine::inspect::compare::Comparison;
use crate::engine::inspect::explain::Explanation;
use crate::engine::inspect::file_scan::FileScan;
use crate::engine::inspect::{check, compare, explain, file_scan, lint};
use crate::engine::options::RunOptions;
use crate::engine::registers::Control;
use crate::engine::report::Report;
use crate::engine::safety::places;
use crate::engine::write::handles::{Database, ExternalStores};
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

/// A policy bound to a store.
///
/// It is cheap to clone and its futures are `Send`. Dropping one at any point is safe: each batch
/// commits together with its evidence, or not at all. Every operation reads the schema afresh, so
/// it can live across the application's migrations.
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
    /// The store as the application gave it. It is only ever handed back, by [`Retention::store`].
    store: Arc<dyn Store>,
}

/// The settings of a [`Retention`].
#[must_use]
pub struct RetentionBuilder {
    engine: Engine,
    store: Arc<dyn Store>,
}

impl RetentionBuilder {
    /// Replaces the system's clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.engine.clock = Box::new(clock);
        self
    }

    /// Derives pseudonyms and digests of personal keys from this key. Once a run has used it, the
    /// database needs it for every later run.
    pub fn secret_key(mut self, key: SecretKey) -> Self {
        self.engine.secret_key = Some(key);
        self
    }

    /// Signs certificates and prunings with this key. Each run that disposes of anything then ends in a certificate.
    pub fn signing_key(mut self, key: SigningKey) -> Self {
        self.engine.signing_key = Some(key);
        self
    }

    /// The policy.
    pub fn policy(&self) -> &Policy {
        &self.engine.policy
    }

    /// Attaches the directory or bucket that the policy calls `[stores.NAME]`, in place of any earlier one.
    pub fn object_store(mut self, name: impl Into<String>, store: impl ObjectStore) -> Self {
        self.engine.external.attach_store(name.into(), Box::new(store));
        self
    }

    /// Names a local file, such as a SQLite database, that no dataset of objects may include. The policy's own
    /// directory need not be named.
    pub fn protect(mut self, file: impl Into<std::path::PathBuf>) -> Self {
        self.engine.external.protected.push(file.into());
        self
    }

    /// Writes and reads the tables of archives in this format.
    pub fn table_format(mut self, format: impl TableFormat) -> Self {
        self.engine.external.format = Some(Box::new(format));
        self
    }

    /// Keeps the keys of encrypted archives, and looks for those that `shred` destroys, in this keyring.
    pub fn keyring(mut self, keyring: impl Keyring) -> Self {
        self.engine.external.attach_keyring(Box::new(keyring));
        self
    }

    /// Makes sure that the store can be read. It writes nothing, and does not compare the policy with
    /// the schema: call [`Retention::check`] for that.
    ///
    /// # Errors
    /// [`Error::Store`] if the store is unreachable, or its state is in a newer format.
    pub async fn build(self) -> Result<Retention> {
        Control::read(&mut self.engine.store.begin(Access::Read).await?).await?;
        Ok(Retention { engine: Arc::new(self.engine), store: self.store })
    }
}

impl Retention {
    /// Starts to bind a policy to a store.
    pub fn builder(policy: Policy, store: impl Store) -> RetentionBuilder {
        let store: Arc<dyn Store> = Arc::new(store);
        let engine = Engine {
            policy,
            store: Database::new(Arc::clone(&store)),
            clock: Box::new(SystemClock),
            secret_key: None,
            signing_key: None,
            external: ExternalStores::default(),
        };
        RetentionBuilder { engine, store }
    }

    /// The policy.
    pub fn policy(&self) -> &Policy {
        &self.engine.policy
    }

    /// The store, for [`audit::entries`].
    pub fn store(&self) -> &dyn Store {
        self.store.as_ref()
    }

    /// The register of holds.
    pub fn holds(&self) -> Holds<'_> {
        Holds::new(&self.engine)
    }

    /// The requests for approval.
    pub fn approvals(&self) -> Approvals<'_> {
        Approvals { engine: &self.engine }
    }

    /// The register of exceptions.
    pub fn exceptions(&self) -> Exceptions<'_> {
        Exceptions { engine: &self.engine }
    }

    /// The register of recorded events.
    pub fn events(&self) -> Events<'_> {
        Events { engine: &self.engine }
    }

    /// The stored policies, and the switch that stops disposal.
    pub fn policies(&self) -> Policies<'_> {
        Policies { engine: &self.engine }
    }

    /// The notifications that wait to be delivered.
    pub fn outbox(&self) -> Outbox<'_> {
        Outbox { engine: &self.engine }
    }

    /// The register of certificates.
    pub fn certificates(&self) -> Certificates<'_> {
        Certificates { engine: &self.engine }
    }

    /// The register of subject requests.
    pub fn subject_requests(&self) -> SubjectRequests<'_> {
        SubjectRequests { engine: &self.engine }
    }

    /// The log of legal requests.
    pub fn legal_requests(&self) -> LegalRequests<'_> {
        LegalRequests { engine: &self.engine }
    }

    /// The register of archives.
    pub fn archives(&self) -> Archives<'_> {
        Archives { engine: &self.engine }
    }

    /// Finds the linked files that have no row and the rows that have no file, and lists the first `listed` of
    /// each. It writes nothing. A file whose row is being written at that moment shows as having none.
    ///
    /// # Errors
    /// [`Error::Policy`] if the policy does not fit the schema, or [`Error::Store`] if a store cannot be read.
    pub async fn scan_files(&self, listed: usize) -> Result<FileScan> {
        file_scan::scan_files(&self.engine, listed).await
    }

    /// Accepts a store as it now is, after a run was refused with [`Refusal::WrongPlace`](crate::Refusal::WrongPlace).
    /// Do this only once you know why it looked wrong, such as because its disk was replaced. It leaves an audit entry.
    ///
    /// # Errors
    /// [`Error::Input`] for an unknown store, [`Error::Store`] if it cannot be written to, or [`Error::Refused`] if the
    /// actor lacks the role for archives.
    pub async fn adopt_store(&self, actor: &Actor, name: &str, reason: &str) -> Result<()> {
        places::adopt(&self.engine, actor, Some(name), reason).await
    }

    /// As [`Retention::adopt_store`], for the keyring. Any other database that has adopted it can go on using it, and
    /// neither sees the other's holds.
    ///
    /// # Errors
    /// As [`Retention::adopt_store`], and [`Error::Input`] if no keyring is attached.
    pub async fn adopt_keyring(&self, actor: &Actor, reason: &str) -> Result<()> {
        places::adopt(&self.engine, actor, None, reason).await
    }

    /// The columns that make up a dataset's key, in the order in which a [`Key`] has their values.
    ///
    /// # Errors
    /// [`Error::Policy`] if the policy does not fit the schema, or [`Error::Input`] for an unknown dataset.
    pub async fn key_columns(&self, dataset: &str) -> Result<Vec<String>> {
        let compiled = self.engine.schema().await?.compiled;
        Ok(compiled.datasets[compiled.find(dataset)?].key().to_vec())
    }

    /// Compares the policy with the schema, the data and the holds, and returns warnings. It writes nothing.
    ///
    /// # Errors
    /// [`Error::Policy`] with every way in which the policy does not fit, or [`Error::Refused`] if a hold would lapse.
    pub async fn check(&self) -> Result<Vec<Problem>> {
        check::warnings(&self.engine, &self.engine.schema().await?).await
    }

    /// Advice on what is legal but probably not meant: tables with no rule, rules that match nothing or never win,
    /// references that will block, missing indexes. It includes [`Policy::lint`], and writes nothing.
    ///
    /// # Errors
    /// As [`Retention::check`].
    pub async fn lint(&self) -> Result<Vec<Problem>> {
        lint::lint(&self.engine).await
    }

    /// What a run would do now. It writes nothing.
    ///
    /// # Errors
    /// As [`Retention::check`].
    pub async fn plan(&self) -> Result<Report> {
        self.plan_with(&RunOptions::new()).await
    }

    /// What a run with these options would do. The instant may be in the future.
    ///
    /// # Errors
    /// As [`Retention::check`], and [`Error::Input`] for a wrong option.
    pub async fn plan_with(&self, options: &RunOptions) -> Result<Report> {
        run::plan(&self.engine, options).await
    }

    /// What this policy does differently from an earlier one, with the rules applied now or at an instant.
    /// It reads every record, and writes nothing.
    ///
    /// # Errors
    /// [`Error::Policy`] if either does not fit the schema.
    pub async fn compare(&self, earlier: &Policy, as_of: Option<DateTime<Utc>>) -> Result<Comparison> {
        compare::compare(&self.engine, earlier, as_of.unwrap_or_else(|| self.engine.clock.now())).await
    }

    /// Disposes of every record that is due, and opens requests for those that need an approval.
    ///
    /// # Errors
    /// An error means that nothing was disposed of. What fails later is in the report: see [`Report::is_clean`].
    pub async fn run(&self, actor: &Actor) -> Result<Report> {
        self.run_with(actor, &RunOptions::new()).await
    }

    /// A run with options.
    ///
    /// # Errors
    /// As [`Retention::run`]. An instant in the future is refused.
    pub async fn run_with(&self, actor: &Actor, options: &RunOptions) -> Result<Report> {
        run::run(&self.engine, actor, options).await
    }

    /// The verdict on one record, and the evidence of whatever has been done to it. It writes nothing.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is neither a record nor evidence.
    pub async fn explain(&self, dataset: &str, key: impl Into<Key>) -> Result<Explanation> {
        explain::explain(&self.engine, dataset, key.into(), None).await
    }

    /// As [`Retention::explain`], with the rules applied at another instant.
    ///
    /// # Errors
    /// As [`Retention::explain`].
    pub async fn explain_as_of(
        &self,
        dataset: &str,
        key: impl Into<Key>,
        as_of: DateTime<Utc>,
    ) -> Result<Explanation> {
        explain::explain(&self.engine, dataset, key.into(), Some(as_of)).await
    }

    /// Deletes one record and its descendants without waiting for a rule. Holds, floors, references
    /// and approvals apply as they do in a run; [`Approvals::request`] asks for the last.
    ///
    /// # Errors
    /// [`Error::Refused`] with what keeps the record, or [`Error::NotFound`]. If the database rejects
    /// the delete, that is in the report.
    pub async fn delete(
        &self,
        actor: &Actor,
        dataset: &str,
        key: impl Into<Key>,
        reason: &str,
    ) -> Result<Report> {
        run::delete(&self.engine, actor, dataset, key.into(), reason).await
    }

    /// Checks the audit trail. See [`audit::verify`].
    ///
    /// # Errors
    /// [`Error::Store`] if the trail cannot be read.
    pub async fn verify_trail(&self) -> Result<Verification> {
        audit::verify(self.store()).await
    }

    /// Removes the trail's oldest entries, as far as the policy's `[audit] keep_for` and the holds allow,
    /// and signs for that. The whole trail must first verify against `trust` and the signing key.
    ///
    /// # Errors
    /// [`Error::Input`] with no period or no signing key, or [`Error::Refused`] if the actor lacks the
    /// role or the trail does not verify.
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
