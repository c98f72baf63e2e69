//! Answering an access request, into a directory or one zip file.

use std::fs::File;
use std::path::{Path, PathBuf};

use retention_core::{Actor, Export, Retention, SubjectRequestId};
use retention_objectstore::Directory;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::fail_on_omissions;
use super::subject_output::request_output;
use crate::files::NewFile;
use crate::output::Output;
use crate::{Failure, files};

pub(super) async fn fulfil(
    retention: &Retention,
    actor: &Actor,
    id: SubjectRequestId,
    out: &Path,
) -> Result<Output, Failure> {
    let is_zip = out.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("zip"));
    let zip = is_zip.then(|| NewFile::create(out, true)).transpose()?;
    let folder = if is_zip { out.with_added_extension("parts") } else { out.to_owned() };
    let export =
        async { Ok(retention.subject_requests().export(actor, id, &Directory::new(&folder)).await?) };
    let request = files::fill_new_directory(&folder, export).await?;
    // The request is answered by now, so the folder stays if it cannot be packed.
    let unpacked = zip.and_then(|zip| pack(&folder, zip).err()).map(|error| {
        format!("{} was not completed ({error}); the export is in {}", out.display(), folder.display())
    });
    let is_empty = request.export.as_ref().is_some_and(Export::is_empty);
    let output = request_output(&request).warnings(is_empty.then_some(
        "no record has this id, and the export says so; if the id was mistyped, open another request",
    ));
    Ok(fail_on_omissions(output, request.export.as_ref())
        .fail_if(unpacked.is_some(), unpacked.unwrap_or_default()))
}

/// Moves a folder's files into a zip file.
fn pack(folder: &Path, mut zip: NewFile<'_>) -> Result<(), Box<dyn std::error::Error>> {
    let mut writer = ZipWriter::new(&mut zip.file);
    let mut pending = vec![PathBuf::new()];
    while let Some(relative) = pending.pop() {
        let path = folder.join(&relative);
        if path.is_dir() {
            let mut names = std::fs::read_dir(&path)?
                .map(|entry| Ok(entry?.file_name()))
                .collect::<std::io::Result<Vec<_>>>()?;
            names.sort();
            pending.extend(names.into_iter().rev().map(|name| relative.join(name)));
        } else {
            let mut file = File::open(&path)?;
            let is_large = file.metadata()?.len() >= u64::from(u32::MAX / 2);
            writer.start_file_from_path(&relative, SimpleFileOptions::default().large_file(is_large))?;
            std::io::copy(&mut file, &mut writer)?;
        }
    }
    writer.finish()?;
    zip.finish("")?;
    Ok(std::fs::remove_dir_all(folder)?)
}
