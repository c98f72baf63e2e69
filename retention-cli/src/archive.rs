//! The `archive` commands.

use std::path::Path;

use retention_core::{Actor, Archive, ArchiveCheck, ArchiveId, Archives, Printable, Retention};
use serde_json::json;

use crate::Failure;
use crate::arguments::{ArchiveCommand, Options};
use crate::files::{self, NewFile};
use crate::output::{Output, fields, time};

pub(crate) async fn execute(
    command: &ArchiveCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let archives = retention.archives();
    match command {
        ArchiveCommand::List => {
            let row = |archive: &Archive| {
                let records = format!(
                    "{}{}",
                    archive.records.values().sum::<u64>(),
                    if archive.aggregate { " counted" } else { "" }
                );
                let tenant = archive.tenant.clone().unwrap_or_default();
                let expires = archive.expires_at.map_or_else(|| "never".to_owned(), time);
                [
                    archive.id.to_string(),
                    archive.state.to_string(),
                    archive.dataset.clone(),
                    tenant,
                    archive.year.to_string(),
                    records,
                    archive.files.to_string(),
                    archive.store.clone(),
                    expires,
                ]
            };
            let header = ["id", "state", "dataset", "tenant", "year", "records", "files", "store", "expires"];
            Ok(Output::table("There are no archives.", header, &archives.list().await?, row))
        }
        ArchiveCommand::Show { id } => {
            let archive = archives.get(*id).await?;
            Ok(Output::new(describe(&archive), &archive))
        }
        ArchiveCommand::Verify { ids } => verify(archives, ids).await,
        ArchiveCommand::Restore { id } => {
            let done = archives.restore(&options.actor()?, *id).await?;
            Ok(Output::new(&done, &done).fail_if(
                !done.conflicts.is_empty(),
                "some rows were not restored because other rows now have their keys; \
                 use `archive extract` to read them",
            ))
        }
        ArchiveCommand::Extract { id, out } => {
            let count =
                files::fill_new_directory(out, extract(archives, &options.actor()?, *id, out)).await?;
            Ok(Output::new(
                format!("Extracted {id} to {}.", out.display()),
                &json!({ "id": id, "files": count }),
            ))
        }
    }
}

fn describe(archive: &Archive) -> String {
    let records: Vec<String> =
        archive.records.iter().map(|(table, count)| format!("{count} of {table}")).collect();
    let lines = fields([
        ("Dataset", Some(format!("{}, under rule {}", archive.dataset, archive.rule))),
        ("Tenant", archive.tenant.clone()),
        ("Replaces", archive.replaces.map(|id| id.to_string())),
        ("Replaced by", archive.replaced_by.map(|id| id.to_string())),
        (if archive.aggregate { "Counted" } else { "Records" }, Some(records.join(", "))),
        (
            "Counted from",
            archive.trigger_dates.map(|(first, last)| format!("{} to {}", time(first), time(last))),
        ),
        ("Linked files", Some(archive.files.to_string())),
        (
            if archive.is_extant() { "Kept in" } else { "Was in" },
            Some(format!("{}, at {}", archive.store, archive.folder)),
        ),
        (
            "Size",
            Some(format!("{} bytes{}", archive.bytes, if archive.encrypted { ", encrypted" } else { "" })),
        ),
        ("Written", Some(format!("{} by {}", time(archive.created_at), archive.created_by))),
        ("Expires", Some(archive.expires_at.map_or_else(|| "never".to_owned(), time))),
        ("Manifest", Some(format!("SHA-256 {}", archive.manifest))),
    ]);
    format!("Archive {} is {}.{lines}", archive.id, archive.state)
}

async fn verify(archives: Archives<'_>, ids: &[ArchiveId]) -> Result<Output, Failure> {
    let mut ids = ids.to_vec();
    if ids.is_empty() {
        ids.extend(
            archives.list().await?.iter().filter(|archive| archive.is_extant()).map(|archive| archive.id),
        );
    }
    let mut checks: Vec<ArchiveCheck> = Vec::new();
    for id in ids {
        checks.push(archives.verify(id).await?);
    }
    let verified = checks.iter().filter(|check| check.valid).count();
    let faults = checks
        .iter()
        .flat_map(|check| check.faults.iter().map(|fault| format!("\n  {}: {}", check.id, Printable(fault))));
    let text = format!("Archives that verify: {verified} of {}.{}", checks.len(), faults.collect::<String>());
    Ok(Output::new(text, &checks).fail_if(verified < checks.len(), "an archive does not verify"))
}

async fn extract(archives: Archives<'_>, actor: &Actor, id: ArchiveId, out: &Path) -> Result<usize, Failure> {
    let manifest = archives.manifest(id).await?;
    for file in manifest.files.iter().filter(|file| retention_core::store::is_plain_path(&file.name)) {
        let path = out.join(file.name.strip_suffix(".enc").unwrap_or(&file.name));
        std::fs::create_dir_all(path.parent().unwrap_or(out))
            .map_err(|error| files::file_error("create", &path, error))?;
        let mut new = NewFile::create(&path, true)?;
        archives.extract(actor, id, file, &mut new.file).await.map_err(|error| new.add_path(error))?;
        new.finish("")?;
    }
    Output::new("", &manifest).saved_to(&out.join("manifest.json"))?;
    Ok(manifest.files.len())
}
