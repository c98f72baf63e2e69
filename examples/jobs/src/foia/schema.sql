CREATE TABLE agencies (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE templates (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE fee_schedules (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE users (
    id INTEGER PRIMARY KEY, name TEXT, password_hash TEXT, totp_secret TEXT, deactivated_at TIMESTAMP, legal_hold INTEGER
);
CREATE TABLE requests (
    id INTEGER PRIMARY KEY, requester_id INTEGER REFERENCES users, requester_name TEXT, agency_id INTEGER REFERENCES agencies,
    category TEXT, status TEXT, historical INTEGER, legal_hold INTEGER,
    created_at TIMESTAMP, updated_at TIMESTAMP, closed_at TIMESTAMP
);
CREATE TABLE documents (id INTEGER PRIMARY KEY, request_id INTEGER REFERENCES requests, path TEXT, legal_hold INTEGER);
CREATE TABLE comments (id INTEGER PRIMARY KEY, request_id INTEGER REFERENCES requests, author_id INTEGER REFERENCES users, body TEXT);
CREATE TABLE status_history (id INTEGER PRIMARY KEY, request_id INTEGER REFERENCES requests);
CREATE TABLE assignments (id INTEGER PRIMARY KEY, request_id INTEGER REFERENCES requests);
CREATE TABLE appeals (id INTEGER PRIMARY KEY, request_id INTEGER REFERENCES requests, resolved_at TIMESTAMP);
CREATE TABLE fees (id INTEGER PRIMARY KEY, request_id INTEGER REFERENCES requests, paid_at TIMESTAMP);
CREATE TABLE login_history (id INTEGER PRIMARY KEY, user_id INTEGER REFERENCES users, created_at TIMESTAMP);
CREATE TABLE sessions (id INTEGER PRIMARY KEY, user_id INTEGER REFERENCES users, expires_at TIMESTAMP);
CREATE TABLE audit_log (id INTEGER PRIMARY KEY, user_id INTEGER REFERENCES users, ip TEXT, created_at TIMESTAMP);
CREATE TABLE notifications (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE application_logs (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE error_logs (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE security_events (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE metrics (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE reset_tokens (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE verification_tokens (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
