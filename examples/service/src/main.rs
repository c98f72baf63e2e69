//! A web service that embeds the library: the scheduler is one task, and the routes share the same handle.
//!
//! It has no sign-in, so it listens only on loopback. A real service takes the actor from its session.

use std::error::Error;
use std::path::Path as FilePath;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use retention_core::{
    Actor, CancellationToken, Explanation, NewHold, Placement, Policy, ReportOptions, Retention,
};
use retention_report::{Format, Render};
use retention_sqlite::{SqliteStore, rusqlite};
use tokio::net::TcpListener;

const NOTES: &str = "
    CREATE TABLE notes (id INTEGER PRIMARY KEY, author_id INTEGER, written_at TEXT);
    INSERT INTO notes VALUES (1, 1, datetime('now', '-2 years')), (2, 2, datetime('now', '-2 years')), (3, 1, datetime('now'))";

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Outcome<()> {
    let directory = tempfile::tempdir()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let retention = open(directory.path()).await?;
    let stop = CancellationToken::new();
    let scheduler = tokio::spawn(retention.scheduler(Actor::new("scheduler")).run(stop.clone()));
    println!("The report is at http://{}/report. Interrupt to stop.", listener.local_addr()?);
    let served = axum::serve(listener, routes(retention))
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await;
    stop.cancel();
    scheduler.await??;
    Ok(served?)
}

async fn open(directory: &FilePath) -> Outcome<Retention> {
    let database = directory.join("notes.db");
    rusqlite::Connection::open(&database)?.execute_batch(NOTES)?;
    let policy = Policy::from_toml(include_str!("retention.toml"))?;
    Ok(Retention::builder(policy, SqliteStore::open(database).await?).build().await?)
}

fn routes(retention: Retention) -> Router {
    Router::new()
        .route("/report", get(report))
        .route("/holds", post(hold))
        .route("/notes/{id}", get(explain).delete(delete))
        .with_state(retention)
}

async fn report(State(retention): State<Retention>) -> Result<Html<String>, Failure> {
    Ok(Html(retention.report(&Actor::new("officer"), &ReportOptions::new()).await?.render(Format::Html)?))
}

#[derive(serde::Deserialize)]
struct HoldForm {
    author: String,
    case: String,
    reason: String,
}

async fn hold(
    State(retention): State<Retention>,
    Json(form): Json<HoldForm>,
) -> Result<Json<Placement>, Failure> {
    Ok(Json(
        retention
            .holds()
            .place(&Actor::new("counsel"), NewHold::subject(form.author, form.case, form.reason))
            .await?,
    ))
}

async fn explain(
    State(retention): State<Retention>,
    Path(id): Path<i64>,
) -> Result<Json<Explanation>, Failure> {
    Ok(Json(retention.explain("notes", id).await?))
}

/// The application's own deletions go through the engine too, so that they meet the holds and leave evidence.
async fn delete(State(retention): State<Retention>, Path(id): Path<i64>) -> Result<StatusCode, Failure> {
    let report = retention.delete(&Actor::new("author"), "notes", id, "asked for").await?;
    Ok(if report.is_clean() { StatusCode::NO_CONTENT } else { StatusCode::INTERNAL_SERVER_ERROR })
}

struct Failure(retention_core::Error);

impl From<retention_core::Error> for Failure {
    fn from(error: retention_core::Error) -> Failure {
        Failure(error)
    }
}

/// A refusal's words could reveal a hold, so the caller gets only a status.
impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        use retention_core::Error::{Input, NotFound, Refused};
        match self.0 {
            Input(_) => StatusCode::BAD_REQUEST,
            NotFound(_) => StatusCode::NOT_FOUND,
            Refused(_) => StatusCode::CONFLICT,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        }
        .into_response()
    }
}

#[cfg(test)]
#[tokio::test]
async fn a_hold_placed_over_http_stops_a_deletion() -> Outcome<()> {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let directory = tempfile::tempdir()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, routes(open(directory.path()).await?)).into_future());
    for (request, body, status, text) in [
        ("POST /holds", r#"{"author":"2","case":"C-17","reason":"suit"}"#, "200", r#""covered":1"#),
        ("DELETE /notes/2", "", "409", ""),
        ("DELETE /notes/3", "", "204", ""),
        ("DELETE /notes/3", "", "404", ""),
        ("GET /notes/2", "", "200", "H1"),
        ("GET /report", "", "200", "C-17"),
    ] {
        let mut stream = tokio::net::TcpStream::connect(address).await?;
        let mut answer = String::new();
        let head = format!(
            "host: x\r\nconnection: close\r\ncontent-type: application/json\r\ncontent-length: {}",
            body.len()
        );
        stream.write_all(format!("{request} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes()).await?;
        stream.read_to_string(&mut answer).await?;
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(text),
            "{request}: {answer}"
        );
    }
    Ok(())
}
