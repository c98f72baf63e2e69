//! Soft deletes and anonymising.

use std::collections::HashSet;

use chrono::TimeDelta;

use crate::conformance::Harness;
use crate::conformance::app::{App, NULL, actor, new, now, old, row, rule, table};
use crate::{Action, Error, Refusal, Retention, RunOptions, Scope, SecretKey, Status, Value};

/// A soft delete happens once, and can start the clock of the real one.
pub async fn a_soft_delete_starts_the_clock_of_the_delete(harness: &dyn Harness) {
    let hard = "[[rules]]\nid = 'hard'\ndataset = 'posts'\nfrom = 'gone'\nafter = '7 days'";
    for (kind, times) in [("time", ""), ("int", "times.gone = 'unix_ms'")] {
        let policy = format!(
            "[datasets.posts]\nsoft_delete = 'gone'\n{times}\n{}action = 'soft_delete'\n{hard}",
            rule("posts")
        );
        let app = App::new(harness, &[table("posts", &format!("at:time gone:{kind}"))], &policy).await;
        app.db.insert("posts", vec![row![1, old(), NULL], row![2, new(), NULL]]).await;
        assert_eq!(app.run().await.datasets["posts"].actions[&Action::SoftDelete], 1);
        let stamped = app.column("posts", 2).await;
        assert!(!stamped[0].1.is_null() && stamped[1].1.is_null());

        app.clock.set(now() + TimeDelta::days(7) - TimeDelta::seconds(1));
        assert_eq!(app.run().await.evidence, None);
        assert_eq!(app.column("posts", 2).await, stamped);
        app.clock.set(now() + TimeDelta::days(7));
        app.run().await;
        assert_eq!(app.ids("posts").await, [2]);
    }
}

async fn people(harness: &dyn Harness) -> App {
    let mut people = table("people", "at:time email:text! name:text phone:text city:text! friend:text")
        .with_unique(["email"]);
    people.columns[2].max_length = Some(2);
    people.columns[3].max_length = Some(6);
    let rewrites = "email = 'pseudonym', name = 'redact', phone = 'null', city = { value = 'n/a' }, friend = 'pseudonym'";
    App::new(
        harness,
        &[people],
        &format!("[datasets.people]\nanonymize = {{ {rewrites} }}\n{}action = 'anonymize'", rule("people")),
    )
    .await
}

fn person(id: i64) -> Vec<Value> {
    row![id, old(), format!("{id:02x}"), "Name", "555", "Town", "the same friend"]
}

/// Pseudonyms fit a short, unique, not-null column, and nothing is anonymised twice.
pub async fn anonymising_respects_constraints_and_happens_once(harness: &dyn Harness) {
    let app = people(harness).await;
    // Among 100 of the 832 possible pseudonyms, some are all but certain to clash.
    app.db.insert("people", (0..100).map(person).collect()).await;
    assert_eq!(app.run().await.datasets["people"].disposed, 100);
    let emails = app.column("people", 2).await;
    assert!(emails.iter().all(|(id, email)| email.to_string().len() == 2 && *email != person(*id)[2]));
    let rows = app.db.rows("people").await;
    assert!(rows.iter().all(|row| row[3..6] == row!["[redac", NULL, "n/a"]));
    let friends: HashSet<&Value> = rows.iter().map(|row| &row[6]).collect();
    assert!(friends.len() == 1 && !friends.contains(&person(0)[6]), "equal values must get one pseudonym");

    assert_eq!(app.run().await.evidence, None);
    assert_eq!(
        app.retention.explain("people", 1).await.unwrap().verdict.unwrap().status(Action::Anonymize),
        Status::Done
    );

    app.db.set("people", 7, "friend", "a real name again".into()).await;
    assert_eq!(app.run().await.datasets["people"].disposed, 1);
    assert_ne!(app.column("people", 6).await[7].1, "a real name again".into());
    assert_eq!(app.column("people", 2).await, emails, "a pseudonym was pseudonymised");
}

/// Pseudonyms depend on the key, and a database sticks to the key that it has used.
pub async fn pseudonyms_are_keyed(harness: &dyn Harness) {
    let mut seen = Vec::new();
    for key in [None, None, Some(1), Some(1), Some(2)] {
        let app = people(harness).await;
        app.db.insert("people", vec![person(1)]).await;
        let keyed = async |key: Option<u8>| {
            let builder = Retention::builder(app.retention.policy().clone(), app.db.store().await);
            let builder = key
                .into_iter()
                .fold(builder, |builder, key| builder.secret_key(SecretKey::new(&[key; 32]).unwrap()));
            builder.build().await.unwrap().run(&actor()).await
        };
        keyed(key).await.unwrap();
        seen.push(app.column("people", 6).await.remove(0).1);
        for wrong in [None, Some(9)].into_iter().filter(|_| key.is_some()) {
            assert!(matches!(keyed(wrong).await, Err(Error::Refused(Refusal::WrongKey { .. }))));
        }
    }
    assert_eq!(seen[2], seen[3]);
    assert_eq!(seen.iter().collect::<HashSet<_>>().len(), 4);
}

/// A held record meets every action, is untouched by all, and each names the hold.
pub async fn a_hold_stops_every_action(harness: &dyn Harness) {
    let rules = [Action::Delete, Action::SoftDelete, Action::Anonymize].map(|action| {
        format!(
            "[[rules]]\nid = '{action}'\ndataset = 'users'\nfrom = 'at'\nafter = '30d'\naction = '{action}'\n"
        )
    });
    let policy = format!(
        "[datasets.users]\nsubject = 'id'\nsoft_delete = 'gone'\nanonymize.name = 'null'
         [datasets.posts]\nparent = {{ dataset = 'users', via = 'author' }}\n{}",
        rules.concat()
    );
    let app = App::new(
        harness,
        &[table("users", "at:time gone:time name:text"), table("posts", "author:users")],
        &policy,
    )
    .await;
    app.db.insert("users", (1..=3).map(|id| row![id, old(), NULL, "name"]).collect()).await;
    app.db.insert("posts", (1..=6).map(|id| row![id, 2]).collect()).await;
    let holds = [app.hold(Scope::subjects(["1"])).await, app.hold(Scope::dataset("posts").key(6)).await];
    let before = app.db.rows("users").await;
    for options in [RunOptions::new(), RunOptions::new().family_size(2)] {
        assert_eq!(app.run_with(options).await.datasets["users"].held, 2);
        let after = app.db.rows("users").await;
        assert!(after.len() == 2 && after.iter().all(|row| before.contains(row)));
    }
    for (id, hold) in [1, 2].into_iter().zip(holds) {
        let verdict = app.retention.explain("users", id).await.unwrap().verdict.unwrap();
        assert_eq!(verdict.decisions.len(), 3);
        for decision in verdict.decisions {
            let mut causes = decision.reasons.iter().map(crate::Reason::innermost);
            assert!(
                decision.status == Status::Held
                    && causes
                        .any(|cause| matches!(cause, crate::Reason::Held { hold: id, .. } if *id == hold.id))
            );
        }
    }
}
