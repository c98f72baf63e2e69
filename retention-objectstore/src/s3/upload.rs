//! Writing an object only if its path is free. A large object is written as a multipart upload.

use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use retention_core::store::{Result, Upload};
use serde::Deserialize;

use super::client::{Client, Request};
use crate::upload_id;

/// The size of the first parts. S3 allows 10,000 parts, so the size grows by this much after every thousand, which
/// allows about 400 GB in all.
const PART: usize = 8 << 20;

pub(super) struct NewObject {
    client: Arc<Client>,
    path: String,
    /// A random id that distinguishes this upload's object from another one that takes the path first.
    own_id: String,
    buffer: Vec<u8>,
    /// The id of the multipart upload, once it has begun.
    id: Option<String>,
    tags: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct InitiatedUpload {
    upload_id: String,
}

fn own_id_header() -> String {
    format!("x-amz-meta-{}", upload_id::NAME)
}

impl NewObject {
    pub(super) fn new(client: Arc<Client>, path: &str) -> Result<NewObject> {
        let own_id = upload_id::new()?;
        Ok(NewObject {
            client,
            path: path.to_owned(),
            own_id,
            buffer: Vec::new(),
            id: None,
            tags: Vec::new(),
        })
    }

    /// Returns the request that creates the object, with its metadata, content type and encryption headers.
    fn first_request(&self, method: Method) -> Result<Request> {
        let options = &self.client.options;
        let request = self.request(method)?.header(&own_id_header(), &self.own_id);
        Ok(request.header("content-type", &options.content_type).headers(&options.encryption))
    }

    async fn is_written(&self) -> bool {
        let Ok(request) = self.client.on_object(Method::HEAD, &self.path) else { return false };
        self.client
            .send(request)
            .await
            .is_ok_and(|found| found.header(&own_id_header()) == Some(&self.own_id))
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
                    .send(self.first_request(Method::POST)?.query("uploads", ""))
                    .await?
                    .parse::<InitiatedUpload>()?
                    .upload_id,
            );
        }
        let request = self.request(Method::PUT)?.query("partNumber", &(self.tags.len() + 1).to_string());
        let response = self.client.send(request.body(std::mem::take(&mut self.buffer))).await?;
        self.tags.push(response.header("etag").unwrap_or_default().to_owned());
        Ok(())
    }
}

#[async_trait]
impl Upload for NewObject {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.buffer.extend(bytes);
        if self.buffer.len() >= PART * (1 + self.tags.len() / 1_000) {
            self.send_part().await
        } else {
            Ok(())
        }
    }

    async fn finish(mut self: Box<Self>) -> Result<()> {
        let request = if self.id.is_none() {
            self.first_request(Method::PUT)?.body(std::mem::take(&mut self.buffer))
        } else {
            if !self.buffer.is_empty() {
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
        if let Err(error) = self.client.write(request.header("if-none-match", "*")).await
            && !self.is_written().await
        {
            return Err(error);
        }
        self.id = None;
        Ok(())
    }
}

/// Aborts an unfinished multipart upload. Its parts would otherwise stay in the bucket, where no listing shows them.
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
