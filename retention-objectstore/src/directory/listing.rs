//! Listing a tree in the order of its paths, a page at a time.

use std::collections::HashMap;
use std::io::{Error, ErrorKind, Result};
use std::sync::{Arc, Mutex, PoisonError};

use cap_fs_ext::DirExt;
use cap_std::fs::Dir;
use retention_core::store::Listing;

use super::paths::{Walker, describe, stat};

const PAGE: usize = 5_000;
const DEEPEST: usize = 200;

/// In order. A folder's ends in `/`, which sorts it as its contents' paths do.
type Names = Arc<Vec<Box<str>>>;

/// The names in the folders that a listing stopped in, or each page would read a huge folder again. Files
/// that have been added since are met by the next listing.
pub(super) type Cache = Mutex<HashMap<String, Names>>;

struct Pass<'a> {
    from: &'a str,
    known: HashMap<String, Names>,
    unfinished: HashMap<String, Names>,
    listing: Listing,
}

pub(super) fn page(walker: Walker, cache: &Cache, folder: &str, from: Option<&str>) -> Result<Listing> {
    super::paths::split(&format!("{folder}name"))?;
    let Some(directory) = walker.folder(folder)? else { return Ok(Listing::default()) };
    let cache = || cache.lock().unwrap_or_else(PoisonError::into_inner);
    let known = cache().extract_if(|own, _| own.starts_with(folder)).collect::<HashMap<_, _>>();
    let mut pass = Pass {
        from: from.unwrap_or_default(),
        known: from.map(|_| known).unwrap_or_default(),
        unfinished: HashMap::new(),
        listing: Listing::default(),
    };
    pass.visit(&directory, folder, 0)?;
    cache().extend(pass.unfinished);
    Ok(pass.listing)
}

fn read_names(directory: &Dir) -> Result<Names> {
    let mut names: Vec<Box<str>> = Vec::new();
    for entry in directory.entries()? {
        let entry = entry?;
        let (kind, name) = (entry.file_type()?, entry.file_name());
        // Some file systems do not give an entry's type.
        let is_folder =
            kind.is_dir() || (!kind.is_file() && entry.metadata().is_ok_and(|found| found.is_dir()));
        names.push(format!("{}{}", name.to_string_lossy(), if is_folder { "/" } else { "" }).into());
    }
    names.sort_unstable();
    names.dedup();
    Ok(Arc::new(names))
}

impl Pass<'_> {
    fn visit(&mut self, directory: &Dir, folder: &str, depth: usize) -> Result<()> {
        if depth > DEEPEST {
            return Err(Error::other(format!("its folders are more than {DEEPEST} deep")));
        }
        let names = self.known.remove(folder).map_or_else(|| read_names(directory), Ok)?;
        let rest = self.from.strip_prefix(folder).unwrap_or_default();
        let first = rest.split_inclusive('/').next().unwrap_or_default();
        for name in &names[names.partition_point(|name| **name < *first)..] {
            let path = format!("{folder}{name}");
            if self.listing.objects.len() >= PAGE {
                self.listing.next = Some(path);
            } else if let Some(inner) = name.strip_suffix('/') {
                match directory
                    .open_dir_nofollow(inner)
                    .and_then(|inner| self.visit(&inner, &path, depth + 1))
                {
                    Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                        self.add_unreadable(directory, path)?
                    }
                    Err(error) if error.kind() == ErrorKind::NotFound => {
                        self.add_if_misnamed(directory, name, path)?
                    }
                    visited => visited?,
                }
            } else {
                match stat(directory, name)? {
                    Some(found) if found.is_file() => self.listing.objects.push(describe(path, &found)?),
                    Some(_) => {}
                    None => self.add_if_misnamed(directory, name, path)?,
                }
            }
            if self.listing.next.is_some() {
                self.unfinished.insert(folder.to_owned(), Arc::clone(&names));
                break;
            }
        }
        Ok(())
    }

    /// An entry that is not found has been removed meanwhile, unless its name is not UTF-8.
    fn add_if_misnamed(&mut self, directory: &Dir, name: &str, path: String) -> Result<()> {
        if name.contains(char::REPLACEMENT_CHARACTER) { self.add_unreadable(directory, path) } else { Ok(()) }
    }

    /// What cannot be looked at stands as one object that cannot be found, so that a run reports it and goes on.
    fn add_unreadable(&mut self, directory: &Dir, path: String) -> Result<()> {
        let mut object = describe(path, &directory.dir_metadata()?)?;
        (object.modified, object.deleted) = (chrono::DateTime::UNIX_EPOCH, true);
        self.listing.objects.push(object);
        Ok(())
    }
}
