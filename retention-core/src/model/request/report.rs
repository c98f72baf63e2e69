//! The report that goes with a production.

use std::fmt;

use crate::base::{Printable, count_of, instant};
use crate::model::{Export, LegalRequest, Production, RequestStep};

/// A legal request and its production, as a text to print and sign.
#[derive(Debug, Clone, Copy)]
pub struct ProductionReport<'a> {
    request: &'a LegalRequest,
    scope: &'a Production,
    export: &'a Export,
}

impl LegalRequest {
    /// Returns the production report, or `None` if nothing has been collected yet.
    pub fn report(&self) -> Option<ProductionReport<'_>> {
        Some(ProductionReport { request: self, scope: self.scope.as_ref()?, export: self.export.as_ref()? })
    }
}

impl ProductionReport<'_> {
    /// What the person who signs it attests.
    pub const ATTESTATION: &'static str = "I attest that these are true copies of the records that were found within this scope, save as noted above. Backups were not searched.";

    /// Returns the report's heading.
    pub fn title(&self) -> String {
        format!("Production report {}", self.request.id)
    }

    /// Returns the report's lines, each as a label and a text.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let ProductionReport { request, scope, export } = self;
        let last = |step: &str| request.steps.iter().rfind(|recorded| recorded.step == step);
        let who = |step: &RequestStep| format!("{}, {}", step.by, instant(step.at));
        let mut lines = vec![
            (
                "Request",
                Some(format!(
                    "{} {}, received {}",
                    request.kind,
                    request.reference,
                    instant(request.received_at)
                )),
            ),
            ("Authority", Some(request.authority.clone())),
            ("Legal basis", last("validated").and_then(|step| step.note.clone())),
            ("Asked for", request.asked.clone()),
            ("Subjects", Some(scope.subjects.join(", "))),
            ("Tenant", scope.tenant.clone()),
            ("Dated from", scope.since.map(instant)),
            ("Dated to", scope.until.map(instant)),
        ];
        for (name, columns) in &scope.datasets {
            let [live, archived] =
                [&export.records, &export.archived].map(|counts| counts.get(name).copied().unwrap_or(0));
            let columns =
                columns.as_ref().map_or("all that are not secret".to_owned(), |named| named.join(", "));
            let records = count_of(live + archived, "record");
            lines.push((
                "Produced",
                Some(format!("{name}: {records} as JSON, {archived} from archives; columns: {columns}")),
            ));
        }
        lines.extend([
            (
                "Produced",
                Some(format!("{} in their original formats", count_of(export.files, "file")))
                    .filter(|_| export.files > 0),
            ),
            ("Manifest", Some(format!("SHA-256 {}", export.manifest))),
            ("Reviewed by", last("reviewed").map(who)),
            ("Prepared by", last("collected").map(who)),
            ("Transferred by", last("transferred").map(who)),
            ("Transferred via", last("transferred").and_then(|step| step.note.clone())),
            ("Received by", request.recipient.clone()),
        ]);
        lines.extend(export.caveats.iter().map(|caveat| ("Caveat", Some(caveat.clone()))));
        lines.extend(export.omissions.iter().map(|omission| ("Omitted", Some(omission.clone()))));
        lines.into_iter().filter_map(|(label, text)| Some((label, text?))).collect()
    }
}

impl fmt::Display for ProductionReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.title())?;
        self.facts().iter().try_for_each(|(label, text)| writeln!(f, "  {label:<16} {}", Printable(text)))?;
        write!(f, "\n{}\n\nName:\n\nSignature:\n\nDate:", Self::ATTESTATION)
    }
}
