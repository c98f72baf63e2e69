//! Storing the erasures that are under way. An erasure's state and progress are removed when its request closes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Register, Registered, Secrets, documents};
use crate::audit::{Disposal, Event, Method, Recorder};
use crate::base::value::parse_uuid;
use crate::base::{ArchiveId, Instant, SecretKey, SubjectRequestId, Value};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::eval::{ActiveErasure, CompiledPolicy, ErasureIndex, PersonRef};
use crate::model::{Erased, Obstacle};
use crate::policy::{DatasetId, Relation};
use crate::store::{Absence, State, Trail};

pub(crate) const ERASURES: Register<ActiveErasure> = Register::new("erasure");

impl Registered for ActiveErasure {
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

/// The progress of one erasure: what it has erased, and where it has more to do.
///
/// It changes with every batch, so verdicts do not depend on it.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Work {
    pub(crate) erased: BTreeMap<String, Erased>,
    pub(crate) erased_at: Option<Instant>,
    /// The tables that may still have records to erase, each with how those records were found.
    pub(crate) tables: BTreeMap<String, Reading>,
    /// The archives that may still have records to erase.
    pub(crate) archives: BTreeSet<ArchiveId>,
    /// How many records have been marked.
    pub(crate) marked: u64,
    /// Whether a residual scan has counted the records that the policy keeps.
    pub(crate) counted: bool,
    /// The tables that were searched when the erasure began, each with the types of its key columns. It is `None` in a
    /// document that was stored without this field.
    #[serde(default)]
    pub(crate) searched: Option<BTreeMap<String, Vec<String>>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) services: BTreeMap<String, ServiceProgress>,
}

/// How far an erasure has come with one outside service.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServiceProgress {
    pub(crate) attempts: u32,
    /// Whether the last attempt has had no answer, so that the service may be carrying it out.
    pub(crate) is_unanswered: bool,
    pub(crate) confirmed_at: Option<Instant>,
    /// What has kept the service from confirming, with any detail.
    pub(crate) wait: Option<(Obstacle, Option<String>)>,
}

/// The columns through which the policy found a person's records in a table.
///
/// If a later policy uses other columns, finding no records does not prove that they have been erased.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Reading {
    pub(crate) dataset: String,
    pub(crate) columns: Vec<Vec<String>>,
    /// The kind of each column that names people, if they had kinds.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    kinds: Vec<String>,
}

impl Reading {
    pub(crate) fn of(compiled: &CompiledPolicy, dataset: DatasetId) -> Reading {
        let spec = &compiled.datasets[dataset];

        let describe = |person: &PersonRef| {
            let qualifiers = person.identifier().into_iter().chain(&person.selector);
            std::iter::once(&person.column.name).chain(qualifiers).cloned().collect::<Vec<String>>()
        };
        let erase_by = || spec.people_as(Relation::ErasedBy);
        let mut columns = vec![spec.key().to_vec(), erase_by().flat_map(describe).collect()];
        for heir in compiled.heirs(dataset).into_iter().map(|heir| &compiled.datasets[heir]) {
            columns.push(
                heir.via
                    .iter()
                    .chain(heir.parents.iter().flat_map(|parent| &parent.selector))
                    .cloned()
                    .collect(),
            );
        }
        columns.extend(
            compiled.owners(dataset).map(|(top, subject)| {
                [vec![compiled.datasets[top].table.clone()], describe(subject)].concat()
            }),
        );
        columns.extend(
            compiled
                .lineage(dataset)
                .find_map(|level| Some(vec![compiled.datasets[level].tenant.as_ref()?.name.clone()])),
        );
        let people = compiled.owners(dataset).map(|(_, subject)| subject).chain(erase_by());
        Reading {
            dataset: spec.name.clone(),
            columns,
            kinds: people.filter_map(|person| person.namespace.kind.clone()).collect(),
        }
    }

    /// Returns whether this finds every record that `earlier` did. Giving kinds to a policy that had none loses nothing.
    pub(crate) fn is_like(&self, earlier: &Reading) -> bool {
        self.columns == earlier.columns && (earlier.kinds.is_empty() || self.kinds == earlier.kinds)
    }
}

/// Returns the digest that stands for a person in the audit trail. All spellings of a UUID give the same digest.
pub(crate) fn digest(secret: &SecretKey, id: &str) -> String {
    secret.hex_digest(
        "erased subject",
        &parse_uuid(id).map_or_else(|| id.to_owned(), |uuid| Value::Uuid(uuid).to_string()),
    )
}

pub(crate) async fn index(tx: &mut Tx) -> Result<ErasureIndex> {
    ERASURES.open(tx).await.map(ErasureIndex::new)
}

/// Stores an erasure. The caller must have the fence exclusively.
pub(crate) async fn put(tx: &mut Tx, erasing: &ActiveErasure) -> Result<()> {
    ERASURES.put(tx, erasing).await?;
    bump_revision(tx).await
}

async fn bump_revision(tx: &mut Tx) -> Result<()> {
    let next = ERASURES.revision(tx).await?.unwrap_or(0).wrapping_add(1);
    ERASURES.set_revision(tx, next).await
}

/// Stores a new erasure, and writes the audit entry that a replay needs. The caller must have the fence exclusively.
pub(crate) async fn begin(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    erasing: &ActiveErasure,
    token: String,
    received_at: Instant,
    work: &Work,
) -> Result<()> {
    let subject = digest(&Secrets::establish(tx, None, recorder).await?.own, &erasing.subject);
    record_token(tx, &token, Some(erasing.request)).await?;
    let ActiveErasure { request, subject_kind, tenant, every_tenant, begun_at, .. } = erasing.clone();
    recorder
        .append(tx, None, |_| Event::ErasureBegun {
            request,
            token,
            subject,
            subject_kind,
            tenant,
            every_tenant,
            received_at,
            begun_at,
        })
        .await?;
    documents::put(tx, WORK, &documents::padded(request.0), false, work).await?;
    put(tx, erasing).await
}

/// Records that this copy of the database knows the erasure with this token, so that it is not replayed here.
pub(crate) async fn record_token(tx: &mut Tx, token: &str, request: Option<SubjectRequestId>) -> Result<()> {
    documents::put(tx, TOKENS, token, false, &request).await
}

/// Looks up an erasure by its token. It returns `None` if the erasure is unknown, and `Some(None)` if a replay found no
/// record of its subject. Otherwise it returns the erasure's request in this database.
pub(crate) async fn find_token(tx: &mut Tx, token: &str) -> Result<Option<Option<SubjectRequestId>>> {
    documents::get(tx, TOKENS, token).await
}

/// Removes an erasure and its progress. The caller must have locked the head of the audit trail.
pub(crate) async fn end(tx: &mut Tx, request: SubjectRequestId) -> Result<()> {
    ERASURES.remove(tx, request).await?;
    tx.remove_document(WORK, &documents::padded(request.0)).await?;
    bump_revision(tx).await
}

pub(crate) async fn work(tx: &mut Tx, request: SubjectRequestId) -> Result<Option<Work>> {
    documents::get(tx, WORK, &documents::padded(request.0)).await
}

/// Changes an erasure's progress, unless the erasure has ended. It locks the head of the audit trail, so that changes
/// happen one at a time.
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
        Method::Delete => |erased| &mut erased.deleted,
        Method::Anonymize => |erased| &mut erased.anonymized,
        Method::SoftDelete => |erased| &mut erased.soft_deleted,
        Method::Shred => |erased| &mut erased.shredded,
        Method::DeleteFile if disposal.absence == Some(Absence::Missing) => {
            |erased| &mut erased.missing_files
        }
        Method::DeleteFile => |erased| &mut erased.files,
        Method::DeleteCopy | Method::ShredCopy => |erased| &mut erased.deleted_from_archives,
        Method::Detach | Method::Transition | Method::DeleteVersions => return Ok(()),
    };
    let Some(request) = disposal.request else { return Ok(()) };
    let add = |work: &mut Work| {
        *counter(work.erased.entry(disposal.dataset.clone()).or_default()) += disposal.count;
        work.erased_at = work.erased_at.max(Some(at).filter(|_| disposal.method != Method::SoftDelete));
    };
    update(tx, request, add).await
}
