//! Random policies with links, periods from data and cascades, against a naive model that shares no code with the engine.

use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use retention_core::{RunOptions, Scope};

use crate::db::{Db, Kind, NOW, run};

const POSTS: usize = 10;
const LIKES: usize = 6;
const AUTHORS: usize = 3;

/// Ages and periods are in days.
#[derive(Debug, Clone)]
struct World {
    posts: Vec<Post>,
    /// Each like's post and age.
    likes: Vec<(usize, u32)>,
    /// Each visit's post, age and whether it was by a robot.
    visits: Vec<(usize, Option<u32>, bool)>,
    /// Each author's row of settings, if there is one, with its number of days.
    settings: Vec<Option<Option<u32>>>,
    rules: Vec<Rule>,
    cascades: bool,
    likes_kept_for: Option<u32>,
    held_post: Option<usize>,
    held_like: Option<usize>,
}

#[derive(Debug, Clone)]
struct Post {
    author: Option<usize>,
    age: Option<u32>,
    /// A post is a repost only of an earlier one, so this is taken modulo its own id.
    original: Option<usize>,
    level: u32,
}

#[derive(Debug, Clone)]
struct Rule {
    any_of: Vec<Vec<Test>>,
    from_last_activity: bool,
    period: Period,
    is_minimum: bool,
}

#[derive(Debug, Clone, Copy)]
enum Test {
    Visited(bool),
    LevelInJson(u32),
    LevelBelowSetting,
    OlderThan(u32),
}

#[derive(Debug, Clone, Copy)]
enum Period {
    Fixed(u32),
    Setting { default: Option<u32>, min: Option<u32>, max: Option<u32> },
}

fn worlds() -> impl Strategy<Value = World> {
    let often = |values: std::ops::Range<u32>| option::weighted(0.85, values);
    let post = (option::weighted(0.85, 0..AUTHORS), often(0..60), option::weighted(0.3, 0..POSTS), 0..3_u32);
    let post =
        post.prop_map(|(author, age, original, level)| Post { author, age, original, level: level * 10 });
    let tests = (
        option::weighted(0.4, any::<bool>().prop_map(Test::Visited)),
        option::weighted(0.2, (0..3_u32).prop_map(|level| Test::LevelInJson(level * 10))),
        option::weighted(0.2, Just(Test::LevelBelowSetting)),
        option::weighted(0.2, (1..50_u32).prop_map(Test::OlderThan)),
    );
    let tests = tests.prop_map(|(a, b, c, d)| [a, b, c, d].into_iter().flatten().collect::<Vec<_>>());
    let setting = (option::of(1..40_u32), option::of(1..15_u32), option::of(15..40_u32));
    let period = prop_oneof![
        (1..40_u32).prop_map(Period::Fixed),
        setting.prop_map(|(default, min, max)| Period::Setting { default, min, max })
    ];
    let rule = (vec(tests, 0..3), any::<bool>(), period, prop::bool::weighted(0.25)).prop_map(
        |(mut any_of, from_last_activity, period, is_minimum)| {
            any_of.retain(|tests| !tests.is_empty());
            Rule { any_of, from_last_activity, period, is_minimum }
        },
    );
    let rows = (
        vec(post, POSTS),
        vec((0..POSTS, 0..60_u32), LIKES),
        vec((0..POSTS, often(0..60), any::<bool>()), 0..12),
        vec(option::weighted(0.8, often(0..45)), AUTHORS),
    );
    let keeps =
        (option::weighted(0.3, 1..30_u32), option::weighted(0.3, 0..POSTS), option::weighted(0.3, 0..LIKES));
    (rows, vec(rule, 1..4), prop::bool::weighted(0.75), keeps).prop_map(
        |((mut posts, likes, visits, settings), rules, cascades, (likes_kept_for, held_post, held_like))| {
            for (id, post) in posts.iter_mut().enumerate() {
                post.original = post.original.and_then(|original| original.checked_rem(id));
            }
            World { posts, likes, visits, settings, rules, cascades, likes_kept_for, held_post, held_like }
        },
    )
}

/// What the policy means.
impl World {
    fn setting(&self, post: usize) -> Option<u32> {
        self.settings[self.posts[post].author?].flatten()
    }

    fn visit_ages(&self, post: usize) -> impl Iterator<Item = Option<u32>> {
        self.visits.iter().filter(move |(own, _, is_robot)| *own == post && !is_robot).map(|(_, age, _)| *age)
    }

    fn matches(&self, rule: &Rule, post: usize) -> bool {
        let Post { age, level, .. } = self.posts[post];
        let passes = |test: &Test| match *test {
            Test::Visited(wanted) => (self.visit_ages(post).count() > 0) == wanted,
            Test::LevelInJson(wanted) => level == wanted,
            Test::LevelBelowSetting => self.setting(post).is_some_and(|days| level < days),
            Test::OlderThan(days) => age.is_some_and(|age| age > days),
        };
        rule.any_of.is_empty() || rule.any_of.iter().any(|tests| tests.iter().all(passes))
    }

    fn has_ended(&self, rule: &Rule, post: usize) -> bool {
        let visits = self.visit_ages(post).flatten().filter(|_| rule.from_last_activity);
        let Some(age) = visits.chain(self.posts[post].age).min() else { return false };
        match rule.period {
            Period::Fixed(days) => age >= days,
            Period::Setting { default, min, max } => self.setting(post).or(default).is_some_and(|days| {
                days != 0 && age >= days.clamp(min.unwrap_or(0), max.unwrap_or(u32::MAX))
            }),
        }
    }

    fn is_due(&self, post: usize) -> bool {
        let matching = || self.rules.iter().filter(|rule| !rule.is_minimum && self.matches(rule, post));
        let has_conditional = matching().any(|rule| !rule.any_of.is_empty());
        matching().any(|rule| rule.any_of.is_empty() != has_conditional && self.has_ended(rule, post))
    }

    fn is_kept(&self, post: usize) -> bool {
        let keeps = |rule: &Rule| rule.is_minimum && self.matches(rule, post) && !self.has_ended(rule, post);
        self.held_post == Some(post) || self.rules.iter().any(keeps)
    }

    fn is_like_kept(&self, like: usize) -> bool {
        self.held_like == Some(like) || self.likes_kept_for.is_some_and(|days| self.likes[like].1 < days)
    }

    fn surviving_posts(&self) -> BTreeSet<usize> {
        let mut alive: BTreeSet<usize> = (0..POSTS).collect();
        // A repost has a higher id than its original, so it has had its own turn by then.
        for top in (0..POSTS).rev().filter(|top| self.is_due(*top)) {
            let leads_to_top = |post: &usize| {
                std::iter::successors(Some(*post), |post| self.posts[*post].original).any(|post| post == top)
            };
            let posts: Vec<usize> = alive.iter().copied().filter(leads_to_top).collect();
            let likes: Vec<usize> = (0..LIKES).filter(|like| posts.contains(&self.likes[*like].0)).collect();
            let is_kept = posts.iter().any(|post| self.is_kept(*post))
                || likes.iter().any(|like| self.is_like_kept(*like));
            if !is_kept && (self.cascades || posts.len() + likes.len() == 1) {
                alive.retain(|post| !posts.contains(post));
            }
        }
        alive
    }
}

/// The policy and the data, written out.
impl World {
    fn policy(&self) -> String {
        let mut policy = format!(
            "[datasets.likes]\n[datasets.posts]\n{}
            links.settings = {{ table = 'settings', on.author = 'author' }}
            links.visits = {{ table = 'visits', on.id = 'post', when.robot = 0 }}\n",
            if self.cascades { "cascade = ['posts.original', 'likes.post']" } else { "" }
        );
        for (number, rule) in self.rules.iter().enumerate() {
            policy += &format!("[[rules]]\nid = 'r{number}'\ndataset = 'posts'\n{}\n", rule.written());
        }
        let likes =
            |days| format!("[[rules]]\nid = 'l'\ndataset = 'likes'\nfrom = 'at'\nkeep_for = '{days} days'");
        policy + &self.likes_kept_for.map(likes).unwrap_or_default()
    }

    fn sql(&self, kind: Kind) -> String {
        fn or_null(value: Option<impl ToString>) -> String {
            value.map_or("NULL".to_owned(), |value| value.to_string())
        }
        let now: chrono::DateTime<chrono::Utc> = NOW.parse().unwrap();
        let at = |age: Option<u32>| {
            or_null(age.map(|age| (now - chrono::TimeDelta::days(age.into())).format("'%F %T'")))
        };
        let mut rows = Vec::new();
        for (id, post) in self.posts.iter().enumerate() {
            let Post { author, age, original, level } = *post;
            let values = [or_null(author), at(age), or_null(original)].join(", ");
            rows.push(format!("posts VALUES ({id}, {values}, {level}, '{{\"a\": {{\"level\": {level}}}}}')"));
        }
        for (id, (post, age)) in self.likes.iter().enumerate() {
            rows.push(format!("likes VALUES ({id}, {post}, {})", at(Some(*age))));
        }
        for (post, age, is_robot) in &self.visits {
            rows.push(format!("visits VALUES ({post}, {}, {})", at(*age), u8::from(*is_robot)));
        }
        for (author, days) in self.settings.iter().enumerate() {
            rows.extend(days.map(|days| format!("settings VALUES ({author}, {})", or_null(days))));
        }
        let tables = "CREATE TABLE posts (id ID, author INT, at TIME, original BIGINT, level INT, data JSON, FOREIGN KEY (original) REFERENCES posts (id));
            CREATE TABLE likes (id ID, post BIGINT, at TIME, FOREIGN KEY (post) REFERENCES posts (id));
            CREATE TABLE visits (post INT, at TIME, robot INT);
            CREATE TABLE settings (author INT NOT NULL PRIMARY KEY, days INT)";
        format!("{}; INSERT INTO {}", super::sql(kind, tables), rows.join("; INSERT INTO "))
    }
}

impl Rule {
    fn written(&self) -> String {
        let test = |test: &Test| match test {
            Test::Visited(wanted) => format!("visits.exists = {wanted}"),
            Test::LevelInJson(level) => format!("'data->a->level' = {level}"),
            Test::LevelBelowSetting => "level.lt.column = 'settings.days'".to_owned(),
            Test::OlderThan(days) => format!("at.lt.ago = '{days} days'"),
        };
        let all_of =
            |tests: &Vec<Test>| format!("{{ {} }}", tests.iter().map(test).collect::<Vec<_>>().join(", "));
        let any_of = self.any_of.iter().map(all_of).collect::<Vec<_>>().join(", ");
        let period = match self.period {
            Period::Fixed(days) => format!("'{days} days'"),
            Period::Setting { default, min, max } => {
                let limits = [("default", default), ("min", min), ("max", max)].into_iter();
                let limits: String =
                    limits.filter_map(|(key, days)| Some(format!(", {key} = '{} days'", days?))).collect();
                format!("{{ column = 'settings.days', unit = 'days', forever = [0]{limits} }}")
            }
        };
        format!(
            "from = {}\n{} = {period}\n{}",
            if self.from_last_activity { "{ last_activity = ['at', 'visits.at'] }" } else { "'at'" },
            if self.is_minimum { "keep_for" } else { "after" },
            if any_of.is_empty() { any_of } else { format!("when = [{any_of}]") }
        )
    }
}

on_servers!(random_policies_agree_with_a_naive_model and sqlite);
/// The worlds are the same each time. `RETENTION_SCENARIOS` sets how many there are.
async fn random_policies_agree_with_a_naive_model(kind: Kind) {
    let usual = if kind == Kind::Rusqlite { 150 } else { 20 };
    let count = std::env::var("RETENTION_SCENARIOS").map_or(usual, |count| count.parse().unwrap());
    let mut runner = TestRunner::deterministic();
    let mut deleted = 0;
    for number in 0..count {
        let world = worlds().new_tree(&mut runner).unwrap().current();
        let policy = world.policy();
        let db = Db::new(kind, &world.sql(kind)).await;
        for (dataset, id) in [("posts", world.held_post), ("likes", world.held_like)] {
            if let Some(id) = id {
                db.hold(&policy, Scope::dataset(dataset).key(i64::try_from(id).unwrap())).await;
            }
        }
        let retention = db.bind(&policy).await;
        let plan = retention.plan().await.unwrap();
        let options = RunOptions::new().batch_size([1, 3, 100][number % 3]).family_size([2, 100][number % 2]);
        let report = run(&retention, options).await;

        let posts = world.surviving_posts();
        let likes = (0..LIKES).filter(|like| posts.contains(&world.likes[*like].0));
        let expected = [Vec::from_iter(posts.clone()), likes.collect()];
        let expected = expected.map(|ids| ids.iter().map(usize::to_string).collect::<Vec<_>>().join(" "));
        let found = [db.ids("posts").await, db.ids("likes").await];
        assert_eq!(found, expected, "world {number}: {report}\n{policy}\n{world:?}");
        for name in ["posts", "likes"] {
            assert_eq!(
                plan.datasets[name].due, report.datasets[name].disposed,
                "{name} in world {number}\n{policy}\n{world:?}"
            );
        }
        deleted += POSTS - posts.len();
    }
    assert!(deleted >= count, "the worlds delete too little to show anything");
}
