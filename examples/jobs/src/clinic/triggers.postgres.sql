CREATE FUNCTION forbid() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'DELETE' AND EXISTS (SELECT FROM retention_state WHERE kind = 'disposing') THEN
        RETURN OLD;
    END IF;
    RAISE EXCEPTION 'audit entries cannot be changed or deleted';
END $$;
CREATE TRIGGER forbid BEFORE UPDATE OR DELETE ON audit_events FOR EACH ROW EXECUTE FUNCTION forbid();
CREATE TRIGGER forbid BEFORE UPDATE OR DELETE ON audit_accesses FOR EACH ROW EXECUTE FUNCTION forbid();
