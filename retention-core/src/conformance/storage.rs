//! The promises of the storage traits themselves.

use std::time::Duration;

use crate::base::store_error::ErrorKind;
use crate::conformance::Harness;
use crate::conformance::app::{NULL, row, table};
use crate::store::Access;
use crate::store::catalog::{ForeignKey, Table};
use crate::store::filter::Filter;
use crate::store::request::{PAGE_BYTES, Paging, Scan, Target, Update};
use crate::store::state::{Document, EntryQuery, KeyBlock, Mark, StoredEntry};
use crate::{Key, Value};

fn target(table: &Table) -> Target<'_> {
    Target::new(table, &table.primary_key)
}

fn document(id: &str, open: bool, body: &str) -> Document {
    Document { id: id.to_owned(), open, body: body.to_owned() }
}

/// The catalog has the application's keys and constraints, and none of the engine's tables.
pub async fn the_catalog_describes_the_applications_tables(harness: &dyn Harness) {
    let mut users = table("users", "email:text! at:time").with_unique(["email"]);
    users.columns[1].max_length = Some(40);
    let db = harness.create(&[users, table("posts", "author:users")]).await;
    let store = db.store().await;
    store.migrate().await.unwrap();
    let catalog = store.catalog().await.unwrap();
    assert_eq!(catalog.tables.len(), 2);
    let users = catalog.table("users").unwrap();
    assert_eq!(
        (&users.primary_key, &users.unique),
        (&vec!["id".to_owned()], &vec![vec!["email".to_owned()]])
    );
    let email = users.column("email").unwrap();
    let at = users.column("at").unwrap();
    assert_eq!((email.nullable, email.max_length, at.nullable), (false, Some(40), true));
    assert_eq!(
        catalog.table("posts").unwrap().foreign_keys,
        [ForeignKey::new(["author"], &users.name, ["id"])]
    );
}

/// A cursor is a position, so deleting what has been read skips nothing.
pub async fn a_scan_meets_every_row_once_while_rows_are_deleted(harness: &dyn Harness) {
    for reverse in [false, true] {
        let db = harness.create(&[table("t", "")]).await;
        db.insert("t", (1..=25).map(|id| row![id]).collect()).await;
        let store = db.store().await;
        store.migrate().await.unwrap();
        let table = &store.catalog().await.unwrap().tables[0];
        let mut seen = Vec::new();
        let mut after = None;
        loop {
            let mut tx = store.begin(Access::Dispose).await.unwrap();
            let paging = Paging { after: after.as_ref(), limit: 4, reverse };
            let page = tx
                .scan(Scan { table, columns: &table.primary_key, filter: &Filter::All, paging })
                .await
                .unwrap();
            assert!(page.rows.len() <= 4);
            let some: Vec<Key> = page.rows.iter().skip(1).cloned().map(Key::new).collect();
            tx.delete(target(table), &some).await.unwrap();
            tx.commit().await.unwrap();
            seen.extend(page.rows.iter().map(|row| row[0].to_string().parse::<i64>().unwrap()));
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        seen.sort_unstable();
        assert_eq!(seen, (1..=25).collect::<Vec<_>>());
    }
}

/// Wide rows end a page early.
pub async fn a_page_of_wide_rows_is_cut_short(harness: &dyn Harness) {
    let db = harness.create(&[table("t", "body:text")]).await;
    db.insert("t", (1..=8).map(|id| row![id, "x".repeat(PAGE_BYTES / 4)]).collect()).await;
    let store = db.store().await;
    let table = &store.catalog().await.unwrap().tables[0];
    let scan = Scan {
        table,
        columns: &["body".to_owned()],
        filter: &Filter::All,
        paging: Paging { after: None, limit: 100, reverse: false },
    };
    let page = store.begin(Access::Read).await.unwrap().scan(scan).await.unwrap();
    assert!((1..=4).contains(&page.rows.len()) && page.next.is_some(), "{} rows", page.rows.len());
}

/// What an archive needs: a copy that can be put back, though never over another row.
pub async fn a_copied_row_can_be_added_again_but_replaces_none(harness: &dyn Harness) {
    let db = harness.create(&[table("t", "path:text")]).await;
    let before = vec![row![1, "a"], row![2, NULL], row![3, "a"], row![4, "b"]];
    db.insert("t", before.clone()).await;
    let store = db.store().await;
    store.migrate().await.unwrap();
    let table = &store.catalog().await.unwrap().tables[0];
    let keys = [Key::from(1), Key::from(2)];
    let columns = ["id".to_owned(), "path".to_owned()];
    let mut tx = store.begin(Access::Dispose).await.unwrap();
    let copies = tx.copy(target(table), &keys, usize::MAX).await.unwrap();
    tx.delete(target(table), &keys).await.unwrap();
    assert_eq!(tx.occurring(table, "path", &["a".into(), "c".into()]).await.unwrap(), [row!["a"]]);
    tx.insert(target(table), &columns, &copies).await.unwrap();
    tx.commit().await.unwrap();

    let mut tx = store.begin(Access::Dispose).await.unwrap();
    let refusal = tx.insert(target(table), &columns, &[row![4, "other"]]).await.unwrap_err();
    drop(tx);
    let mut after = db.rows("t").await;
    after.sort_by_key(|row| row[0].to_string());
    assert_eq!((refusal.kind(), after), (ErrorKind::Duplicate, before));
}

/// Rows, documents and the trail all roll back together.
pub async fn dropping_a_transaction_undoes_all_of_it(harness: &dyn Harness) {
    let db = harness.create(&[table("t", "")]).await;
    db.insert("t", vec![row![1]]).await;
    let store = db.store().await;
    store.migrate().await.unwrap();
    let table = &store.catalog().await.unwrap().tables[0];
    let mut tx = store.begin(Access::Dispose).await.unwrap();
    tx.delete(target(table), &[Key::from(1)]).await.unwrap();
    tx.put_document("kind", &document("a", true, "{}")).await.unwrap();
    tx.append(&StoredEntry { seq: 1, body: "{}".to_owned(), hash: "00".to_owned(), keys: None })
        .await
        .unwrap();
    drop(tx);
    let mut tx = store.begin(Access::Exclusive).await.unwrap();
    assert_eq!((tx.head().await.unwrap(), tx.documents("kind", false).await.unwrap()), (None, vec![]));
    tx.commit().await.unwrap();
    assert_eq!(db.rows("t").await, [row![1]]);
}

/// The state reads as empty before the first migration, and comes back unchanged after it.
pub async fn state_is_returned_as_it_was_stored(harness: &dyn Harness) {
    let db = harness.create(&[table("t", "")]).await;
    let store = db.store().await;
    let other = db.store().await;
    let mut tx = store.begin(Access::Read).await.unwrap();
    assert!(
        tx.documents("kind", true).await.unwrap().is_empty()
            && tx.marks("scope", &[vec![1]]).await.unwrap().is_empty()
    );
    assert!(
        tx.head().await.unwrap().is_none() && tx.entries(EntryQuery::default()).await.unwrap().is_empty()
    );
    drop(tx);
    tokio::try_join!(store.migrate(), other.migrate()).unwrap();

    let documents = [document("a", false, "{\"x\":  \"é'\\\\😀\"}"), document("b", true, "[]")];
    let mark = |key: u8, value: u8| Mark { key: vec![key, 0], value: vec![0, value] };
    let keys = Some(KeyBlock { table: "t".to_owned(), low: -5, high: 7, bytes: vec![0, 255] });
    let entry =
        StoredEntry { seq: 1, body: "{\"b\": 1, \"a\": \"é\"}".to_owned(), hash: "ab".to_owned(), keys };
    let mut tx = store.begin(Access::Exclusive).await.unwrap();
    for document in [&documents[1], &document("a", true, "{}"), &documents[0]] {
        tx.put_document("kind", document).await.unwrap();
    }
    tx.put_marks("scope", &[mark(1, 1), mark(2, 2)]).await.unwrap();
    tx.put_marks("scope", &[mark(1, 9)]).await.unwrap();
    tx.remove_marks("scope", &[vec![2, 0], vec![3, 0]]).await.unwrap();
    tx.append(&entry).await.unwrap();
    tx.commit().await.unwrap();
    store.migrate().await.unwrap();

    let mut tx = other.begin(Access::Dispose).await.unwrap();
    assert_eq!(tx.documents("kind", false).await.unwrap(), documents);
    assert_eq!(tx.documents("kind", true).await.unwrap(), documents[1..]);
    assert_eq!(tx.document("other", "a").await.unwrap(), None);
    for (kind, id) in [("kind", "b"), ("other", "a")] {
        tx.remove_document(kind, id).await.unwrap();
    }
    assert_eq!(tx.documents("kind", false).await.unwrap(), documents[..1]);
    assert_eq!(tx.marks("scope", &[vec![1, 0], vec![2, 0]]).await.unwrap(), [mark(1, 9)]);
    for (about, found) in [(("t", 7), 1), (("t", 8), 0), (("T", 0), 0)] {
        assert_eq!(
            tx.entries(EntryQuery { after: None, about: Some(about) }).await.unwrap(),
            vec![entry.clone(); found]
        );
    }
    assert!(tx.append(&entry).await.is_err(), "an entry's number was used twice");
}

/// The store is the second line of defence against cascades and clashes.
pub async fn a_write_that_would_touch_other_rows_fails(harness: &dyn Harness) {
    let db = harness.create(&[table("a", "code:int").with_unique(["code"]), table("b", "a:a")]).await;
    db.insert("a", vec![row![1, 10], row![2, NULL]]).await;
    db.insert("b", vec![row![1, 1]]).await;
    let store = db.store().await;
    store.migrate().await.unwrap();
    let catalog = store.catalog().await.unwrap();
    let a = target(catalog.table("a").unwrap());
    let missing = store.begin(Access::Dispose).await.unwrap().delete(a, &[Key::from(2), Key::from(3)]).await;
    assert_eq!(missing.unwrap_err().kind(), ErrorKind::Rejected);
    let cascade = store.begin(Access::Dispose).await.unwrap().delete(a, &[Key::from(1)]).await;
    assert_eq!(cascade.unwrap_err().kind(), ErrorKind::Rejected);
    let update = Update { columns: &["code".to_owned()], rows: &[(Key::from(2), vec![Value::Int(10)])] };
    let clash = store.begin(Access::Dispose).await.unwrap().update(a, update).await;
    assert_eq!(clash.unwrap_err().kind(), ErrorKind::Duplicate);
    assert_eq!((db.rows("a").await.len(), db.rows("b").await.len()), (2, 1));
}

/// Each side of the fence waits for the other, and then sees what it wrote.
pub async fn the_fence_orders_holds_and_disposals(harness: &dyn Harness) {
    let db = harness.create(&[table("t", "")]).await;
    for (id, first, second) in
        [("a", Access::Dispose, Access::Exclusive), ("b", Access::Exclusive, Access::Dispose)]
    {
        let one = db.store().await;
        let other = db.store().await;
        one.migrate().await.unwrap();
        let mut tx = one.begin(first).await.unwrap();
        let waiting =
            tokio::spawn(
                async move { other.begin(second).await.unwrap().document("kind", id).await.unwrap() },
            );
        tokio::time::sleep(Duration::from_millis(150)).await;
        assert!(!waiting.is_finished(), "{second:?} did not wait for {first:?}");
        tx.put_document("kind", &document(id, true, "{}")).await.unwrap();
        tx.commit().await.unwrap();
        assert!(waiting.await.unwrap().is_some(), "{second:?} did not see what {first:?} committed");
    }
}
