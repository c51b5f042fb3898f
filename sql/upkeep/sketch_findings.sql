-- What doctor reports about sketches.

-- What is wrong with a column's sketches, and the cure for each. It only reads.
CREATE OR REPLACE FUNCTION cdr._attachment_findings(table_name regclass, name text, thorough boolean)
RETURNS TABLE (problem text, remedy text)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Enough to notice, nineteen times in twenty, that one row in 700 is stale.
    sample_rows constant integer := 2000;
    a cdr._attachments := cdr._find_attachment(table_name, name);
    newest cdr._attachments := cdr._find_attachment(table_name, name, newest => true);
    relation text := cdr._qualified(table_name);
    arguments text := format('%L, %L', relation, name);
    attach text := format('SELECT cdr.attach(%s, %L);', arguments, a.matrix);
    backfill text := format('CALL cdr.backfill(%s);', arguments);
    state text;
    other_width boolean;
    missing bigint;
    stale bigint;
BEGIN
    IF cdr._is_orphan(a) THEN
        IF cdr._has_column(table_name, name) THEN
            EXECUTE format(
                'SELECT EXISTS (SELECT 1 FROM %s WHERE cdr._width(%I) <> $1)', relation, name)
            INTO other_width USING (cdr._matrix(a.matrix)).dims;
        END IF;
        IF other_width THEN
            RETURN QUERY VALUES (
                format('its sketches are from matrix "%s", which is for vectors of another width', a.matrix),
                format('SELECT cdr.detach(%s);', arguments));
        ELSE
            RETURN QUERY VALUES ('no trigger keeps its sketches current', attach);
        END IF;
    END IF;
    IF newest.tag <> a.tag THEN
        RETURN QUERY VALUES (
            format('its move to matrix "%s" is unfinished', newest.matrix),
            backfill || ' then cdr.create_index and cdr.finish_move. Or give up with cdr.cancel_move');
    END IF;
    IF a.source IS NULL THEN
        RETURN;
    END IF;

    state := cdr._trigger_state(a);
    IF state = 'outdated' THEN
        RETURN QUERY VALUES ('the space has changed since it was sketched, so searches read its columns', attach);
        RETURN;
    END IF;
    RETURN QUERY SELECT f.problem, f.remedy FROM (VALUES
        (state = 'disabled', 'a sketch trigger is disabled, so searches read the originals', attach),
        (state = 'interrupted',
            'a sketch trigger was disabled for a time, or a partition joined unchecked, '
                'so searches read the originals', backfill),
        (state = 'doubted',
            'rows were written while a BEFORE trigger fired after the sketch triggers, '
                'so searches read the originals', backfill),
        (state = 'overtaken',
            'a BEFORE trigger fires after the sketch triggers, so searches read the originals',
            format('give it a name that starts with a letter from a to z, then '
                'CALL cdr.backfill(%s, recheck => true);', arguments)),
        (state = 'old', 'its triggers are from cdr_pg 0.1, and miss rows that arrive by replication',
            format('%s then CALL cdr.backfill(%s, recheck => true);', attach, arguments)),
        (state = 'sound' AND NOT cdr._triggers_fit(a),
            'its triggers were written before a rename, a change of schema or an upgrade, or lost their comments',
                attach),
        (state = 'sound' AND cdr._lacks_stale_row_index(a),
            'it lacks the index that checks new partitions, so searches read the originals', attach),
        (cdr._has_heirs(table_name),
            'its triggers do not reach its inheritance children, so searches read the originals',
            'turn the children into partitions, or part from them with ALTER TABLE ... NO INHERIT')
    ) AS f (applies, problem, remedy) WHERE f.applies;

    EXECUTE format('SELECT count(*) FROM %s WHERE %s', relation, cdr._missing_condition(a)) INTO missing;
    IF missing > 0 THEN
        RETURN QUERY VALUES (format('%s rows have no sketch', missing), backfill);
    ELSIF NOT a.filled THEN
        RETURN QUERY VALUES ('its backfill is unfinished', backfill);
    END IF;
    EXECUTE format(
        'SELECT count(*) FROM (SELECT * FROM %s WHERE %I IS NOT NULL %s) AS checked WHERE %s',
        relation, a.re, CASE WHEN NOT thorough THEN 'ORDER BY random() LIMIT ' || sample_rows END,
        cdr._stale_condition(a))
    INTO stale;
    IF stale > 0 THEN
        RETURN QUERY VALUES (
            format('%s of the sketches checked are stale', stale),
            format('CALL cdr.backfill(%s, recheck => true);', arguments));
    ELSIF missing = 0 AND cdr._stale_partitions(a) <> '{}' THEN
        RETURN QUERY VALUES (
            'a partition joined with stale sketches, so searches read the originals', backfill);
    END IF;
END $$;

-- A dump of the schema alone, or of single tables, brings sketch columns without their matrix.
CREATE OR REPLACE FUNCTION cdr._lost_matrix_findings()
RETURNS TABLE (subject text, problem text, remedy text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    SELECT cdr._qualified(conrelid) || '.' || attname,
        'the matrix of these sketches did not come with the table, so they cannot be searched',
        'pg_dump --data-only --table=cdr._matrices --inserts --on-conflict-do-nothing SOURCE_DATABASE'
            ' | psql THIS_DATABASE'
    FROM pg_constraint JOIN pg_attribute ON (attrelid, attnum) = (conrelid, conkey[1])
    WHERE contype = 'c' AND conname ~ '^cdr_[0-9a-f]{16}_[0-9]{1,9}$' AND coninhcount = 0
        AND NOT EXISTS (SELECT FROM cdr._matrices WHERE key = substr(conname, 5, 16) COLLATE "default")
    ORDER BY 1;
END $$;
