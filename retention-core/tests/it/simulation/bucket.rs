//! Buckets whose calls take a random time, and fail before, during or after they take effect.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use async_trait::async_trait;
use retention_core::store::{
    Absence, ErrorKind, Listing, Object, ObjectStore, Removal, Result, Sheet, StoreError, TableFormat, Upload,
};

use super::files::{Blob, Place};
use super::store::pause;
use super::world::{World, time};

/// So short that most folders have several pages.
const PAGE: usize = 3;

#[derive(Clone)]
pub struct FlakyBucket(pub Place, pub Arc<Mutex<World>>);

struct Partial {
    bucket: FlakyBucket,
    path: String,
    bytes: Vec<u8>,
}

fn object(path: &str, blob: &Blob) -> Object {
    Object::new(path, time(-100), blob.bytes.len() as u64, blob.version.to_string())
}

impl FlakyBucket {
    fn world(&self) -> MutexGuard<'_, World> {
        self.1.lock().unwrap()
    }

    fn blob(&self, path: &str) -> Option<Blob> {
        self.world().files().blobs.get(&(self.0, path.to_owned())).cloned()
    }

    fn fault(&self, weight: u64) -> Result<()> {
        let mut world = self.world();
        if !world.fails(3 * weight) {
            return Ok(());
        }
        world.tally.bucket_faults += 1;
        let kinds = [ErrorKind::Unavailable, ErrorKind::Denied, ErrorKind::Other];
        Err(StoreError::new(kinds[world.below(3) as usize], "simulated"))
    }

    /// A request or an answer on its way, during which other tasks run and its own may be killed.
    async fn travel(&self, weight: u64) -> Result<()> {
        pause(&self.1).await;
        self.fault(weight)
    }

    fn require_free(&self, path: &str) -> Result<()> {
        self.blob(path).map_or(Ok(()), |_| Err(StoreError::new(ErrorKind::Duplicate, "the path is taken")))
    }
}

#[async_trait]
impl ObjectStore for FlakyBucket {
    fn location(&self) -> String {
        format!("s3://{:?}/", self.0).to_lowercase()
    }

    async fn probe(&self) -> Result<()> {
        self.fault(1)
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        self.travel(2).await?;
        let mut world = self.world();
        let blobs = world.files().blobs.iter();
        let mut objects = blobs
            .filter(|((place, path), _)| {
                *place == self.0 && path.starts_with(folder) && Some(path.as_str()) >= from
            })
            .map(|((_, path), blob)| object(path, blob));
        Ok(Listing {
            objects: objects.by_ref().take(PAGE).collect(),
            next: objects.next().map(|own| own.path),
        })
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        self.travel(1).await?;
        let find = |path: &String| self.fault(1).map(|()| self.blob(path).map(|blob| object(path, &blob)));
        Ok(paths.iter().map(find).collect())
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let mut removals = Vec::new();
        for own in objects {
            self.travel(5).await?;
            removals.push(match self.blob(&own.path) {
                None => Removal::Gone(Absence::Missing),
                Some(blob) if blob.version.to_string() != own.version => {
                    Removal::refused("it was written again")
                }
                Some(_) if self.fault(10).is_err() => Removal::refused("simulated"),
                Some(_) => {
                    self.world().remove(self.0, &own.path);
                    Removal::Gone(Absence::Verified)
                }
            });
        }
        self.travel(15).await.map(|()| removals)
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        self.fault(1)?;
        let bytes = self.blob(path).map(|blob| blob.bytes).unwrap_or_default();
        let wanted = bytes.get(range.start as usize..range.end as usize);
        wanted.map(<[u8]>::to_vec).ok_or_else(|| StoreError::new(ErrorKind::Other, "it is gone"))
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        self.fault(1)?;
        self.require_free(path)?;
        Ok(Box::new(Partial { bucket: self.clone(), path: path.to_owned(), bytes: Vec::new() }))
    }
}

#[async_trait]
impl Upload for Partial {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.bytes.extend(bytes);
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<()> {
        let Partial { bucket, path, mut bytes } = *self;
        bucket.travel(1).await?;
        bucket.require_free(&path)?;
        // A copy can also be damaged with no error, which only reading it back shows.
        let is_copy = bucket.0 == Place::Cold && (path.contains("/tables/") || path.contains("/files/"));
        if is_copy && bucket.fault(2).is_err() {
            *bytes.last_mut().unwrap() = b'?';
        }
        bucket.world().write(bucket.0, path, bytes);
        bucket.travel(2).await
    }
}

/// A format for the tables of archives that the model can read.
pub struct Sheets(pub Arc<Mutex<World>>);

#[async_trait]
impl TableFormat for Sheets {
    fn extension(&self) -> &'static str {
        "sheet"
    }

    async fn encode(&self, sheet: Sheet) -> Result<Vec<u8>> {
        let mut world = self.0.lock().unwrap();
        let sheets = &mut world.files().sheets;
        sheets.push(sheet);
        Ok(format!("sheet {}", sheets.len() - 1).into_bytes())
    }

    async fn decode(&self, file: Vec<u8>) -> Result<Sheet> {
        let sheet = self.0.lock().unwrap().files().sheet(&file).cloned();
        sheet.ok_or_else(|| StoreError::new(ErrorKind::Damaged, "it is not a sheet"))
    }
}
