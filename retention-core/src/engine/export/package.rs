//! The folder that an export is written to. Its manifest comes last, so one without a manifest is not whole.

use data_encoding::BASE64;
use serde_json::json;

use crate::base::{Error, ErrorCode, Instant, Value};
use crate::engine::Result;
use crate::engine::archive::writing;
use crate::engine::context::Engine;
use crate::engine::external::{Reading, Writing};
use crate::engine::write::handles::NamedStore;
use crate::model::Export;
use crate::store::ObjectStore;

const FORMAT: &str = "retention-disclosure-1";
const NOTICE: &str = "README.txt";
const CHECKSUMS: &str = "SHA256SUMS";
const MANIFEST: &str = "manifest.json";
pub(super) const RECORDS: &str = "records/";
pub(super) const ARCHIVED: &str = "archived/";
pub(super) const FILES: &str = "files/";

const EXPLANATION: &str = "\
records/       The records, in one JSON file for each kind.
files/         The original files that those records name.
archived/      Records and files that had been moved to archives.
SHA256SUMS     The hash of each of those. `sha256sum -c SHA256SUMS` checks them.
manifest.json  Counts, and anything that was left out. Without it, this export is not whole.
";

#[derive(Clone, Copy)]
pub(crate) struct Destination<'a>(NamedStore<'a>, &'a dyn ObjectStore);

pub(super) struct Package<'a> {
    to: NamedStore<'a>,
    checksums: Text<'a>,
}

/// A file that is written in many small parts.
pub(super) struct Text<'a> {
    path: String,
    writing: Writing<'a>,
    waiting: String,
}

/// A JSON array with one record on each line.
pub(super) struct List<'a> {
    text: Text<'a>,
    pub(super) count: u64,
}

impl<'a> Destination<'a> {
    /// Fails unless the store is there, and empty.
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

    /// Of two exports to one folder, only the first gets past this.
    pub(super) async fn claim(self) -> Result<()> {
        let mut notice = Text::new(self.0, NOTICE).await?;
        notice.push(EXPLANATION).await?;
        notice.finish().await.map(drop)
    }

    /// Removes what an export has written to a folder that it claimed, as far as it can. The folder is the caller's,
    /// and was empty, so it has no record.
    pub(crate) async fn discard(self) {
        let remove = async {
            for name in [MANIFEST, CHECKSUMS, NOTICE] {
                self.1.remove(self.0.find_one(name).await?.as_slice()).await?;
            }
            for folder in [RECORDS, ARCHIVED, FILES] {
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
    pub(super) async fn new(Destination(to, _): Destination<'a>) -> Result<Self> {
        Ok(Package { to, checksums: Text::new(to, CHECKSUMS).await? })
    }

    pub(super) async fn list(&self, folder: &str, dataset: &str) -> Result<List<'a>> {
        let path = format!("{folder}{}.json", writing::segment(dataset));
        Ok(List { text: Text::new(self.to, &path).await?, count: 0 })
    }

    pub(super) async fn close(&mut self, mut list: List<'_>) -> Result<()> {
        list.text.push(if list.count == 0 { "[]\n" } else { "\n]\n" }).await?;
        let path = list.text.path.clone();
        let hash = list.text.finish().await?;
        self.note(&path, &hash).await
    }

    pub(super) async fn has(&self, path: &str) -> Result<bool> {
        Ok(self.to.find_one(path).await?.is_some())
    }

    pub(super) async fn copy(&mut self, path: &str, source: &mut Reading<'_>) -> Result<()> {
        let mut writing = Writing::new(self.to, path, None).await?;
        source.pour(Some(&mut writing)).await?;
        let (_, hash) = writing.finish().await?;
        self.note(path, &hash).await
    }

    /// A line as `sha256sum` writes it.
    async fn note(&mut self, path: &str, hash: &str) -> Result<()> {
        let escaped = path.replace('\\', "\\\\").replace('\n', "\\n").replace('\r', "\\r");
        self.checksums.push(&format!("{}{hash}  {escaped}\n", if escaped == path { "" } else { "\\" })).await
    }

    pub(super) async fn finish(self, request: &str, at: Instant, export: Export) -> Result<Export> {
        let export = Export { checksums: self.checksums.finish().await?, ..export };
        let mut manifest = Text::new(self.to, MANIFEST).await?;
        manifest
            .push(&format!(
                "{:#}\n",
                json!({ "format": FORMAT, "request": request, "created_at": at, "content": export })
            ))
            .await?;
        Ok(Export { manifest: manifest.finish().await?, ..export })
    }
}

impl<'a> Text<'a> {
    async fn new(to: NamedStore<'a>, path: &str) -> Result<Self> {
        Ok(Text {
            path: path.to_owned(),
            writing: Writing::new(to, path, None).await?,
            waiting: String::new(),
        })
    }

    async fn push(&mut self, text: &str) -> Result<()> {
        const ENOUGH: usize = 1 << 20;
        self.waiting.push_str(text);
        if self.waiting.len() >= ENOUGH {
            self.writing.write(std::mem::take(&mut self.waiting).as_bytes()).await?;
        }
        Ok(())
    }

    /// Returns its hash.
    async fn finish(mut self) -> Result<String> {
        self.writing.write(self.waiting.as_bytes()).await?;
        Ok(self.writing.finish().await?.1)
    }
}

impl List<'_> {
    pub(super) async fn push(&mut self, fields: &[(&str, &Value)]) -> Result<()> {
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
