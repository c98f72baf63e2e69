//! Selects the datasets and columns of an export.

use crate::base::{Error, ErrorCode, ErrorKind, StoreError, Value, quoted};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::Reader;
use crate::engine::load::rewrite::REDACTED;
use crate::engine::schema::Schema;
use crate::eval::{ColumnRef, HoldIndex, LoadedRecord};
use crate::model::{Production, Scope};
use crate::policy::DatasetId;

/// One dataset of an export, with the columns to export. No other column is ever written.
pub(super) struct Extent<'a> {
    pub(super) dataset: DatasetId,
    pub(super) name: &'a str,
    /// Reads the dataset's records with those columns.
    pub(super) reader: Reader<'a>,
    /// The columns, each with whether it must be redacted.
    columns: Vec<(ColumnRef, bool)>,
    redacted: Value,
}

impl<'a> Extent<'a> {
    pub(super) fn check(scope: &Production) -> Result<()> {
        Scope {
            tenant: scope.tenant.clone(),
            since: scope.since,
            until: scope.until,
            ..Scope::subjects(scope.subjects.clone())
        }
        .validate()?;
        if scope.datasets.is_empty() {
            return Err(Error::input(
                ErrorCode::MissingSetting,
                "there is no dataset to export; only those with a `subject`, and their children, can be",
            ));
        }
        Ok(())
    }

    /// Selects the columns of each dataset in the scope. `sought` has every text that names one of its people. If
    /// `redacting` is set, each dataset's `redact` applies.
    pub(super) fn all(
        engine: &'a Engine,
        schema: &'a Schema,
        (scope, sought): (&Production, &[String]),
        redacting: bool,
    ) -> Result<Vec<Self>> {
        let extent = |(name, named): (&String, &Option<Vec<String>>)| {
            let dataset = schema.compiled.find(name)?;
            check_reach(schema, dataset, scope)?;
            Extent::new(engine, schema, sought, dataset, named.as_deref(), redacting)
        };
        scope.datasets.iter().map(extent).collect()
    }

    fn new(
        engine: &'a Engine,
        schema: &'a Schema,
        sought: &[String],
        dataset: DatasetId,
        named: Option<&[String]>,
        redacting: bool,
    ) -> Result<Self> {
        let compiled = &schema.compiled;
        let declared = &engine.policy.model.datasets[dataset];
        let redact = declared.redact.iter().map(|name| schema.column_name(dataset, &name.text));
        let secret = schema.secrets(dataset);
        let redact = redact.collect::<Result<Vec<_>>>()?;
        let mut names: Vec<String> =
            schema.bound[dataset].table.columns.iter().map(|column| column.name.clone()).collect();
        if let Some(named) = named {
            let named =
                named.iter().map(|name| schema.column_name(dataset, name)).collect::<Result<Vec<_>>>()?;
            if let Some(name) = named.iter().find(|name| secret.contains(name)) {
                return Err(Error::input(
                    ErrorCode::SecretColumn,
                    format!(
                        "{} is a secret column of {}, and is never exported",
                        quoted(name),
                        quoted(&declared.name)
                    ),
                ));
            }
            names.retain(|name| named.contains(name));
        }
        names.retain(|name| !secret.contains(name));
        if names.is_empty() {
            return Err(Error::input(
                ErrorCode::MissingSetting,
                format!(
                    "no column of {} is selected for export; name at least one that is not secret",
                    quoted(&declared.name)
                ),
            ));
        }
        let mut index = HoldIndex::new(compiled);
        index.also_sought = sought.to_vec();
        let columns = names
            .iter()
            .map(|name| (index.also_read(compiled, dataset, name), redacting && redact.contains(name)))
            .collect();
        let reader = Reader::with_holds(engine, schema, index);
        Ok(Extent {
            dataset,
            name: &compiled.datasets[dataset].name,
            reader,
            columns,
            redacted: REDACTED.into(),
        })
    }

    pub(super) fn title(&self) -> &str {
        self.reader.engine.policy.model.datasets[self.dataset].title.as_deref().unwrap_or(self.name)
    }

    /// Returns the exported fields of a record. An archived record lacks the columns that have been added since it
    /// was archived.
    pub(super) fn fields<'f>(&'f self, record: &'f LoadedRecord) -> Vec<(&'f str, &'f Value)> {
        let field = |(column, redacted): &'f (ColumnRef, bool)| match record.stored(column) {
            value if *redacted && !value.is_null() => (column.name.as_str(), &self.redacted),
            value => (column.name.as_str(), value),
        };
        self.columns.iter().filter(|(column, _)| record.knows(column)).map(field).collect()
    }

    /// Returns the store and the possible paths of each of the record's files. Those are the record itself if it is
    /// an object, and the files that its exported columns link to. A path that is not plain gives `None`.
    pub(super) fn files(&self, record: &LoadedRecord) -> Vec<Option<(String, Vec<String>)>> {
        let compiled = &self.reader.schema.compiled;
        let spec = &compiled.datasets[self.dataset];
        let shows =
            |name: &str| self.columns.iter().any(|(column, redacted)| column.name == name && !redacted);
        let itself = spec.object.iter().filter(|_| shows("path")).map(|object| {
            Some((record.get(&object.store).to_string(), vec![record.key(compiled).to_string()]))
        });
        let linked = spec
            .files
            .iter()
            .filter(|link| {
                shows(&link.column.name)
                    || crate::base::derived::sources(&link.column.name).iter().all(|source| shows(source))
            })
            .filter_map(|link| match link.paths(link.value(record)) {
                Ok(paths) if paths.is_empty() => None,
                paths => Some(paths.ok().map(|paths| (link.store.clone(), paths))),
            });
        itself.chain(linked).collect()
    }
}

/// Fails if the dataset's rows may be hidden, or if it lacks the `subject` or `dated_by` that the scope needs.
fn check_reach(schema: &Schema, dataset: DatasetId, scope: &Production) -> Result<()> {
    let compiled = &schema.compiled;
    let name = quoted(&compiled.datasets[dataset].name);
    if let Some(why) = schema.why_rows_are_hidden(dataset) {
        return Err(StoreError::new(ErrorKind::Denied, why).into());
    }
    if !compiled.has_owner(dataset) {
        return Err(Error::input(
            ErrorCode::MissingSetting,
            format!("{name} has no `subject`, so its records cannot be matched to a person"),
        ));
    }
    if scope.is_dated() && compiled.lineage(dataset).all(|level| compiled.datasets[level].dated_by.is_none())
    {
        return Err(Error::input(
            ErrorCode::MissingSetting,
            format!("{name} has no `dated_by`, so it cannot be limited to dates"),
        ));
    }
    Ok(())
}
