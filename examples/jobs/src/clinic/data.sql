INSERT INTO patients VALUES
    (1, 'north', 'TX', {60 years}, {1 year}, 0, 0),
    (2, 'south', 'CA', {24 years}, {1 year}, 0, 0), (3, 'south', 'CA', {26 years}, {1 year}, 0, 0),
    (4, 'south', 'FL', {21 years}, {1 year}, 0, 0), (5, 'south', 'FL', {23 years}, {1 year}, 0, 0),
    (6, 'south', 'NY', {60 years}, {5 years}, 0, 0), (7, 'south', 'NY', {60 years}, {7 years}, 0, 0),
    -- Each of these asks for deletion: with a recent record, a hold, an investigation, treatment, an open payment.
    (11, 'north', 'TX', {60 years}, {1 year}, 0, 0), (12, 'north', 'TX', {60 years}, {8 years}, 0, 0),
    (13, 'north', 'TX', {60 years}, {8 years}, 0, 1), (14, 'north', 'TX', {60 years}, NULL, 1, 0),
    (15, 'north', 'TX', {60 years}, {8 years}, 0, 0),
    -- And this one has no obstacle.
    (16, 'north', 'TX', {60 years}, {8 years}, 0, 0);
INSERT INTO check_ins SELECT id, 1, at FROM ages;
INSERT INTO vital_signs SELECT id, 1, at FROM ages;
INSERT INTO medication_orders SELECT id, 1, at FROM ages;
INSERT INTO medication_doses SELECT id, 1, at FROM ages;
INSERT INTO encounter_notes SELECT id, 1, at FROM ages;
INSERT INTO encounter_diagnoses SELECT id, 1, at FROM ages;
INSERT INTO check_ins SELECT id + 100, id, {11 years} FROM patients WHERE id BETWEEN 2 AND 7;
INSERT INTO check_ins SELECT id + 100, id, {8 years} FROM patients WHERE id > 11;
INSERT INTO check_ins VALUES (111, 11, {1 year});
INSERT INTO claims SELECT id, CASE WHEN id = 34 THEN 15 ELSE 1 END, at FROM ages;
INSERT INTO claim_lines SELECT id, id FROM ages;
INSERT INTO payments SELECT id, id, CASE WHEN id = 34 THEN 'open' ELSE 'paid' END FROM ages;
INSERT INTO audit_events SELECT id, 'north', at FROM ages;
INSERT INTO audit_accesses SELECT id, 'north', at FROM ages;
INSERT INTO predictions SELECT id, 'north', at FROM ages;
INSERT INTO usage_events SELECT id, 'north', at FROM ages;
INSERT INTO sessions SELECT id, 'south', at FROM ages;
INSERT INTO sessions SELECT id + 100, 'north', at FROM ages;
INSERT INTO policy_documents SELECT id, {11 years}, CASE WHEN id < 34 THEN at END FROM ages;
INSERT INTO grant_records SELECT id, at FROM ages;
INSERT INTO audit_papers SELECT id, at FROM ages;
INSERT INTO admin_sessions SELECT id, at FROM ages;
INSERT INTO pending_registrations SELECT id, at FROM ages;
INSERT INTO one_time_tokens SELECT id, at FROM ages;
INSERT INTO accuracy_metrics SELECT id, at FROM ages;
INSERT INTO error_logs SELECT id, at FROM ages;
