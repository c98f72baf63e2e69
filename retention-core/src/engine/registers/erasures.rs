//! Erasures that are under way, as the store keeps them. An erasure's documents go when its request closes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Register, Registered, Secrets, documents};
use crate::audit::{Disposal, Event, Method, Recorder};
use crate::base::value::parse_uuid;
use crate::base::{ArchiveId, Instant, SecretKey, SubjectRequestId, Value};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::eval::{CompiledPolicy, Erasing, ErasureIndex};
use crate::model::Erased;
use crate::policy::DatasetId;
use crate::store::{Absence, State, Trail};

pub(crate) const ERASURES: Register<Erasing> = Register::new("erasure");

impl Registered for Erasing {
    type Id = SubjectRequestId;

    fn id(&self) -> SubjectRequestId {
        self.request
    }

    /// An erasure is removed when it ends.
    fn is_open(&self) -> bool {
        true
    }
}
const WORK: &str = "erasure work";
const TOKENS: &str = "erasure token";

/// What one erasure has done, and where it has more to do. It changes with each batch, so verdicts do not depend on it.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Work {
    pub(crate) erased: BTreeMap<String, Erased>,
    pub(crate) erased_at: Option<Instant>,
    pub(crate) tables: BTreeMap<String, Reading>,
    pub(crate) archives: BTreeSet<ArchiveId>,
    /// How many records have been marked.
    pub(crate) marked: u64,
    /// Whether a census has counted what the policy keeps.
    pub(crate) counted: bool,
    /// The tables that were searched when the erasure began, each with the types of its key. The first release kept none.
    #[serde(default)]
    pub(crate) searched: Option<BTreeMap<String, Vec<String>>>,
}

/// How the policy found a table's records. Under one that reads it otherwise, finding none proves nothing.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Reading {
    pub(crate) dataset: String,
    pub(crate) columns: Vec<Vec<String>>,
}

impl Reading {
    pub(crate) fn of(compiled: &CompiledPolicy, dataset: DatasetId) -> Reading {
        let spec = &compiled.datasets[dataset];
        let owner = compiled.owner(dataset);
        let mut columns =
            vec![spec.key().to_vec(), spec.erase_by.iter().map(|column| column.name.clone()).collect()];
        let below_owner =
            compiled.lineage(dataset).take_while(|level| owner.is_some_and(|(top, _)| top != *level));
        columns.extend(below_owner.map(|level| compiled.datasets[level].via.clone()));
        columns.extend(
            owner.map(|(top, subject)| vec![compiled.datasets[top].table.clone(), subject.name.clone()]),
        );
        columns.extend(
            compiled
                .lineage(dataset)
                .find_map(|level| Some(vec![compiled.datasets[level].tenant.as_ref()?.name.clone()])),
        );
        Reading { dataset: spec.name.clone(), columns }
    }
}

/// How the evidence names a person, whichever way a UUID is spelled.
pub(crate) fn digest(secret: &SecretKey, id: &str) -> String {
    secret.hex_digest(
        "erased subject",
        &parse_uuid(id).map_or_else(|| id.to_owned(), |uuid| Value::Uuid(uuid).to_string()),
    )
}

pub(crate) async fn index(tx: &mut Tx) -> Result<ErasureIndex> {
    ERASURES.open(tx).await.map(ErasureIndex::new)
}

/// The caller has the fence exclusively.
pub(crate) async fn put(tx: &mut Tx, erasing: &Erasing) -> Result<()> {
    ERASURES.put(tx, erasing).await?;
    revise(tx).await
}

async fn revise(tx: &mut Tx) -> Result<()> {
    let next = ERASURES.revision(tx).await?.unwrap_or(0).wrapping_add(1);
    ERASURES.set_revision(tx, next).await
}

/// Enters an erasure with the evidence that a replay needs. The caller has the fence exclusively.
pub(crate) async fn begin(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    erasing: &Erasing,
    token: String,
    received_at: Instant,
) -> Result<()> {
    let subject = digest(&Secrets::establish(tx, None, recorder).await?.own, &erasing.subject);
    remember(tx, &token, Some(erasing.request)).await?;
    let Erasing { request, tenant, every_tenant, begun_at, .. } = erasing.clone();
    recorder
        .append(tx, None, |_| Event::ErasureBegun {
            request,
            token,
            subject,
            tenant,
            every_tenant,
            received_at,
            begun_at,
        })
        .await?;
    documents::put(tx, WORK, &documents::padded(request.0), false, &Work::default()).await?;
    put(tx, erasing).await
}

/// Notes that this copy of the database needs no replay of an erasure.
pub(crate) async fn remember(tx: &mut Tx, token: &str, request: Option<SubjectRequestId>) -> Result<()> {
    documents::put(tx, TOKENS, token, false, &request).await
}

/// If the erasure is known, its request here, unless its person was absent.
pub(crate) async fn recall(tx: &mut Tx, token: &str) -> Result<Option<Option<SubjectRequestId>>> {
    documents::get(tx, TOKENS, token).await
}

/// The caller has the trail's head.
pub(crate) async fn end(tx: &mut Tx, request: SubjectRequestId) -> Result<()> {
    ERASURES.remove(tx, request).await?;
    tx.remove_document(WORK, &documents::padded(request.0)).await?;
    revise(tx).await
}

pub(crate) async fn work(tx: &mut Tx, request: SubjectRequestId) -> Result<Option<Work>> {
    documents::get(tx, WORK, &documents::padded(request.0)).await
}

/// It takes the trail's head, which orders the changes, and does nothing to an erasure that has ended.
pub(crate) async fn update(
    tx: &mut Tx,
    request: SubjectRequestId,
    change: impl FnOnce(&mut Work) + Send,
) -> Result<()> {
    tx.head().await?;
    let Some(mut work) = work(tx, request).await? else { return Ok(()) };
    change(&mut work);
    documents::put(tx, WORK, &documents::padded(request.0), false, &work).await
}

/// Adds a disposal to its erasure's counts, in the transaction that writes its evidence.
pub(crate) async fn count(tx: &mut Tx, disposal: &Disposal, at: Instant) -> Result<()> {
    let counter: fn(&mut Erased) -> &mut u64 = match disposal.method {
        Method::Delete => |own| &mut own.deleted,
        Method::Anonymize => |own| &mut own.anonymized,
        Method::SoftDelete => |own| &mut own.soft_deleted,
        Method::Shred => |own| &mut own.shredded,
        Method::DeleteFile if disposal.absence == Some(Absence::Missing) => |own| &mut own.missing_files,
        Method::DeleteFile => |own| &mut own.files,
        Method::DeleteCopy | Method::ShredCopy => |own| &mut own.deleted_from_archives,
        Method::Detach | Method::Transition | Method::DeleteVersions => return Ok(()),
    };
    let Some(request) = disposal.request else { return Ok(()) };
    let add = |work: &mut Work| {
        *counter(work.erased.entry(disposal.dataset.clone()).or_default()) += disposal.count;
        work.erased_at = work.erased_at.max(Some(at).filter(|_| disposal.method != Method::SoftDelete));
    };
    update(tx, request, add).await
}
