//! An `[erasure.services.NAME]` table: an outside service that has some of a person's data.

use std::time::Duration;

use super::Name;
use super::document::Data;
use super::field::{Field, Fields};
use crate::base::{Period, Problems};

#[derive(Debug, Clone)]
pub(crate) struct Service {
    pub(crate) name: Name,
    pub(crate) title: Option<String>,
    /// The program that erases a person, and its arguments. If it is empty, the application attaches an eraser.
    pub(crate) exec: Vec<String>,
    /// The program that exports a person's data, or an empty list for the attached eraser. It is `None` if the service
    /// adds nothing to exports.
    pub(crate) export: Option<Vec<String>>,
    /// The values that the service needs, each as `dataset.column`.
    pub(crate) send: Vec<Name>,
    /// The kinds of subject that the service knows. If it is empty, it knows all.
    pub(crate) kinds: Vec<Name>,
    pub(crate) timeout: Duration,
    pub(crate) grace: Option<Period>,
}

impl Service {
    const KEYS: &[&str] = &["title", "exec", "export", "send", "kind", "timeout", "erase_after"];
    const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

    pub(super) fn read(name: &str, field: &Field<'_>, problems: &mut Problems) -> Option<Service> {
        let name = field.as_name(name, problems)?;
        let fields = field.fields(Service::KEYS, problems)?;
        let export = fields.get("export").and_then(|export| match export.data() {
            Data::Bool(exports) => exports.then(Vec::new),
            _ => Some(read_program(&export, problems)),
        });
        Some(Service {
            name,
            title: fields.text("title", problems),
            exec: fields.get("exec").map(|exec| read_program(&exec, problems)).unwrap_or_default(),
            export,
            send: fields.names("send", problems),
            kinds: fields.names("kind", problems),
            timeout: read_duration(&fields, "timeout", problems).unwrap_or(Service::DEFAULT_TIMEOUT),
            grace: fields.get("erase_after").and_then(|grace| grace.period(problems)),
        })
    }

    /// Returns whether the service knows people of this kind. Without a kind, a person may be of any.
    pub(crate) fn knows(&self, kind: Option<&str>) -> bool {
        self.kinds.is_empty() || kind.is_none_or(|kind| self.kinds.iter().any(|known| known.text == kind))
    }

    pub(crate) fn label(&self) -> &str {
        self.title.as_deref().unwrap_or(&self.name.text)
    }
}

fn read_program(field: &Field<'_>, problems: &mut Problems) -> Vec<String> {
    // One text would invite a command line, and no shell is there to split it.
    if !matches!(field.data(), Data::List(_)) {
        return field
            .expected(
                "the program and its arguments as a list, such as `[\"./erase\", \"--live\"]`",
                problems,
            )
            .unwrap_or_default();
    }
    let items = field.one_or_more(problems);
    items.iter().filter_map(|item| item.text(problems).map(str::to_owned)).collect()
}

/// Reads a period that must have a fixed length.
pub(super) fn read_duration(fields: &Fields<'_>, key: &str, problems: &mut Problems) -> Option<Duration> {
    let field = fields.get(key)?;
    let duration = field.period(problems)?.to_duration();
    if duration.is_none() {
        problems.add(
            &field.place,
            "months and years have no fixed length",
            "write a period such as \"30 seconds\"",
        );
    }
    duration
}
