//! In random populations, erasing or exporting one person never changes or discloses what is only another's.
//!
//! The expected rows come from a naive model that shares no code with the engine.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use retention_core::{NewHold, NewSubjectRequest, RunOptions, Scope, SubjectKind, SubjectState};
use retention_objectstore::Directory;

use crate::db::{Db, Kind, actor};

const POLICY: &str = "[datasets]
    customers = { subject = { column = 'id', kind = 'customers' }, on_erasure = 'delete' }
    staff = { subject = { column = 'id', kind = 'staff' }, on_erasure = 'delete' }
    addresses.owned_by = [{ dataset = 'customers', via = 'b' }, { dataset = 'staff', via = 'b' }]
    invitations = { subject = { column = 'a', matches = 'customers.a' }, on_erasure = 'delete' }
    messages.shared_by = [{ column = 'b', kind = 'customers' }, { column = 'c', kind = 'customers' }]
    replies.parent = { dataset = 'messages', via = 'b' }
    [datasets.logins]
    on_erasure = 'delete'
    subject = [{ column = 'b', kind = 'customers', when.a = 'customers' }, { column = 'b', kind = 'staff', when.a = 'staff' }]";
const TABLES: [&str; 7] = ["customers", "staff", "addresses", "invitations", "messages", "replies", "logins"];

/// A kind and an id.
type Person = (&'static str, u32);

/// Every table has the same columns: `id`, the text `a`, and the numbers `b` and `c`.
#[derive(Clone, Debug, PartialEq)]
struct Row(String, Option<u32>, Option<u32>);

#[derive(Clone, Debug, PartialEq)]
struct World(BTreeMap<(&'static str, u32), Row>);

impl World {
    fn random(rng: &mut TestRng) -> World {
        let mut up_to = |most: u32| rng.next_u32() % (most + 1);
        let mut rows = BTreeMap::new();
        for (table, id) in TABLES.into_iter().flat_map(|table| (1..=4).map(move |id| (table, id))) {
            let [b, c] = [(); 2].map(|()| Some(up_to(4)).filter(|number| *number > 0));
            let a = match table {
                "customers" | "staff" => format!("p{id}@example.org"),
                "invitations" => format!("{}{}@example.org", ["p", "P"][up_to(1) as usize], up_to(5)),
                _ => ["customers", "staff", "robots"][up_to(2) as usize].to_owned(),
            };
            rows.insert((table, id), Row(a, b, c));
        }
        World(rows)
    }

    fn people_of(&self, (table, id): (&'static str, u32)) -> BTreeSet<Person> {
        let Row(a, b, c) = &self.0[&(table, id)];
        let accounts = self.0.iter().filter(|((table, _), _)| ["customers", "staff"].contains(table));
        match table {
            "customers" | "staff" => [(table, id)].into(),
            "addresses" => accounts.filter(|(_, row)| row.1 == Some(id)).map(|(person, _)| *person).collect(),
            "invitations" => accounts
                .filter(|(person, row)| person.0 == "customers" && row.0 == a.to_lowercase())
                .map(|(person, _)| *person)
                .collect(),
            "messages" => b.iter().chain(c).map(|id| ("customers", *id)).collect(),
            "replies" => b.iter().flat_map(|message| self.people_of(("messages", *message))).collect(),
            _ => TABLES[..2].iter().filter(|kind| *kind == a).flat_map(|kind| Some((*kind, (*b)?))).collect(),
        }
    }

    fn erased(&self, person: Person, held: Option<Person>) -> World {
        let mut rows = BTreeMap::new();
        for (&key, row) in &self.0 {
            let people = self.people_of(key);
            let without = |id: Option<u32>| id.filter(|id| ("customers", *id) != person);
            match key.0 {
                _ if !people.contains(&person) || held.is_some_and(|held| people.contains(&held)) => {
                    rows.insert(key, row.clone())
                }
                _ if people.len() == 1 => None,
                "messages" => rows.insert(key, Row(row.0.clone(), without(row.1), without(row.2))),
                _ => rows.insert(key, row.clone()),
            };
        }
        World(rows)
    }

    fn sql(&self) -> String {
        let number = |number: &Option<u32>| number.map_or("NULL".to_owned(), |number| number.to_string());
        let tables = TABLES.map(|table| {
            format!("CREATE TABLE {table} (id BIGINT PRIMARY KEY, a VARCHAR(30), b BIGINT, c BIGINT)")
        });
        let rows = self.0.iter().map(|((table, id), Row(a, b, c))| {
            format!("INSERT INTO {table} VALUES ({id}, '{a}', {}, {})", number(b), number(c))
        });
        tables.into_iter().chain(rows).collect::<Vec<_>>().join(";")
    }

    async fn read(db: &Db) -> World {
        let mut rows = BTreeMap::new();
        for table in TABLES {
            let sql =
                format!("SELECT concat(id, ',', a, ',', coalesce(b, 0), ',', coalesce(c, 0)) FROM {table}");
            for row in db.app.list(&sql).await.split_whitespace() {
                let parts: Vec<&str> = row.split(',').collect();
                let number = |part: usize| parts[part].parse().ok().filter(|number| *number > 0);
                rows.insert((table, number(0).unwrap()), Row(parts[1].to_owned(), number(2), number(3)));
            }
        }
        World(rows)
    }
}

on_servers!(one_persons_requests_never_touch_what_is_only_anothers and sqlite);
async fn one_persons_requests_never_touch_what_is_only_anothers(kind: Kind) {
    for seed in 0..if kind == Kind::Rusqlite { 40 } else { 4 } {
        let mut rng = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
        let mut world = World::random(&mut rng);
        let db = Db::new(kind, &world.sql()).await;
        let retention = db.bind(POLICY).await;
        let requests = retention.subject_requests();
        let mut people: Vec<Person> =
            world.0.keys().copied().filter(|key| TABLES[..2].contains(&key.0)).collect();
        people.sort_by_cached_key(|_| rng.next_u32());
        let held = (seed % 2 == 0).then_some(people[rng.next_u32() as usize % 8]);
        for (kind, id) in held.iter() {
            retention
                .holds()
                .place(&actor(), NewHold::new(Scope::subjects([id.to_string()]).of_kind(*kind), "c", "r"))
                .await
                .unwrap();
        }
        for &person in &people[..4] {
            let verified = async |asks| {
                let new = NewSubjectRequest::new(asks, person.1.to_string()).of_kind(person.0);
                let id = requests.open(&actor(), new).await.unwrap().id;
                requests.verify(&actor(), id, "m").await.unwrap().id
            };
            let out = tempfile::tempdir().unwrap();
            requests
                .export(&actor(), verified(SubjectKind::Access).await, &Directory::new(out.path()))
                .await
                .unwrap();
            let exported = TABLES.into_iter().flat_map(|table| {
                let text = std::fs::read_to_string(out.path().join(format!("records/{table}.json")))
                    .unwrap_or("[]".into());
                let records: Vec<serde_json::Value> = serde_json::from_str(&text).unwrap();
                records.into_iter().map(move |record| (table, record["id"].as_u64().unwrap() as u32))
            });
            let theirs = world.0.keys().copied().filter(|key| world.people_of(*key).contains(&person));
            assert_eq!(BTreeSet::from_iter(exported), BTreeSet::from_iter(theirs), "seed {seed}, {person:?}");

            let id = verified(SubjectKind::Erasure).await;
            let preview = requests.preview_erasure(&actor(), id, &RunOptions::new()).await.unwrap();
            assert_eq!(World::read(&db).await, world, "seed {seed}: the dry run changed something");
            let request = requests.erase(&actor(), id).await.unwrap().0;
            world = world.erased(person, held);
            assert_eq!(World::read(&db).await, world, "seed {seed}, {person:?}, with {held:?} held");
            let is_named = world.0.keys().any(|key| world.people_of(*key).contains(&person));
            assert_eq!(request.state == SubjectState::Fulfilled, !is_named, "seed {seed}, {person:?}");
            assert_eq!(Some(preview.erasure), request.erasure, "seed {seed}, {person:?}");
        }
    }
}
