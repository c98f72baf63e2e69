//! The two searches by which a person is worked out: for their records, and for the records that have some value.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::base::Value;
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::external::Folder;
use crate::engine::load::{Extra, Pager, Reader, SubjectWalk};
use crate::engine::registers::ARCHIVES;
use crate::engine::schema::Schema;
use crate::eval::{HoldIndex, Identifier, Ids, LoadedRecord, Namespace, Person, PersonRef, Reach};
use crate::policy::{DatasetId, Relation};
use crate::store::Access;

pub(super) struct Search<'a> {
    pub(super) schema: &'a Schema,
    /// It knows no holds, because a search only reads.
    pub(super) reader: Reader<'a>,
    tenant: Option<(&'a String, Ids)>,
}

/// One way in which the records of a dataset spell a value that was searched for.
#[derive(Clone)]
pub(super) struct Spelling {
    pub(super) dataset: DatasetId,
    pub(super) relation: Relation,
    /// The position of the value that was searched for.
    pub(super) value: usize,
    pub(super) spelling: String,
    pub(super) tenant: Option<String>,
}

/// Is given a record, and its value in the column that was asked for.
type Visit<'v> = &'v mut (dyn FnMut(&LoadedRecord, &Value) + Send);

impl<'a> Search<'a> {
    pub(super) fn new(engine: &'a Engine, schema: &'a Schema, tenant: Option<&'a String>) -> Self {
        let mut index = HoldIndex::new(&schema.compiled);
        index.also_sought = Vec::from_iter(tenant.cloned());
        let reader = Reader::with_holds(engine, schema, index);
        Search { schema, reader, tenant: tenant.map(|tenant| (tenant, Ids::new([tenant]))) }
    }

    pub(super) fn is_in_tenant(&self, record: &LoadedRecord) -> Option<bool> {
        self.schema.compiled.is_in_tenant(record, self.tenant.as_ref().map(|(_, ids)| ids))
    }

    /// Visits the dataset's live and archived records that may name the person, within the tenant.
    ///
    /// An archive that cannot be read is passed over here. The export or the erasure reports it.
    pub(super) async fn each_naming(
        &self,
        dataset: DatasetId,
        person: Person<'_>,
        column: Option<&str>,
        visit: Visit<'_>,
    ) -> Result<()> {
        let compiled = &self.schema.compiled;
        let engine = self.reader.engine;
        let mut index = HoldIndex::new(compiled);
        index.also_sought =
            person.names().chain(self.tenant.as_ref().map(|(tenant, _)| *tenant)).cloned().collect();
        let column = column.map(|column| index.also_read(compiled, dataset, column));
        let reader = Reader::with_holds(engine, self.schema, index);
        let mut visit_all = |records: &[Arc<LoadedRecord>]| {
            for record in records.iter().filter(|record| self.is_in_tenant(record) == Some(true)) {
                visit(record, column.as_ref().map_or(&Value::Null, |column| record.get(column)));
            }
        };
        let ids = Ids::of_people([person]);
        let mut walk = SubjectWalk::to_erase(compiled, dataset, &ids, Reach::Equal);
        let mut has_live_record = false;
        while let Some((_, records)) = walk.next(&reader).await? {
            has_live_record |= records.iter().any(|record| self.is_in_tenant(record) == Some(true));
            visit_all(&records);
        }
        // An archived copy of the one record that the person still has would only add values that are out of date.
        if has_live_record && self.schema.has_one_each(dataset) {
            return Ok(());
        }
        let table = &compiled.datasets[dataset].table;
        let archives = ARCHIVES.all(&mut engine.store.begin(Access::Read).await?).await?;
        for archive in archives.iter().filter(|archive| {
            archive.is_extant() && !archive.aggregate && archive.records.contains_key(table)
        }) {
            let snapshot = match Folder::of(engine, archive)?.read_records().await {
                Err(error) if error.store_kind().is_some() => continue,
                read => read?,
            };
            let mut view = reader.open(Access::Read).await?;
            for (position, part) in snapshot.parts.iter().enumerate().filter(|(_, part)| part.whole) {
                let rows = 0..part.parents.len();
                let records: Vec<_> =
                    rows.filter_map(|row| snapshot.record(&view, dataset, (position, row))).collect();
                view.compare_ids(&records).await?;
                visit_all(&records);
            }
        }
        Ok(())
    }

    /// Returns how the live records spell these values, in the columns that match the identifier.
    pub(super) async fn spellings(
        &self,
        identifier: &Identifier,
        values: &[String],
    ) -> Result<Vec<Spelling>> {
        let mut all = Vec::new();
        for (dataset, column) in self.schema.compiled.matching(&identifier.name) {
            all.extend(self.spellings_in(dataset, column, values).await?);
        }
        Ok(all)
    }

    /// Returns how the live records spell these values in one column, whatever kind of value that column has.
    pub(super) async fn spellings_in(
        &self,
        dataset: DatasetId,
        column: &PersonRef,
        values: &[String],
    ) -> Result<Vec<Spelling>> {
        let compiled = &self.schema.compiled;
        let ids = Ids::new(values);
        let Some(filter) = ids.filter(&column.column.name, Namespace::IDS, Reach::Near) else {
            return Ok(Vec::new());
        };
        let mut found = BTreeSet::new();
        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let (records, next) =
                self.reader.open(Access::Read).await?.scan(dataset, &filter, paging, Extra::None).await?;
            for record in records.iter().filter(|record| self.is_in_tenant(record) != Some(false)) {
                let Some(id) = column.id(record, compiled.calendar()) else { continue };
                let tenant = || compiled.tenant_of(record).map(Value::to_string);
                found.extend(
                    ids.resembling(id.in_namespace(Namespace::IDS))
                        .map(|value| (value, id.value.to_string(), tenant())),
                );
            }
            pager.advance(next);
        }
        let spelling = |(value, spelling, tenant)| Spelling {
            dataset,
            relation: column.relation,
            value,
            spelling,
            tenant,
        };
        Ok(found.into_iter().map(spelling).collect())
    }
}
