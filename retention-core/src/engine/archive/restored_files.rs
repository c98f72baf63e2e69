//! Restores an archive's linked files, and removes them again if the rows cannot be restored.

use crate::base::{Error, ErrorCode, ErrorKind, StoreError, count_of, quoted};
use crate::engine::external::{Folder, NewObject, Reading, Writing};
use crate::engine::schema::Schema;
use crate::engine::{Result, write};
use crate::model::ManifestFile;

/// The original store and path of a linked file, and its copy in the archive.
pub(super) type ArchivedFile = (String, String, ManifestFile);

/// Returns the files that are missing from their stores. It fails if a different file is now at one of the paths.
pub(super) async fn absent<'f>(
    folder: &Folder<'_>,
    files: &'f [ArchivedFile],
) -> Result<Vec<&'f ArchivedFile>> {
    let mut absent = Vec::new();
    for archived @ (store, path, file) in files {
        let store = folder.engine.external.store(store)?;
        let mut copy = folder.open(&file.name).await?;
        let content = copy.read_to_end(None).await?;
        folder.confirm(&file.name, &copy, &file.sha256)?;
        let Some(live) = store.find_one(path).await?.filter(|live| !live.deleted) else {
            absent.push(archived);
            continue;
        };
        if Reading::new(store, live, None).read_to_end(None).await? != content {
            return Err(Error::input(
                ErrorCode::DestinationInUse,
                format!(
                    "the store {} has another file at {}; move it, or extract the archive instead",
                    quoted(store.name),
                    quoted(path)
                ),
            ));
        }
    }
    Ok(absent)
}

pub(super) async fn write<'a>(
    folder: &Folder<'a>,
    (store, path, file): &ArchivedFile,
) -> Result<NewObject<'a>> {
    let mut copy = folder.open(&file.name).await?;
    let mut writing = Writing::new(folder.engine.external.store(store)?, path, None).await?;
    copy.read_to_end(Some(&mut writing)).await?;
    folder.confirm(&file.name, &copy, &file.sha256)?;
    writing.finish_new().await
}

/// Removes the files that a restore wrote before it failed with `cause`. Returns the error to report.
pub(super) async fn take_back(
    folder: &Folder<'_>,
    schema: &Schema,
    written: &[NewObject<'_>],
    cause: Error,
) -> Error {
    if written.is_empty() {
        return cause;
    }
    let Err(error) = write::take_back_files(folder.engine, schema, written).await else { return cause };
    let files = count_of(written.len() as u64, "file");
    let message = format!(
        "{cause}. Up to {files} that the restore had written could not be removed again; \
         find them with `files scan`: {error}"
    );
    StoreError::new(ErrorKind::Other, message).into()
}
