CREATE TABLE profiles (
    id INTEGER PRIMARY KEY, name TEXT, email TEXT, created_at DATETIME, last_login_at DATETIME, inactive_at DATETIME
);
CREATE TABLE consents (
    id INTEGER PRIMARY KEY, profile_id INTEGER, created_at DATETIME,
    FOREIGN KEY (profile_id) REFERENCES profiles (id)
);
CREATE TABLE contracts (
    id INTEGER PRIMARY KEY, profile_id INTEGER, created_at DATETIME, ended_at DATETIME,
    FOREIGN KEY (profile_id) REFERENCES profiles (id)
);
CREATE TABLE account_closures (
    id INTEGER PRIMARY KEY, profile_id INTEGER, created_at DATETIME,
    FOREIGN KEY (profile_id) REFERENCES profiles (id)
);
CREATE TABLE transactions (
    id INTEGER PRIMARY KEY, profile_id INTEGER, amount DECIMAL(12, 2), created_at DATETIME, disputed INTEGER, resolved_at DATETIME,
    FOREIGN KEY (profile_id) REFERENCES profiles (id)
);
CREATE TABLE cards (id INTEGER PRIMARY KEY, profile_id INTEGER, created_at DATETIME);
CREATE TABLE fraud_cases (id INTEGER PRIMARY KEY, profile_id INTEGER, created_at DATETIME);
CREATE TABLE authentication_logs (id INTEGER PRIMARY KEY, level TEXT, created_at DATETIME);
CREATE TABLE access_logs (id INTEGER PRIMARY KEY, level TEXT, created_at DATETIME);
CREATE TABLE application_logs (id INTEGER PRIMARY KEY, level TEXT, created_at DATETIME);
CREATE TABLE audit_log (id INTEGER PRIMARY KEY, created_at DATETIME);
CREATE TABLE security_events (id INTEGER PRIMARY KEY, created_at DATETIME);
CREATE TABLE metrics (id INTEGER PRIMARY KEY, created_at DATETIME);
CREATE TABLE technical_documents (id INTEGER PRIMARY KEY, document INTEGER, created_at DATETIME);
CREATE TABLE documents (id INTEGER PRIMARY KEY, kind TEXT, class TEXT, created_at DATETIME);
