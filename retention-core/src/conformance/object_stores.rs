//! The tests that every [`ObjectStore`] must pass.

use std::sync::Arc;

use async_trait::async_trait;

use crate::base::store_error::ErrorKind;
use crate::store::Result;
use crate::store::objects::{Object, ObjectStore, Removal};

/// Makes directories or buckets to test on.
#[async_trait]
pub trait ObjectHarness: Send + Sync {
    /// A new, empty place. Make it a folder of a larger one if the store can be narrowed to a folder.
    async fn create(&self) -> Arc<dyn ObjectFixture>;

    /// How many objects it takes to fill more than one page of a listing.
    fn many(&self) -> usize {
        1_010
    }
}

/// One directory or bucket. All but [`ObjectFixture::store`] act as the application does, not through the store.
#[async_trait]
pub trait ObjectFixture: Send + Sync {
    /// A store on the place.
    async fn store(&self) -> Arc<dyn ObjectStore>;

    /// Writes an object, over any that has this path.
    async fn put(&self, path: &str, content: &[u8]);

    /// The newest content at this path, if there is any.
    async fn get(&self, path: &str) -> Option<Vec<u8>>;
}

/// Makes a `#[test]` of every case for an [`ObjectStore`](crate::store::ObjectStore), on the
/// [`ObjectHarness`](crate::conformance::ObjectHarness) that the path names. Attributes before the path, such as
/// `#[ignore]`, go on each test.
///
/// ```no_run
/// use std::sync::Arc;
///
/// use retention_core::conformance::{ObjectFixture, ObjectHarness};
///
/// struct Sftp;
///
/// #[async_trait::async_trait]
/// impl ObjectHarness for Sftp {
///     async fn create(&self) -> Arc<dyn ObjectFixture> {
///         new_remote_folder().await
///     }
/// }
///
/// retention_core::object_store_conformance_tests!(Sftp);
/// # async fn new_remote_folder() -> Arc<dyn ObjectFixture> { unimplemented!() }
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! object_store_conformance_tests {
    ($(#[$attribute:meta])* $harness:path $(,)?) => {
        $crate::conformance_tests!(@each [$(#[$attribute])*] $harness;
            an_empty_store_has_a_location_and_no_objects
            a_listing_keeps_to_its_folder_and_the_order_of_bytes
            pages_meet_every_object_once_while_objects_are_removed
            finding_answers_for_each_path_in_order
            a_path_means_itself_whatever_its_characters
            a_removal_takes_only_the_objects_given_and_can_be_repeated
            content_written_after_an_object_was_found_stays
            an_upload_appears_whole_or_not_at_all
            an_upload_never_replaces_an_object
            a_large_object_reads_back_in_any_range
            no_path_leads_out_of_the_store_or_into_an_error
        );
    };
}

type Place = (Arc<dyn ObjectFixture>, Arc<dyn ObjectStore>);

/// Each object's content is its path.
async fn place(harness: &dyn ObjectHarness, paths: &[&str]) -> Place {
    let fixture = harness.create().await;
    for path in paths {
        fixture.put(path, path.as_bytes()).await;
    }
    let store = fixture.store().await;
    (fixture, store)
}

async fn listed(store: &dyn ObjectStore, folder: &str, from: Option<&str>) -> Vec<Object> {
    let mut from = from.map(str::to_owned);
    let mut objects = Vec::new();
    loop {
        let page = store.list(folder, from.as_deref()).await.unwrap();
        objects.extend(page.objects);
        let Some(next) = page.next else { return objects };
        assert!(Some(&next) > from.as_ref(), "the listing does not move on");
        from = Some(next);
    }
}

fn paths(objects: &[Object]) -> Vec<&str> {
    objects.iter().map(|object| object.path.as_str()).collect()
}

async fn found(store: &dyn ObjectStore, paths: &[&str]) -> Vec<Option<Object>> {
    let paths: Vec<String> = paths.iter().map(|path| (*path).to_owned()).collect();
    store.find(&paths).await.unwrap().into_iter().map(Result::unwrap).collect()
}

async fn remove_all(store: &dyn ObjectStore, objects: &[Object]) {
    let removals = store.remove(objects).await.unwrap();
    assert_eq!(removals.len(), objects.len());
    assert!(removals.iter().all(|removal| matches!(removal, Removal::Gone(_))), "{removals:?}");
}

async fn upload(store: &dyn ObjectStore, path: &str, content: &[u8]) -> Result<()> {
    let mut upload = store.create(path).await?;
    for piece in content.chunks(4 << 20) {
        upload.write(piece.to_vec()).await?;
    }
    upload.finish().await
}

/// Long enough to be sent in parts, and with no period that a part's size is a multiple of.
fn large() -> Vec<u8> {
    (0..=250).collect::<Vec<u8>>().repeat(70_000)
}

/// A store with no objects answers every call, and a folder that is absent is empty.
pub async fn an_empty_store_has_a_location_and_no_objects(harness: &dyn ObjectHarness) {
    let (fixture, store) = place(harness, &[]).await;
    store.probe().await.unwrap();
    store.rules().await.unwrap();
    let location = store.location();
    assert!(location.contains("://") && location.ends_with('/'), "{location}");
    assert_eq!(fixture.store().await.location(), location);
    for folder in ["", "absent/", "absent/too/"] {
        assert_eq!(listed(&*store, folder, None).await, []);
    }
    assert_eq!(found(&*store, &["absent", "absent/too"]).await, [None, None]);
    assert_eq!(found(&*store, &[]).await, []);
    remove_all(&*store, &[]).await;
}

/// A listing has the objects of one folder in byte order, and can start at any path.
pub async fn a_listing_keeps_to_its_folder_and_the_order_of_bytes(harness: &dyn ObjectHarness) {
    // A walk by folders puts `a/1` before `a-1`, and UTF-16 puts the last before the one ahead of it.
    let inside =
        ["d/Z", "d/a-1", "d/a.1", "d/a/1", "d/a/b/1", "d/a0", "d/\u{e9}", "d/\u{ff21}", "d/\u{1f600}"];
    let (_fixture, store) = place(harness, &[&["c", "d-old/1", "d0"], &inside[..]].concat()).await;
    assert_eq!(paths(&listed(&*store, "d/", None).await), inside);
    assert_eq!(paths(&listed(&*store, "d/a/", None).await), ["d/a/1", "d/a/b/1"]);
    assert_eq!(listed(&*store, "", None).await.len(), inside.len() + 3);
    for (at, from) in inside.into_iter().enumerate() {
        assert_eq!(paths(&listed(&*store, "d/", Some(from)).await), inside[at..], "from {from}");
    }
    assert_eq!(paths(&listed(&*store, "d/", Some("d/a/2")).await), inside[4..]);
}

/// Removing the objects of one page makes the next page skip none.
pub async fn pages_meet_every_object_once_while_objects_are_removed(harness: &dyn ObjectHarness) {
    let name = |number: usize| format!("d{}{}{number}", number % 3, ["/", "-", "/e/", "."][number % 4]);
    let mut all: Vec<String> = (0..harness.many()).map(name).collect();
    let (_fixture, store) = place(harness, &all.iter().map(String::as_str).collect::<Vec<_>>()).await;
    all.sort();
    let mut met = Vec::new();
    let mut from = None;
    let mut pages = 0;
    while pages == 0 || from.is_some() {
        let page = store.list("", from.as_deref()).await.unwrap();
        remove_all(&*store, &page.objects[page.objects.len().saturating_sub(3)..]).await;
        met.extend(page.objects.into_iter().map(|object| object.path));
        assert!(met.len() <= all.len(), "an object was listed twice");
        from = page.next;
        pages += 1;
    }
    assert!(met == all, "{} of {} objects were met, or not in order", met.len(), all.len());
    assert!(pages > 1, "one page has them all; raise `ObjectHarness::many`");
}

/// Each path gets its own answer, which agrees with the listing.
pub async fn finding_answers_for_each_path_in_order(harness: &dyn ObjectHarness) {
    let (fixture, store) = place(harness, &["a/1", "a/10", "b/long name"]).await;
    fixture.put("empty", b"").await;
    let answers = found(&*store, &["b/long name", "a/2", "empty", "a/1", "b/long", "a/100"]).await;
    let sizes: Vec<_> = answers.iter().map(|answer| answer.as_ref().map(|object| object.size)).collect();
    assert_eq!(sizes, [Some(11), None, Some(0), Some(3), None, None]);
    let listing = listed(&*store, "", None).await;
    for object in answers.iter().flatten() {
        assert!(!object.deleted && object.versions == 1 && object.fault.is_none(), "{object:?}");
        let is_same = |own: &Object| own.path == object.path && own.version == object.version;
        assert!(listing.iter().any(is_same), "a listing gives {object:?} another version");
    }
}

/// No character of a path is taken for an escape, a query or a pattern.
pub async fn a_path_means_itself_whatever_its_characters(harness: &dyn ObjectHarness) {
    let mut names = [
        " a",
        "a",
        "a b",
        "a+b",
        "a%20b",
        "a%2Fb",
        "a?b=1",
        "a#b",
        "a&amp;<b>",
        "a'\"b",
        "a*",
        "~[a]{b}",
        "\u{65e5}/\u{672c}",
    ];
    let (fixture, store) = place(harness, &names).await;
    names.sort_unstable();
    assert_eq!(paths(&listed(&*store, "", None).await), names);
    for name in names {
        let object = found(&*store, &[name]).await.remove(0).unwrap_or_else(|| panic!("{name:?} went early"));
        assert_eq!(store.read(name, 0..object.size).await.unwrap(), name.as_bytes());
        remove_all(&*store, &[object]).await;
        assert_eq!(fixture.get(name).await, None, "{name:?} is still there");
        let copy = format!("copies/{name}");
        upload(&*store, &copy, name.as_bytes()).await.unwrap();
        assert_eq!(fixture.get(&copy).await.as_deref(), Some(name.as_bytes()));
    }
}

/// A removal takes every version of its objects, and nothing else.
pub async fn a_removal_takes_only_the_objects_given_and_can_be_repeated(harness: &dyn ObjectHarness) {
    let (fixture, store) = place(harness, &["a/1", "a/1", "a/10", "a/2", "b/1"]).await;
    let objects: Vec<Object> = found(&*store, &["b/1", "a/1"]).await.into_iter().flatten().collect();
    for _ in 0..2 {
        remove_all(&*store, &objects).await;
        assert_eq!(found(&*store, &["a/1", "b/1"]).await, [None, None]);
        assert_eq!(paths(&listed(&*store, "", None).await), ["a/10", "a/2"]);
        assert_eq!(fixture.get("a/1").await, None);
    }
}

/// A removal leaves content that nobody has judged.
pub async fn content_written_after_an_object_was_found_stays(harness: &dyn ObjectHarness) {
    let (fixture, store) = place(harness, &["again", "once"]).await;
    let judged = listed(&*store, "", None).await;
    fixture.put("again", b"something newer").await;
    assert_ne!(found(&*store, &["again"]).await.remove(0).unwrap().version, judged[0].version);
    let removals = store.remove(&judged).await.unwrap();
    assert_eq!(fixture.get("again").await.as_deref(), Some(&b"something newer"[..]));
    assert!(matches!(removals[..], [Removal::Remains { .. }, Removal::Gone(_)]), "{removals:?}");
}

/// An object that is still being written, or was given up, is not there.
pub async fn an_upload_appears_whole_or_not_at_all(harness: &dyn ObjectHarness) {
    let (fixture, store) = place(harness, &[]).await;
    let mut abandoned = store.create("new/file").await.unwrap();
    abandoned.write(b"half of something".to_vec()).await.unwrap();
    assert_eq!(found(&*store, &["new/file"]).await, [None]);
    drop(abandoned);
    assert_eq!(fixture.get("new/file").await, None);
    for (path, content) in [("new/file", &b"whole"[..]), ("new/empty", b"")] {
        upload(&*store, path, content).await.unwrap();
        assert_eq!(fixture.get(path).await.as_deref(), Some(content));
    }
    assert_eq!(paths(&listed(&*store, "", None).await), ["new/empty", "new/file"]);
}

/// A path that is taken stays as it is, even if the content is the same.
pub async fn an_upload_never_replaces_an_object(harness: &dyn ObjectHarness) {
    let (fixture, store) = place(harness, &["taken"]).await;
    for content in [b"other".to_vec(), b"taken".to_vec(), large()] {
        assert_eq!(upload(&*store, "taken", &content).await.unwrap_err().kind(), ErrorKind::Duplicate);
    }
    assert_eq!(fixture.get("taken").await.as_deref(), Some(&b"taken"[..]));

    let mut slower = store.create("raced").await.unwrap();
    slower.write(b"slower".to_vec()).await.unwrap();
    fixture.put("raced", b"faster").await;
    assert_eq!(slower.finish().await.unwrap_err().kind(), ErrorKind::Duplicate);
    assert_eq!(fixture.get("raced").await.as_deref(), Some(&b"faster"[..]));
    assert_eq!(paths(&listed(&*store, "", None).await), ["raced", "taken"]);
}

/// An object that is sent in parts has its bytes in order.
pub async fn a_large_object_reads_back_in_any_range(harness: &dyn ObjectHarness) {
    let (fixture, store) = place(harness, &[]).await;
    let content = large();
    let size = content.len();
    upload(&*store, "large", &content).await.unwrap();
    assert!(fixture.get("large").await.as_ref() == Some(&content));
    let listing = listed(&*store, "", None).await;
    assert_eq!(listing.iter().map(|object| object.size).collect::<Vec<_>>(), [size as u64]);
    for range in [0..1, 1..300, (16 << 20) - 5..(16 << 20) + 5, size - 1..size] {
        assert_eq!(store.read("large", range.start as u64..range.end as u64).await.unwrap(), content[range]);
    }
}

/// A path that is not plain reaches no object, and no error names one.
pub async fn no_path_leads_out_of_the_store_or_into_an_error(harness: &dyn ObjectHarness) {
    let (fixture, store) = place(harness, &["ann/passport"]).await;
    for path in ["../passport", "/ann/passport", "bob/../ann/passport", "./ann/passport", "ann//passport"] {
        let answer = store.find(&[path.to_owned()]).await.and_then(|mut answers| answers.remove(0));
        assert!(!matches!(answer, Ok(Some(_))), "{path} was taken for another path");
        assert!(store.read(path, 0..1).await.is_err(), "{path} was read");
        assert!(upload(&*store, path, b"other").await.is_err(), "{path} was written");
    }
    assert_eq!(fixture.get("ann/passport").await.as_deref(), Some(&b"ann/passport"[..]));
    let missing = store.read("bob/passport", 0..1).await.unwrap_err();
    let taken = upload(&*store, "ann/passport", b"other").await.unwrap_err();
    for error in [missing, taken] {
        assert!(!format!("{error} {error:?}").contains("passport"), "an error names an object: {error:?}");
    }
}
