//! Exports the records of some subjects, at their own request or an authority's. An export changes no record.

mod archived;
mod extent;
mod index;
mod live;
mod package;
mod services;

use std::collections::{BTreeMap, BTreeSet};

use crate::base::{Error, ErrorCode, SubjectRequestId, count_of, quoted};
use crate::engine::context::Engine;
use crate::engine::load::subject_not_found;
use crate::engine::people::Identity;
use crate::engine::safety::places::stores;
use crate::engine::schema::Schema;
use crate::engine::{Result, people, registers};
use crate::eval::{Belonging, LoadedRecord, Owners, Person};
use crate::model::{Export, Production};
use crate::store::Access;
use extent::Extent;
use package::Package;

pub(crate) use package::Destination;

/// Who receives an export.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Audience {
    /// The subject of this request. Columns are redacted as the policy says, and the export has an index page.
    Subject(SubjectRequestId),
    Authority,
}

/// An export that has been checked against the schema.
pub(crate) struct Order<'a> {
    engine: &'a Engine,
    schema: &'a Schema,
    scope: &'a Production,
    audience: Audience,
    /// One for each of the scope's subjects.
    people: Vec<Identity>,
    extents: Vec<Extent<'a>>,
}

/// An export that is being written.
struct Exporter<'a> {
    order: &'a Order<'a>,
    owners: Owners<'a>,
    package: Package<'a>,
    export: Export,
    /// For each subject, whether any record has been found.
    found: Vec<bool>,
    /// Whether any record of a subject has been found outside the scope.
    found_outside: bool,
    /// Whether any record in the scope has been found in a dataset that has a tenant.
    found_in_tenant: bool,
    /// By dataset, the number of records left out because their tenant or date is not known to be in scope.
    unplaced: BTreeMap<&'a str, u64>,
    /// By dataset, the number of records left out because their subject is not known.
    unknown: BTreeMap<&'a str, u64>,
    /// By dataset, the number of records left out because they have a subject's id in another spelling.
    near: BTreeMap<&'a str, u64>,
    missing_files: u64,
    unusable_paths: u64,
}

impl<'a> Order<'a> {
    pub(crate) async fn new(
        engine: &'a Engine,
        schema: &'a Schema,
        scope: &'a Production,
        audience: Audience,
    ) -> Result<Self> {
        Extent::check(scope)?;
        let mut people = Vec::new();
        for id in &scope.subjects {
            let mut identity = Box::pin(people::resolve(
                engine,
                schema,
                id,
                scope.subject_kind.as_ref(),
                scope.tenant.as_ref(),
            ))
            .await?;
            for (name, contested) in &identity.contested {
                identity.aliases.entry(name.clone()).or_default().retain(|value| !contested.contains(value));
            }
            people.push(identity);
        }
        let sought: Vec<String> = people
            .iter()
            .flat_map(|identity| identity.person().names())
            .chain(&scope.tenant)
            .cloned()
            .collect();
        let extents = Extent::all(engine, schema, (scope, &sought), audience != Audience::Authority)?;
        Ok(Order { engine, schema, scope, audience, people, extents })
    }

    fn people(&self) -> Vec<Person<'_>> {
        self.people.iter().map(Identity::person).collect()
    }

    /// Writes the whole export. If that fails, it removes what it has written.
    pub(crate) async fn write(&self, request: &str, to: Destination<'_>) -> Result<Export> {
        stores::verify(self.engine, self.schema).await?;
        to.claim().await?;
        let written = Box::pin(self.fill(request, to)).await;
        if written.is_err() {
            to.discard().await;
        }
        written
    }

    async fn fill(&self, request: &str, to: Destination<'_>) -> Result<Export> {
        let mut exporter = Exporter {
            order: self,
            owners: Owners::new(&self.schema.compiled, self.scope, self.people()),
            package: Package::new(to, self.audience != Audience::Authority).await?,
            export: Export::default(),
            found: vec![false; self.scope.subjects.len()],
            found_outside: false,
            found_in_tenant: false,
            unplaced: BTreeMap::new(),
            unknown: BTreeMap::new(),
            near: BTreeMap::new(),
            missing_files: 0,
            unusable_paths: 0,
        };
        for extent in &self.extents {
            exporter.add_live(extent).await?;
        }
        // Archives are read after the tables, so that a record that is being archived is found in one or the other.
        exporter.add_archives().await?;
        if let Audience::Subject(request) = self.audience {
            exporter.add_services(request).await?;
        }
        let lost =
            registers::awaited::caveats(&mut self.engine.store.begin(Access::Read).await?, request).await?;
        let lost = lost.into_iter().filter(|(dataset, _)| self.scope.datasets.contains_key(dataset));
        exporter.compute_derived(lost.map(|(_, caveat)| caveat).collect())?;
        exporter.package.finish(request, self.engine.clock.now(), exporter.export).await
    }
}

impl<'a> Exporter<'a> {
    /// Returns whether a record belongs in the export, and updates the counts of what was found and left out.
    fn admit(&mut self, extent: &Extent<'a>, record: &LoadedRecord) -> bool {
        match self.owners.belonging(record) {
            Belonging::To(subject) => {
                self.found[subject] = true;
                self.found_in_tenant |= self.order.schema.compiled.has_tenant(record.dataset);
                return true;
            }
            Belonging::Outside => {
                self.found_outside |=
                    !matches!(self.owners.subject(record), Belonging::Outside | Belonging::Near)
            }
            Belonging::Near => *self.near.entry(extent.name).or_default() += 1,
            Belonging::Unplaced => {
                // The record's tenant may be spelled differently from the request's.
                self.found_outside |= self.order.schema.compiled.tenant_of(record).is_some();
                *self.unplaced.entry(extent.name).or_default() += 1
            }
            Belonging::Unknown => *self.unknown.entry(extent.name).or_default() += 1,
        }
        false
    }

    /// Adds the omissions and caveats to the export. `lost` describes what was disposed of while the request was
    /// waiting.
    ///
    /// An export for a subject fails if it found the subject only in another spelling, or only in other tenants.
    fn compute_derived(&mut self, lost: Vec<String>) -> Result<()> {
        let Export { caveats, omissions, .. } = &mut self.export;
        for (counts, why) in [
            (&self.unplaced, "whose tenant or date is not known to be in scope"),
            (&self.unknown, "whose subject cannot be told"),
            (&self.near, "with the id in another spelling, which may be another person's"),
        ] {
            omissions.extend(
                counts
                    .iter()
                    .map(|(name, count)| format!("{} of {} {why}", count_of(*count, "record"), quoted(name))),
            );
        }
        omissions.extend(
            (self.unusable_paths > 0)
                .then(|| format!("{} whose path cannot be followed", count_of(self.unusable_paths, "file"))),
        );
        caveats.extend((self.missing_files > 0).then(|| {
            format!("the records name {} that could not be found", count_of(self.missing_files, "file"))
        }));
        let compiled = &self.order.schema.compiled;
        for (identity, is_found) in self.order.people.iter().zip(&self.found) {
            let owners = self.order.extents.iter().flat_map(|extent| compiled.owners(extent.dataset));
            let of_kind = owners.filter(|(_, subject)| subject.namespace.has_kind(identity.kind.as_deref()));
            for name in of_kind.filter_map(|(_, subject)| subject.identifier()).collect::<BTreeSet<_>>() {
                let unknown = format!(
                    "any records that have only the person's {}, because their own record is gone",
                    quoted(name)
                );
                if identity.contested.contains_key(name) {
                    caveats.push(format!(
                        "someone else has the same {}, so no record was exported by it",
                        quoted(name)
                    ));
                } else if !identity.aliases.contains_key(name) && *is_found {
                    omissions.push(unknown);
                }
            }
        }
        let has_lost_any = !lost.is_empty();
        caveats.extend(lost);
        let unfound = self.order.scope.subjects.iter().zip(&self.found).filter(|(_, found)| !**found);
        caveats.extend(
            unfound.map(|(subject, _)| format!("no record of subject {} was found", quoted(subject))),
        );
        if self.order.audience != Audience::Authority && self.found_outside && !self.found_in_tenant {
            return Err(Error::not_found(
                ErrorCode::SubjectNotFound,
                "the subject has records only in other tenants; check the tenant",
            ));
        }
        let may_have_records =
            omissions.len() > self.near.len() || has_lost_any || self.found.contains(&true);
        if self.order.audience != Audience::Authority && !may_have_records && !self.near.is_empty() {
            return Err(subject_not_found(self.near.keys(), ""));
        }
        Ok(())
    }
}
