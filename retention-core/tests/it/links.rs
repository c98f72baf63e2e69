//! Links, cascades and polymorphic parents in the builder and in the pure evaluator.

use retention_core::policy::{
    Conditions, DatasetBuilder, LinkBuilder, PeriodBuilder, PeriodUnit, RuleBuilder,
};
use retention_core::{Action, Evaluator, Policy, Record, Status};

use crate::support::at;

const POLICY: &str = "version = 1
    [datasets.posts]
    cascade = ['likes.post_id']
    links.pins = { table = 'pins', on.id = 'post_id' }
    links.settings = { table = 'settings', on.author = 'user_id' }
    [datasets.photos]
    [datasets.likes]
    hold_flag = 'held'
    [datasets.files]
    parent = [{ dataset = 'posts', via = ['owner'], when.kind = 'Post' }, { dataset = 'photos', via = ['owner'], when.kind = 'Photo' }]
    [[rules]]
    id = 'r'
    dataset = 'posts'
    when = [{ pins.exists = false }]
    from = 'at'
    after = { column = 'settings.days', unit = 'days', min = '7 days' }";

fn post(days: i64) -> Record {
    let post =
        Record::new().with("at", "2020-01-01 00:00:00").with("id", 1).with("author", 2).with_link("pins", []);
    post.with_link("settings", [Record::new().with("user_id", 2).with("days", days)])
}

fn status(post: &Record, now: &str) -> Result<Status, retention_core::Error> {
    let evaluator = Evaluator::new(&Policy::from_toml(POLICY).unwrap());
    Ok(evaluator.verdict("posts", post, at(now))?.status(Action::Delete))
}

#[test]
fn the_builder_gives_the_same_policy_as_the_file() {
    let posts = DatasetBuilder::new()
        .cascade(["likes.post_id"])
        .link("pins", LinkBuilder::new("pins").on("id", "post_id"))
        .link("settings", LinkBuilder::new("settings").on("author", "user_id"));
    let files = DatasetBuilder::new().parent_when("posts", ["owner"], "kind", "Post").parent_when(
        "photos",
        ["owner"],
        "kind",
        "Photo",
    );
    let rule = RuleBuilder::new("r")
        .dataset("posts")
        .when_any([Conditions::new().exists("pins", false)])
        .from("at")
        .after_column(PeriodBuilder::new("settings.days", PeriodUnit::Days).min("7 days"));
    let built = Policy::builder()
        .dataset("posts", posts)
        .dataset("photos", DatasetBuilder::new())
        .dataset("likes", DatasetBuilder::new().hold_flag("held"))
        .dataset("files", files)
        .rule(rule);
    let described = |policy: Policy| serde_json::to_value(policy.schedule().datasets).unwrap();
    assert_eq!(described(built.build().unwrap()), described(Policy::from_toml(POLICY).unwrap()));
}

#[test]
fn the_evaluator_reads_the_linked_rows_that_it_is_given() {
    assert_eq!(status(&post(10), "2020-01-12").unwrap(), Status::Due);
    assert_eq!(status(&post(10), "2020-01-10").unwrap(), Status::NotDue);
    assert_eq!(status(&post(1), "2020-01-06").unwrap(), Status::NotDue);
    assert_eq!(status(&post(0), "2030-01-01").unwrap(), Status::Unreadable);
    let pinned = post(10).with_link("pins", [Record::new().with("post_id", 1)]);
    assert_eq!(status(&pinned, "2030-01-01").unwrap(), Status::NoRule);
}

#[test]
fn a_link_that_is_not_given_is_an_error_and_not_an_empty_link() {
    let post = Record::new().with("at", "2020-01-01").with("id", 1).with("author", 2);
    assert!(status(&post, "2030-01-01").unwrap_err().to_string().contains("lacks the link `pins`"));
}

#[test]
fn the_evaluator_judges_cascaded_rows_and_polymorphic_children() {
    let with = |dataset, child| status(&post(10).with_child(dataset, child), "2030-01-01");
    assert_eq!(with("likes", Record::new().with("held", false)).unwrap(), Status::Due);
    assert_eq!(with("likes", Record::new().with("held", true)).unwrap(), Status::Held);
    assert_eq!(with("files", Record::new().with("kind", "Post")).unwrap(), Status::Due);
    assert_eq!(with("files", Record::new().with("kind", "POST")).unwrap(), Status::Unreadable);
    assert!(with("files", Record::new().with("kind", "Photo")).is_err());
}
