//! Calling the application's own code, which may panic, block its thread or never return.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;

/// The reason why a callback gave no result.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("panicked")]
    Panicked,
    #[error("did not return within {} seconds", .0.as_secs_f64())]
    TimedOut(Duration),
    #[error("has not returned from its earlier calls")]
    Stuck,
}

/// Runs callbacks on threads of their own. A callback that blocks there stalls no async task, and does not keep the
/// runtime from shutting down.
#[derive(Debug, Clone)]
pub(crate) struct Threads(Arc<Semaphore>);

impl Threads {
    /// Allows at most `limit` threads at a time. The limit is needed because a blocked thread cannot be killed.
    pub(crate) fn new(limit: usize) -> Threads {
        Threads(Arc::new(Semaphore::new(limit)))
    }

    /// Runs `work` on a new thread. It fails with [`Fault::Stuck`] if no more threads can be started.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Fault> {
        let permit = Arc::clone(&self.0).try_acquire_owned().map_err(|_| Fault::Stuck)?;
        let (sender, receiver) = mpsc::channel();
        let _cancel_wait = CancelWait(sender.clone());
        let runtime = tokio::runtime::Handle::current();
        let thread = std::thread::Builder::new().name("retention-callback".to_owned()).spawn(move || {
            let _context = runtime.enter();
            let result = catch_unwind(AssertUnwindSafe(work)).ok();
            drop(permit);
            drop(sender.send(result));
        });
        thread.map_err(|_| Fault::Stuck)?;
        // While a blocking task runs, the runtime does not count as idle, so a paused clock does not skip ahead.
        let result = tokio::task::spawn_blocking(move || receiver.recv()).await;
        result.ok().and_then(Result::ok).flatten().ok_or(Fault::Panicked)
    }

    /// Runs a future to completion, polling it only on these threads.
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

/// Unblocks the task that waits for a callback's thread, when the caller's future is dropped.
struct CancelWait<T>(mpsc::Sender<Option<T>>);

impl<T> Drop for CancelWait<T> {
    fn drop(&mut self) {
        drop(self.0.send(None));
    }
}

/// The waker with which a future asks [`Threads::drive`] to poll it again.
#[derive(Default)]
struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

/// Runs a future on the current task, and turns a panic in it into an error.
pub(crate) async fn catch_panic<T>(work: impl Future<Output = T>) -> Result<T, Fault> {
    let mut work = pin!(work);
    poll_fn(|context| match catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context))) {
        Ok(poll) => poll.map(Ok),
        Err(_) => Poll::Ready(Err(Fault::Panicked)),
    })
    .await
}

pub(crate) async fn with_timeout<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(Fault::TimedOut(limit)))
}

/// Waits for `work` to finish. Once `stop` is cancelled, it waits for at most `grace` more, and then returns `None`.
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
