//! Which records are a person's, and so are given out in an export or a production.

use retention_core::{Export, LegalKind, NewLegalRequest, Production, Retention, Value};

use crate::app::{App, NULL, actor, rows};
use crate::outside::Bucket;
use crate::support::at;

async fn produce(retention: &Retention, scope: Production) -> Export {
    let log = retention.legal_requests();
    let counsel = actor();
    let new = NewLegalRequest::new(LegalKind::Subpoena, "a court", "26-17", scope.subjects.clone());
    let id = log.open(&counsel, new.asking("notes")).await.unwrap().0.id;
    log.validate(&counsel, id, "rule 45").await.unwrap();
    log.review(&counsel, id, scope.dataset("notes")).await.unwrap();
    log.collect(&counsel, id, &Bucket::new("out")).await.unwrap().export.unwrap()
}

#[tokio::test]
async fn an_id_must_be_spelled_as_it_is_stored_unless_it_is_a_uuid() {
    const UUID: &str = "0F8FAD5B-D9CB-469F-A165-70867728950E";
    let bytes = 0x0f8fad5b_d9cb_469f_a165_70867728950e_u128.to_be_bytes();
    let cases: [(&str, Value, bool); 8] = [
        ("42", 42.into(), true),
        ("042", 42.into(), false),
        ("ann", " ann".into(), false),
        ("ann", b"ann".to_vec().into(), true),
        (" ann", b"ann".to_vec().into(), false),
        (UUID, UUID.to_lowercase().into(), true),
        (UUID, bytes.to_vec().into(), true),
        (UUID, Value::Uuid(bytes), true),
    ];
    for (id, value, is_theirs) in cases {
        let app = App::new(&["notes user"]);
        // A subject with no record is an error, hence the first row. A UUID among the ids has every row read.
        app.insert("notes", rows![[1, id], [2, value.clone()]]).await;
        let retention = app.under("datasets.notes.subject = 'user'").await;
        let export = produce(&retention, Production::of([id, "00000000-0000-0000-0000-000000000000"])).await;
        assert_eq!(export.records["notes"], 1 + u64::from(is_theirs), "{id:?} against {value:?}");
    }
}

#[tokio::test]
async fn a_production_has_what_is_certainly_within_its_dates_and_owns_up_to_the_rest() {
    let since = at("2024-03-01T12:00:00Z");
    let until = at("2024-03-31T12:00:00Z");
    let within = (2, 0);
    let outside = (1, 0);
    let unknown = (1, 1);
    let cases: [(Value, _); 8] = [
        ("2024-03-01 11:59:59".into(), outside),
        ("2024-03-01 12:00:00".into(), within),
        ("2024-03-31 12:00:00".into(), within),
        ("2024-03-31 12:00:01".into(), outside),
        ("2024-03-15".into(), within),
        ("2024-03-31".into(), unknown),
        ("infinity".into(), unknown),
        (NULL, unknown),
    ];
    for (date, expected) in cases {
        let app = App::new(&["notes user at"]);
        app.insert("notes", rows![[1, 1, "2024-03-10"], [2, 1, date.clone()]]).await;
        let retention = app.under("datasets.notes = { subject = 'user', dated_by = 'at' }").await;
        let export = produce(&retention, Production::of(["1"]).since(since).until(until)).await;
        assert_eq!((export.records["notes"], export.omissions.len()), expected, "{date:?}");
    }
}
