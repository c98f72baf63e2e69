//! The columns that link a record to something outside the database: a file, an encryption key or an object.

use percent_encoding::percent_decode_str;

use super::{ColumnRef, LoadedRecord};
use crate::base::value::Number;
use crate::base::{Unreadable, Value};
use crate::policy::Action;
use crate::store::keyring::ARCHIVE_KEYS;
use crate::store::{is_plain_path, is_reserved};

/// A stored or derived column that contains the paths of linked files, or of their folders.
#[derive(Debug)]
pub(crate) struct CompiledFileLink {
    pub(crate) store: String,
    pub(crate) column: ColumnRef,
    pub(crate) base: String,
    /// The anonymised columns on which the path depends.
    pub(super) released_by: Vec<String>,
    /// The columns of a template that have an `unset`.
    pub(super) voided_by: Vec<ColumnRef>,
}

/// A column that contains the names of encryption keys.
#[derive(Debug)]
pub(crate) struct CompiledKeyColumn {
    pub(crate) column: ColumnRef,
    pub(crate) prefix: String,
}

/// The fields of an object that the engine itself reads.
#[derive(Debug)]
pub(crate) struct ObjectColumns {
    pub(crate) store: ColumnRef,
    pub(crate) class: ColumnRef,
    pub(crate) deleted: ColumnRef,
}

/// Returns a text, integer or UUID as a name. NULL and empty text give `None`, and any other type is an error.
fn name(value: &Value) -> Result<Option<String>, ()> {
    match value {
        Value::Null => Ok(None),
        Value::Text(_) | Value::Int(_) | Value::Uuid(_) => {
            Ok(Some(value.to_string()).filter(|name| !name.is_empty()))
        }
        _ => Err(()),
    }
}

pub(crate) fn is_folder(path: &str) -> bool {
    path.ends_with('/')
}

/// Returns the names by which a row can link to a file: each folder above it, and then its own path.
pub(crate) fn claimants(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(slash, _)| &path[..=slash]).chain([path])
}

/// Returns the path of a URL. Text that is not a URL is returned unchanged.
fn without_host(text: &str) -> &str {
    let after_scheme = text.strip_prefix("//").or_else(|| Some(text.split_once("://")?.1));
    after_scheme.map_or(text, |rest| rest.find('/').map_or("", |path| &rest[path..]))
}

/// Normalises a path as a file system would, by resolving `.`, `..` and repeated separators.
fn resolved(path: &str) -> String {
    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => segments.truncate(segments.len().saturating_sub(1)),
            name => segments.push(name),
        }
    }
    segments.join("/")
}

impl CompiledFileLink {
    /// Returns the record's path as it is stored or built. It is NULL if `unset` lists any value that goes into it.
    pub(crate) fn value<'r>(&self, record: &'r LoadedRecord) -> &'r Value {
        let is_void = self.voided_by.iter().any(|part| part.format.means_null(record.stored(part)));
        if is_void { &Value::Null } else { record.get(&self.column) }
    }

    /// Returns the paths in the store that a value of the column can mean, the most likely first. There can be several
    /// only if the link has a `base`, because the value may then be a URL with escapes or a query.
    pub(crate) fn paths(&self, value: &Value) -> Result<Vec<String>, Unreadable> {
        let Some(text) = name(value).map_err(|()| Unreadable::BadPath)? else { return Ok(Vec::new()) };
        let rest = text.strip_prefix(&self.base).ok_or(Unreadable::BadPath)?;
        let mut paths = if self.base.is_empty() { vec![rest.to_owned()] } else { self.readings(rest) };
        let is_usable = |path: &str| is_plain_path(path) && !is_reserved(path);
        paths.retain(|path| is_usable(path.strip_suffix('/').filter(|_| self.is_folder()).unwrap_or(path)));
        if paths.is_empty() { Err(Unreadable::BadPath) } else { Ok(paths) }
    }

    /// Returns every path that the application might read a value as, however it is spelled. `root` is the store's
    /// location.
    ///
    /// This is wider than [`CompiledFileLink::paths`], because a row whose path is unreadable still needs its file.
    pub(crate) fn possible_paths(&self, value: &Value, root: &str) -> Vec<String> {
        let text = match value {
            Value::Null => return Vec::new(),
            Value::Blob(bytes) | Value::InvalidText(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            other => other.to_string(),
        };
        // A value that starts with the base is tried only with the base stripped.
        let mut rests = Vec::from_iter((!text.starts_with(&self.base)).then_some(text.as_str()));
        for spelled in [&text, text.trim(), without_host(text.trim())] {
            let starts = [&self.base, without_host(&self.base), without_host(root)];
            rests.extend(starts.iter().filter_map(|start| spelled.strip_prefix(start)));
        }
        rests.sort_unstable();
        rests.dedup();
        let mut paths: Vec<String> = rests
            .into_iter()
            .flat_map(|rest| self.readings(rest))
            // A backslash is a separator on Windows, and part of a name elsewhere.
            .flat_map(|path| [resolved(&path.replace('\\', "/")), resolved(&path)])
            .map(|path| path + if self.is_folder() { "/" } else { "" })
            .collect();
        paths.sort_unstable();
        paths.dedup();
        paths
    }

    /// Returns the ways to read the text after the base, as a URL and as a plain path, the most likely first.
    fn readings(&self, rest: &str) -> Vec<String> {
        if !rest.contains(['?', '#', '%', '+']) {
            return vec![rest.to_owned()];
        }
        let url_path = rest.split(['?', '#']).next().unwrap_or(rest);
        let decode = |path: &str| Some(percent_decode_str(path).decode_utf8().ok()?.into_owned());
        // S3's URLs have `+` for a space.
        let mut paths: Vec<String> =
            [decode(url_path), decode(&url_path.replace('+', " "))].into_iter().flatten().collect();
        paths.dedup();
        if !paths.iter().any(|path| path == rest) {
            let is_url = without_host(&self.base) != self.base;
            paths.insert(if is_url { paths.len() } else { 0 }, rest.to_owned());
        }
        paths
    }

    /// Returns whether the link names folders. Their paths end in `/`.
    pub(crate) fn is_folder(&self) -> bool {
        is_folder(&self.column.name) && self.column.name.contains('{')
    }

    /// Returns whether anonymising these columns can change the path.
    pub(crate) fn depends_on(&self, columns: &[String]) -> bool {
        self.released_by.iter().any(|column| columns.contains(column))
    }

    /// Returns whether the record can stop naming its file after the action.
    pub(crate) fn is_released_by(&self, action: Action) -> bool {
        action == Action::Delete || (action == Action::Anonymize && !self.released_by.is_empty())
    }
}

impl CompiledKeyColumn {
    /// Returns the name of the key that a value of the column refers to. A row may not name an archive's key.
    pub(crate) fn name(&self, value: &Value) -> Result<Option<String>, Unreadable> {
        match name(value).map(|name| name.map(|name| format!("{}{name}", self.prefix))) {
            Ok(name) if !name.as_ref().is_some_and(|name| name.starts_with(ARCHIVE_KEYS)) => Ok(name),
            Ok(_) | Err(()) => Err(Unreadable::UnknownKey),
        }
    }

    /// Returns the name of the key that the application would use for a value. Unlike [`CompiledKeyColumn::name`], it
    /// also accepts bytes, and whole numbers that are stored as floats or decimals.
    pub(crate) fn possible_name(&self, value: &Value) -> Option<String> {
        let plain = match (value, Number::of(value)) {
            (Value::Real(_) | Value::Decimal(_), Some(Number::Whole(whole))) => whole.to_string().into(),
            (Value::Blob(bytes), _) => match (std::str::from_utf8(bytes), bytes.as_slice().try_into()) {
                (Ok(text), _) => text.into(),
                (_, uuid) => Value::Uuid(uuid.ok()?),
            },
            _ => value.clone(),
        };
        self.name(&plain).ok()?
    }
}
