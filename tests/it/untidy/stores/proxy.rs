//! An HTTP proxy on loopback that refuses, loses or rewrites what a test tells it to.

use std::sync::{Arc, Mutex};

use reqwest::Method;
use reqwest::header::{HeaderMap, HeaderName};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

#[derive(Debug, Clone)]
pub struct Seen {
    pub method: Method,
    /// The path and the query.
    pub target: String,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

pub enum Reply {
    Pass,
    /// Passes on another request in its place.
    PassAs(Seen),
    /// Sends another request first, as an application might just then.
    PassAfter(Seen),
    /// Passes the request on, and changes the body of the answer.
    Rewrite(fn(&str) -> String),
    /// Passes the request on, and hangs up in place of answering.
    LoseAnswer,
    /// Answers by itself, with this status and body.
    Answer(u16, String),
    /// Neither passes the request on nor answers.
    Stall,
}

#[derive(Clone)]
pub struct Proxy {
    pub url: String,
    origin: String,
    seen: Arc<Mutex<Vec<Seen>>>,
    http: reqwest::Client,
}

impl Reply {
    pub fn error(status: u16, code: &str) -> Reply {
        Reply::Answer(status, format!("<Error><Code>{code}</Code></Error>"))
    }
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn is_bulk_delete(&self) -> bool {
        self.method == Method::POST && self.target.contains("?delete")
    }

    pub fn is_copy(&self) -> bool {
        self.header("x-amz-copy-source").is_some()
    }

    /// Whether it writes an object on condition that the path is free.
    pub fn is_creation(&self) -> bool {
        self.header("if-none-match").is_some()
    }

    async fn read(client: &mut BufReader<TcpStream>) -> Option<Seen> {
        let mut lines = Vec::new();
        loop {
            let mut line = String::new();
            client.read_line(&mut line).await.ok()?;
            if line.trim_end().is_empty() {
                break;
            }
            lines.push(line.trim_end().to_owned());
        }
        let mut words = lines.first()?.split(' ');
        let method = words.next()?.parse().ok()?;
        let target = words.next()?;
        // A client that knows of the proxy sends a whole URL.
        let target = target.strip_prefix("http://").map_or(target, |rest| &rest[rest.find('/').unwrap()..]);
        let header = |line: &String| {
            let (name, value) = line.split_once(':').unwrap();
            (name.parse::<HeaderName>().unwrap(), value.trim().parse().unwrap())
        };
        let mut seen = Seen {
            method,
            target: target.to_owned(),
            headers: lines[1..].iter().map(header).collect(),
            body: Vec::new(),
        };
        seen.body = vec![0; seen.header("content-length").map_or(0, |length| length.parse().unwrap())];
        client.read_exact(&mut seen.body).await.ok()?;
        Some(seen)
    }
}

impl Proxy {
    pub async fn start(origin: &str, reply: impl FnMut(&Seen) -> Reply + Send + 'static) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy = Proxy {
            url: format!("http://{}", listener.local_addr().unwrap()),
            origin: origin.to_owned(),
            seen: Arc::default(),
            http: reqwest::Client::builder().no_proxy().build().unwrap(),
        };
        let serving = proxy.clone();
        let reply = Arc::new(Mutex::new(reply));
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(serving.clone().serve(BufReader::new(client), Arc::clone(&reply)));
            }
        });
        proxy
    }

    /// The requests so far that pass a test.
    pub fn seen(&self, test: impl Fn(&Seen) -> bool) -> Vec<Seen> {
        self.seen.lock().unwrap().iter().filter(|seen| test(seen)).cloned().collect()
    }

    /// Sends a request to the server.
    pub async fn pass(&self, seen: Seen) -> (u16, HeaderMap, Vec<u8>) {
        let request = self.http.request(seen.method, format!("{}{}", self.origin, seen.target));
        let answer = request.headers(seen.headers).body(seen.body).send().await.unwrap();
        (answer.status().as_u16(), answer.headers().clone(), answer.bytes().await.unwrap().into())
    }

    /// Takes one request to a connection.
    async fn serve(self, mut client: BufReader<TcpStream>, reply: Arc<Mutex<impl FnMut(&Seen) -> Reply>>) {
        let Some(seen) = Seen::read(&mut client).await else { return };
        self.seen.lock().unwrap().push(seen.clone());
        let is_head = seen.method == Method::HEAD;
        let reply = (*reply.lock().unwrap())(&seen);
        let (status, mut headers, mut body) = match reply {
            Reply::Pass => self.pass(seen).await,
            Reply::PassAs(other) => self.pass(other).await,
            Reply::PassAfter(other) => {
                assert_eq!(self.pass(other).await.0, 200);
                self.pass(seen).await
            }
            Reply::Rewrite(rewrite) => {
                let (status, headers, body) = self.pass(seen).await;
                (status, headers, rewrite(std::str::from_utf8(&body).unwrap()).into())
            }
            Reply::LoseAnswer => return drop(self.pass(seen).await),
            Reply::Answer(status, body) => (status, HeaderMap::new(), body.into()),
            Reply::Stall => return drop(client.read_to_end(&mut Vec::new()).await),
        };
        headers.remove("transfer-encoding");
        headers.insert("connection", "close".parse().unwrap());
        if is_head {
            body.clear();
        } else {
            headers.insert("content-length", body.len().into());
        }
        let lines = headers.iter().map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap()));
        let head = format!("HTTP/1.1 {status} Answer\r\n{}\r\n", lines.collect::<String>());
        drop(client.write_all(&[head.as_bytes(), &body].concat()).await);
    }
}
