//! Writes the folder of an export. The manifest is written last, so a folder without one is incomplete.

use data_encoding::BASE64;
use serde_json::json;

use super::index::{Index, Preview};
use crate::base::{Error, ErrorCode, Instant, Value};
use crate::engine::Result;
use crate::engine::archive::writing;
use crate::engine::context::Engine;
use crate::engine::external::{Reading, Writing};
use crate::engine::write::handles::NamedStore;
use crate::model::Export;
use crate::policy::Service;
use crate::store::ObjectStore;

const FORMAT: &str = "retention-disclosure-1";
const NOTICE: &str = "README.txt";
const CHECKSUMS: &str = "SHA256SUMS";
const MANIFEST: &str = "manifest.json";
const INDEX: &str = "index.html";
const SERVICES: &str = "services/";
pub(super) const RECORDS: &str = "records/";
pub(super) const ARCHIVED: &str = "archived/";
pub(super) const FILES: &str = "files/";

const EXPLANATION: &str = "\
index.html     In a person's own export, a page to start from.
records/       The records, in one JSON file for each kind.
files/         The original files that those records name.
archived/      Records and files that had been moved to archives.
services/      What outside services have, if any were asked.
SHA256SUMS     The hash of each of those. `sha256sum -c SHA256SUMS` checks them.
manifest.json  Counts, and anything that was left out. Without it, this export is not whole.
";

/// The folder for an export, which has been checked to be empty.
#[derive(Clone, Copy)]
pub(crate) struct Destination<'a>(NamedStore<'a>, &'a dyn ObjectStore);

/// An export folder that is being filled, with its list of checksums.
pub(super) struct Package<'a> {
    to: NamedStore<'a>,
    checksums: TextFile<'a>,
    index: Option<Index>,
}

/// A file that is written in many small parts.
pub(super) struct TextFile<'a> {
    path: String,
    writing: Writing<'a>,
    buffer: String,
}

/// A JSON array with one record on each line.
pub(super) struct JsonList<'a> {
    text: TextFile<'a>,
    pub(super) count: u64,
    preview: Preview,
}

impl<'a> Destination<'a> {
    /// Fails unless the store can be reached, is empty, and lies outside the stores of linked files.
    pub(crate) async fn check(engine: &Engine, store: &'a dyn ObjectStore) -> Result<Self> {
        let links = engine.policy.model.datasets.iter().flat_map(|dataset| &dataset.files);
        let mut linked = links.filter_map(|link| engine.external.store(&link.store.text).ok());
        if linked.any(|uploads| store.location().starts_with(&uploads.location())) {
            return Err(Error::input(
                ErrorCode::DestinationInUse,
                "the folder for the export is among the application's files, which it may serve; give another",
            ));
        }
        let to = NamedStore::new("the export's folder", store);
        to.probe().await?;
        let listing = to.list("", None).await?;
        if listing.objects.is_empty() && listing.next.is_none() {
            Ok(Destination(to, store))
        } else {
            Err(Error::input(
                ErrorCode::DestinationInUse,
                "the folder for the export is not empty; give a new one",
            ))
        }
    }

    /// Claims the folder by writing its README. If two exports use the same folder, only the first succeeds.
    pub(super) async fn claim(self) -> Result<()> {
        let mut notice = TextFile::new(self.0, NOTICE).await?;
        notice.push(EXPLANATION).await?;
        notice.finish().await.map(drop)
    }

    /// Removes what an export has written to a folder that it claimed, as far as it can. The folder belongs to the
    /// caller and was empty, so this cannot remove a record of any dataset.
    pub(crate) async fn discard(self) {
        let remove = async {
            for name in [MANIFEST, CHECKSUMS, NOTICE, INDEX] {
                self.1.remove(self.0.find_one(name).await?.as_slice()).await?;
            }
            for folder in [RECORDS, ARCHIVED, FILES, SERVICES] {
                let mut from = Some(folder.to_owned());
                while from.is_some() {
                    let listing = self.0.list(folder, from.as_deref()).await?;
                    self.1.remove(&listing.objects).await?;
                    from = listing.next;
                }
            }
            Result::Ok(())
        };
        if let Err(error) = remove.await {
            tracing::warn!(kind = ?error.store_kind(), "an unfinished export could not be removed");
        }
    }
}

impl<'a> Package<'a> {
    pub(super) async fn new(Destination(to, _): Destination<'a>, has_index: bool) -> Result<Self> {
        Ok(Package {
            to,
            index: has_index.then(Index::default),
            checksums: TextFile::new(to, CHECKSUMS).await?,
        })
    }

    pub(super) async fn list(&self, folder: &str, dataset: &str) -> Result<JsonList<'a>> {
        let path = format!("{folder}{}.json", writing::segment(dataset));
        Ok(JsonList { text: TextFile::new(self.to, &path).await?, count: 0, preview: Preview::default() })
    }

    pub(super) async fn close(&mut self, mut list: JsonList<'_>, title: &str) -> Result<()> {
        list.text.push(if list.count == 0 { "[]\n" } else { "\n]\n" }).await?;
        let path = list.text.path.clone();
        if let Some(index) = &mut self.index {
            index.add_records(title, &path, list.count, list.preview);
        }
        let hash = list.text.finish().await?;
        self.add_checksum(&path, &hash).await
    }

    pub(super) async fn add_service(&mut self, service: &Service, part: &serde_json::Value) -> Result<()> {
        let path = format!("{SERVICES}{}.json", writing::segment(&service.name.text));
        self.index.iter_mut().for_each(|index| index.add_service(service.label(), &path));
        self.add_text(&path, &format!("{part:#}\n")).await
    }

    async fn add_text(&mut self, path: &str, text: &str) -> Result<()> {
        let mut file = TextFile::new(self.to, path).await?;
        file.push(text).await?;
        let hash = file.finish().await?;
        self.add_checksum(path, &hash).await
    }

    pub(super) async fn has(&self, path: &str) -> Result<bool> {
        Ok(self.to.find_one(path).await?.is_some())
    }

    pub(super) async fn copy(&mut self, path: &str, source: &mut Reading<'_>) -> Result<()> {
        let mut writing = Writing::new(self.to, path, None).await?;
        source.read_to_end(Some(&mut writing)).await?;
        let (_, hash) = writing.finish().await?;
        self.index.iter_mut().for_each(|index| index.add_file(path));
        self.add_checksum(path, &hash).await
    }

    /// Adds a line to the checksums, in the format that `sha256sum` writes.
    async fn add_checksum(&mut self, path: &str, hash: &str) -> Result<()> {
        let escaped = path.replace('\\', "\\\\").replace('\n', "\\n").replace('\r', "\\r");
        self.checksums.push(&format!("{}{hash}  {escaped}\n", if escaped == path { "" } else { "\\" })).await
    }

    pub(super) async fn finish(mut self, request: &str, at: Instant, export: Export) -> Result<Export> {
        if let Some(index) = self.index.take() {
            self.add_text(INDEX, &index.render(request, at, &export)).await?;
        }
        let export = Export { checksums: self.checksums.finish().await?, ..export };
        let mut manifest = TextFile::new(self.to, MANIFEST).await?;
        manifest
            .push(&format!(
                "{:#}\n",
                json!({ "format": FORMAT, "request": request, "created_at": at, "content": export })
            ))
            .await?;
        Ok(Export { manifest: manifest.finish().await?, ..export })
    }
}

impl<'a> TextFile<'a> {
    async fn new(to: NamedStore<'a>, path: &str) -> Result<Self> {
        Ok(TextFile {
            path: path.to_owned(),
            writing: Writing::new(to, path, None).await?,
            buffer: String::new(),
        })
    }

    async fn push(&mut self, text: &str) -> Result<()> {
        const FLUSH_AT: usize = 1 << 20;
        self.buffer.push_str(text);
        if self.buffer.len() >= FLUSH_AT {
            self.writing.write(std::mem::take(&mut self.buffer).as_bytes()).await?;
        }
        Ok(())
    }

    /// Writes the rest of the file, and returns the file's hash.
    async fn finish(mut self) -> Result<String> {
        self.writing.write(self.buffer.as_bytes()).await?;
        Ok(self.writing.finish().await?.1)
    }
}

impl JsonList<'_> {
    pub(super) async fn push(&mut self, fields: &[(&str, &Value)]) -> Result<()> {
        self.preview.add(self.count + 1, fields);
        let fields: Vec<String> =
            fields.iter().map(|(name, value)| format!("{}: {}", json!(name), as_json(value))).collect();
        self.count += 1;
        self.text
            .push(&format!("{}\n{{{}}}", if self.count == 1 { "[" } else { "," }, fields.join(", ")))
            .await
    }
}

fn as_json(value: &Value) -> serde_json::Value {
    match value {
        Value::Null => json!(null),
        Value::Bool(flag) => json!(flag),
        Value::Int(number) => json!(number),
        Value::Real(number) if number.is_finite() => json!(number),
        Value::Text(text) => json!(text),
        Value::Blob(bytes) | Value::InvalidText(bytes) => json!({ "base64": BASE64.encode(bytes) }),
        other => json!(other.to_string()),
    }
}
