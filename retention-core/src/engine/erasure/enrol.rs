//! Enrols an erasure: decides which records it covers and marks them, before any is erased.
//!
//! An erasure can wait years for a minimum retention period to end, and ids are reused meanwhile. SQLite gives a
//! deleted row's id to the next row, and a person can sign up again with the same address. So an erasure covers only
//! the records that exist when it begins.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::archived;
use crate::base::{
    ArchiveId, Error, ErrorCode, ErrorKind, Key, StoreError, SubjectRequestId, quoted, quoted_list,
};
use crate::engine::context::Engine;
use crate::engine::load::{Pager, Reader, SubjectWalk, count_orphans, subject_not_found};
use crate::engine::registers::erasures::Reading;
use crate::engine::registers::{ARCHIVES, ERASURES, Marks, RecordFingerprint};
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, erasure, people, registers};
use crate::eval::{ActiveErasure, ErasureIndex, HoldIndex, Ids, LoadedRecord, Reach};
use crate::policy::{Action, DatasetId};
use crate::store::Access;

/// For each request and each archive that was searched for it, whether the archive may contain the person's records.
pub(crate) type Searched = BTreeMap<(SubjectRequestId, ArchiveId), bool>;

/// What a search for one person's records has found so far.
#[derive(Default)]
struct Matches {
    /// Whether any record certainly belongs to the person.
    any: bool,
    /// The tenants in which the person has records.
    tenants: BTreeSet<String>,
    /// Whether the id also occurs in a tenant that the request does not include.
    in_other_tenants: bool,
    /// The datasets that have the id in another spelling.
    near: BTreeSet<String>,
    /// A dataset that has no `tenant` column, and in which a record would be erased.
    common: Option<String>,
}

impl Matches {
    fn add(&mut self, schema: &Schema, index: &ErasureIndex, record: &LoadedRecord) {
        let compiled = &schema.compiled;
        let is_named = index.by_id(&schema.compiled, record).is_some_and(|found| !found.is_empty());
        let naming = index.naming(compiled, record);
        if !naming.certain.is_empty() {
            self.any = true;
            if !compiled.has_tenant(record.dataset) && compiled.erasure_action(record.dataset).is_some() {
                self.common.get_or_insert_with(|| compiled.datasets[record.dataset].name.clone());
            }
            self.tenants.extend(compiled.tenant_of(record).map(ToString::to_string));
        }
        if !naming.near.is_empty() {
            self.near.insert(compiled.datasets[record.dataset].name.clone());
        }
        self.in_other_tenants |= is_named && naming.certain.is_empty();
    }
}

/// Works out who the person is, and adds that to the erasure. It returns what the search found in the archives.
///
/// It fails if the id may belong to several people, or if no record has it and `may_be_unknown` is not set. It writes
/// nothing.
pub(crate) async fn identify(
    engine: &Engine,
    schema: &Schema,
    erasing: &mut ActiveErasure,
    may_be_unknown: bool,
) -> Result<Searched> {
    let identity = people::resolve(
        engine,
        schema,
        &erasing.subject,
        erasing.subject_kind.as_ref(),
        erasing.tenant.as_ref(),
    )
    .await?;
    erasing.subject = identity.id;
    erasing.subject_kind = identity.kind;
    erasing.aliases = identity.aliases;
    erasing.values = identity.values;
    let mut index = HoldIndex::new(&schema.compiled);
    index.erasures = ErasureIndex::new(vec![erasing.clone()]);
    let reader = Reader::with_holds(engine, schema, index);
    let holds = Arc::clone(&reader.open(Access::Read).await?.holds);
    let mut matches = Matches::default();
    for dataset in schema.compiled.declared() {
        let mut walk =
            SubjectWalk::to_erase(&schema.compiled, dataset, &holds.erasures.subjects, Reach::Near);
        while let Some((_, records)) = walk.next(&reader).await? {
            records.iter().for_each(|record| matches.add(schema, &holds.erasures, record));
        }
    }
    let archives = ARCHIVES.all(&mut engine.store.begin(Access::Read).await?).await?;
    let mut searched = Searched::new();
    for archive in archives.iter().filter(|archive| archived::may_have_people(&schema.compiled, archive)) {
        let found =
            archived::search(&reader, archive, &mut |record| matches.add(schema, &holds.erasures, record))
                .await?;
        searched.insert(
            (erasing.request, archive.id),
            found.is_none_or(|found| found.contains(&erasing.request)),
        );
    }
    if matches.in_other_tenants && matches.tenants.is_empty() {
        return Err(Error::not_found(
            ErrorCode::SubjectNotFound,
            "the subject has records only in other tenants; check the tenant",
        ));
    }
    for dataset in schema.compiled.declared().filter(|_| !matches.any) {
        if count_orphans(engine, schema, dataset, &[erasing.person()]).await? > 0 {
            return Err(Error::not_found(
                ErrorCode::SubjectNotFound,
                format!(
                    "the subject's own record has been deleted, but records of {} still name it as their parent; \
                     give that dataset a `subject`, so that an erasure can find them",
                    quoted(&schema.compiled.datasets[dataset].name)
                ),
            ));
        }
    }
    if !matches.any && may_be_unknown && matches.near.is_empty() {
        // No record here can be found by an identifier. A service may still know the person, so its values stay unknown.
        for identifier in schema.compiled.identifiers_of(erasing.subject_kind.clone().as_deref()) {
            if identifier.is_matched {
                erasing.aliases.entry(identifier.name.clone()).or_default();
            }
        }
    } else if !matches.any {
        let unread = if searched.values().any(|may_have| *may_have) {
            ", unless in an archive that cannot be read"
        } else {
            ""
        };
        return Err(subject_not_found(&matches.near, unread));
    }
    const REMEDY: &str =
        "or, if the id belongs to one person, open a request for every tenant (`--every-tenant`)";
    if erasing.tenant.is_none() && !erasing.every_tenant && matches.tenants.len() > 1 {
        let tenants = quoted_list(matches.tenants.iter().take(10));
        return Err(Error::input(
            ErrorCode::AmbiguousSubject,
            format!(
                "the id has records in the tenants {tenants}, and may be several people's; \
                 open a request for one tenant, {REMEDY}"
            ),
        ));
    }
    if let Some(name) = matches.common.filter(|_| matches.in_other_tenants) {
        let name = quoted(&name);
        return Err(Error::input(
            ErrorCode::AmbiguousSubject,
            format!(
                "other tenants have the id too, so its records in {name} may be several people's; \
                 give that dataset a `tenant`, {REMEDY}"
            ),
        ));
    }
    if !engine.policy.model.erasure_settings.services.is_empty() {
        erasing.tenants_seen = matches.tenants;
    }
    Ok(searched)
}

/// Enrols every erasure that has begun and is not enrolled yet. It is safe to repeat.
pub(crate) async fn all(engine: &Engine, schema: &Schema, mut searched: Searched) -> Result<()> {
    let reader = Reader::new(engine, schema, engine.clock.now());
    let holds = Arc::clone(&reader.open(Access::Read).await?.holds);
    let pending: Vec<&ActiveErasure> =
        holds.erasures.all.iter().filter(|erasing| !erasing.enrolled).collect();
    if pending.is_empty() {
        return Ok(());
    }
    erasure::check_policy(schema)?;
    let ids = Ids::of_people(pending.iter().map(|erasing| erasing.person()));
    let mut found = Found::new();
    for dataset in
        schema.compiled.declared().filter(|&dataset| schema.compiled.erasure_action(dataset).is_some())
    {
        mark(&reader, dataset, &ids, &mut found).await?;
    }
    commit_marks(&reader, found).await?;
    // Taking the fence exclusively waits for any batch that is archiving a record without having seen its mark.
    let all = ARCHIVES.all(&mut engine.store.begin(Access::Exclusive).await?).await?;
    for archive in all.iter().filter(|archive| archived::may_have_people(&schema.compiled, archive)) {
        if pending.iter().any(|erasing| !searched.contains_key(&(erasing.request, archive.id))) {
            let found = archived::search(&reader, archive, &mut |_| {}).await?;
            let may_have = |erasing: &&ActiveErasure| {
                found.as_ref().is_none_or(|found| found.contains(&erasing.request))
            };
            searched.extend(pending.iter().map(|erasing| ((erasing.request, archive.id), may_have(erasing))));
        }
    }
    let mut tx = engine.store.begin(Access::Exclusive).await?;
    for ActiveErasure { request, .. } in pending {
        let Some(erasing) = ERASURES.find(&mut tx, *request).await?.filter(|stored| !stored.enrolled) else {
            continue;
        };
        let archives: Vec<ArchiveId> = searched
            .iter()
            .filter(|((searched_for, _), may_have)| searched_for == request && **may_have)
            .map(|((_, id), _)| *id)
            .collect();
        let erased =
            schema.compiled.declared().filter(|&dataset| schema.compiled.erasure_action(dataset).is_some());
        let tables = erased
            .map(|dataset| (schema.compiled.datasets[dataset].table.clone(), key_types(schema, dataset)));
        let note = |work: &mut registers::erasures::Work| {
            work.archives.extend(archives);
            work.searched = Some(tables.collect());
        };
        registers::erasures::update(&mut tx, *request, note).await?;
        registers::erasures::put(&mut tx, &ActiveErasure { enrolled: true, ..erasing }).await?;
    }
    Ok(tx.commit().await?)
}

/// Returns the kind of each key column, such as integer or text. If a kind changes, the marks no longer match the keys.
pub(super) fn key_types(schema: &Schema, dataset: DatasetId) -> Vec<String> {
    let columns = schema.compiled.datasets[dataset]
        .key()
        .iter()
        .filter_map(|name| schema.bound[dataset].table.column(name));
    columns.map(|column| format!("{:?}", column.kind)).collect()
}

/// Adds the dataset's records to those that the erasures are to mark. It commits the marks whenever it has a page of them.
async fn mark(reader: &Reader<'_>, dataset: DatasetId, ids: &Ids, found: &mut Found) -> Result<()> {
    let schema = reader.schema;
    let mut walk = SubjectWalk::to_erase(&reader.schema.compiled, dataset, ids, Reach::Equal);
    if let Some(why) = schema.why_rows_are_hidden(dataset) {
        return Err(StoreError::new(ErrorKind::Denied, why).into());
    }
    while let Some((view, records)) = walk.next(reader).await? {
        let index = &view.holds.erasures;
        let is_done = |record: &LoadedRecord| {
            schema.compiled.erasure_action(dataset) == Some(Action::Anonymize)
                && record.cover.get().is_some_and(|cover| cover.anonymized)
        };
        for record in records.iter().filter(|record| !is_done(record)) {
            let naming = index.naming(&schema.compiled, record);
            // A record that only may be the person's is marked too. It is erased if the doubt is ever cleared.
            for erasing in naming
                .certain
                .iter()
                .chain(&naming.possible)
                .map(|&position| &index.all[position])
                .filter(|erasing| !erasing.enrolled)
            {
                found
                    .entry((erasing.request, dataset))
                    .or_default()
                    .push((record.key(&schema.compiled), RecordFingerprint::of(&schema.compiled, record)));
            }
        }
        drop((view, records));
        // Identical rows with no key must be marked together, and they can be on any page.
        if !schema.compiled.datasets[dataset].is_keyless()
            && found.values().map(Vec::len).sum::<usize>() >= Pager::SIZE
        {
            commit_marks(reader, std::mem::take(found)).await?;
        }
    }
    Ok(())
}

/// The records that each erasure is to mark, by dataset.
type Found = BTreeMap<(SubjectRequestId, DatasetId), Vec<(Key, RecordFingerprint)>>;

async fn commit_marks(reader: &Reader<'_>, found: Found) -> Result<()> {
    if found.is_empty() {
        return Ok(());
    }
    let mut tx = reader.engine.store.begin(Access::Dispose).await?;
    for ((request, dataset), keys) in found {
        // If another worker has enrolled the erasure, records may already have been deleted and their ids reused.
        if ERASURES.find(&mut tx, request).await?.is_some_and(|stored| !stored.enrolled) {
            cover(&mut tx, reader.schema, request, dataset, keys).await?;
        }
    }
    Ok(tx.commit().await?)
}

/// Marks these records as covered by the erasure, and adds their table to its remaining work.
pub(super) async fn cover(
    tx: &mut Tx,
    schema: &Schema,
    request: SubjectRequestId,
    dataset: DatasetId,
    keys: Vec<(Key, RecordFingerprint)>,
) -> Result<()> {
    let count = keys.len() as u64;
    let table = &schema.compiled.datasets[dataset].table;
    let reading = Reading::of(&schema.compiled, dataset);
    let marks = Marks::open(tx).await?.ok_or_else(|| Error::damaged("the stored secret key is missing"))?;
    marks.put(tx, request, &schema.compiled.datasets[dataset], keys).await?;
    let note = |work: &mut registers::erasures::Work| {
        work.tables.insert(table.clone(), reading);
        work.marked += count;
    };
    registers::erasures::update(tx, request, note).await
}

/// Marks restored rows as covered by each erasure that still has work in their archive.
///
/// All the rows are marked, because a mark on another person's row has no effect.
pub(crate) async fn cover_restored(
    tx: &mut Tx,
    schema: &Schema,
    archive: ArchiveId,
    dataset: DatasetId,
    keys: &[Key],
) -> Result<()> {
    if keys.is_empty() || schema.compiled.erasure_action(dataset).is_none() {
        return Ok(());
    }
    for ActiveErasure { request, .. } in registers::erasures::index(tx).await?.all {
        for id in registers::erasures::work(tx, request).await?.unwrap_or_default().archives {
            if archived::with_replacements(tx, id).await?.iter().any(|version| version.id == archive) {
                cover(
                    tx,
                    schema,
                    request,
                    dataset,
                    keys.iter().map(|key| (key.clone(), RecordFingerprint::Any)).collect(),
                )
                .await?;
            }
        }
    }
    Ok(())
}
