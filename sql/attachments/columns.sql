-- Adding sketch columns to a table, and taking them away.

CREATE OR REPLACE FUNCTION cdr._check_source(table_name regclass, column_name text, m cdr._matrices)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    source record;
    subject text := format('column "%s" of table %s', column_name, table_name);
BEGIN
    PERFORM cdr._check_no_heirs(table_name);
    IF cdr._has_space(table_name, column_name) THEN
        PERFORM cdr._check_space_source(table_name, column_name, m);
        RETURN;
    END IF;
    SELECT atttypid, atttypmod, attgenerated INTO source
    FROM pg_attribute WHERE attrelid = table_name AND attname = column_name;
    IF NOT FOUND THEN
        RAISE undefined_object USING MESSAGE = subject || ' does not exist';
    ELSIF source.atttypid <> ALL ('{vector, halfvec, sparsevec, real[]}'::regtype[]) THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            '%s has type %s, but must be vector, halfvec, sparsevec or real[]',
            subject, source.atttypid::regtype);
    ELSIF source.attgenerated <> '' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = subject || ' is generated, and triggers cannot read a generated column';
    ELSIF source.atttypmod > 0 THEN
        PERFORM cdr._check_length(cdr._shape_of(m), subject, source.atttypmod);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION cdr._check_space_source(table_name regclass, name text, m cdr._matrices)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    generated text := (
        SELECT min(attname) FROM pg_attribute
        WHERE attrelid = table_name AND attname = ANY (cdr._space_columns(table_name, name))
            AND attgenerated <> '');
BEGIN
    IF generated IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'column "%s" of space "%s" is generated, and triggers cannot read a generated column',
            generated, name);
    END IF;
    PERFORM cdr._space_for_sketches(table_name, name, m.name);
END $$;

CREATE OR REPLACE FUNCTION cdr._check_no_heirs(table_name regclass)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF cdr._has_heirs(table_name) THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'table %s has inheritance children, which its triggers would not reach', table_name);
    END IF;
END $$;

-- PLAIN keeps sketches in the row, uncompressed, but a row that then outgrows its page cannot
-- be written. So it is chosen only when every other column's smallest form fits beside them.
CREATE OR REPLACE FUNCTION cdr._storage_for(table_name regclass, width integer)
RETURNS text
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN (
    SELECT CASE
        WHEN 2 * (8 + 4 * width) + coalesce(sum(CASE
            WHEN attlen > 0 THEN attlen + 7
            WHEN attstorage <> 'p' THEN 27
            WHEN atttypid = 'vector'::regtype AND atttypmod > 0 THEN 8 + 4 * atttypmod
            ELSE 8192
        END), 0) <= 7500 THEN 'PLAIN'
        ELSE 'EXTERNAL'
    END
    FROM pg_attribute WHERE attrelid = table_name AND attnum > 0 AND NOT attisdropped);

-- Adds <prefix>_re and <prefix>_im. Empty columns of the right type are adopted, since an ORM
-- creates them along with the table.
CREATE OR REPLACE FUNCTION cdr._add_pair(
    table_name regclass, prefix text, matrix text, source text, filled boolean)
RETURNS cdr._attachments
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET row_security = off AS $$
DECLARE
    relation text := cdr._qualified(table_name);
    m cdr._matrices;
    a cdr._attachments;
    width integer;
    storage text;
    part text;
    taken boolean;
BEGIN
    PERFORM cdr._check_name('column', prefix || '_re');
    PERFORM pg_advisory_xact_lock_shared(cdr._lock_id(matrix));
    m := cdr._matrix(matrix);
    width := m.blocks * m.rows_per_block;
    storage := cdr._storage_for(table_name, width);
    PERFORM cdr._prepare_citus(table_name);

    FOREACH part IN ARRAY ARRAY[prefix || '_re', prefix || '_im'] LOOP
        SELECT (atttypid, atttypmod) <> ('vector'::regtype, width) OR attnotnull INTO taken
        FROM pg_attribute WHERE attrelid = table_name AND attname = part;
        IF NOT FOUND THEN
            EXECUTE format('ALTER TABLE %s ADD COLUMN %I vector(%s)', relation, part, width);
        ELSIF NOT taken THEN
            taken := cdr._any_row(table_name, format('%I IS NOT NULL', part));
        END IF;
        IF taken THEN
            RAISE duplicate_object USING MESSAGE = format(
                'table %s already has a column "%s"; rename or drop it first', table_name, part);
        END IF;
        -- Citus cannot pass this on to existing shards; docs/operations.md says how to do it by hand.
        IF NOT cdr._is_distributed(table_name) THEN
            EXECUTE format('ALTER TABLE %s ALTER %I SET STORAGE %s', relation, part, storage);
        END IF;
    END LOOP;

    SELECT table_name, source, prefix || '_re', prefix || '_im', matrix, filled
    INTO a.relation, a.source, a.re, a.im, a.matrix, a.filled;
    a.is_space := source IS NOT NULL AND cdr._has_space(table_name, source);
    a.tag := format('cdr_%s_%s', m.key, (
        SELECT coalesce(max(number), 0) + 1 FROM cdr._attachments t WHERE t.relation = table_name));
    EXECUTE format(
        'ALTER TABLE %s ADD CONSTRAINT %I CHECK ((%I IS NULL) = (%I IS NULL)) %s',
        relation, a.tag, a.re, a.im, CASE WHEN NOT filled THEN 'NOT VALID' END);
    IF source IS NOT NULL THEN
        PERFORM cdr._drop_unused_generated(cdr._generated_schemas(a));
        PERFORM cdr._create_triggers(a);
    END IF;
    RETURN a;
END $$;

-- Locks a table for a change to its attachments, and makes sure that the caller's snapshot shows
-- the columns that it has now.
CREATE OR REPLACE FUNCTION cdr._lock_table(table_name regclass)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = table_name AND relkind IN ('r', 'p')) THEN
        RAISE invalid_parameter_value USING MESSAGE = format('%s is not a table', table_name);
    END IF;
    EXECUTE format('LOCK TABLE %s IN ACCESS EXCLUSIVE MODE', cdr._qualified(table_name));
    IF cdr._snapshot_may_be_old() AND EXISTS (
        SELECT FROM pg_class c
        CROSS JOIN generate_series(1, c.relnatts + 1) AS number
        LEFT JOIN pg_attribute seen ON attrelid = c.oid AND attnum = number AND NOT attisdropped
        WHERE c.oid = table_name
            AND seen.attname::text IS DISTINCT FROM cdr._newest_name(table_name, number::smallint)
    ) THEN
        RAISE serialization_failure USING MESSAGE = format(
            'table %s was altered after this snapshot was taken; retry the transaction', table_name);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION cdr._check_same_matrix(a cdr._attachments, column_name text, matrix text)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF a.matrix <> matrix THEN
        RAISE duplicate_object USING MESSAGE = format(
            'column "%s" of table %s is attached to matrix "%s"; see cdr.start_move',
            column_name, a.relation, a.matrix);
    END IF;
END $$;
