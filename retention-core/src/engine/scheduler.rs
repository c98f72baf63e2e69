//! Running each job at its times.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use tokio_util::sync::CancellationToken;

use super::jobs::alerts::{SENT, post};
use super::jobs::{PATIENCE, alerts};
use super::outbox::Topic;
use super::{
    Delivery, Engine, LegalRequests, Notifier, Report, Result, Retention, RunOptions, SubjectRequests,
    documents, jobs, registers, scheduler, telemetry,
};
use crate::policy::Job;
use crate::store::Access;
use crate::{Actor, Error, Refusal};

/// How often to look for overdue requests and for notifications, and to try again after a failure.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const MOST_COUNTED: usize = 10_000;

type Observer = Box<dyn Fn(&Result<Tick>) + Send + Sync>;

/// Runs the policy's jobs, raises alerts and delivers notifications. Several may share a database: each time of a job is taken by one.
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
    notifier: Option<Arc<dyn Notifier>>,
    observer: Option<Observer>,
    /// The jobs that are known to have no unfinished run of this scheduler's, or from before it began.
    settled: BTreeSet<String>,
}

/// What one look at the jobs did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Tick {
    /// Each job that was run, with its report or with why it was refused.
    pub runs: Vec<(String, Result<Report>)>,
    /// What became of the notifications.
    pub delivery: Delivery,
}

impl Scheduler {
    pub(in crate::engine) fn new(retention: Retention, actor: Actor) -> Scheduler {
        Scheduler {
            retention,
            actor,
            options: RunOptions::new(),
            notifier: None,
            observer: None,
            settled: BTreeSet::new(),
        }
    }

    /// Paces each run.
    pub fn options(self, options: RunOptions) -> Self {
        Scheduler { options, ..self }
    }

    /// Delivers the outbox, alerts included, after each look at the jobs.
    pub fn notifier(self, notifier: Arc<dyn Notifier>) -> Self {
        Scheduler { notifier: Some(notifier), ..self }
    }

    /// Has [`Scheduler::run`] show each outcome to `observer`.
    pub fn on_tick(self, observer: impl Fn(&Result<Tick>) + Send + Sync + 'static) -> Self {
        Scheduler { observer: Some(Box::new(observer)), ..self }
    }

    /// The next time at which any job is to run.
    pub fn next_run(&self) -> Option<DateTime<Utc>> {
        let engine = &self.retention.0;
        engine.policy.model.jobs.iter().filter_map(|job| job.times_after(engine.clock.now()).next()).min()
    }

    /// Works until the token is cancelled, and then finishes the present batch. It outlasts a database that is away.
    ///
    /// # Errors
    /// [`Error::Input`] if the policy has no job, or [`Refusal::NotActive`] once another stored policy is active.
    pub async fn run(mut self, stop: CancellationToken) -> Result<()> {
        if self.retention.0.policy.model.jobs.is_empty() {
            return Err(Error::Input(
                "the policy has no job; add `[jobs.daily]` with `cron = \"0 3 * * *\"`".to_owned(),
            ));
        }
        self.options.cancellation = stop.clone();
        while !stop.is_cancelled() {
            let next = self.next_run();
            let outcome = self.tick().await;
            self.observer.iter().for_each(|observer| observer(&outcome));
            match outcome {
                Err(error @ Error::Refused(Refusal::NotActive { .. })) => return Err(error),
                Err(error) => tracing::warn!(kind = ?error.store_kind(), "the jobs could not be looked at"),
                Ok(_) => {}
            }
            let wait = next.map_or(LONGEST_SLEEP, |next| {
                (next - self.retention.0.clock.now()).to_std().unwrap_or_default()
            });
            drop(tokio::time::timeout(wait.min(LONGEST_SLEEP), stop.cancelled()).await);
        }
        Ok(())
    }

    /// Runs each job whose time has come, once however many times it has missed. A job that is new waits for its first time.
    ///
    /// # Errors
    /// [`Error::Store`] if the jobs' record cannot be kept, or [`Refusal::NotActive`]. A run that fails is no error.
    pub async fn tick(&mut self) -> Result<Tick> {
        let (retention, mut tick) = (self.retention.clone(), Tick::default());
        let (engine, began) = (&*retention.0, retention.0.clock.now());
        registers::control::Control::read(&mut *engine.store.begin(Access::Read).await?)
            .await?
            .require_active(&engine.policy)?;
        for job in &engine.policy.model.jobs {
            if self.options.cancellation.is_cancelled() {
                return Ok(tick);
            }
            if self.take(job, began).await? {
                self.settled.remove(&job.name);
                let outcome = retention.run_with(&self.actor, &self.options.clone().job(&job.name)).await;
                if let Err(error) = &outcome {
                    telemetry::refused(&job.name);
                    let (mut tx, recorder) = engine.begin_noting(&self.actor).await?;
                    // A database's message can quote a record.
                    let why = error
                        .store_kind()
                        .map_or_else(|| error.to_string(), |kind| format!("the store failed ({kind:?})"));
                    jobs::ended(&mut *tx, &recorder, Some(&job.name), Some(why)).await?;
                    tx.commit().await?;
                }
                let is_recorded =
                    !registers::jobs::state(&mut *engine.store.begin(Access::Read).await?, &job.name)
                        .await?
                        .unfinished;
                self.settled.extend(is_recorded.then(|| job.name.clone()));
                tick.runs.push((job.name.clone(), outcome));
            } else {
                self.settled.insert(job.name.clone());
            }
        }
        scheduler::overdue(engine, &self.actor).await?;
        if let Some(notifier) = &self.notifier {
            tick.delivery = retention.outbox().deliver(&**notifier).await?;
        }
        Ok(tick)
    }

    /// Whether this scheduler is to run the job now. Two that take up one unfinished run do no harm.
    async fn take(&self, job: &Job, began: DateTime<Utc>) -> Result<bool> {
        let engine = &self.retention.0;
        let state = registers::jobs::state(&mut *engine.store.begin(Access::Read).await?, &job.name).await?;
        let has_come = |last| job.times_after(last).next().is_some_and(|next| next <= engine.clock.now());
        let resumes = |state: &registers::jobs::State| state.unfinished && !self.settled.contains(&job.name);
        if state.taken_through.is_some_and(|last| !has_come(last)) {
            return Ok(resumes(&state));
        }
        let (mut tx, recorder) = engine.begin_noting(&self.actor).await?;
        let (state, now) = (registers::jobs::state(&mut *tx, &job.name).await?, recorder.at);
        let times: Vec<_> = job
            .times_after(state.taken_through.unwrap_or(now))
            .take_while(|time| *time <= now)
            .take(MOST_COUNTED)
            .collect();
        // Waiting for another job of the same look is no miss.
        let missed = times
            .iter()
            .enumerate()
            .filter(|(at, time)| at + 1 < times.len() || began - **time > PATIENCE)
            .count() as u64;
        if let Some(&since) = times.first().filter(|_| missed > 0) {
            telemetry::missed(&job.name, missed);
            registers::jobs::count(
                &mut *tx,
                &engine.policy,
                &job.name,
                now,
                registers::jobs::Counts { missed, ..Default::default() },
            )
            .await?;
            alerts::post(
                &mut *tx,
                &recorder,
                engine.policy.model.policy_role.as_ref(),
                Topic::RunMissed { job: job.name.clone(), since, times: missed },
            )
            .await?;
        }
        let runs = !times.is_empty() || resumes(&state);
        let taken_through = Some(now).max(state.taken_through);
        registers::jobs::put(
            &mut *tx,
            &job.name,
            &registers::jobs::State { taken_through, unfinished: runs || state.unfinished, ..state },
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

/// Posts one alert for each deadline that has passed.
pub(super) async fn overdue(engine: &Engine, actor: &Actor) -> Result<()> {
    let (model, subjects) = (&engine.policy.model, SubjectRequests { engine }.overdue().await?);
    let legal = LegalRequests { engine }.all_overdue().await?;
    telemetry::overdue(subjects.len(), legal.len());
    let mut late: Vec<_> =
        subjects.iter().map(|own| (own.id.to_string(), own.due_at, model.request_role.as_ref())).collect();
    late.extend(legal.iter().map(|own| (own.id.to_string(), own.due_at, model.legal_role.as_ref())));
    for (request, due_at, role) in late {
        let id = format!("{request} {}", due_at.timestamp());
        if engine.store.begin(Access::Read).await?.document(SENT, &id).await?.is_some() {
            continue;
        }
        let (mut tx, recorder) = engine.begin_noting(actor).await?;
        if tx.document(SENT, &id).await?.is_none() {
            documents::put(&mut *tx, SENT, &id, false, &()).await?;
            post(&mut *tx, &recorder, role, Topic::RequestOverdue { request, due_at }).await?;
            tx.commit().await?;
        }
    }
    Ok(())
}
