CREATE TABLE users (
    id INTEGER PRIMARY KEY, name TEXT, email TEXT UNIQUE, phone TEXT, bio TEXT, password_hash TEXT, totp_secret TEXT,
    deleted_at TIMESTAMP
);
CREATE TABLE messages (
    id INTEGER PRIMARY KEY, sender_id INTEGER REFERENCES users, recipient_id INTEGER REFERENCES users, body TEXT,
    sent_at TIMESTAMP, deleted_at TIMESTAMP
);
CREATE TABLE message_metadata (id INTEGER PRIMARY KEY, message_id INTEGER REFERENCES messages, deleted_at TIMESTAMP);
CREATE TABLE attachments (id INTEGER PRIMARY KEY, message_id INTEGER REFERENCES messages, path TEXT, deleted_at TIMESTAMP);
CREATE TABLE session_logs (id INTEGER PRIMARY KEY, user_id INTEGER, created_at TIMESTAMP);
CREATE TABLE security_logs (id INTEGER PRIMARY KEY, user_id INTEGER, created_at TIMESTAMP);
CREATE TABLE audit_log (id INTEGER PRIMARY KEY, user_id INTEGER, created_at TIMESTAMP);
CREATE TABLE location_pings (id INTEGER PRIMARY KEY, user_id INTEGER, created_at TIMESTAMP);
CREATE TABLE analytics_events (id INTEGER PRIMARY KEY, user_id INTEGER, created_at TIMESTAMP);
CREATE TABLE application_logs (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE metrics (id INTEGER PRIMARY KEY, resolution TEXT, created_at TIMESTAMP);
