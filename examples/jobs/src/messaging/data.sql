INSERT INTO users
SELECT id, 'User ' || id, id || '@example.org', '555-0100', 'Hello', 'hash', 'seed', CASE WHEN id > 4 THEN at END FROM ages;
-- Users 1 and 2 write to each other.
INSERT INTO messages SELECT id, id % 2 + 1, 2 - id % 2, 'From ' || (id % 2 + 1), at, NULL FROM ages;
INSERT INTO messages SELECT id + 100, 4, 34, 'Deleted', {11 years}, at FROM ages;
INSERT INTO messages VALUES (201, 3, 4, 'Preserved', {2 years}, {1 year});
INSERT INTO message_metadata SELECT id, id, NULL FROM ages;
INSERT INTO attachments SELECT id, id, id || '.jpg', NULL FROM ages;
INSERT INTO session_logs SELECT id, 1, at FROM ages;
INSERT INTO security_logs SELECT id, 1, at FROM ages;
INSERT INTO audit_log SELECT id, 1, at FROM ages;
INSERT INTO location_pings SELECT id, 1, at FROM ages;
INSERT INTO analytics_events SELECT id, 1, at FROM ages;
INSERT INTO application_logs SELECT id, at FROM ages;
INSERT INTO metrics SELECT id, 'raw', at FROM ages;
INSERT INTO metrics SELECT id + 100, 'aggregated', at FROM ages;
