//! The files and keys that rows name.

use retention_core::{Action, Keyring, Status, Value};

use crate::app::{App, NEW, NOW, NULL, OLD, actor, rows, rule, status};

#[tokio::test]
async fn a_file_goes_with_its_row_and_a_bad_path_keeps_the_row() {
    let app = App::new(&["docs path at"]);
    let rows = rows![
        [1, "a.pdf", OLD],
        [2, 7, OLD],
        [3, NULL, OLD],
        [4, "", OLD],
        [5, "new.pdf", NEW],
        [6, "x/../b.pdf", OLD],
        [7, "/c.pdf", OLD],
        [8, "retention-archives/d.pdf", OLD],
        [9, 1.5, OLD],
    ];
    app.insert("docs", rows).await;
    for path in ["a.pdf", "7", "b.pdf", "c.pdf", "new.pdf"] {
        app.hot.put(path, NOW);
    }
    let policy = format!("[datasets.docs]\nfiles = [{{ store = 'hot', column = 'path' }}]{}", rule("docs"));
    let report = app.under(&policy).await.run(&actor()).await.unwrap();
    assert_eq!((app.ids("docs").await, report.datasets["docs"].unreadable), (vec![5, 6, 7, 8, 9], 4));
    assert_eq!(app.hot.paths(), ["b.pdf", "c.pdf", "new.pdf"]);
}

#[tokio::test]
async fn a_change_takes_a_file_only_if_it_anonymises_its_column() {
    for (action, column, is_released) in
        [("anonymize", "path", true), ("anonymize", "note", false), ("soft_delete", "path", false)]
    {
        let app = App::new(&["docs path note hidden at"]);
        app.insert("docs", rows![[1, "a.pdf", "note", NULL, OLD], [2, "../b.pdf", "note", NULL, OLD]]).await;
        app.hot.put("a.pdf", NOW);
        let policy = format!(
            "[datasets.docs]\nfiles = [{{ store = 'hot', column = 'path' }}]
            soft_delete = 'hidden'\nanonymize.{column} = 'null'{}action = '{action}'",
            rule("docs")
        );
        let docs = &app.under(&policy).await.run(&actor()).await.unwrap().datasets["docs"];
        let expected = if is_released { (0, 1, 1) } else { (1, 2, 0) };
        assert_eq!((app.hot.paths().len(), docs.disposed, docs.unreadable), expected, "{action} {column}");
    }
}

#[tokio::test]
async fn a_key_stays_while_another_row_names_it_in_another_type() {
    let uuid = 0x0f8fad5b_d9cb_469f_a165_70867728950e_u128.to_be_bytes();
    let cases: [(Value, Value); 4] = [
        (42.into(), 42.0.into()),
        (42.into(), "42".into()),
        ("ann".into(), b"ann".to_vec().into()),
        (Value::Uuid(uuid), uuid.to_vec().into()),
    ];
    for (due, needed) in cases {
        let app = App::new(&["cards user at"]);
        let name = format!("user-{due}");
        app.insert("cards", rows![[1, due, OLD], [2, needed.clone(), NEW], [3, "free", OLD]]).await;
        app.keys.create(&name).await.unwrap();
        app.keys.create("user-free").await.unwrap();
        let dataset = "[datasets.cards]\nshred = { column = 'user', prefix = 'user-' }";
        let retention = app.under(&format!("{dataset}{}action = 'shred'", rule("cards"))).await;
        retention.run(&actor()).await.unwrap();
        assert_eq!(app.keys.live(), [name], "{needed:?}");
    }
}

#[tokio::test]
async fn a_row_that_names_an_unknown_key_or_an_archives_is_unreadable() {
    let app = App::new(&["cards name at"]);
    app.insert("cards", rows![[1, "unknown", OLD], [2, "retention-archives/a", OLD]]).await;
    app.keys.create("retention-archives/a").await.unwrap();
    let policy = format!("[datasets.cards]\nshred = 'name'{}action = 'shred'", rule("cards"));
    let retention = app.under(&policy).await;
    for id in [1, 2] {
        assert_eq!(status(&retention, "cards", id, Action::Shred).await, Status::Unreadable);
    }
    assert_eq!(retention.run(&actor()).await.unwrap().datasets["cards"].unreadable, 2);
    assert_eq!(app.keys.live(), ["retention-archives/a"]);
}
