INSERT INTO agencies SELECT id, at FROM ages;
INSERT INTO templates SELECT id, at FROM ages;
INSERT INTO fee_schedules SELECT id, at FROM ages;
INSERT INTO users SELECT id, 'User ' || id, 'hash', 'seed', CASE WHEN id > 4 THEN at END, 0 FROM ages;
INSERT INTO requests
SELECT id, id % 2 + 1, 'A requester', 1, 'contracts', 'closed', id % 2, 0, datetime(at, '-20 days'), at, at FROM ages;
INSERT INTO requests SELECT id + 100, 1, 'A requester', 1, 'police', 'draft', 0, 0, at, at, NULL FROM ages;
-- Reopened; flagged; with a recent appeal; with a recent fee; the held user's; by a user who is due.
INSERT INTO requests VALUES
    (201, 2, 'A requester', 1, 'police', 'open', 0, 0, {9 years}, {8 years}, {8 years}),
    (202, 1, 'A requester', 1, 'police', 'closed', 0, 1, {9 years}, {8 years}, {8 years}),
    (203, 1, 'A requester', 1, 'police', 'closed', 0, 0, {9 years}, {8 years}, {8 years}),
    (204, 1, 'A requester', 1, 'police', 'closed', 0, 0, {9 years}, {8 years}, {8 years}),
    (205, 3, 'A requester', 1, 'police', 'closed', 0, 0, {9 years}, {8 years}, {8 years}),
    (206, 34, 'A requester', 1, 'police', 'closed', 0, 0, {4 years}, {4 years}, {4 years});
INSERT INTO documents
SELECT id, id, CASE id % 2 WHEN 0 THEN 'requests/' ELSE 'responses/' END || id || '.pdf', 0 FROM ages;
INSERT INTO comments SELECT id, id, id % 2 + 1, 'A comment' FROM ages;
INSERT INTO status_history SELECT id, id FROM ages;
INSERT INTO assignments SELECT id, id FROM ages;
INSERT INTO appeals VALUES (1, 203, {5 years}), (2, 34, {9 years});
INSERT INTO fees VALUES (1, 204, {5 years}), (2, 34, {9 years});
-- User 5 was deactivated days ago.
INSERT INTO login_history SELECT id, CASE WHEN id % 3 = 0 THEN 5 ELSE 1 END, at FROM ages;
INSERT INTO sessions SELECT id, 1, at FROM ages;
INSERT INTO sessions VALUES (101, 2, {-1 days});
INSERT INTO audit_log SELECT id, id % 2 + 1, '192.0.2.7', at FROM ages;
INSERT INTO notifications SELECT id, at FROM ages;
INSERT INTO application_logs SELECT id, at FROM ages;
INSERT INTO error_logs SELECT id, at FROM ages;
INSERT INTO security_events SELECT id, at FROM ages;
INSERT INTO metrics SELECT id, at FROM ages;
INSERT INTO reset_tokens SELECT id, at FROM ages;
INSERT INTO verification_tokens SELECT id, at FROM ages;
