//! Issuing certificates, and their register.

use chrono::{DateTime, Utc};

use crate::audit;
use crate::audit::{Assurance, Certificate, Covers, Event, Item, Method, Signed};
use crate::base::{Actor, CertificateId, Error, ErrorCode, Key, quoted, require_text};
use crate::engine::context::Engine;
use crate::engine::inspect::explain::explain;
use crate::engine::registers::{Register, Registered, Secrets};
use crate::engine::{Result, load};
use crate::store::{Access, Document, Head};

const CERTIFICATES: Register<Signed<Certificate>> = Register::new("certificate");

impl Registered for Signed<Certificate> {
    type Id = CertificateId;

    fn id(&self) -> CertificateId {
        self.content().id
    }

    fn is_open(&self) -> bool {
        false
    }
}

/// The register of disposal certificates. Issuing one needs a [signing key](crate::RetentionBuilder::signing_key).
#[derive(Debug, Clone, Copy)]
pub struct Certificates<'a> {
    pub(crate) engine: &'a Engine,
}

/// A person's report that physical media were destroyed, such as a disk, a tape or paper.
#[derive(Debug, Clone)]
#[must_use]
pub struct Media {
    label: String,
    kind: String,
    method: String,
    disposed_at: DateTime<Utc>,
    executor: Option<String>,
    approvers: Vec<String>,
    retention_ended: Option<DateTime<Utc>>,
    verified: Option<(String, DateTime<Utc>)>,
}

impl Media {
    /// Describes an item by its serial number or label, its kind, and how and when it was destroyed.
    pub fn new(
        label: impl Into<String>,
        kind: impl Into<String>,
        method: impl Into<String>,
        disposed_at: DateTime<Utc>,
    ) -> Self {
        Media {
            label: label.into(),
            kind: kind.into(),
            method: method.into(),
            disposed_at,
            executor: None,
            approvers: Vec::new(),
            retention_ended: None,
            verified: None,
        }
    }

    /// Sets who destroyed the item. The default is the actor who issues the certificate.
    pub fn executor(self, name: impl Into<String>) -> Self {
        Media { executor: Some(name.into()), ..self }
    }

    /// Adds a person who approved the destruction. Call it once for each approver.
    pub fn approver(mut self, name: impl Into<String>) -> Self {
        self.approvers.push(name.into());
        self
    }

    /// Sets when the retention period of the item's contents ended.
    pub fn retention_ended(self, at: DateTime<Utc>) -> Self {
        Media { retention_ended: Some(at), ..self }
    }

    /// Sets who checked that the item was destroyed, and when.
    pub fn verified(self, by: impl Into<String>, at: DateTime<Utc>) -> Self {
        Media { verified: Some((by.into(), at)), ..self }
    }
}

/// A certificate before it has an id and an issuer.
struct Draft {
    covers: Covers,
    items: Vec<Item>,
    verification: (Assurance, Option<DateTime<Utc>>),
    evidence: Option<Head>,
}

impl Certificates<'_> {
    /// Issues a certificate for everything that a run disposed of.
    ///
    /// `run` is the number of the run's first audit entry, which is in [`Report::evidence`](crate::Report::evidence).
    ///
    /// # Errors
    /// [`Error::NotFound`] if the audit trail has no such run, or [`Refusal::Unsound`](crate::Refusal::Unsound) if the
    /// trail does not verify from that entry on.
    pub async fn for_run(&self, actor: &Actor, run: u64) -> Result<Signed<Certificate>> {
        self.engine.signing_key()?;
        let missing = || {
            Error::not_found(
                ErrorCode::EvidenceNotFound,
                format!(
                    "the trail has no run {run}; give the number of a run's first entry, \
                     which must not have been pruned"
                ),
            )
        };
        let mut items = Vec::new();
        let mut last = None;
        let mut unverified = false;
        self.engine
            .store
            .verify_trail_from(run, &mut |stored, entry| {
                if let Event::Disposal(disposal) = &entry.event
                    && disposal.run == run
                {
                    Item::add(&mut items, entry, disposal, disposal.count);
                    unverified |= disposal.is_unverified();
                    last = Some((Head { seq: stored.seq, hash: stored.hash.clone() }, entry.at));
                }
                Ok(())
            })
            .await?;
        let (head, at) = last.ok_or_else(missing)?;
        let verification =
            if unverified { (Assurance::Unverified, None) } else { (Assurance::Confirmed, Some(at)) };
        self.issue(actor, Draft { covers: Covers::Run { run }, items, verification, evidence: Some(head) })
            .await
    }

    /// Issues a certificate for what has been done to one record. If the record was deleted, this also checks whether
    /// it is still absent, and the certificate says so.
    ///
    /// # Errors
    /// [`Error::NotFound`] if the trail has no evidence for the record, or as [`Certificates::for_run`].
    pub async fn for_record(
        &self,
        actor: &Actor,
        dataset: &str,
        key: impl Into<Key>,
    ) -> Result<Signed<Certificate>> {
        let engine = self.engine;
        let key = key.into();
        engine.signing_key()?;
        let explanation = explain(engine, dataset, key.clone(), None).await?;
        let untouched = || {
            Error::not_found(
                ErrorCode::EvidenceNotFound,
                format!("that record of {} has not been disposed of", quoted(dataset)),
            )
        };
        let first = explanation.evidence.first().ok_or_else(untouched)?.seq;
        let mut items = Vec::new();
        let mut last = None;
        let mut deleted = false;
        let mut unverified = false;
        engine
            .store
            .verify_trail_from(first, &mut |stored, entry| {
                if let Event::Disposal(disposal) = &entry.event
                    && explanation.evidence.contains(entry)
                {
                    Item::add(&mut items, entry, disposal, 1);
                    deleted |= disposal.method == Method::Delete;
                    // If old versions of an object remained, a later deletion of those versions clears the doubt.
                    unverified = disposal.is_unverified() || (unverified && disposal.absence.is_none());
                    last = Some((Head { seq: stored.seq, hash: stored.hash.clone() }, entry.at));
                }
                Ok(())
            })
            .await?;
        let (head, at) = last.ok_or_else(untouched)?;
        let verification = match (deleted, &explanation.verdict) {
            _ if unverified => (Assurance::Unverified, None),
            (false, _) => (Assurance::Confirmed, Some(at)),
            (true, None) => (Assurance::Absent, Some(explanation.as_of)),
            (true, Some(_)) => (Assurance::Present, Some(explanation.as_of)),
        };
        let digest = self.digest(dataset, &key).await?;
        let covers = Covers::Record {
            dataset: dataset.to_owned(),
            digested: digest.is_some(),
            key: digest.map_or(explanation.key, |digest| vec![digest]),
        };
        self.issue(actor, Draft { covers, items, verification, evidence: Some(head) }).await
    }

    /// Issues a certificate for the destruction of physical media.
    ///
    /// # Errors
    /// [`Error::Input`] if a text is blank, or the dates are in the future or out of order.
    pub async fn for_media(&self, actor: &Actor, media: Media) -> Result<Signed<Certificate>> {
        let Media { label, kind, method, disposed_at, executor, approvers, retention_ended, verified } =
            media;
        [("label", &label), ("kind", &kind), ("method", &method)]
            .into_iter()
            .try_for_each(|(what, text)| require_text(what, text))?;
        let mut people = executor.iter().chain(&approvers).chain(verified.iter().map(|(by, _)| by));
        people.try_for_each(|name| require_text("person's name", name))?;
        let verified_at = verified.as_ref().map(|(_, at)| *at);
        if !(disposed_at..=self.engine.clock.now()).contains(&verified_at.unwrap_or(disposed_at)) {
            let message = "the destruction must come before its verification, and neither may be in the \
                           future; check the dates";
            return Err(Error::input(ErrorCode::InvalidTime, message));
        }
        let item = Item {
            data_type: kind,
            count: 1,
            method,
            disposed: (disposed_at, disposed_at),
            retention_ended: retention_ended.map(|at| (at, at)),
            rule: None,
            basis: None,
            policy: None,
            approvers: approvers.into_iter().collect(),
            executor: executor.unwrap_or_else(|| actor.name().to_owned()),
        };
        let verification =
            (verified.map_or(Assurance::Unverified, |(by, _)| Assurance::Attested { by }), verified_at);
        self.issue(
            actor,
            Draft { covers: Covers::Media { label }, items: vec![item], verification, evidence: None },
        )
        .await
    }

    /// Returns every certificate as it is stored, oldest first. This does not check their signatures: call
    /// [`Signed::verify`] for that.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<Signed<Certificate>>> {
        CERTIFICATES
            .documents(&mut self.engine.store.begin(Access::Read).await?, false)
            .await?
            .iter()
            .map(parse)
            .collect()
    }

    /// Returns the certificate with this id, as it is stored.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, id: CertificateId) -> Result<Signed<Certificate>> {
        let found = CERTIFICATES.document(&mut self.engine.store.begin(Access::Read).await?, id).await?;
        parse(&found.ok_or_else(|| CERTIFICATES.missing(id))?)
    }

    /// Returns the digest of a record's key if the key is personal data, and otherwise `None`.
    async fn digest(&self, name: &str, key: &Key) -> Result<Option<String>> {
        let schema = self.engine.schema().await?;
        let dataset = schema.compiled.find(name)?;
        if !schema.bound[dataset].personal_key {
            return Ok(None);
        }
        let secrets = Secrets::read(&mut self.engine.store.begin(Access::Read).await?).await?;
        let secret = secrets.ok_or_else(|| Error::damaged("the stored secret key is missing"))?;
        let typed = load::readings(&schema, dataset, key)?;
        let secret = secret.current(self.engine.secret_key.as_ref())?;
        let table = &schema.compiled.datasets[dataset].table;
        Ok(Some(data_encoding::HEXLOWER.encode(&audit::digest_key(
            &secret,
            table,
            typed.first().unwrap_or(key),
        ))))
    }

    /// Numbers and signs a certificate, and stores it together with an audit entry.
    async fn issue(&self, actor: &Actor, draft: Draft) -> Result<Signed<Certificate>> {
        let key = self.engine.signing_key()?;
        let (mut tx, recorder) = self.engine.begin_shared(actor).await?;
        let id = CERTIFICATES.next_id(&mut tx).await?;
        let Draft { covers, items, verification: (verification, verified_at), evidence } = draft;
        let issued_at = recorder.at;
        let issued_by = actor.name().to_owned();
        let signed = Signed::new(
            Certificate { id, issued_at, issued_by, covers, items, verification, verified_at, evidence },
            key,
        )?;
        let signature = signed.signature().to_owned();
        recorder.append(&mut tx, None, |_| Event::CertificateIssued { certificate: id, signature }).await?;
        CERTIFICATES.put(&mut tx, &signed).await?;
        tx.commit().await?;
        Ok(signed)
    }
}

fn parse(document: &Document) -> Result<Signed<Certificate>> {
    Signed::unchecked(&document.body).map_err(|_| CERTIFICATES.unreadable(document))
}
