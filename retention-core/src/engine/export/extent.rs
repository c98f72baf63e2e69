//! Which datasets and columns an export has.

use crate::eligibility::{Facts, HoldIndex, Slot};
use crate::engine::read::Reader;
use crate::engine::read::rewrite::REDACTED;
use crate::engine::{Engine, Result, Schema};
use crate::store::{ErrorKind, StoreError};
use crate::text::quoted;
use crate::{Error, Production, Scope, Value};

/// One dataset of an export. No other column of it is ever written.
pub(super) struct Extent<'a> {
    pub(super) dataset: usize,
    pub(super) name: &'a str,
    /// It reads the dataset's records with those columns.
    pub(super) reader: Reader<'a>,
    /// Each with whether it is to be redacted.
    columns: Vec<(Slot, bool)>,
    redacted: Value,
}

impl<'a> Extent<'a> {
    /// With `redacting`, the datasets' `redact` applies.
    pub(super) fn all(
        engine: &'a Engine,
        schema: &'a Schema,
        scope: &Production,
        redacting: bool,
    ) -> Result<Vec<Self>> {
        Scope {
            tenant: scope.tenant.clone(),
            since: scope.since,
            until: scope.until,
            ..Scope::subjects(scope.subjects.clone())
        }
        .validate()?;
        if scope.datasets.is_empty() {
            return Err(Error::Input(
                "there is no dataset to export; only those with a `subject`, and their children, can be"
                    .to_owned(),
            ));
        }
        let extent = |(name, named): (&String, &Option<Vec<String>>)| {
            let dataset = schema.book.find(name)?;
            check_reach(schema, dataset, scope)?;
            Extent::new(engine, schema, scope, dataset, named.as_deref(), redacting)
        };
        scope.datasets.iter().map(extent).collect()
    }

    fn new(
        engine: &'a Engine,
        schema: &'a Schema,
        scope: &Production,
        dataset: usize,
        named: Option<&[String]>,
        redacting: bool,
    ) -> Result<Self> {
        let book = &schema.book;
        let declared = &engine.policy.model.datasets[dataset];
        let redact = declared.redact.iter().map(|name| schema.spell(dataset, &name.text));
        let secret = schema.secrets(dataset);
        let redact = redact.collect::<Result<Vec<_>>>()?;
        let mut names: Vec<String> =
            schema.bound[dataset].table.columns.iter().map(|column| column.name.clone()).collect();
        if let Some(named) = named {
            let named = named.iter().map(|name| schema.spell(dataset, name)).collect::<Result<Vec<_>>>()?;
            if let Some(name) = named.iter().find(|name| secret.contains(name)) {
                return Err(Error::Input(format!(
                    "{} is a secret column of {}, and is never given out",
                    quoted(name),
                    quoted(&declared.name)
                )));
            }
            names.retain(|name| named.contains(name));
        }
        names.retain(|name| !secret.contains(name));
        if names.is_empty() {
            return Err(Error::Input(format!(
                "no column of {} is to be given out; name some",
                quoted(&declared.name)
            )));
        }
        let mut index = HoldIndex::new(book);
        index.also_sought = scope.subjects.iter().chain(&scope.tenant).cloned().collect();
        let columns = names
            .iter()
            .map(|name| (index.also_read(book, dataset, name), redacting && redact.contains(name)))
            .collect();
        let reader = Reader::with_holds(engine, schema, index);
        Ok(Extent { dataset, name: &book.shapes[dataset].name, reader, columns, redacted: REDACTED.into() })
    }

    /// What is given out of a record. One from an archive lacks the columns that have been added since.
    pub(super) fn fields<'f>(&'f self, facts: &'f Facts) -> Vec<(&'f str, &'f Value)> {
        let field = |(slot, redacted): &'f (Slot, bool)| match facts.get(slot) {
            value if *redacted && !value.is_null() => (slot.name.as_str(), &self.redacted),
            value => (slot.name.as_str(), value),
        };
        self.columns.iter().filter(|(slot, _)| facts.knows(slot)).map(field).collect()
    }

    /// The store and the possible paths of each file that a record is, or names in a column that is given out. A path
    /// that is not plain is `None`.
    pub(super) fn files(&self, facts: &Facts) -> Vec<Option<(String, Vec<String>)>> {
        let book = &self.reader.schema.book;
        let shape = &book.shapes[self.dataset];
        let shows = |name: &str| self.columns.iter().any(|(slot, redacted)| slot.name == name && !redacted);
        let own =
            shape.object.iter().filter(|_| shows("path")).map(|object| {
                Some((facts.get(&object.store).to_string(), vec![facts.key(book).to_string()]))
            });
        let linked = shape.files.iter().filter(|link| shows(&link.slot.name)).filter_map(|link| {
            match link.paths(facts.get(&link.slot)) {
                Ok(paths) if paths.is_empty() => None,
                paths => Some(paths.ok().map(|paths| (link.store.clone(), paths))),
            }
        });
        own.chain(linked).collect()
    }
}

fn check_reach(schema: &Schema, dataset: usize, scope: &Production) -> Result<()> {
    let book = &schema.book;
    let name = quoted(&book.shapes[dataset].name);
    if let Some(why) = schema.obscured(dataset) {
        return Err(StoreError::new(ErrorKind::Denied, why).into());
    }
    if book.owner(dataset).is_none() {
        return Err(Error::Input(format!("{name} has no `subject`, so its records are nobody's")));
    }
    if scope.is_dated() && book.lineage(dataset).all(|level| book.shapes[level].dated_by.is_none()) {
        return Err(Error::Input(format!("{name} has no `dated_by`, so it cannot be limited to dates")));
    }
    Ok(())
}
