//! A `[stores.NAME]` table, and the keys of a dataset that refer to objects, files and encryption keys.

use super::document::Data;
use super::field::{Field, Fields};
use super::pattern::BUILT_IN;
use super::{Name, Pattern};
use crate::base::Value;
use crate::base::derived::PathTemplate;
use crate::base::{Problems, quoted};
use crate::store::{LockMode, is_plain_path, is_reserved};

/// A directory or a bucket, as a policy describes it. It holds no credentials.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreSettings {
    /// The name by which datasets and rules refer to the store.
    pub name: String,
    /// A path, or a `file:`, `s3:`, `gs:` or `az:` URL.
    pub url: String,
    /// Whether the archives that are written to it are encrypted.
    pub encrypt: bool,
    /// For a directory, whether a file is overwritten before it is removed.
    pub overwrite: bool,
    /// For S3, the Object Lock mode that archives are written with.
    pub lock: Option<LockMode>,
    /// For S3, the address of a service other than Amazon's.
    pub endpoint: Option<String>,
    /// For S3, the bucket's region.
    pub region: Option<String>,
    /// Whether the machine's metadata service may be asked for credentials.
    pub instance_credentials: bool,
}

/// The location of a dataset of objects.
#[derive(Debug, Clone)]
pub(crate) struct Source {
    pub(crate) store: Name,
    /// The folder, ending in `/`. It is empty for the whole store.
    pub(crate) folder: String,
    pub(crate) pattern: Option<Pattern>,
}

/// Where a row's linked files are. They are removed with the row.
#[derive(Debug, Clone)]
pub(crate) struct FileLink {
    pub(crate) store: Name,
    /// The column that has the paths, or a template for them. The template of a folder ends in `/`.
    pub(crate) column: Name,
    /// The prefix of the column's values that stands for the store's root.
    pub(crate) base: String,
}

/// The column that names a record's encryption key.
#[derive(Debug, Clone)]
pub(crate) struct KeyColumn {
    pub(crate) column: Name,
    pub(crate) prefix: String,
}

impl StoreSettings {
    pub(super) fn read(name: &str, field: &Field<'_>, problems: &mut Problems) -> Option<StoreSettings> {
        const KEYS: &[&str] =
            &["url", "encrypt", "overwrite", "lock", "endpoint", "region", "instance_credentials"];
        let name = field.as_name(name, problems)?.text;
        if !name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) {
            problems.add(
                &field.place,
                "the store's name contains punctuation or a space",
                "use letters, digits, `_` and `-`",
            );
        }
        let fields = field.fields(KEYS, problems)?;
        let url = fields.require("url", "write `url = \"./uploads\"` or `\"s3://bucket/prefix\"`", problems);
        let url = url.and_then(|url| read_address(&url, problems)).unwrap_or_default();
        let scheme = url.split_once("://").map_or("file", |(scheme, _)| scheme);
        if !["file", "s3", "gs", "az"].contains(&scheme) {
            problems.add(
                &field.place,
                format!("{} is not a kind of store", quoted(scheme)),
                "give a path, or a file://, s3://, gs:// or az:// URL",
            );
        }
        for (key, required_scheme) in
            [("overwrite", "file"), ("lock", "s3"), ("endpoint", "s3"), ("region", "s3")]
        {
            if let Some(field) = fields.get(key).filter(|_| scheme != required_scheme) {
                problems.add(
                    &field.place,
                    format!("`{key}` has no effect on this kind of store"),
                    "remove it",
                );
            }
        }
        let modes = [LockMode::Governance, LockMode::Compliance];
        Some(StoreSettings {
            name,
            url,
            encrypt: fields.flag("encrypt", problems).unwrap_or(false),
            overwrite: fields.flag("overwrite", problems).unwrap_or(false),
            lock: fields.get("lock").and_then(|lock| lock.choice(&modes, LockMode::name, problems)),
            endpoint: fields.get("endpoint").and_then(|endpoint| read_address(&endpoint, problems)),
            region: fields.name("region", problems).map(|region| region.text),
            instance_credentials: fields.flag("instance_credentials", problems).unwrap_or(false),
        })
    }
}

/// Reads a path or a URL. No message quotes it, because it might contain a secret.
fn read_address(field: &Field<'_>, problems: &mut Problems) -> Option<String> {
    let text = field.text(problems)?;
    let remote = text.split_once("://").filter(|(scheme, _)| *scheme != "file").map(|(_, rest)| rest);
    if text.trim().is_empty() || text.contains('\0') {
        problems.add(&field.place, "the address is blank", "give a path or a URL");
    } else if remote.is_some_and(|rest| rest.contains(['@', '?'])) {
        problems.add(
            &field.place,
            "the URL has credentials or parameters",
            "remove them; credentials come from the environment",
        );
    }
    Some(text.to_owned())
}

impl Source {
    pub(crate) const FIELDS: [&str; 6] = BUILT_IN;

    pub(super) fn read(fields: &Fields<'_>, problems: &mut Problems) -> Option<Source> {
        const FOR_TABLES: [&str; 14] = [
            "cascade",
            "table",
            "key",
            "parent",
            "detach",
            "hold_flag",
            "soft_delete",
            "anonymize",
            "secret",
            "redact",
            "side_effects",
            "drop_partitions",
            "files",
            "shred",
        ];
        if !fields.has("store") {
            for field in ["prefix", "pattern"].into_iter().filter_map(|key| fields.get(key)) {
                problems.add(
                    &field.place,
                    "only a dataset of objects has this key",
                    "add `store = \"name\"`",
                );
            }
            return None;
        }
        for field in FOR_TABLES.iter().filter_map(|key| fields.get(key)) {
            problems.add(
                &field.place,
                "a dataset of objects cannot have this key",
                "remove it, or remove `store`",
            );
        }
        let prefix = fields.require(
            "prefix",
            "name the folder, or write `prefix = \"\"` for the whole store",
            problems,
        );
        let folder = prefix.and_then(|prefix| read_folder(&prefix, problems)).unwrap_or_default();
        let pattern = fields.get("pattern").and_then(|field| {
            let pattern = Pattern::parse(field.text(problems)?);
            pattern.map_err(|(message, remedy)| problems.add(&field.place, message, remedy)).ok()
        });
        Some(Source { store: fields.name("store", problems)?, folder, pattern })
    }

    /// Returns the name that holds and evidence use for these objects in place of a table name.
    pub(crate) fn table(&self) -> String {
        format!("{}:/{}", self.store.text, self.folder)
    }

    /// Splits a name from [`Source::table`] into its store and its folder.
    pub(crate) fn of_table(name: &str) -> Option<(&str, &str)> {
        name.split_once(":/")
    }

    /// Returns the names of the fields that the pattern reads from a path.
    pub(crate) fn captures(&self) -> impl Iterator<Item = &str> {
        self.pattern.iter().flat_map(Pattern::names)
    }

    pub(crate) fn includes(&self, path: &str) -> bool {
        path.starts_with(&self.folder) && !is_reserved(path)
    }
}

fn read_folder(field: &Field<'_>, problems: &mut Problems) -> Option<String> {
    const LONGEST: usize = 128;
    let text = field.text(problems)?;
    let folder = text.strip_suffix('/').unwrap_or(text);
    if text.is_empty() {
        return Some(String::new());
    }
    if !is_plain_path(folder) || is_reserved(folder) || folder.contains(['*', '{']) || folder.len() > LONGEST
    {
        let remedy = format!(
            "name a folder inside the store, such as \"logs/app\", in up to {LONGEST} bytes with no wildcard"
        );
        problems.add(&field.place, format!("{} is not a usable prefix", quoted(text)), remedy);
    }
    Some(format!("{folder}/"))
}

impl FileLink {
    pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> Option<FileLink> {
        const REMEDY: &str = "write `files = [{ store = \"uploads\", column = \"path\" }]`";
        let fields = field.fields(&["store", "column", "base", "path", "folder"], problems)?;
        let base = fields.name("base", problems).map(|base| format!("{}/", base.text.trim_end_matches('/')));
        let store = fields.require("store", REMEDY, problems).and_then(|store| store.name(problems));
        let column =
            match (fields.get("path"), fields.get("folder"), fields.has("column") || fields.has("base")) {
                (None, None, _) => fields.require("column", REMEDY, problems)?.name(problems),
                (Some(path), None, false) => read_template(&path, false, problems),
                (None, Some(folder), false) => read_template(&folder, true, problems),
                _ => field.expected("just one of `column` (with any `base`), `path` and `folder`", problems),
            };
        Some(FileLink { store: store?, column: column?, base: base.unwrap_or_default() })
    }
}

fn read_template(field: &Field<'_>, is_folder: bool, problems: &mut Problems) -> Option<Name> {
    let mut name = field.name(problems)?;
    let path = name.text.strip_suffix('/').filter(|_| is_folder).unwrap_or(&name.text);
    let is_inside = |template: &PathTemplate| {
        let example = template.render(|_| Some(Value::from("1".repeat(256))));
        matches!(example, Some(Value::Text(example)) if is_plain_path(&example) && !is_reserved(&example))
    };
    let fault = match PathTemplate::parse(path) {
        Ok(template) if is_inside(&template) => {
            name.text = format!("{path}{}", if is_folder { "/" } else { "" });
            return Some(name);
        }
        Ok(_) => "is not a plain path inside the store",
        Err(fault) => fault,
    };
    let remedy = "write it like \"avatars/{id}/{name}\"; `{id:09/3}` pads and splits a number, and `{name:0..2}` is a slice";
    problems.add(&field.place, format!("the template {} {fault}", quoted(&name.text)), remedy);
    None
}

impl KeyColumn {
    pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> Option<KeyColumn> {
        if !matches!(field.data(), Data::Table(_)) {
            return Some(KeyColumn { column: field.name(problems)?, prefix: String::new() });
        }
        let fields = field.fields(&["column", "prefix"], problems)?;
        let prefix = fields.name("prefix", problems).map(|prefix| prefix.text).unwrap_or_default();
        let column =
            fields.require("column", "give the column that names each record's encryption key", problems)?;
        Some(KeyColumn { column: column.name(problems)?, prefix })
    }
}
