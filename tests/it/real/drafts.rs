//! What `init` drafts for the schemas that common frameworks make.

use retention_core::store::OnDelete;
use retention_core::{Draft, Policy, Retention, draft_report};

use crate::db::{Db, Kind};

/// Creates the schema. In it, `ID` is an integer primary key, `STR` is short text, `TIME` is a time with no zone, and
/// `-> t ACTION` is a foreign key to the `id` of `t`.
pub async fn database(kind: Kind, schema: &str) -> Db {
    Db::new(kind, &sql(kind, schema)).await
}

pub fn sql(kind: Kind, schema: &str) -> String {
    let mut parts = schema.split("-> ");
    let start = parts.next().unwrap().to_owned();
    let sql = parts
        .fold(start, |sql, part| format!("{sql}REFERENCES {}", part.replacen(' ', " (id) ON DELETE ", 1)));
    sql.replace("(ID", "(id INTEGER PRIMARY KEY")
        .replace(" STR", " VARCHAR(100)")
        .replace(" TIME", kind.pick(" TIMESTAMP", " DATETIME"))
}

/// Drafts a policy, which must fit the database as it is and account for every table.
async fn drafted(db: &Db) -> Draft {
    let store = db.open_store().await;
    let draft = draft_report(&*store).await.unwrap();
    let policy = Policy::from_toml(&draft.policy).unwrap();
    assert_eq!(policy.rules().len(), 0);
    let retention = Retention::builder(policy, store.clone()).build().await.unwrap();
    retention.check().await.unwrap();
    assert_eq!(retention.gaps().await.unwrap(), draft.gaps);
    let tables = store.catalog().await.unwrap().tables.len();
    assert_eq!(draft.datasets.len() + draft.ignored.len() + draft.left_out.len(), tables, "{}", draft.policy);
    draft
}

/// Checks each line of `expected`, which is a dataset's name, a sign and some text. With `:`, the text is a line of that
/// dataset. With `~`, it is part of the dataset's comments, and
/// with `!`, no line starts with it.
#[track_caller]
fn assert_drafted(draft: &Draft, expected: &str) {
    for expectation in expected.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (name, rest) = expectation.split_once(' ').unwrap();
        let (sign, text) = rest.split_once(' ').unwrap();
        let (_, after) = draft
            .policy
            .split_once(&format!("[datasets.{name}]"))
            .unwrap_or_else(|| panic!("{name}: {}", draft.policy));
        let section = after.split("[datasets.").next().unwrap();
        let is_met = match sign {
            ":" => section.lines().any(|line| line == text),
            "~" => section.replace("\n# ", " ").contains(text),
            "!" => !section.lines().any(|line| line.starts_with(text)),
            _ => panic!("{expectation}"),
        };
        assert!(is_met, "{expectation}\n{section}");
    }
}

fn unused(draft: &Draft) -> Vec<String> {
    let mut keys: Vec<String> = draft
        .unused_foreign_keys
        .iter()
        .map(|key| format!("{}.{} {}", key.table, key.columns.join("+"), key.refers_to))
        .collect();
    keys.sort();
    keys
}

on_servers!(rails_gets_parents_cascades_and_detaches_from_its_foreign_keys and sqlite);
async fn rails_gets_parents_cascades_and_detaches_from_its_foreign_keys(kind: Kind) {
    let db = database(kind, r#"
        CREATE TABLE schema_migrations (version STR PRIMARY KEY);
        CREATE TABLE ar_internal_metadata ("key" STR PRIMARY KEY, value STR);
        CREATE TABLE users (ID, email STR NOT NULL UNIQUE, name STR NOT NULL, encrypted_password STR, last_sign_in_ip STR,
            sign_in_count INTEGER, invited_by_id INTEGER -> users SET NULL, created_at TIME, discarded_at TIME);
        CREATE TABLE categories (ID, name STR);
        CREATE TABLE posts (ID, reviewer_id INTEGER -> users SET NULL, author_id INTEGER NOT NULL -> users CASCADE,
            repost_of_id INTEGER -> posts CASCADE, category_id INTEGER NOT NULL -> categories RESTRICT, created_at TIME);
        CREATE TABLE comments (ID, post_id INTEGER NOT NULL -> posts CASCADE, user_id INTEGER NOT NULL -> users CASCADE);
        CREATE TABLE polls (ID, post_id INTEGER NOT NULL -> posts CASCADE);
        CREATE TABLE audits (ID, approver_id INTEGER NOT NULL -> users CASCADE);
        CREATE TABLE coupons (ID, created_by_id INTEGER -> users RESTRICT);
        CREATE TABLE active_storage_blobs (ID, "key" STR, filename STR);
        CREATE TABLE active_storage_attachments (ID, record_type STR, record_id INTEGER,
            blob_id INTEGER NOT NULL -> active_storage_blobs NO ACTION)"#).await;
    let draft = drafted(&db).await;
    assert_drafted(
        &draft,
        r#"
        users : subject = "id"
        users : detach = ["posts.reviewer_id", "users.invited_by_id"]
        users : cascade = ["audits.approver_id"]
        users : secret = ["encrypted_password"]
        users : # Looks personal: ["email", "name", "last_sign_in_ip"]
        users : # anonymize = { "email" = "pseudonym", "name" = "redact", "last_sign_in_ip" = "null" }
        users : soft_delete = "discarded_at"
        posts : parent = { dataset = "users", via = "author_id" }
        posts : subject = "author_id"
        posts : also_about = ["reviewer_id"]
        posts : cascade = ["comments.post_id", "posts.repost_of_id"]
        posts ~ Foreign key not used: "category_id" to "categories", ON DELETE RESTRICT.
        posts : # dataset = "posts"
        comments : parent = { dataset = "users", via = "user_id" }
        polls : parent = { dataset = "posts", via = "post_id" }
        polls ! subject
        audits ! subject
        audits ! parent
        coupons ! subject
        coupons ~ cannot tell whose these records are
        coupons ~ add "coupons.created_by_id" to the `detach` of "users"
        categories ! # Looks personal
        active_storage_attachments ! parent
        active_storage_attachments : # parent = [{ dataset = "", via = "record_id", when = { "record_type" = "" } }]
        active_storage_blobs : # files = [{ store = "", path = "{key:0..2}/{key:2..4}/{key}" }]"#,
    );
    assert!(draft.policy.contains("a Rails application") && draft.left_out.is_empty());
    assert_eq!(draft.ignored, ["ar_internal_metadata", "schema_migrations"]);
    assert_eq!(
        unused(&draft),
        [
            "active_storage_attachments.blob_id active_storage_blobs",
            "coupons.created_by_id users",
            "posts.category_id categories"
        ]
    );

    let catalog = db.open_store().await.catalog().await.unwrap();
    let action = |table: &str, column: &str| {
        catalog
            .table(table)
            .unwrap()
            .foreign_keys
            .iter()
            .find(|key| key.columns == [column])
            .unwrap()
            .on_delete()
    };
    assert_eq!(
        [
            action("posts", "reviewer_id"),
            action("posts", "author_id"),
            action("posts", "category_id"),
            action("active_storage_attachments", "blob_id")
        ],
        [OnDelete::SetNull, OnDelete::Cascade, OnDelete::Restrict, OnDelete::NoAction].map(Some)
    );

    if kind == Kind::MySql && db.is_mariadb().await {
        let name = &db.name;
        db.admin()
            .execute(&format!("REVOKE ALL ON {name}.* FROM {name}; GRANT SELECT ON {name}.* TO {name}"))
            .await;
        assert_drafted(&drafted(&db).await, "polls ! parent\npolls ~ ON DELETE not shown to this user");
    }
}

on_servers!(django_has_its_undecided_foreign_keys_listed and sqlite);
async fn django_has_its_undecided_foreign_keys_listed(kind: Kind) {
    let db = database(kind, "
        CREATE TABLE django_migrations (ID, app STR, name STR);
        CREATE TABLE django_content_type (ID, app_label STR, model STR);
        CREATE TABLE django_session (session_key STR PRIMARY KEY, session_data TEXT, expire_date TIME);
        CREATE TABLE auth_group (ID, name STR);
        CREATE TABLE core_customuser (ID, password STR, email STR, first_name STR, last_login TIME, date_joined TIME);
        CREATE TABLE core_customuser_groups (ID, customuser_id INTEGER NOT NULL -> core_customuser NO ACTION,
            group_id INTEGER NOT NULL -> auth_group NO ACTION, UNIQUE (customuser_id, group_id));
        CREATE TABLE shop_order (ID, customer_id INTEGER NOT NULL -> core_customuser NO ACTION, created TIME);
        CREATE TABLE shop_orderitem (ID, order_id INTEGER NOT NULL -> shop_order NO ACTION);
        CREATE TABLE shop_note (ID, content_type_id INTEGER -> django_content_type NO ACTION, object_id INTEGER)").await;
    let draft = drafted(&db).await;
    assert_drafted(
        &draft,
        r#"
        core_customuser : subject = "id"
        core_customuser : dated_by = "date_joined"
        core_customuser_groups : parent = { dataset = "core_customuser", via = "customuser_id" }
        auth_group : cascade = ["core_customuser_groups.group_id"]
        shop_order : subject = "customer_id"
        shop_order ! parent
        shop_order ~ make it the `parent`
        shop_orderitem : parent = { dataset = "shop_order", via = "order_id" }
        shop_orderitem ~ guessed from the names
        shop_note : # parent = [{ dataset = "", via = "object_id", when = { "content_type_id" = "" } }]
        django_session : secret = ["session_key", "session_data"]
        django_session ~ from = "expire_date""#,
    );
    assert!(draft.policy.contains("`on_delete`"));
    assert_eq!(draft.ignored, ["django_content_type", "django_migrations"]);
    assert_eq!(
        unused(&draft),
        ["shop_note.content_type_id django_content_type", "shop_order.customer_id core_customuser"]
    );
}

on_servers!(laravel_has_its_own_tables_understood_while_they_are_empty and sqlite);
async fn laravel_has_its_own_tables_understood_while_they_are_empty(kind: Kind) {
    let db = database(kind, "
        CREATE TABLE migrations (ID, migration STR, batch INTEGER);
        CREATE TABLE users (ID, email STR, email_verified_at TIME, password STR, remember_token STR, deleted_at TIME);
        CREATE TABLE password_reset_tokens (email STR PRIMARY KEY, token STR, created_at TIME);
        CREATE TABLE sessions (id STR PRIMARY KEY, user_id BIGINT, ip_address STR, user_agent TEXT, payload TEXT, last_activity INTEGER);
        CREATE TABLE teams (ID, user_id INTEGER NOT NULL -> users CASCADE);
        CREATE TABLE notifications (ID, user_type STR, user_id INTEGER);
        CREATE TABLE projects (team_id INTEGER NOT NULL, code INTEGER NOT NULL, PRIMARY KEY (team_id, code));
        CREATE TABLE tasks (ID, code INTEGER NOT NULL, team INTEGER NOT NULL,
            FOREIGN KEY (team, code) REFERENCES projects (team_id, code) ON DELETE CASCADE)").await;
    let draft = drafted(&db).await;
    assert_drafted(
        &draft,
        r#"
        users : soft_delete = "deleted_at"
        users : secret = ["password", "remember_token"]
        users : # Looks personal: ["email"]
        users : cascade = ["teams.user_id"]
        password_reset_tokens : personal_key = true
        sessions : subject = "user_id"
        sessions : secret = ["id", "payload"]
        sessions : times = { "last_activity" = "unix_s" }
        sessions : # Looks personal: ["ip_address", "user_agent"]
        teams ! subject
        teams ! parent
        teams ~ cannot tell
        notifications ! subject
        projects ! parent
        projects ~ "team_id" may refer to "teams"
        tasks : parent = { dataset = "projects", via = ["team", "code"] }"#,
    );
    assert_eq!(draft.ignored, ["migrations"]);
}

on_servers!(prisma_is_read_in_camel_case and sqlite);
async fn prisma_is_read_in_camel_case(kind: Kind) {
    let created = if kind == Kind::Rusqlite { "1750000000000" } else { "$OLD" };
    let db = database(kind, &format!(r#"
        CREATE TABLE _prisma_migrations (id STR PRIMARY KEY);
        CREATE TABLE "User" (id STR PRIMARY KEY, "phoneNumber" STR, "createdAt" TIME, "deletedAt" TIME);
        INSERT INTO "User" VALUES ('canary', 'canary', {created}, NULL);
        CREATE TABLE "Account" (id STR PRIMARY KEY, "userId" STR NOT NULL -> "User" CASCADE, refresh_token TEXT);
        CREATE TABLE "Post" (ID, "authorId" STR -> "User" SET NULL);
        CREATE TABLE "Trade" (ID, "buyerId" STR -> "User" RESTRICT, "ownerId" STR -> "User" RESTRICT);
        CREATE TABLE "Tag" (ID);
        CREATE TABLE "_PostToTag" ("A" INTEGER NOT NULL -> "Post" CASCADE, "B" INTEGER NOT NULL -> "Tag" CASCADE, UNIQUE ("A", "B"))"#)).await;
    let draft = drafted(&db).await;
    assert_drafted(
        &draft,
        r#"
        user : table = "User"
        user : detach = ["Post.authorId"]
        user : # Looks personal: ["phoneNumber"]
        account : parent = { dataset = "user", via = "userId" }
        account : subject = "userId"
        account : secret = ["refresh_token"]
        post : subject = "authorId"
        post ! parent
        trade ! subject
        trade ~ If they belong to a person in ["buyerId", "ownerId"]
        trade : also_about = ["buyerId", "ownerId"]
        post_to_tag : parent = { dataset = "post", via = "A" }
        tag : cascade = ["_PostToTag.B"]"#,
    );
    let units = r#"times = { "createdAt" = "unix_ms", "deletedAt" = "unix_ms" }"#;
    assert_eq!(
        (draft.policy.contains(units), draft.policy.contains("canary")),
        (kind == Kind::Rusqlite, false)
    );
}

on_servers!(a_chat_server_with_no_foreign_keys_gets_subjects_by_name_and_type and sqlite);
async fn a_chat_server_with_no_foreign_keys_gets_subjects_by_name_and_type(kind: Kind) {
    let db = database(kind, "
        CREATE TABLE users (name STR UNIQUE, password_hash STR, admin SMALLINT);
        CREATE TABLE erased_users (user_id STR PRIMARY KEY);
        CREATE TABLE devices (user_id STR NOT NULL, device_id STR NOT NULL, ip STR, UNIQUE (user_id, device_id));
        CREATE TABLE user_visits (user_id STR NOT NULL, seen_ts BIGINT);
        CREATE TABLE rooms (room_id STR PRIMARY KEY, creator STR);
        CREATE TABLE room_aliases (alias STR PRIMARY KEY, room_id STR NOT NULL);
        CREATE TABLE events (event_id STR PRIMARY KEY, room_id STR NOT NULL, sender STR, order_by STR);
        CREATE TABLE bans (ID, banned_by STR, user_id STR);
        CREATE TABLE imports (ID, user_id INTEGER)").await;
    let expected = r#"
        erased_users : subject = "user_id"
        devices : key = ["user_id", "device_id"]
        devices : subject = "user_id"
        devices ~ guessed from its name and type
        user_visits : subject = "user_id"
        user_visits ! parent
        rooms ! subject
        rooms ~ cannot tell
        room_aliases : parent = { dataset = "rooms", via = "room_id" }
        events : subject = "sender"
        events ! also_about
        events ! parent
        bans : subject = "user_id"
        bans : also_about = ["banned_by"]
        imports ! subject
        imports ~ it has another type"#;
    let draft = drafted(&db).await;
    assert_drafted(&draft, expected);
    assert_drafted(&draft, "users : key = [\"name\"]\nusers : subject = \"name\"");
    assert!(draft.left_out.is_empty(), "{}", draft.policy);

    // The people may be in another service's database.
    db.app.execute("DROP TABLE users; DROP TABLE erased_users").await;
    assert_drafted(&drafted(&db).await, &expected.replacen("erased_users", "devices", 1));
}

#[tokio::test]
async fn accounts_are_the_people_where_users_only_sign_in_and_a_refused_entry_spares_the_rest() {
    let db = database(Kind::Rusqlite, "
        CREATE TABLE accounts (ID, username STR);
        CREATE TABLE users (ID, email STR, account_id INTEGER NOT NULL -> accounts CASCADE);
        CREATE TABLE follows (ID, target_account_id INTEGER NOT NULL -> accounts CASCADE, account_id INTEGER NOT NULL -> accounts CASCADE);
        CREATE TABLE backups (ID, user_id INTEGER -> users CASCADE);
        CREATE TABLE a (ID, b_id INTEGER NOT NULL -> b CASCADE, editor_id INTEGER UNIQUE -> accounts SET NULL);
        CREATE TABLE b (ID, a_id INTEGER NOT NULL -> a CASCADE, editor_id INTEGER -> accounts SET NULL, x INTEGER REFERENCES a (editor_id))").await;
    assert_drafted(
        &drafted(&db).await,
        r#"
        accounts : subject = "id"
        accounts : detach = ["b.editor_id"]
        accounts ~ detach = ["a.editor_id"]  # Left out: `a.editor_id` cannot be set to NULL
        users : subject = "account_id"
        follows : parent = { dataset = "accounts", via = "account_id" }
        follows : also_about = ["target_account_id"]
        backups : parent = { dataset = "users", via = "user_id" }
        backups ! subject
        a : parent = { dataset = "b", via = "b_id" }
        a : cascade = ["b.a_id"]
        b ! parent"#,
    );
}
