//! Exports and erasures on random data, against what follows from the data by hand.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use retention_core::{RunOptions, Scope, SubjectKind, SubjectState};
use retention_objectstore::Directory;

use crate::db::{Kind, actor};
use crate::outside::erasures::verified;
use crate::outside::exports::{access, answer};
use crate::outside::site::{Medium, Site};

/// Person 1 asks. Each row's text names its author.
#[derive(Debug)]
struct Forum {
    /// Author, reader, whether a floor covers it, whether its flag is raised.
    posts: Vec<(u8, u8, bool, bool)>,
    /// Post, author, whether a floor covers it.
    replies: Vec<(usize, u8, bool)>,
    held_person: Option<u8>,
    held_reply: Option<usize>,
    deletes: bool,
}

impl Forum {
    fn any() -> impl Strategy<Value = Forum> {
        let rarely = || prop::bool::weighted(0.2);
        let posts = prop::collection::vec((1..=2u8, 1..=4u8, rarely(), rarely()), 8);
        let replies = prop::collection::vec((0..8usize, 1..=2u8, rarely()), 10);
        let all = (posts, replies, prop::option::of(1..=4u8), prop::option::of(0..10usize), any::<bool>());
        all.prop_map(|(posts, replies, held_person, held_reply, deletes)| Forum {
            posts,
            replies,
            held_person,
            held_reply,
            deletes,
        })
    }

    fn sql(&self) -> String {
        let at = |floored: bool| if floored { "$NEW" } else { "$OLD" };
        let post = |(id, &(author, reader, floored, flag)): (usize, _)| {
            format!(
                "INSERT INTO posts VALUES ({id}, {author}, {reader}, {}, {}, 'by-{author}', 'secret');",
                at(floored),
                u8::from(flag)
            )
        };
        let reply = |(id, &(post, author, floored)): (usize, _)| {
            format!("INSERT INTO replies VALUES ({id}, {post}, {author}, {}, 'by-{author}');", at(floored))
        };
        format!(
            "CREATE TABLE people (id INT PRIMARY KEY); INSERT INTO people VALUES (1);
             CREATE TABLE posts (id INT PRIMARY KEY, author INT, reader INT, at TIMESTAMP, flag INT, body TEXT, token TEXT);
             CREATE TABLE replies (id INT PRIMARY KEY, post INT, author INT, at TIMESTAMP, body TEXT, FOREIGN KEY (post) REFERENCES posts (id) ON DELETE CASCADE); {}{}",
            self.posts.iter().enumerate().map(post).collect::<String>(),
            self.replies.iter().enumerate().map(reply).collect::<String>()
        )
    }

    fn policy(&self) -> String {
        let posts = if self.deletes {
            "on_erasure = 'delete'"
        } else {
            "on_erasure = 'anonymize'\nanonymize = { body = 'null' }"
        };
        format!(
            "[datasets.people]\nsubject = 'id'\non_erasure = 'keep'
             [datasets.posts]\nsubject = 'author'\nalso_about = ['reader']\nhold_flag = 'flag'\nsecret = ['token']\n{posts}
             [datasets.replies]\nparent = {{ dataset = 'posts', via = 'post' }}\nsubject = 'author'\non_erasure = 'delete'
             [[rules]]\nid = 'floor'\ndataset = ['posts', 'replies']\nfrom = 'at'\nkeep_for = '30 days'"
        )
    }

    fn post_is_held(&self, id: usize) -> bool {
        let (author, reader, _, flag) = self.posts[id];
        flag || self.held_person == Some(author) || self.held_person == Some(reader)
    }

    fn reply_is_held(&self, id: usize) -> bool {
        self.post_is_held(self.replies[id].0)
            || self.held_reply == Some(id)
            || self.held_person == Some(self.replies[id].1)
    }

    fn reply_goes(&self, id: usize) -> bool {
        let (post, author, floored) = self.replies[id];
        author == 1 && !floored && !self.posts[post].2 && !self.reply_is_held(id)
    }

    fn post_goes(&self, id: usize) -> bool {
        let mut replies = (0..self.replies.len()).filter(|&reply| self.replies[reply].0 == id);
        let is_free = |reply| if self.deletes { self.reply_goes(reply) } else { !self.reply_is_held(reply) };
        self.posts[id].0 == 1 && !self.posts[id].2 && !self.post_is_held(id) && replies.all(is_free)
    }
}

on_servers!(an_export_and_an_erasure_reach_exactly_what_they_may and sqlite);
async fn an_export_and_an_erasure_reach_exactly_what_they_may(kind: Kind) {
    let mut runner = TestRunner::deterministic();
    let mut gone = 0;
    let mut stayed = 0;
    for round in 0..if kind == Kind::Rusqlite { 80 } else { 12 } {
        let forum = Forum::any().new_tree(&mut runner).unwrap().current();
        let site = Site::on(kind, Medium::Directory, &forum.sql(), false).await;
        let policy = forum.policy();
        let scopes = forum.held_person.map(|id| Scope::subjects([id.to_string()])).into_iter();
        for scope in scopes.chain(forum.held_reply.map(|id| Scope::dataset("replies").key(id as i64))) {
            site.hold(&policy, scope).await;
        }
        let retention = site.bind(&policy).await;
        let out = tempfile::tempdir().unwrap();
        answer(&retention, access("1"), &Directory::new(out.path())).await.unwrap();
        let given = ["posts", "replies"]
            .map(|name| std::fs::read_to_string(out.path().join(format!("records/{name}.json"))).unwrap())
            .concat();
        let own = forum.posts.iter().filter(|post| post.0 == 1).count()
            + forum.replies.iter().filter(|reply| reply.1 == 1).count();
        assert_eq!(
            ["by-1", "by-2", "secret"].map(|text| given.matches(text).count()),
            [own, 0, 0],
            "{forum:?}"
        );

        let rows = async |table: &str, condition: &str| {
            site.db.app.raw_rows(&format!("SELECT * FROM {table} WHERE {condition} ORDER BY id")).await
        };
        let mut posts = rows("posts", "1 = 1").await;
        let mut replies = rows("replies", "1 = 1").await;
        for (rows, goes) in
            [(&mut posts, Forum::post_goes as fn(&Forum, usize) -> bool), (&mut replies, Forum::reply_goes)]
        {
            *rows =
                rows.drain(..).enumerate().filter(|(id, _)| !goes(&forum, *id)).map(|(_, row)| row).collect();
        }
        let id = verified(&retention, SubjectKind::Erasure, "1").await;
        let options = RunOptions::new().batch_size([1, 100][round % 2]).family_size([1, 2, 100][round % 3]);
        let (request, report) =
            retention.subject_requests().erase_with(&actor(), id, &options).await.unwrap();
        let erased = 18 - posts.len() - replies.len();
        assert_eq!(
            (
                rows("posts", if forum.deletes { "1 = 1" } else { "body IS NOT NULL" }).await,
                rows("replies", "1 = 1").await
            ),
            (posts, replies),
            "{forum:?}\n{report}"
        );
        let remaining: u64 = request.erasure.unwrap().remaining.iter().map(|own| own.count).sum();
        assert_eq!(
            (remaining as usize, request.state == SubjectState::Fulfilled),
            (own - erased, own == erased),
            "{forum:?}"
        );
        gone += erased;
        stayed += remaining;
    }
    assert!(gone > 10 && stayed > 10, "the cases show too little");
}
