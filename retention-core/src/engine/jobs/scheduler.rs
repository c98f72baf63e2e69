//! Running each job on its schedule.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use tokio_util::sync::CancellationToken;

use super::delivery::DeliveryTask;
use super::scheduler;
use crate::base::{Actor, Error, ErrorCode, ErrorKind, Refusal, StoreError};
use crate::engine::api::Retention;
use crate::engine::api::legal::LegalRequests;
use crate::engine::api::outbox::{Delivery, NOTIFIER_TIMEOUT, Notifier};
use crate::engine::api::subjects::SubjectRequests;
use crate::engine::callbacks;
use crate::engine::callbacks::Threads;
use crate::engine::context::Engine;
use crate::engine::options::RunOptions;
use crate::engine::registers::alerts::{SENT, post};
use crate::engine::registers::{Topic, alerts, documents};
use crate::engine::report::{Report, telemetry};
use crate::engine::run::jobs;
use crate::engine::run::jobs::MISSED_AFTER;
use crate::engine::{Result, registers};
use crate::policy::Job;
use crate::store::{Access, State};

/// The longest time between two ticks. It bounds how late the scheduler finds overdue requests and notifications, and
/// how long it waits after a failure.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// The largest number of missed runs that is counted for a job at once.
const MOST_COUNTED: usize = 10_000;
/// The time that an observer is given for one outcome.
const OBSERVER_TIMEOUT: Duration = Duration::from_secs(10);
/// The time that a notifier or an observer is given to finish at shutdown.
const CALLBACK_GRACE: Duration = Duration::from_secs(2);
/// The time that the current batch is given to finish at shutdown. Abandoning a batch is safe, because it commits
/// entirely or not at all.
const BATCH_GRACE: Duration = Duration::from_secs(120);

type Observer = Arc<dyn Fn(&Result<Tick>) + Send + Sync>;

/// Runs the policy's jobs, raises alerts and delivers notifications.
///
/// Several schedulers may share a database. Only one of them claims each scheduled run.
///
/// ```
/// # async fn serve(retention: retention_core::Retention) -> Result<(), Box<dyn std::error::Error>> {
/// use retention_core::{Actor, CancellationToken};
///
/// let stop = CancellationToken::new();
/// let task = tokio::spawn(retention.scheduler(Actor::new("scheduler")).run(stop.clone()));
/// // Later, at shutdown:
/// stop.cancel();
/// task.await??;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Scheduler {
    retention: Retention,
    actor: Actor,
    options: RunOptions,
    delivery: Option<DeliveryTask>,
    notifier_timeout: Duration,
    observer: Option<Observer>,
    /// The jobs that this scheduler need not resume. They have no unfinished run that it started, or that was left from
    /// before it began.
    settled: BTreeSet<String>,
}

/// What the scheduler did in one pass over the jobs.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Tick {
    /// The name of each job that was run, with its report or the error that stopped it.
    pub runs: Vec<(String, Result<Report>)>,
    /// The notifications that were delivered, and those that failed.
    pub delivery: Delivery,
}

impl Retention {
    /// Returns a scheduler that runs the policy's jobs on behalf of `actor`.
    pub fn scheduler(&self, actor: Actor) -> Scheduler {
        Scheduler::new(self.clone(), actor)
    }
}

impl Scheduler {
    pub(crate) fn new(retention: Retention, actor: Actor) -> Scheduler {
        Scheduler {
            retention,
            actor,
            options: RunOptions::new(),
            delivery: None,
            notifier_timeout: NOTIFIER_TIMEOUT,
            observer: None,
            settled: BTreeSet::new(),
        }
    }

    /// Sets the options that pace each run.
    pub fn options(self, options: RunOptions) -> Self {
        Scheduler { options, ..self }
    }

    /// Delivers the outbox, including alerts, to this notifier after each pass over the jobs.
    ///
    /// The notifier is polled on separate threads. If it hangs, blocks or panics, the notification stays in the outbox,
    /// and neither the jobs nor shutdown are held up.
    pub fn notifier(self, notifier: Arc<dyn Notifier>) -> Self {
        Scheduler { delivery: Some(DeliveryTask::new(notifier)), ..self }
    }

    /// Sets the time that the notifier is given for one notification. The default is a minute.
    pub fn notifier_timeout(self, timeout: Duration) -> Self {
        Scheduler { notifier_timeout: timeout, ..self }
    }

    /// Makes [`Scheduler::run`] call `observer`, on a separate thread, with the outcome of each pass over the jobs.
    ///
    /// A panic in the observer does not stop the scheduler. If a call takes over ten seconds, the scheduler continues,
    /// and does not call the observer again until that call has returned.
    pub fn on_tick(self, observer: impl Fn(&Result<Tick>) + Send + Sync + 'static) -> Self {
        Scheduler { observer: Some(Arc::new(observer)), ..self }
    }

    /// Returns the next time at which any job is scheduled to run.
    pub fn next_run(&self) -> Option<DateTime<Utc>> {
        let engine = &self.retention.engine;
        engine.policy.model.jobs.iter().filter_map(|job| job.times_after(engine.clock.now()).next()).min()
    }

    /// Runs the jobs until `stop` is cancelled, and then gives the current batch two minutes to finish.
    ///
    /// It keeps going if the database is unreachable, or if the application's own code panics during a run.
    ///
    /// # Errors
    /// [`Error::Input`] if the policy has no job, or [`Refusal::NotActive`] once another stored policy is active.
    pub async fn run(mut self, stop: CancellationToken) -> Result<()> {
        if self.retention.engine.policy.model.jobs.is_empty() {
            return Err(Error::input(
                ErrorCode::MissingSetting,
                "the policy has no job; add `[jobs.daily]` with `cron = \"0 3 * * *\"`",
            ));
        }
        self.options.cancellation = stop.clone();
        let observer_thread = Threads::new(1);
        while !stop.is_cancelled() {
            let next = self.next_run();
            let Some(outcome) = callbacks::until_stopped(&stop, BATCH_GRACE, self.run_jobs()).await else {
                break;
            };
            let outcome = match outcome {
                Ok(tick) => {
                    self.deliver(self.time_until(next)).await.map(|delivery| Tick { delivery, ..tick })
                }
                Err(error) => Err(error),
            };
            let superseded = match &outcome {
                Err(Error::Refused(refusal @ Refusal::NotActive { .. })) => Some(refusal.clone()),
                Err(error) => {
                    tracing::warn!(kind = ?error.store_kind(), "the scheduler could not check its jobs");
                    None
                }
                Ok(_) => None,
            };
            self.call_observer(&observer_thread, outcome).await;
            if let Some(refusal) = superseded {
                return Err(refusal.into());
            }
            drop(tokio::time::timeout(self.time_until(next), stop.cancelled()).await);
        }
        Ok(())
    }

    /// Makes one pass over the jobs, and runs each job whose scheduled time has come.
    ///
    /// A job runs once, however many scheduled times it has missed. A new job waits for its first scheduled time.
    ///
    /// # Errors
    /// [`Error::Store`] if the state of the jobs cannot be read or written, or [`Refusal::NotActive`] if another stored
    /// policy is active. A run that fails is reported in [`Tick::runs`] instead.
    pub async fn tick(&mut self) -> Result<Tick> {
        let tick = self.run_jobs().await?;
        Ok(Tick { delivery: self.deliver(Duration::MAX).await?, ..tick })
    }

    async fn run_jobs(&mut self) -> Result<Tick> {
        let retention = self.retention.clone();
        let mut tick = Tick::default();
        let engine = &*retention.engine;
        let began = retention.engine.clock.now();
        registers::control::Control::read(&mut engine.store.begin(Access::Read).await?)
            .await?
            .require_active(&engine.policy)?;
        for job in &engine.policy.model.jobs {
            if self.options.cancellation.is_cancelled() {
                return Ok(tick);
            }
            if self.claim(job, began).await? {
                self.settled.remove(&job.name);
                let options = self.options.clone().job(&job.name);
                let outcome = callbacks::catch_panic(retention.run_with(&self.actor, &options)).await;
                let outcome = outcome.unwrap_or_else(|fault| {
                    Err(StoreError::new(ErrorKind::Other, format!("a store, keyring or observer {fault}"))
                        .into())
                });
                if let Err(error) = &outcome {
                    telemetry::refused(&job.name);
                    let (mut tx, recorder) = engine.begin_shared(&self.actor).await?;
                    // Store only the kind of a database error, because its message can quote a record.
                    let why = error
                        .store_kind()
                        .map_or_else(|| error.to_string(), |kind| format!("the store failed ({kind:?})"));
                    jobs::ended(&mut tx, &recorder, Some(&job.name), Some(why)).await?;
                    tx.commit().await?;
                }
                let is_recorded =
                    !registers::jobs::state(&mut engine.store.begin(Access::Read).await?, &job.name)
                        .await?
                        .unfinished;
                self.settled.extend(is_recorded.then(|| job.name.clone()));
                tick.runs.push((job.name.clone(), outcome));
            } else {
                self.settled.insert(job.name.clone());
            }
        }
        scheduler::overdue(engine, &self.actor).await?;
        Ok(tick)
    }

    /// Waits for a round of deliveries, until shutdown or for at most `max_wait`. The round continues if the wait ends
    /// first.
    async fn deliver(&mut self, max_wait: Duration) -> Result<Delivery> {
        let Some(delivery) = &mut self.delivery else { return Ok(Delivery::default()) };
        let round = tokio::time::timeout(max_wait, delivery.deliver(&self.retention, self.notifier_timeout));
        match callbacks::until_stopped(&self.options.cancellation, CALLBACK_GRACE, round).await {
            Some(Ok(outcome)) => outcome,
            Some(Err(_)) | None => Ok(Delivery::default()),
        }
    }

    async fn call_observer(&self, thread: &Threads, outcome: Result<Tick>) {
        let Some(observer) = self.observer.clone() else { return };
        let call = callbacks::with_timeout(OBSERVER_TIMEOUT, thread.call(move || observer(&outcome)));
        if let Some(Err(fault)) =
            callbacks::until_stopped(&self.options.cancellation, CALLBACK_GRACE, call).await
        {
            tracing::warn!("the scheduler's observer {fault}");
        }
    }

    /// Returns the time to sleep until the next job is scheduled, but no more than [`LONGEST_SLEEP`].
    fn time_until(&self, next: Option<DateTime<Utc>>) -> Duration {
        let wait = next.map(|next| (next - self.retention.engine.clock.now()).to_std().unwrap_or_default());
        wait.unwrap_or(LONGEST_SLEEP).min(LONGEST_SLEEP)
    }

    /// Claims the job's scheduled times up to now, and returns whether this scheduler should run the job.
    ///
    /// Two schedulers may both resume the same unfinished run, which is harmless.
    async fn claim(&self, job: &Job, began: DateTime<Utc>) -> Result<bool> {
        let engine = &self.retention.engine;
        let state = registers::jobs::state(&mut engine.store.begin(Access::Read).await?, &job.name).await?;
        let has_come = |last| job.times_after(last).next().is_some_and(|next| next <= engine.clock.now());
        let resumes =
            |state: &registers::jobs::JobState| state.unfinished && !self.settled.contains(&job.name);
        if state.taken_through.is_some_and(|last| !has_come(last)) {
            return Ok(resumes(&state));
        }
        let (mut tx, recorder) = engine.begin_shared(&self.actor).await?;
        let state = registers::jobs::state(&mut tx, &job.name).await?;
        let now = recorder.at;
        let times: Vec<_> = job
            .times_after(state.taken_through.unwrap_or(now))
            .take_while(|time| *time <= now)
            .take(MOST_COUNTED)
            .collect();
        // Lateness is measured from the start of this pass, so that waiting for another job does not count as a miss.
        let missed = times
            .iter()
            .enumerate()
            .filter(|(index, time)| index + 1 < times.len() || began - **time > MISSED_AFTER)
            .count() as u64;
        if let Some(&since) = times.first().filter(|_| missed > 0) {
            telemetry::missed(&job.name, missed);
            registers::jobs::count(
                &mut tx,
                &engine.policy,
                &job.name,
                now,
                registers::jobs::Counts { missed, ..Default::default() },
            )
            .await?;
            alerts::post(
                &mut tx,
                &recorder,
                engine.policy.model.policy_role.as_ref(),
                Topic::RunMissed { job: job.name.clone(), since, times: missed },
            )
            .await?;
        }
        let runs = !times.is_empty() || resumes(&state);
        let taken_through = Some(now).max(state.taken_through);
        registers::jobs::put(
            &mut tx,
            &job.name,
            &registers::jobs::JobState { taken_through, unfinished: runs || state.unfinished, ..state },
        )
        .await?;
        tx.commit().await?;
        Ok(runs)
    }
}

impl std::fmt::Debug for Scheduler {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Scheduler").field("retention", &self.retention).finish_non_exhaustive()
    }
}

/// Posts one alert for each subject request or legal request whose deadline has passed.
pub(crate) async fn overdue(engine: &Engine, actor: &Actor) -> Result<()> {
    let model = &engine.policy.model;
    let subjects = SubjectRequests { engine }.overdue().await?;
    let legal = LegalRequests { engine }.all_overdue().await?;
    telemetry::overdue(subjects.len(), legal.len());
    let mut late: Vec<_> = subjects
        .iter()
        .map(|request| (request.id.to_string(), request.due_at, model.request_role.as_ref()))
        .collect();
    late.extend(
        legal.iter().map(|request| (request.id.to_string(), request.due_at, model.legal_role.as_ref())),
    );
    for (request, due_at, role) in late {
        let id = format!("{request} {}", due_at.timestamp());
        if engine.store.begin(Access::Read).await?.document(SENT, &id).await?.is_some() {
            continue;
        }
        let (mut tx, recorder) = engine.begin_shared(actor).await?;
        if tx.document(SENT, &id).await?.is_none() {
            documents::put(&mut tx, SENT, &id, false, &()).await?;
            post(&mut tx, &recorder, role, Topic::RequestOverdue { request, due_at }).await?;
            tx.commit().await?;
        }
    }
    Ok(())
}
