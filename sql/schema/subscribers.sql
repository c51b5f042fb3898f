-- A publication of all tables carries ours too. The release and the descriptions are true only of the
-- database that wrote them, so a subscriber passes over those rows. Only its workers run without a query.

CREATE OR REPLACE FUNCTION cdr._pass_over_replicated()
RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN current_query() IS NULL THEN NULL WHEN TG_OP = 'DELETE' THEN OLD ELSE NEW END;
END $$;

CREATE OR REPLACE TRIGGER local_only BEFORE INSERT OR UPDATE OR DELETE ON cdr._version
    FOR EACH ROW EXECUTE FUNCTION cdr._pass_over_replicated();
CREATE OR REPLACE TRIGGER local_only BEFORE INSERT OR UPDATE OR DELETE ON cdr._descriptions
    FOR EACH ROW EXECUTE FUNCTION cdr._pass_over_replicated();
ALTER TABLE cdr._version ENABLE REPLICA TRIGGER local_only;
ALTER TABLE cdr._descriptions ENABLE REPLICA TRIGGER local_only;
