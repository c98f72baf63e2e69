//! Removes the files of an archive, and destroys their keys.

use crate::base::ErrorKind;
use crate::engine::Result;
use crate::engine::external::folder::MANIFEST;
use crate::engine::external::{Folder, journal};
use crate::engine::write::cleared::Permit;
use crate::engine::write::handles::{MOST_OBJECTS, Tx};
use crate::store::{Absence, KeyState, Object, Removal};

/// Destroys the key of each file, and confirms that it is destroyed.
///
/// If the manifest is missing, there is nothing to do, because a removal destroys the keys before the manifest.
pub(super) async fn destroy_keys(folder: &Folder<'_>, permit: &Permit) -> Result<()> {
    folder.probe().await?;
    if folder.store.find_one(&folder.path(MANIFEST)).await?.is_none_or(|object| object.deleted) {
        return Ok(());
    }
    let keyring = folder.engine.external.keyring()?;
    for file in folder.manifest().await?.files {
        keyring.destroy(permit, &folder.path(&file.name)).await?;
        if !matches!(keyring.get(&folder.path(&file.name)).await?, KeyState::Destroyed) {
            return Err(folder.damaged(&file.name, "has a key that this keyring has not destroyed"));
        }
    }
    Ok(())
}

/// Removes every file and destroys its key, under the fence of `tx` if one is given. The manifest is removed last, so
/// that a retry can still find the keys of the files that are already gone.
pub(in crate::engine::write) async fn remove_files(
    folder: &Folder<'_>,
    mut tx: Option<&mut Tx>,
    permit: &Permit,
) -> Result<Absence> {
    folder.probe().await?;
    let (manifest_file, objects): (Vec<_>, Vec<_>) =
        folder.list().await?.into_iter().partition(|object| object.path == folder.path(MANIFEST));
    let mut keys: Vec<String> = objects.iter().map(|object| object.path.clone()).collect();
    match folder.manifest().await {
        Ok(manifest) => keys.extend(manifest.files.iter().map(|file| folder.path(&file.name))),
        Err(error) if error.store_kind() == Some(ErrorKind::NewerFormat) => return Err(error),
        // The manifest was never written, or has already been removed.
        Err(_) => {}
    }
    keys.sort();
    keys.dedup();
    let keyring = folder.archive.encrypted.then(|| folder.engine.external.keyring()).transpose()?;
    // Check that the keyring can be read before any file is removed.
    if let Some((keyring, name)) = keyring.zip(keys.first()) {
        keyring.get(name).await?;
    }
    let mut absence = None;
    for chunk in objects.chunks(MOST_OBJECTS) {
        absence = absence.max(remove_chunk(folder, chunk, &mut tx, permit).await?);
    }
    if let Some(keyring) = keyring {
        for name in &keys {
            keyring.destroy(permit, name).await?;
        }
    }
    Ok(absence.max(remove_chunk(folder, &manifest_file, &mut tx, permit).await?).unwrap_or(Absence::Missing))
}

/// Removes these files, and returns the least certain of their outcomes. It fails if any file remains.
async fn remove_chunk(
    folder: &Folder<'_>,
    objects: &[Object],
    tx: &mut Option<&mut Tx>,
    permit: &Permit,
) -> Result<Option<Absence>> {
    if let Some(tx) = tx {
        journal::lock(tx).await?;
    }
    let mut worst = None;
    for removal in folder.store.remove(permit, objects).await? {
        match removal {
            Removal::Gone(absence) => worst = worst.max(Some(absence)),
            Removal::Remains { why, .. } => {
                return Err(folder.store.fault(
                    ErrorKind::Other,
                    &format!("a file of archive {} remains: {why}", folder.archive.id),
                ));
            }
        }
    }
    Ok(worst)
}
