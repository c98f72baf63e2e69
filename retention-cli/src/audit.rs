//! The `audit` commands.

use std::io::{BufReader, BufWriter};
use std::path::{Path, PathBuf};

use retention_core::audit::{
    self, Checkpoint, Entry, Event, PublicKey, Search, Signed, SigningKey, Trust, Verification,
};
use retention_core::store::Store;
use retention_core::{Clock, DatasetBuilder, Error, Policy, SystemClock};
use serde_json::json;

use crate::Failure;
use crate::arguments::{Filters, Options, ToFile, TrustArguments};
use crate::files::{self, NewFile};
use crate::output::{Output, time};

/// The size limit for a public key file, a checkpoint or a certificate.
pub(crate) const MAX_FILE_BYTES: u64 = 16 << 20;

pub(crate) fn public_keys(paths: &[PathBuf]) -> Result<Vec<PublicKey>, Failure> {
    let read = |path: &PathBuf| {
        PublicKey::from_pem(files::read(path, MAX_FILE_BYTES)?)
            .map_err(|error| files::file_error("use", path, error))
    };
    paths.iter().map(read).collect()
}

/// Loads the public keys and checkpoints to verify against. The public half of `signing_key` is trusted too.
pub(crate) fn trust(trusted: &TrustArguments, signing_key: Option<&SigningKey>) -> Result<Trust, Failure> {
    let mut keys = public_keys(&trusted.public_key)?;
    keys.extend(signing_key.map(SigningKey::public_key));
    let mut trust = keys.iter().cloned().fold(Trust::new(), Trust::key);
    for path in &trusted.checkpoint {
        if keys.is_empty() {
            return Err(Failure::Usage(
                "--checkpoint needs the public key that verifies its signature; pass --public-key".to_owned(),
            ));
        }
        let checkpoint = Signed::<Checkpoint>::verify(files::read(path, MAX_FILE_BYTES)?, &keys);
        trust = trust.checkpoint(&checkpoint.map_err(|error| Failure::Unverified(path.clone(), error))?);
    }
    Ok(trust)
}

pub(crate) async fn verify(store: &dyn Store, trusted: &TrustArguments) -> Result<Output, Failure> {
    let verification = audit::verify_against(store, &trust(trusted, None)?).await?;
    let unchecked = verification.pruned.is_some() && trusted.public_key.is_empty();
    Ok(verification_output(&verification, trusted)
        .warnings(unchecked.then_some("pass --public-key to check who pruned the trail")))
}

pub(crate) fn verify_export(path: &Path, trusted: &TrustArguments) -> Result<Output, Failure> {
    Ok(verification_output(
        &audit::verify_export(BufReader::new(files::open(path)?), &trust(trusted, None)?)?,
        trusted,
    ))
}

fn verification_output(verification: &Verification, trusted: &TrustArguments) -> Output {
    let fault = verification.fault.map(|fault| fault.to_string());
    Output::new(verification, verification)
        .warnings(pruned_checkpoint_warning(verification, trusted))
        .fail_if(fault.is_some(), fault.unwrap_or_default())
}

fn pruned_checkpoint_warning(verification: &Verification, trusted: &TrustArguments) -> Option<&'static str> {
    let skipped = verification.valid && verification.checkpoints < trusted.checkpoint.len() as u64;
    skipped.then_some("a checkpoint was not compared with the audit trail, because its entry has been pruned")
}

pub(crate) async fn checkpoint(store: &dyn Store, options: &Options, to: &ToFile) -> Result<Output, Failure> {
    let key = options.require_signing_key()?;
    let trust = trust(&to.trusted, Some(&key))?;
    let signed = audit::checkpoint(store, &key, &trust, SystemClock.now()).await?;
    let warning = match to.trusted.checkpoint.as_slice() {
        [] => None,
        _ => pruned_checkpoint_warning(&audit::verify_against(store, &trust).await?, &to.trusted),
    };
    let text = format!(
        "Signed the trail up to entry {}. Keep {} away from the database.",
        signed.content().head.seq,
        to.out.display()
    );
    Output::new(text, &signed).warnings(warning).saved_to(&to.out)
}

pub(crate) async fn export(store: &dyn Store, options: &Options, to: &ToFile) -> Result<Output, Failure> {
    let key = options.require_signing_key()?;
    let trust = trust(&to.trusted, Some(&key))?;
    let new = NewFile::create(&to.out, false)?;
    let verification = audit::export(store, &key, &trust, SystemClock.now(), &mut BufWriter::new(&new.file))
        .await
        .map_err(|error| new.add_path(error))?;
    new.finish("")?;
    Ok(Output::new(format!("{verification}\nExported to {}.", to.out.display()), &verification)
        .warnings(pruned_checkpoint_warning(&verification, &to.trusted)))
}

pub(crate) fn keygen(path: &Path) -> Result<Output, Failure> {
    let key = SigningKey::generate()?;
    let public = path.with_added_extension("pub");
    let private_file = NewFile::create(path, true)?;
    let public_file = NewFile::create(&public, false)?;
    private_file.finish(&key.to_pem()?)?;
    public_file.finish(&key.public_key().to_pem()?)?;
    let text = format!("Keep {} secret, and give {} to whoever verifies.", path.display(), public.display());
    Ok(Output::new(text, &json!({ "id": key.public_key().to_string() })))
}

pub(crate) async fn search(store: &dyn Store, filters: &Filters) -> Result<Output, Failure> {
    // Searching needs no policy, but parsing a time does, so use a minimal policy whose time zone is UTC.
    let utc = Policy::builder().dataset("trail", DatasetBuilder::new()).build().map_err(Error::from)?;
    let search = Search::new().after(filters.after).limit(filters.limit);
    let search = filters.kind.iter().fold(search, Search::kind);
    let search = filters.by.iter().fold(search, Search::actor);
    let search = filters.dataset.iter().fold(search, Search::dataset);
    let search = filters.rule.iter().fold(search, Search::rule);
    let search = filters.about.iter().fold(search, Search::about);
    let search = filters
        .since
        .as_deref()
        .map(|text| utc.first_instant(text))
        .transpose()?
        .into_iter()
        .fold(search, Search::since);
    let search = filters
        .until
        .as_deref()
        .map(|text| utc.last_instant(text))
        .transpose()?
        .into_iter()
        .fold(search, Search::until);
    let entries = audit::search(store, &search).await?;
    let more = entries.last().filter(|_| entries.len() == filters.limit).map(|last| {
        format!("there may be more entries; to see them, repeat the search with --after {}", last.seq)
    });
    let row = |entry: &Entry| {
        [
            entry.seq.to_string(),
            time(entry.at),
            entry.actor.clone(),
            entry.event.kind().to_owned(),
            summary(&entry.event),
        ]
    };
    Ok(Output::table("No entry matches.", ["entry", "at", "by", "kind", "what"], &entries, row)
        .warnings(more))
}

fn summary(event: &Event) -> String {
    match event {
        Event::Disposal(disposal) => {
            format!("run {}: {} of {} {}", disposal.run, disposal.count, disposal.dataset, disposal.method)
        }
        Event::ApprovalChanged { approval, step, .. } => format!("{approval}: {step}"),
        Event::ExceptionChanged { exception, step, .. } => format!("{exception}: {step}"),
        Event::PolicyStored { version, .. } | Event::PolicyActivated { version, .. } => {
            format!("version {version}")
        }
        Event::PolicySwitched { enabled, .. } => if *enabled { "on" } else { "off" }.to_owned(),
        Event::MinimumLocked { rule, table, .. } => format!("{rule} on {table}"),
        Event::TrailPruned { through, .. } => format!("up to entry {through}"),
        other => other.about().unwrap_or_default(),
    }
}
