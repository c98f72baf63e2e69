//! Listing a tree in the order of its paths, a page at a time.

use std::collections::HashMap;
use std::io::{Error, ErrorKind, Result};
use std::sync::{Arc, Mutex, PoisonError};

use cap_fs_ext::DirExt;
use cap_std::fs::Dir;
use retention_core::store::{Listing, Object};

use super::paths::{Walker, describe, stat};

const PAGE: usize = 5_000;
const DEEPEST: usize = 200;

/// The sorted names in a folder. A subfolder's name ends in `/`, so that it sorts like the paths inside it.
type Names = Arc<Vec<Box<str>>>;

/// The names in the folders where a listing stopped. Without this cache, every page would read a huge folder again.
/// Files added in the meantime appear in the next listing.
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
        let name = entry.file_name();
        let is_folder = match entry.file_type() {
            Ok(kind) if kind.is_dir() || kind.is_file() => kind.is_dir(),
            // Some file systems do not give an entry's type.
            Ok(_) | Err(_) => entry.metadata().is_ok_and(|found| found.is_dir()),
        };
        names.push(format!("{}{}", name.to_string_lossy(), if is_folder { "/" } else { "" }).into());
    }
    names.sort_unstable();
    names.dedup();
    Ok(Arc::new(names))
}

impl Pass<'_> {
    fn visit(&mut self, directory: &Dir, folder: &str, depth: usize) -> Result<()> {
        if depth > DEEPEST {
            return Err(Error::other(format!("it is more than {DEEPEST} folders deep")));
        }
        let names = self.known.remove(folder).map_or_else(|| read_names(directory), Ok)?;
        let rest = self.from.strip_prefix(folder).unwrap_or_default();
        let first = rest.split_inclusive('/').next().unwrap_or_default();
        for name in &names[names.partition_point(|name| **name < *first)..] {
            let path = format!("{folder}{name}");
            if self.listing.objects.len() >= PAGE {
                self.listing.next = Some(path);
            } else if let Err(error) = self.add(directory, name, &path, depth) {
                let why = match error.kind() {
                    ErrorKind::NotFound if name.contains(char::REPLACEMENT_CHARACTER) => {
                        "its name is not UTF-8; rename it".to_owned()
                    }
                    // The entry was removed after its folder was read.
                    ErrorKind::NotFound => continue,
                    _ => format!("it cannot be read: {error}"),
                };
                self.listing.objects.push(Object::unreachable(path, why));
            }
            if self.listing.next.is_some() {
                self.unfinished.insert(folder.to_owned(), Arc::clone(&names));
                break;
            }
        }
        Ok(())
    }

    /// Adds a file, or the contents of a folder, to the listing. An error concerns only this entry.
    fn add(&mut self, directory: &Dir, name: &str, path: &str, depth: usize) -> Result<()> {
        if let Some(inner) = name.strip_suffix('/') {
            return self.visit(&directory.open_dir_nofollow(inner)?, path, depth + 1);
        }
        let found = stat(directory, name)?.ok_or(ErrorKind::NotFound)?;
        if found.is_file() {
            self.listing.objects.push(describe(path.to_owned(), &found)?);
        }
        Ok(())
    }
}
