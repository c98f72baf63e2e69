CREATE TRIGGER audit_events_unchanged BEFORE UPDATE ON audit_events
BEGIN SELECT RAISE(ABORT, 'audit entries cannot be changed'); END;
CREATE TRIGGER audit_events_stay BEFORE DELETE ON audit_events
WHEN NOT EXISTS (SELECT 1 FROM retention_state WHERE kind = 'disposing')
BEGIN SELECT RAISE(ABORT, 'audit entries cannot be deleted'); END;
CREATE TRIGGER audit_accesses_unchanged BEFORE UPDATE ON audit_accesses
BEGIN SELECT RAISE(ABORT, 'audit entries cannot be changed'); END;
CREATE TRIGGER audit_accesses_stay BEFORE DELETE ON audit_accesses
WHEN NOT EXISTS (SELECT 1 FROM retention_state WHERE kind = 'disposing')
BEGIN SELECT RAISE(ABORT, 'audit entries cannot be deleted'); END;
