-- The triggers that keep sketches current.

-- Arguments: the matrix's name and the attachment's tag. The columns are looked up on every
-- call, so renaming one never breaks a write.
CREATE OR REPLACE FUNCTION cdr._keep_current()
RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    columns name[] := ARRAY(
        SELECT (SELECT attname FROM pg_attribute WHERE attrelid = TG_RELID AND attnum = listed)
        FROM pg_trigger, unnest(tgattr) AS listed
        WHERE tgrelid = TG_RELID AND tgname ^@ ('zz_' || TG_ARGV[1] || '_a'));
    sketch cdr.sketch_pair;
BEGIN
    IF columns = '{}' THEN
        RETURN NEW;
    END IF;
    EXECUTE format('SELECT * FROM cdr.sketch($1, ($2).%I)', columns[1])
    INTO sketch USING TG_ARGV[0], NEW;
    RETURN jsonb_populate_record(
        NEW, jsonb_build_object(columns[2], sketch.re::text, columns[3], sketch.im::text));
END $$;

-- Triggers fire in the order of their names, hence zz: these must see the final vector.
CREATE OR REPLACE FUNCTION cdr._create_triggers(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- A client that writes the sketches itself says so for one transaction, by their tag.
    wanted text := format('current_setting(''cdr.sketched'', true) IS DISTINCT FROM %L', a.tag);
    action text := format('EXECUTE FUNCTION cdr._keep_current(%L, %L)', a.matrix, a.tag);
BEGIN
    EXECUTE format(
        'CREATE TRIGGER %I BEFORE INSERT OR UPDATE OF %I, %I, %I ON %s FOR EACH ROW WHEN (%s) %s',
        'zz_' || a.tag || '_a', a.source, a.re, a.im, cdr._qualified(a.relation), wanted, action);
    -- UPDATE OF misses a vector that another trigger changed. IS DISTINCT FROM would need
    -- pgvector's operator on the search_path, which pg_restore empties.
    EXECUTE format(
        'CREATE TRIGGER %1$I BEFORE UPDATE ON %2$s FOR EACH ROW WHEN (%3$s'
        ' AND record_image_eq(ROW(OLD.%4$I, OLD.%5$I), ROW(NEW.%4$I, NEW.%5$I))'
        ' AND record_image_ne(ROW(OLD.%6$I), ROW(NEW.%6$I))) %7$s',
        'zz_' || a.tag || '_b', cdr._qualified(a.relation), wanted, a.re, a.im, a.source, action);
END $$;

CREATE OR REPLACE FUNCTION cdr._drop_triggers(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    trigger_name name;
BEGIN
    FOREACH trigger_name IN ARRAY ARRAY(
        SELECT tgname FROM pg_trigger WHERE tgrelid = a.relation AND tgname ^@ ('zz_' || a.tag || '_')
    ) LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', trigger_name, cdr._qualified(a.relation));
    END LOOP;
END $$;

-- Tells the trigger with this tag that the transaction writes its sketches; '' ends that.
CREATE OR REPLACE FUNCTION cdr._claim_sketches(table_name regclass, tag text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM cdr._set_local('cdr.sketched', tag, cdr._is_distributed(table_name));
END $$;
