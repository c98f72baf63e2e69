//! Calling the application's own code, which may panic, block its thread or never return.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;

/// Why a callback gave no result.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("panicked")]
    Panicked,
    #[error("did not return within {} seconds", .0.as_secs_f64())]
    TimedOut(Duration),
    #[error("has yet to return from earlier calls")]
    Stuck,
}

/// Threads for callbacks. One that blocks there stops no task, and does not keep the runtime from shutting down.
#[derive(Debug, Clone)]
pub(crate) struct Threads(Arc<Semaphore>);

impl Threads {
    /// A blocked thread cannot be ended, so no more than `most` are ever in use.
    pub(crate) fn new(most: usize) -> Threads {
        Threads(Arc::new(Semaphore::new(most)))
    }

    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Fault> {
        let permit = Arc::clone(&self.0).try_acquire_owned().map_err(|_| Fault::Stuck)?;
        let (sender, receiver) = mpsc::channel();
        let _release = Release(sender.clone());
        let runtime = tokio::runtime::Handle::current();
        let thread = std::thread::Builder::new().name("retention-callback".to_owned()).spawn(move || {
            let _context = runtime.enter();
            let result = catch_unwind(AssertUnwindSafe(work)).ok();
            drop(permit);
            drop(sender.send(result));
        });
        thread.map_err(|_| Fault::Stuck)?;
        // Waiting in a blocking task tells the runtime that work goes on, so a paused clock does not skip ahead.
        let result = tokio::task::spawn_blocking(move || receiver.recv()).await;
        result.ok().and_then(Result::ok).flatten().ok_or(Fault::Panicked)
    }

    /// Runs a future to its end, polling it only on these threads.
    pub(crate) async fn drive<T: Send + 'static>(
        &self,
        mut work: Pin<Box<dyn Future<Output = T> + Send>>,
    ) -> Result<T, Fault> {
        let woken = Arc::new(Woken::default());
        loop {
            let waker = Waker::from(Arc::clone(&woken));
            let step = self.call(move || (work.as_mut().poll(&mut Context::from_waker(&waker)), work));
            work = match step.await? {
                (Poll::Ready(output), _) => return Ok(output),
                (Poll::Pending, work) => work,
            };
            woken.0.notified().await;
        }
    }
}

/// Ends the wait for a thread when the caller gives up.
struct Release<T>(mpsc::Sender<Option<T>>);

impl<T> Drop for Release<T> {
    fn drop(&mut self) {
        drop(self.0.send(None));
    }
}

#[derive(Default)]
struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

/// Runs a future on the present task, and turns a panic in it into an error.
pub(crate) async fn contained<T>(work: impl Future<Output = T>) -> Result<T, Fault> {
    let mut work = pin!(work);
    poll_fn(|context| match catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context))) {
        Ok(poll) => poll.map(Ok),
        Err(_) => Poll::Ready(Err(Fault::Panicked)),
    })
    .await
}

pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(Fault::TimedOut(limit)))
}

/// Waits for the work, but once `stop` is cancelled for no more than `grace`.
pub(crate) async fn until_stopped<T>(
    stop: &CancellationToken,
    grace: Duration,
    work: impl Future<Output = T>,
) -> Option<T> {
    let mut work = pin!(work);
    match stop.run_until_cancelled(&mut work).await {
        Some(output) => Some(output),
        None => tokio::time::timeout(grace, work).await.ok(),
    }
}
