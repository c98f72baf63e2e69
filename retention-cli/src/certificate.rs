//! The `certificate` commands.

use std::path::{Path, PathBuf};

use retention_core::audit::{Assurance, Certificate, Signed};
use retention_core::{Key, Media, Policy, Retention};
use serde_json::{Value, json};

use crate::arguments::{CertificateCommand, DocumentFormat, MediaArguments, Options};
use crate::audit::{MAX_FILE_BYTES, public_keys};
use crate::output::{Output, time};
use crate::{Failure, files};

pub(crate) async fn execute(
    command: &CertificateCommand,
    options: &Options,
    retention: &Retention,
) -> Result<Output, Failure> {
    let register = retention.certificates();
    let signed = match command {
        CertificateCommand::Run { run } => register.for_run(&options.actor()?, *run).await?,
        CertificateCommand::Record(record) => {
            register.for_record(&options.actor()?, &record.dataset, Key::new(record.key.clone())).await?
        }
        CertificateCommand::Media(media) => {
            register.for_media(&options.actor()?, read_media(media, retention.policy())?).await?
        }
        CertificateCommand::Show { id, rendering } if rendering.is_requested() => {
            let signed = register.get(*id).await?;
            return rendering.write_document(&signed, DocumentFormat::Json, &certificate_json(&signed));
        }
        CertificateCommand::Show { id, .. } => register.get(*id).await?,
        CertificateCommand::List => {
            let all: Vec<Certificate> =
                register.list().await?.iter().map(|signed| signed.content().clone()).collect();
            let row = |certificate: &Certificate| {
                let count: u64 = certificate.items.iter().map(|item| item.count).sum();
                [
                    certificate.id.to_string(),
                    time(certificate.issued_at),
                    certificate.issued_by.clone(),
                    certificate.covers.to_string(),
                    count.to_string(),
                    certificate.verification.to_string(),
                ]
            };
            return Ok(Output::table(
                "There are no certificates.",
                ["id", "issued", "by", "for", "count", "verification"],
                &all,
                row,
            ));
        }
        CertificateCommand::Verify { file, public_key } => return verify(file, public_key),
    };
    let certificate = signed.content();
    let unchecked = matches!(command, CertificateCommand::Show { .. }).then_some(
        "the signature was not checked; save the certificate with --out and pass it to `certificate verify`",
    );
    Ok(Output::new(certificate, &certificate_json(&signed))
        .warnings(unchecked)
        .fail_if(certificate.verification == Assurance::Present, "a record with this key exists again"))
}

pub(crate) fn verify(file: &Path, keys: &[PathBuf]) -> Result<Output, Failure> {
    let signed = Signed::<Certificate>::verify(files::read(file, MAX_FILE_BYTES)?, &public_keys(keys)?);
    let signed = signed.map_err(|error| Failure::Unverified(file.to_owned(), error))?;
    let mut json = certificate_json(&signed);
    json["valid"] = true.into();
    Ok(Output::new(format!("The signature verifies.\n\n{}", signed.content()), &json))
}

fn certificate_json(signed: &Signed<Certificate>) -> Value {
    json!({ "id": signed.content().id, "certificate": signed })
}

fn read_media(arguments: &MediaArguments, policy: &Policy) -> Result<Media, Failure> {
    let at = |text: &Option<String>| text.as_deref().map(|text| policy.first_instant(text)).transpose();
    let date = policy.first_instant(&arguments.date)?;
    let verified_at = at(&arguments.verified_at)?.unwrap_or(date);
    let media = Media::new(&arguments.label, &arguments.kind, &arguments.method, date);
    let media = arguments.executor.iter().fold(media, Media::executor);
    let media = arguments.approver.iter().fold(media, Media::approver);
    let media = at(&arguments.retention_ended)?.into_iter().fold(media, Media::retention_ended);
    Ok(arguments.verified_by.iter().fold(media, |media, by| media.verified(by, verified_at)))
}
