//! S3 that answers `SlowDown`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use retention_core::RunOptions;
use retention_core::audit::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::objects::LOGS;
use super::site::{Medium, Site};

const DUE: [&str; 2] = ["logs/a/1/2020-01-01", "logs/a/2/2020-01-01"];
const YOUNG: &str = "logs/a/3/2025-02-01";

/// A site whose requests are throttled if `refuses` says so of their number and their method's first letters.
/// The emulator takes one request to a connection.
async fn throttled(refuses: fn(u32, &[u8]) -> bool) -> (Site, Arc<AtomicU32>) {
    let mut site = Site::new(Medium::S3, "").await;
    site.put_all([DUE[0], DUE[1], YOUNG]).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let refused = Arc::new(AtomicU32::new(0));
    let emulator = site.endpoint.replace("http://", "");
    let count = Arc::clone(&refused);
    site.endpoint = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        for number in 0.. {
            let (mut client, _) = listener.accept().await.unwrap();
            let mut method = [0; 3];
            client.read_exact(&mut method).await.unwrap();
            if refuses(number, &method) {
                count.fetch_add(1, Ordering::Relaxed);
                let body = "<Error><Code>SlowDown</Code></Error>";
                let head =
                    format!("HTTP/1.1 503 Slow Down\r\nconnection: close\r\ncontent-length: {}", body.len());
                client.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
                tokio::spawn(async move { client.read_to_end(&mut Vec::new()).await });
            } else {
                let mut server = TcpStream::connect(&emulator).await.unwrap();
                server.write_all(&method).await.unwrap();
                tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
            }
        }
    });
    (site, refused)
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_request_that_is_throttled_is_sent_again() {
    let (site, refused) = throttled(|number, _| number % 2 == 0).await;
    assert!(site.try_run(LOGS, RunOptions::new()).await.is_clean());
    assert!(refused.load(Ordering::Relaxed) >= 5);
    assert_eq!((site.paths("up").await, site.evidence(Method::Delete).await), (vec![YOUNG.to_owned()], 2));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn throttling_that_lasts_is_reported_and_the_next_run_does_the_work() {
    let (mut site, _) = throttled(|_, method| method == b"POS").await;
    let report = site.try_run(LOGS, RunOptions::new()).await;
    assert!(!report.is_clean() && report.to_string().contains("503 SlowDown"), "{report}");
    assert_eq!((site.paths("up").await.len(), site.evidence(Method::Delete).await), (3, 0));
    site.endpoint = std::env::var("RETENTION_TEST_S3").unwrap();
    site.run(LOGS).await;
    assert_eq!((site.paths("up").await, site.evidence(Method::Delete).await), (vec![YOUNG.to_owned()], 2));
}
