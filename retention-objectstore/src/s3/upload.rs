//! Writing an object on condition that its path is free, in parts if it is large.

use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use retention_core::store::{Result, Upload};
use serde::Deserialize;

use super::client::{Client, Request};

/// S3 takes 10,000 parts, so each thousand is larger by this much: some 400 GB in all.
const PART: usize = 8 << 20;

pub(super) struct NewObject {
    client: Arc<Client>,
    path: String,
    waiting: Vec<u8>,
    /// The id of the upload in parts, once it has begun.
    id: Option<String>,
    tags: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Begun {
    upload_id: String,
}

impl NewObject {
    pub(super) fn new(client: Arc<Client>, path: &str) -> NewObject {
        NewObject { client, path: path.to_owned(), waiting: Vec::new(), id: None, tags: Vec::new() }
    }

    fn request(&self, method: Method) -> Result<Request> {
        Ok(self
            .id
            .iter()
            .fold(self.client.on_object(method, &self.path)?, |request, id| request.query("uploadId", id)))
    }

    async fn send_part(&mut self) -> Result<()> {
        if self.id.is_none() {
            self.id = Some(
                self.client
                    .send(self.request(Method::POST)?.query("uploads", ""))
                    .await?
                    .parse::<Begun>()?
                    .upload_id,
            );
        }
        let request = self.request(Method::PUT)?.query("partNumber", &(self.tags.len() + 1).to_string());
        let response = self.client.send(request.body(std::mem::take(&mut self.waiting))).await?;
        self.tags.push(response.header("etag").unwrap_or_default().to_owned());
        Ok(())
    }
}

#[async_trait]
impl Upload for NewObject {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.waiting.extend(bytes);
        if self.waiting.len() >= PART * (1 + self.tags.len() / 1_000) {
            self.send_part().await
        } else {
            Ok(())
        }
    }

    async fn finish(mut self: Box<Self>) -> Result<()> {
        let request = if self.id.is_none() {
            self.request(Method::PUT)?
                .header("content-type", "application/octet-stream")
                .body(std::mem::take(&mut self.waiting))
        } else {
            if !self.waiting.is_empty() {
                self.send_part().await?;
            }
            let part = |(number, tag): (usize, &String)| {
                format!(
                    "<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>",
                    quick_xml::escape::escape(tag.as_str())
                )
            };
            let parts: String = (1..).zip(&self.tags).map(part).collect();
            self.request(Method::POST)?
                .header("content-type", "application/xml")
                .body(format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>"))
        };
        self.client.send(request.header("if-none-match", "*")).await?.succeeded()?;
        self.id = None;
        Ok(())
    }
}

/// The parts of an upload that is given up would stay in the bucket, unlisted.
impl Drop for NewObject {
    fn drop(&mut self) {
        if let (Some(_), Ok(request), Ok(runtime)) =
            (&self.id, self.request(Method::DELETE), tokio::runtime::Handle::try_current())
        {
            let client = Arc::clone(&self.client);
            runtime.spawn(async move { client.send(request).await.map(drop) });
        }
    }
}
