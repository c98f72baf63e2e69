INSERT INTO profiles SELECT id, 'A customer', 'a@example.org', {12 years}, at, NULL FROM ages;
INSERT INTO profiles SELECT id + 100, 'A customer', 'a@example.org', {12 years}, {11 years}, at FROM ages;
-- The service of profile 2 ended eight years ago, and that of profile 3 five.
INSERT INTO consents VALUES (1, 1, {12 years}), (2, 2, {12 years}), (3, 3, {12 years});
INSERT INTO contracts SELECT id, 1, {12 years}, CASE WHEN id < 34 THEN at END FROM ages;
INSERT INTO account_closures SELECT id, 1, at FROM ages;
INSERT INTO transactions SELECT id, 1, 9.99, at, 0, NULL FROM ages;
-- A dispute that is open, one that is resolved, one long resolved; the held customer's; an inactive customer's.
INSERT INTO transactions VALUES
    (101, 1, 9.99, {10 years}, 1, NULL), (102, 1, 9.99, {10 years}, 1, {6 years}), (103, 1, 9.99, {10 years}, 1, {8 years}),
    (104, 4, 9.99, {10 years}, 0, NULL), (105, 134, 9.99, {5 years}, 0, NULL);
INSERT INTO cards SELECT id, 1, at FROM ages;
INSERT INTO fraud_cases SELECT id, 1, at FROM ages;
INSERT INTO authentication_logs SELECT id, 'info', at FROM ages;
INSERT INTO access_logs SELECT id, 'info', at FROM ages;
INSERT INTO application_logs SELECT id, 'info', at FROM ages;
INSERT INTO application_logs SELECT id + 100, 'error', at FROM ages;
INSERT INTO audit_log SELECT id, at FROM ages;
INSERT INTO security_events SELECT id, at FROM ages;
INSERT INTO metrics SELECT id, at FROM ages;
INSERT INTO technical_documents SELECT id, id % 2, at FROM ages;
INSERT INTO documents SELECT id, 'policy', 'public', at FROM ages;
INSERT INTO documents SELECT id + 100, 'training', 'internal', at FROM ages;
INSERT INTO documents SELECT id + 200, 'training', 'restricted', at FROM ages;
