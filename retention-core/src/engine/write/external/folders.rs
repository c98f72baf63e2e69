//! Removing the files of an archive, and destroying their keys.

use crate::base::ErrorKind;
use crate::engine::Result;
use crate::engine::external::folder::MANIFEST;
use crate::engine::external::{Folder, journal};
use crate::engine::write::cleared::Permit;
use crate::engine::write::handles::{MOST_OBJECTS, Tx};
use crate::store::{Absence, KeyState, Object, Removal};

/// Destroys the key of each file, and makes sure of it. Without its manifest, the archive's removal has come further than that.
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

/// Removes every file and destroys its key, within the fence of a transaction if one is given. The
/// manifest goes last, so that another try still knows the keys of the files that have gone.
pub(in crate::engine::write) async fn remove_files(
    folder: &Folder<'_>,
    mut tx: Option<&mut Tx>,
    permit: &Permit,
) -> Result<Absence> {
    folder.probe().await?;
    let (last, objects): (Vec<_>, Vec<_>) =
        folder.list().await?.into_iter().partition(|object| object.path == folder.path(MANIFEST));
    let mut keys: Vec<String> = objects.iter().map(|object| object.path.clone()).collect();
    match folder.manifest().await {
        Ok(manifest) => keys.extend(manifest.files.iter().map(|file| folder.path(&file.name))),
        Err(error) if error.store_kind() == Some(ErrorKind::NewerFormat) => return Err(error),
        // It was never written, or has gone already.
        Err(_) => {}
    }
    keys.sort();
    keys.dedup();
    let keyring = folder.archive.encrypted.then(|| folder.engine.external.keyring()).transpose()?;
    // No file goes unless the keyring can be read.
    if let Some((keyring, name)) = keyring.zip(keys.first()) {
        keyring.get(name).await?;
    }
    let mut absence = None;
    for some in objects.chunks(MOST_OBJECTS) {
        absence = absence.max(remove_some(folder, some, &mut tx, permit).await?);
    }
    if let Some(keyring) = keyring {
        for name in &keys {
            keyring.destroy(permit, name).await?;
        }
    }
    Ok(absence.max(remove_some(folder, &last, &mut tx, permit).await?).unwrap_or(Absence::Missing))
}

async fn remove_some(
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
