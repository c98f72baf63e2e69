//! Compares the files in the stores with the rows that link to them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Serialize;

use crate::base::{Printable, Reason};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::{Extra, Pager, Reader, linked_files};
use crate::engine::write::handles::NamedStore;
use crate::eval::CompiledFileLink;
use crate::policy::DatasetId;
use crate::store::{Access, Filter, is_reserved};

/// Where linked files and their rows disagree, by store.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FileScan {
    /// The result for each store that a dataset's `files` names.
    pub stores: BTreeMap<String, StoreScan>,
}

/// Where the files of one store and their rows disagree.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct StoreScan {
    /// The number of files that were checked. Archives and the objects of datasets are skipped.
    pub files: u64,
    /// Files whose rows have been deleted, and that a run has yet to remove.
    pub pending: u64,
    /// Files that no row names.
    pub orphaned: u64,
    /// Rows whose file is not there, cannot be reached, or has a path that is not plain.
    pub missing: u64,
    /// The paths of the first orphaned files.
    pub first_orphaned: Vec<String>,
    /// The dataset and key of the first rows with no file.
    pub first_missing: Vec<(String, Vec<String>)>,
}

impl FileScan {
    /// Returns whether every file has a row, and every row has its file.
    pub fn is_clean(&self) -> bool {
        self.stores.values().all(|store| store.orphaned + store.missing == 0)
    }
}

/// Scans every store that has linked files. For each store, it lists up to `listed` orphaned files and as many rows
/// with no file.
pub(crate) async fn scan_files(engine: &Engine, listed: usize) -> Result<FileScan> {
    let schema = engine.schema().await?;
    let reader = Reader::new(engine, &schema, engine.clock.now());
    let mut scan = FileScan::default();
    let names: BTreeSet<&String> =
        schema.compiled.datasets.iter().flat_map(|spec| &spec.files).map(|link| &link.store).collect();
    for name in names {
        let store = engine.external.store(name)?;
        let found = scan.stores.entry(name.clone()).or_default();
        engine.external.probe_store(name).await?;
        found.add_files(&reader, store, listed).await?;
        // A row's folder may well be empty.
        for link in schema.compiled.links_into(name).filter(|(_, link)| !link.is_folder()) {
            found.add_rows(&reader, store, link, listed).await?;
        }
    }
    Ok(scan)
}

impl StoreScan {
    /// Counts the store's files, and those among them that no row names.
    async fn add_files(&mut self, reader: &Reader<'_>, store: NamedStore<'_>, listed: usize) -> Result<()> {
        let compiled = &reader.schema.compiled;
        let mut from = None;
        let in_store = compiled
            .declared()
            .filter(|&dataset| compiled.policy.model.object_stores(dataset).contains(&store.name));
        let sources: Vec<_> = in_store.filter_map(|dataset| compiled.source(dataset)).collect();
        loop {
            let listing = store.list("", from.as_deref()).await?;
            let mut paths: Vec<String> = listing.objects.into_iter().map(|object| object.path).collect();
            paths.retain(|path| !is_reserved(path) && !sources.iter().any(|source| source.includes(path)));
            let needed =
                linked_files::needed(&mut reader.open(Access::Read).await?, store.name, &paths).await?;
            self.files += paths.len() as u64;
            self.pending +=
                needed.values().filter(|reason| **reason == Reason::RemovalPending).count() as u64;
            paths.retain(|path| !needed.contains_key(path));
            self.orphaned += paths.len() as u64;
            self.first_orphaned.extend(paths.into_iter().take(listed - self.first_orphaned.len()));
            from = listing.next;
            if from.is_none() {
                return Ok(());
            }
        }
    }

    /// Counts the rows whose file is missing, for one column that links to files.
    async fn add_rows(
        &mut self,
        reader: &Reader<'_>,
        store: NamedStore<'_>,
        (dataset, link): (DatasetId, &CompiledFileLink),
        listed: usize,
    ) -> Result<()> {
        let compiled = &reader.schema.compiled;
        let filter = Filter::NotNull(link.column.name.clone());
        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let (records, next) =
                reader.open(Access::Read).await?.scan(dataset, &filter, paging, Extra::None).await?;
            let named: Vec<_> = records.iter().map(|record| link.paths(link.value(record))).collect();
            let paths = Vec::from_iter(named.iter().flatten().flatten().cloned().collect::<BTreeSet<_>>());
            let found = store.find(&paths).await?.into_iter().flatten().flatten();
            let present: BTreeSet<String> =
                found.filter(|object| !object.deleted).map(|object| object.path).collect();
            for (record, paths) in records.iter().zip(named) {
                if !paths
                    .is_ok_and(|paths| paths.is_empty() || paths.iter().any(|path| present.contains(path)))
                {
                    self.missing += 1;
                    let row = || (compiled.datasets[dataset].name.clone(), record.shown_key(compiled));
                    self.first_missing.extend((self.first_missing.len() < listed).then(row));
                }
            }
            pager.advance(next);
        }
        Ok(())
    }
}

impl fmt::Display for FileScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.stores.is_empty() {
            return f.write_str("No dataset has `files`.");
        }
        for (position, (name, store)) in self.stores.iter().enumerate() {
            let StoreScan { files, pending, orphaned, missing, .. } = store;
            let gap = if position > 0 { "\n" } else { "" };
            write!(
                f,
                "{gap}{}: files {files}, waiting to be removed {pending}, with no row {orphaned}; rows with no file {missing}",
                Printable(name)
            )?;
            store.first_orphaned.iter().try_for_each(|path| write!(f, "\n  no row: {}", Printable(path)))?;
            for (dataset, key) in &store.first_missing {
                write!(f, "\n  no file: {} {}", Printable(dataset), Printable(key.join(" ")))?;
            }
        }
        Ok(())
    }
}
