CREATE TABLE patients (
    id INTEGER PRIMARY KEY, clinic TEXT, state TEXT, born_on TIMESTAMP, discharged_at TIMESTAMP,
    in_treatment INTEGER, under_investigation INTEGER
);
CREATE TABLE check_ins (id INTEGER PRIMARY KEY, patient_id INTEGER REFERENCES patients, recorded_at TIMESTAMP);
CREATE TABLE vital_signs (id INTEGER PRIMARY KEY, patient_id INTEGER REFERENCES patients, recorded_at TIMESTAMP);
CREATE TABLE medication_orders (id INTEGER PRIMARY KEY, patient_id INTEGER REFERENCES patients, recorded_at TIMESTAMP);
CREATE TABLE medication_doses (id INTEGER PRIMARY KEY, patient_id INTEGER REFERENCES patients, recorded_at TIMESTAMP);
CREATE TABLE encounter_notes (id INTEGER PRIMARY KEY, patient_id INTEGER REFERENCES patients, recorded_at TIMESTAMP);
CREATE TABLE encounter_diagnoses (id INTEGER PRIMARY KEY, patient_id INTEGER REFERENCES patients, recorded_at TIMESTAMP);
CREATE TABLE claims (id INTEGER PRIMARY KEY, patient_id INTEGER REFERENCES patients, created_at TIMESTAMP);
CREATE TABLE claim_lines (id INTEGER PRIMARY KEY, claim_id INTEGER REFERENCES claims);
CREATE TABLE payments (id INTEGER PRIMARY KEY, claim_id INTEGER REFERENCES claims, status TEXT);
CREATE TABLE audit_events (id INTEGER PRIMARY KEY, clinic TEXT, created_at TIMESTAMP);
CREATE TABLE audit_accesses (id INTEGER PRIMARY KEY, clinic TEXT, created_at TIMESTAMP);
CREATE TABLE sessions (id INTEGER PRIMARY KEY, clinic TEXT, created_at TIMESTAMP);
CREATE TABLE predictions (id INTEGER PRIMARY KEY, clinic TEXT, created_at TIMESTAMP);
CREATE TABLE usage_events (id INTEGER PRIMARY KEY, clinic TEXT, created_at TIMESTAMP);
CREATE TABLE policy_documents (id INTEGER PRIMARY KEY, created_at TIMESTAMP, last_effective_at TIMESTAMP);
CREATE TABLE grant_records (id INTEGER PRIMARY KEY, final_report_at TIMESTAMP);
CREATE TABLE audit_papers (id INTEGER PRIMARY KEY, audit_ended_at TIMESTAMP);
CREATE TABLE admin_sessions (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE pending_registrations (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE one_time_tokens (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE accuracy_metrics (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
CREATE TABLE error_logs (id INTEGER PRIMARY KEY, created_at TIMESTAMP);
