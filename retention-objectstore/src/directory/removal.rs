//! Removing files, and overwriting them first.

use std::collections::BTreeSet;
use std::io::{Error, Result, Write};

use cap_fs_ext::MetadataExt;
use cap_std::fs::{Dir, Metadata, OpenOptions};
use retention_core::store::{ARCHIVE_FOLDER, Absence, Object, PARTIAL_SUFFIX, Removal};

use super::paths::{Walker, describe, open, split, stat, sync};

pub(super) fn remove(mut walker: Walker, objects: &[Object], overwrite: bool) -> Result<Vec<Removal>> {
    let remove = |object: &Object| match walker.parent(&object.path)? {
        Some((directory, name)) => remove_one(directory, name, object, overwrite),
        None => Ok(Absence::Missing),
    };
    let removals: Vec<Removal> = objects
        .iter()
        .map(remove)
        .map(|outcome: Result<Absence>| outcome.map_or_else(Removal::refused, Removal::Gone))
        .collect();
    let gone = objects.iter().zip(&removals).filter(|(_, removal)| matches!(removal, Removal::Gone(_)));
    let folders: BTreeSet<&str> = gone.filter_map(|(object, _)| Some(split(&object.path).ok()?.0)).collect();
    for folder in folders.into_iter().rev() {
        walker.folder(folder)?.iter().try_for_each(sync)?;
        // Below its dataset, tenant and year, an archive's folders are its own. Those that are not empty stay.
        let own = folder.rmatch_indices('/').map(|(slash, _)| &folder[..slash]);
        for empty in own.take_while(|own| {
            own.starts_with(ARCHIVE_FOLDER)
                && own.split_once("/year=").is_some_and(|(_, rest)| rest.contains('/'))
        }) {
            drop(walker.root.remove_dir(empty));
        }
    }
    Ok(removals)
}

fn remove_one(directory: &Dir, name: &str, object: &Object, overwrite: bool) -> Result<Absence> {
    let Some(found) = stat(directory, name)? else { return Ok(Absence::Missing) };
    require_same(object, &found)?;
    let absence = match found.nlink() {
        1 if overwrite => overwrite_file(directory, name, object)?,
        1 => Absence::Verified,
        _ => Absence::Unverified,
    };
    directory.remove_file(name)?;
    match stat(directory, name)? {
        Some(again) if again.ino() == found.ino() && again.modified()? == found.modified()? => {
            Err(Error::other("it is still there after its removal"))
        }
        Some(_) | None => Ok(absence),
    }
}

fn require_same(object: &Object, found: &Metadata) -> Result<()> {
    if found.is_file() && describe(String::new(), found)?.version == object.version {
        Ok(())
    } else {
        Err(Error::other("it has been written again since it was judged"))
    }
}

fn overwrite_file(directory: &Dir, name: &str, object: &Object) -> Result<Absence> {
    const ZEROS: u64 = 1 << 20;
    let mut file = open(directory, name, OpenOptions::new().write(true))?;
    // What was opened is looked at again, since the name may have been given to another file meanwhile.
    let found = Metadata::from_file(&file)?;
    require_same(object, &found)?;
    if found.nlink() > 1 {
        return Ok(Absence::Unverified);
    }
    // A file in a folder that cannot be changed would be left wiped, and reported as remaining.
    let trial = format!("{}{PARTIAL_SUFFIX}", found.ino());
    open(directory, &trial, OpenOptions::new().write(true).create(true))?;
    directory.remove_file(trial)?;
    let (zeros, modified, mut left) =
        (vec![0; found.len().min(ZEROS) as usize], found.modified()?.into_std(), found.len());
    while left > 0 {
        let length = left.min(zeros.len() as u64);
        file.write_all(&zeros[..length as usize])?;
        // If the process dies here, the file is still due. Only its owner may set the time.
        drop(file.set_modified(modified));
        left -= length;
    }
    file.sync_all().map(|()| Absence::Overwritten)
}
