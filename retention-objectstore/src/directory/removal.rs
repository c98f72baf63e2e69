//! Removing files, optionally after overwriting them.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Error, Result, Write};

use cap_fs_ext::MetadataExt;
use cap_std::fs::{Dir, Metadata, OpenOptions};
use retention_core::store::{ARCHIVE_FOLDER, Absence, Object, PARTIAL_SUFFIX};

use super::paths::{Walker, describe, open, split, stat, sync};

pub(super) fn remove(
    mut walker: Walker,
    objects: &[Object],
    overwrite: bool,
) -> Result<Vec<Result<Absence>>> {
    let remove = |object: &Object| match walker.parent(&object.path)? {
        Some((directory, name)) => remove_one(directory, name, object, overwrite),
        None => Ok(Absence::Missing),
    };
    let removals: Vec<Result<Absence>> = objects.iter().map(remove).collect();
    let gone = objects.iter().zip(&removals).filter(|(_, removal)| removal.is_ok());
    let folders: BTreeSet<&str> = gone.filter_map(|(object, _)| Some(split(&object.path).ok()?.0)).collect();
    for folder in folders.into_iter().rev() {
        walker.folder(folder)?.iter().try_for_each(sync)?;
        // Folders below an archive's dataset, tenant and year belong to that archive, so they are removed once empty.
        // `remove_dir` fails harmlessly on a folder that is not empty.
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
    // The open file is checked again, because another file may have taken the name since the first check.
    let found = Metadata::from_file(&file)?;
    require_same(object, &found)?;
    if found.nlink() > 1 {
        return Ok(Absence::Unverified);
    }
    // Test that the folder is writable first. Otherwise the file would be wiped, fail to be removed,
    // and be reported as remaining.
    let trial = format!("{}{PARTIAL_SUFFIX}", found.ino());
    open(directory, &trial, OpenOptions::new().write(true).create(true))?;
    directory.remove_file(trial)?;
    let zeros = vec![0; found.len().min(ZEROS) as usize];
    let modified = found.modified()?.into_std();
    let mut left = found.len();
    while left > 0 {
        let length = left.min(zeros.len() as u64);
        file.write_all(&zeros[..length as usize])?;
        // Restoring the modification time keeps the file due if the process dies here. An error is ignored, because
        // only the file's owner may set the time.
        drop(file.set_modified(modified));
        left -= length;
    }
    file.sync_all()?;
    Ok(if copies_on_write(&file) { Absence::Verified } else { Absence::Overwritten })
}

/// Returns whether the file system writes new content to new blocks, and so leaves the old blocks intact.
#[cfg(target_os = "linux")]
fn copies_on_write(file: &File) -> bool {
    const BTRFS: i128 = 0x9123_683e;
    const ZFS: i128 = 0x2fc1_2fc1;
    const BCACHEFS: i128 = 0xca45_1a4e;
    const F2FS: i128 = 0xf2f5_2010;
    const NILFS: i128 = 0x3434;
    // The field's width and sign differ between processors.
    let kind = rustix::fs::fstatfs(file).map(|found| i128::from(found.f_type) & 0xffff_ffff);
    matches!(kind, Ok(BTRFS | ZFS | BCACHEFS | F2FS | NILFS))
}

/// Returns true on Apple's systems, because APFS is copy-on-write.
#[cfg(not(target_os = "linux"))]
fn copies_on_write(_: &File) -> bool {
    cfg!(target_vendor = "apple")
}
