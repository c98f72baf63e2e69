//! Compares the policy with what its buckets do by themselves: lock, expire and replicate objects.

use chrono::TimeDelta;

use crate::base::time::Calendar;
use crate::base::{Instant, Period, Place, Problems, count_of, quoted};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::schema::Schema;
use crate::policy::{Action, Condition, DatasetId, KeepFor, Model, Rule, StoreSettings, Test};
use crate::store::{ARCHIVE_FOLDER, BucketRules};

/// Fails if a bucket would keep something longer than the policy allows, or delete an archive early.
pub(super) async fn check_bucket_rules(
    engine: &Engine,
    schema: &Schema,
    warnings: &mut Problems,
) -> Result<()> {
    let model = &engine.policy.model;
    let mut conflicts = Problems::default();
    for store in &model.stores {
        let Ok(attached) = engine.external.store(&store.name) else { continue };
        let rules = match attached.rules().await {
            Ok(rules) => rules,
            // A run would otherwise write to the bucket unchecked, and an object's lock cannot be undone.
            Err(error) if is_written_to(model, store) && attached.probe().await.is_ok() => {
                let message = format!("its default retention could not be read: {error}");
                return Err(attached.fault(error.kind(), &message));
            }
            // A failed probe is reported for each dataset that needs the store, and stops only those datasets.
            Err(_) => continue,
        };
        let bucket =
            Bucket { model, store, rules, calendar: schema.compiled.calendar(), now: engine.clock.now() };
        for rule in &model.rules {
            bucket.check_archive(rule, &mut conflicts, warnings);
            for &dataset in &rule.datasets {
                bucket.check_transition(rule, dataset, &mut conflicts, warnings);
                bucket.check_floor(rule, dataset, warnings);
            }
        }
        bucket.check_replication(warnings);
    }
    Ok(conflicts.or_ok(())?)
}

/// Returns whether a rule writes objects to the store that may have to be removed later.
fn is_written_to(model: &Model, store: &StoreSettings) -> bool {
    model.rules.iter().any(|rule| {
        let archive = rule.archive.as_ref().filter(|archive| archive.keep_for != KeepFor::Forever);
        let is_tier = |&dataset: &DatasetId| model.object_stores(dataset).contains(&store.name.as_str());
        archive.is_some_and(|archive| archive.store.text == store.name)
            || (rule.to.is_some() && rule.datasets.iter().any(is_tier))
    })
}

/// One store's bucket rules, with the policy that they are checked against.
struct Bucket<'a> {
    model: &'a Model,
    store: &'a StoreSettings,
    rules: BucketRules,
    calendar: &'a Calendar,
    now: Instant,
}

impl Bucket<'_> {
    fn name(&self) -> String {
        quoted(&self.store.name)
    }

    /// Returns the length of a period that starts now.
    fn length(&self, period: Period) -> TimeDelta {
        self.calendar.add(self.now, period).signed_duration_since(self.now)
    }

    /// Returns the length of a rule's `after`, or zero if it has no period.
    fn delay(&self, rule: &Rule) -> TimeDelta {
        rule.shortest_delay().map_or(TimeDelta::zero(), |period| self.length(period))
    }

    /// Returns the number of days, as text, after which the bucket deletes objects in a folder. Returns `None` unless
    /// that is before `keep_for` ends.
    fn expiry_within(&self, folder: &str, keep_for: KeepFor) -> Option<String> {
        let expiries = self.rules.expiries.iter().filter(|(prefix, _)| overlap(prefix, folder));
        let days = expiries.map(|(_, days)| *days).min()?;
        let is_early = match keep_for {
            KeepFor::Forever => true,
            KeepFor::Period(period) => span(days) < self.length(period),
        };
        is_early.then(|| count_of(days.into(), "day"))
    }

    /// Describes the bucket's default retention, for the start of a message.
    fn describe_lock(&self, days: u32) -> String {
        format!(
            "the store {} locks each new object for {} by default",
            self.name(),
            count_of(days.into(), "day")
        )
    }

    fn warn_of_unread_lock(&self, warnings: &mut Problems) {
        if let Some(permission) = &self.rules.default_lock_needs {
            warnings.add(
                &Place::default(),
                format!("the default retention of the store {} cannot be read, and could lock what is written there for too long", self.name()),
                format!("grant {permission}"),
            );
        }
    }

    /// Checks that the bucket neither deletes a rule's archives early, nor locks them for too long or in the wrong
    /// mode.
    fn check_archive(&self, rule: &Rule, conflicts: &mut Problems, warnings: &mut Problems) {
        let Some(archive) = rule.archive.as_ref().filter(|archive| archive.store.text == self.store.name)
        else {
            return;
        };
        if let Some(days) = self.expiry_within(&format!("{ARCHIVE_FOLDER}/"), archive.keep_for) {
            conflicts.add(
                &rule.place,
                format!("a lifecycle rule of the store {} deletes archives after {days}, before `archive_for` ends", self.name()),
                format!("keep that rule out of the folder {ARCHIVE_FOLDER}/, or use another bucket"),
            );
        }
        let KeepFor::Period(period) = archive.keep_for else { return };
        self.warn_of_unread_lock(warnings);
        let Some((mode, days)) = self.rules.default_lock else { return };
        if span(days) > self.length(period) {
            conflicts.add(
                &rule.place,
                format!("{}, so an archive could not go when `archive_for` ends", self.describe_lock(days)),
                "lengthen `archive_for`, shorten the bucket's default retention, or use another bucket",
            );
        } else if self.store.lock.is_some_and(|declared| declared != mode) {
            conflicts.add(
                &rule.place,
                format!("{}, in {} mode, which `lock` cannot change", self.describe_lock(days), mode.name()),
                format!("write `lock = \"{}\"`, or change the bucket's default retention", mode.name()),
            );
        }
    }

    /// Checks that the bucket's default retention would not delay a transition, or an action that follows it. A
    /// transition writes the object again, so the default retention restarts.
    fn check_transition(
        &self,
        rule: &Rule,
        dataset: DatasetId,
        conflicts: &mut Problems,
        warnings: &mut Problems,
    ) {
        let Some(to) = &rule.to else { return };
        let changes_class = self.model.store(&to.text).is_none();
        if to.text != self.store.name && !(changes_class && self.has_objects_of(dataset)) {
            return;
        }
        self.warn_of_unread_lock(warnings);
        let Some((_, days)) = self.rules.default_lock else { return };
        let moved = self.delay(rule);
        let is_held_up = |other: &&Rule| {
            let follows = other.schedules(Action::Delete)
                || (other.schedules(Action::Transition) && self.delay(other) > moved);
            follows
                && other.datasets.contains(&dataset)
                && self.delay(other) < moved + span(days)
                && !are_exclusive(rule, other)
        };
        let consequence = match self.model.rules.iter().find(is_held_up) {
            Some(other) => {
                format!("a moved object would still be locked when rule {} is due", quoted(&other.id))
            }
            None if changes_class && moved < span(days) => {
                "an object is still locked when its class is to change".to_owned()
            }
            None => return,
        };
        conflicts.add(
            &rule.place,
            format!("{}, so {consequence}", self.describe_lock(days)),
            "remove the transition, shorten the bucket's default retention, or use another bucket",
        );
    }

    /// Warns if the bucket deletes objects before their minimum retention period ends. This is only a warning,
    /// because refusing to run would not keep them.
    fn check_floor(&self, rule: &Rule, dataset: DatasetId, warnings: &mut Problems) {
        let Some(source) = &self.model.datasets[dataset].source else { return };
        // A period from the data can be as long as its `max`.
        let longest = rule.keep_for.as_ref().map(|floor| {
            floor
                .fixed()
                .unwrap_or(floor.data().and_then(|data| data.max).map_or(KeepFor::Forever, KeepFor::Period))
        });
        let floor = longest.filter(|_| self.has_objects_of(dataset));
        if let Some(days) = floor.and_then(|floor| self.expiry_within(&source.folder, floor)) {
            warnings.add(
                &rule.place,
                format!("a lifecycle rule of the store {} deletes objects after {days}, whatever `keep_for` and holds say", self.name()),
                "remove that rule from the bucket",
            );
        }
    }

    fn has_objects_of(&self, dataset: DatasetId) -> bool {
        self.model.object_stores(dataset).contains(&self.store.name.as_str())
    }

    /// Returns the folders of the store from which a run removes objects.
    fn folders(&self) -> Vec<String> {
        let mut folders = Vec::new();
        for (id, dataset) in self.model.datasets.iter_enumerated() {
            let source = dataset.source.iter().filter(|_| self.has_objects_of(id));
            folders.extend(source.map(|source| source.folder.clone()));
            let links = dataset.files.iter().filter(|link| link.store.text == self.store.name);
            folders.extend(links.map(|_| String::new()));
        }
        let archives = self.model.rules.iter().filter_map(|rule| rule.archive.as_ref());
        let archives = archives.filter(|archive| archive.store.text == self.store.name);
        folders.extend(archives.map(|_| format!("{ARCHIVE_FOLDER}/")));
        folders
    }

    fn check_replication(&self, warnings: &mut Problems) {
        let folders = self.folders();
        let is_replicated =
            |folder: &String| self.rules.replicated.iter().any(|prefix| overlap(prefix, folder));
        if folders.iter().any(is_replicated) {
            warnings.add(
                &Place::default(),
                format!("the store {} has replication, and a removal does not reach the replicas, so the evidence marks it as unverified", self.name()),
                "apply the policy to each replica too, or keep these objects out of the replication",
            );
        } else if let Some(permission) = self.rules.replicated_needs.as_ref().filter(|_| !folders.is_empty())
        {
            warnings.add(
                &Place::default(),
                format!("it is not known whether the store {} has replication, because that setting cannot be read, so the evidence marks its removals as unverified", self.name()),
                format!("grant {permission}"),
            );
        }
    }
}

fn span(days: u32) -> TimeDelta {
    TimeDelta::days(days.into())
}

/// Returns whether a path could start with both prefixes.
fn overlap(left: &str, right: &str) -> bool {
    left.starts_with(right) || right.starts_with(left)
}

/// Returns whether the rules alone show that no record can match both.
///
/// Conditions on `store` and `storage_class` are ignored. A transition changes those fields, so one object can match
/// each rule in turn.
fn are_exclusive(left: &Rule, right: &Rule) -> bool {
    let contradict = |left: &Condition, right: &Condition| {
        let column = left.column.name.text.as_str();
        column == right.column.name.text
            && !["store", "storage_class"].contains(&column)
            && match (left.test(), right.test()) {
                (Some(Test::Is(values)), Some(Test::Is(others))) => {
                    !values.iter().any(|value| others.contains(value))
                }
                (Some(Test::Is(values)), Some(Test::Not(others)))
                | (Some(Test::Not(others)), Some(Test::Is(values))) => {
                    values.iter().all(|value| others.contains(value))
                }
                _ => false,
            }
    };
    let have_other_tenants = !left.tenants.is_empty()
        && !right.tenants.is_empty()
        && !left.tenants.iter().any(|tenant| right.tenants.contains(tenant));
    let exclude = |left: &Vec<Condition>, right: &Vec<Condition>| {
        left.iter().any(|condition| right.iter().any(|other| contradict(condition, other)))
    };
    have_other_tenants || left.when.0.iter().all(|left| right.when.0.iter().all(|right| exclude(left, right)))
}
