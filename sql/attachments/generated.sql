-- Functions that are written for one attachment, with its matrix and column names in their text.
-- They live beside the table, so they are dumped and distributed with it.

-- PL/pgSQL that adds the coordinates of `signed`, which is (x, -x), into `sums`. Sums with the
-- same number of terms share a loop, so that a statement does several additions. Sums are cut
-- into pieces of eight, since PL/pgSQL prepares every term anew in each transaction.
CREATE OR REPLACE FUNCTION cdr._summing_code(m cdr._matrices)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
BEGIN ATOMIC
    WITH terms AS (
        SELECT abs(slot) AS target,
            (entry - 1) % m.dims + 1 + CASE WHEN slot < 0 THEN m.dims ELSE 0 END AS position,
            row_number() OVER (PARTITION BY abs(slot) ORDER BY entry) - 1 AS rank
        FROM unnest(m.slots) WITH ORDINALITY AS s (slot, entry)
    ), pieces AS (
        SELECT target, rank / 8 AS piece, rank >= 8 AS continues, count(*)::integer AS length,
            array_agg(position ORDER BY rank) AS positions
        FROM terms GROUP BY 1, 2, 3
    ), loop_terms AS (
        SELECT continues, length, term, count(*) AS rounds,
            format('sums[(%L::integer[])[i]]', array_agg(target ORDER BY target, piece)) AS target,
            format('signed[(%L::integer[])[i]]', array_agg(positions[term] ORDER BY target, piece)) AS code
        FROM pieces, generate_series(1, length) AS term GROUP BY 1, 2, 3
    ), loops AS (
        SELECT continues, length, format(
            E'        FOR i IN 1 .. %s LOOP\n            %s := %s + %s;\n        END LOOP;\n',
            rounds, target, CASE WHEN continues THEN target ELSE '0::float8' END,
            string_agg(code, ' + ' ORDER BY term)) AS code
        FROM loop_terms GROUP BY continues, length, rounds, target
    )
    SELECT string_agg(code, '' ORDER BY continues, length) FROM loops;
END;

-- Whether a matrix is written into the functions. At about ten bytes of text an entry, a larger
-- one would take each session long to compile. pgvector's arithmetic ends at 16,000 values, and a
-- sparse vector is quicker to sketch from its few values.
CREATE OR REPLACE FUNCTION cdr._is_written_out(m cdr._matrices, source_type regtype)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    most_entries constant integer := 65536;
    most_vector_dims constant integer := 16000;
BEGIN
    RETURN source_type <> 'sparsevec'::regtype AND cardinality(m.slots) <= most_entries
        AND greatest(m.dims, 2 * m.blocks * m.rows_per_block) <= most_vector_dims;
END $$;

-- A condition under which `source` can be cast to a vector with the matrix's dimensions.
CREATE OR REPLACE FUNCTION cdr._well_formed_code(dims integer, source_type regtype)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN format(CASE source_type
    WHEN 'real[]'::regtype THEN
        'array_ndims(source) = 1 AND cardinality(source) = %s'
        ' AND ''Infinity'' > ALL (source) AND ''-Infinity'' < ALL (source)'
    ELSE 'vector_dims(source) = %s'
END, dims);

-- A PL/pgSQL block that sets `fresh_re` and `fresh_im` to the sketch of `source`. It leaves them
-- NULL for whatever is unusual (NULL, bad input, extreme values), which cdr._sketch then handles.
CREATE OR REPLACE FUNCTION cdr._sketching_code(m cdr._matrices, source_type regtype)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    width integer := m.blocks * m.rows_per_block;
BEGIN
    IF NOT cdr._is_written_out(m, source_type) THEN
        RETURN '';
    END IF;
    RETURN format($code$
    <<quick>> DECLARE
        x vector;
        signed real[];
        sums float8[];
        joined vector;
    BEGIN
        EXIT quick WHEN (%1$s) IS NOT TRUE OR cdr._uses_numpy(%2$s, %3$s, %4$s);
        x := source;
        EXIT quick WHEN vector_norm(x) > 1e30 OR vector_norm(x) < 1e-15 AND vector_norm(x) > 0;
        signed := x::real[] || (x * array_fill(-1, ARRAY[%2$s])::vector)::real[];
        sums := array_fill(0::float8, ARRAY[2 * %5$s]);
%6$s%7$s        joined := sums;
        -- Adding 1e-21 and taking it away changes the tiny values that must be stored as 0.
        EXIT quick WHEN joined + %8$s - %8$s <> joined;
        fresh_re := subvector(joined, 1, %5$s);
        fresh_im := subvector(joined, %5$s + 1, %5$s);
    END;$code$,
        cdr._well_formed_code(m.dims, source_type),
        m.dims, m.blocks, m.rows_per_block, width, cdr._summing_code(m),
        CASE WHEN m.rows_per_block > 1 THEN format(
            E'        FOR i IN 1 .. %s LOOP\n            sums[i] := sums[i] / sqrt(%s::float8);\n        END LOOP;\n',
            2 * width, m.rows_per_block) END,
        format('array_fill(1e-21, ARRAY[%s])::vector', 2 * width));
END $$;

CREATE OR REPLACE FUNCTION cdr._source_type(a cdr._attachments)
RETURNS regtype
LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN a.is_space THEN 'vector'::regtype
    ELSE (SELECT atttypid::regtype FROM pg_attribute WHERE attrelid = a.relation AND attname = a.source)
END;

-- How a trigger function gets from a row to `source`. It evaluates `inputs`, which is SQL over the
-- source columns, into `variables`, and then runs `code`. A space's point function is copied in,
-- since a call by name would not survive a change of schema.
CREATE OR REPLACE FUNCTION cdr._source_code(
    a cdr._attachments, OUT declarations text, OUT variables text, OUT inputs text, OUT code text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    space record;
    point_function regproc;
BEGIN
    IF NOT a.is_space THEN
        SELECT '', 'source', quote_ident(a.source), '' INTO declarations, variables, inputs, code;
        RETURN;
    END IF;
    space := cdr._find_space(a.relation, a.source);
    point_function := space.point_function;
    SELECT
        string_agg(format(E'\n    field_%s %s;', place, f.proargtypes[place - 1]::regtype), '' ORDER BY place),
        string_agg('field_' || place, ', ' ORDER BY place),
        string_agg(space.fields[place].value_sql, ', ' ORDER BY place),
        format(E'\n    %s;', replace(regexp_replace(f.prosrc, '[$]([0-9]+)', E'field_\\1', 'g'), 'RETURN', 'source :='))
    INTO declarations, variables, inputs, code
    FROM pg_proc f, generate_series(1, f.pronargs) AS place
    WHERE f.oid = point_function GROUP BY f.prosrc;
END $$;

-- A query for `inputs` over one row, whose source columns have the names `present` and had the
-- names `earlier` when `inputs` was written. Both lists go on with re and im.
CREATE OR REPLACE FUNCTION cdr._inputs_query(inputs text, row_sql text, earlier text[], present text[])
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN format('SELECT %s FROM (SELECT %s) AS new_row', inputs, (
    SELECT string_agg(format('%s.%I AS %I', row_sql, present_name, earlier_name), ', ')
    FROM unnest(trim_array(present, 2), trim_array(earlier, 2)) AS names (present_name, earlier_name)));

-- The body of the trigger function. Renaming a column must not break writes, and the names in
-- this text do not follow it. So they are used only while cdr._table_if_unchanged vouches for them.
-- Otherwise the present names are looked up for each row.
CREATE OR REPLACE FUNCTION cdr._trigger_code(a cdr._attachments, function_name text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    columns text[] := cdr._source_columns(a) || ARRAY[a.re, a.im]::text[];
    source record := cdr._source_code(a);
BEGIN
    RETURN format($code$
#variable_conflict use_column
DECLARE
    written_for regclass := cdr._table_if_unchanged(%1$L, %2$L, %3$L);
    renamed text[];
    source %4$s;%5$s
    fresh_re vector;
    fresh_im vector;
BEGIN
    IF written_for IS DISTINCT FROM coalesce(pg_partition_root(TG_RELID), TG_RELID) THEN
        renamed := nullif(cdr._trigger_columns(TG_RELID, TG_NAME, %2$L), %3$L);
    END IF;
    IF renamed IS NULL THEN
        %6$s;
    ELSE
        EXECUTE cdr._inputs_query(%7$L, '($1)', %3$L, renamed) INTO %8$s USING NEW;
    END IF;%9$s%10$s
    IF fresh_re IS NULL AND source IS NOT NULL THEN
        SELECT * INTO fresh_re, fresh_im FROM cdr._sketch(cdr._tagged_matrix(%11$L, %2$L), source);
    END IF;
    IF renamed IS NOT NULL THEN
        RETURN cdr._with_sketch(NEW, renamed, fresh_re, fresh_im);
    END IF;
    NEW.%12$I := fresh_re;
    NEW.%13$I := fresh_im;
    RETURN NEW;
END $code$,
        function_name, a.tag, columns, cdr._source_type(a), source.declarations,
        CASE
            WHEN a.is_space
                THEN cdr._inputs_query(source.inputs, 'NEW', columns, columns) || ' INTO ' || source.variables
            ELSE format('source := NEW.%I', a.source)
        END,
        source.inputs, source.variables, source.code,
        cdr._sketching_code(cdr._matrix(a.matrix), cdr._source_type(a)), a.matrix, a.re, a.im);
END $$;

-- PL/pgSQL that returns false if `re` and `im` pass a quick test of being the sketch of `source`.
-- A sketch is linear, s = Gx, so <u, s> = <G'u, x> for any u. Each of three pseudo-random u misses
-- an error of a thousandth of the sketch's length about once in a hundred, and larger ones less
-- often in proportion. Whatever fails the test is then checked in full.
CREATE OR REPLACE FUNCTION cdr._spot_check_code(m cdr._matrices, source_type regtype)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    u real[];
    pulled_back real[];
    tests text[];
BEGIN
    IF NOT cdr._is_written_out(m, source_type) THEN
        RETURN '';
    END IF;
    FOR trial IN 1 .. 3 LOOP
        u := ARRAY(
            SELECT hashint4extended(place, trial) / 2::float8 ^ 63
            FROM generate_series(1, 2 * m.blocks * m.rows_per_block) AS place);
        pulled_back := ARRAY(
            SELECT sum(sign(slot) * u[abs(slot)]) / sqrt(m.rows_per_block)
            FROM unnest(m.slots) WITH ORDINALITY AS s (slot, entry)
            GROUP BY (entry - 1) % m.dims ORDER BY (entry - 1) % m.dims);
        tests := tests || format(
            'abs(inner_product(re || im, %L) - inner_product(source::vector, %L)) <= allowed',
            u::vector, pulled_back::vector);
    END LOOP;
    RETURN format($code$
    IF %s THEN
        DECLARE
            allowed float8 := 1e-5 * vector_norm(re || im);
        BEGIN
            IF allowed > 1e-25 AND %s THEN
                RETURN false;
            END IF;
        END;
    END IF;$code$, cdr._well_formed_code(m.dims, source_type), array_to_string(tests, ' AND '));
END $$;

-- The body of the predicate of cdr._stale_row_indexes, a function of (source, re, im). A vector
-- that cannot be sketched counts as stale, so that a detached table takes any row.
CREATE OR REPLACE FUNCTION cdr._stale_code(a cdr._attachments)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    m cdr._matrices := cdr._matrix(a.matrix);
BEGIN
    RETURN format($code$
DECLARE
    fresh_re vector;
    fresh_im vector;
BEGIN
    IF source IS NULL OR re IS NULL THEN
        RETURN (source IS NULL) <> (re IS NULL);
    END IF;%s%s
    IF fresh_re IS NOT NULL THEN
        RETURN cdr._is_stale(re, im, (fresh_re, fresh_im));
    END IF;
    BEGIN
        RETURN cdr._is_stale(re, im, cdr._sketch(cdr._tagged_matrix(%L, %L), source));
    EXCEPTION WHEN data_exception OR undefined_object THEN
        RETURN true;
    END;
END $code$,
        cdr._spot_check_code(m, cdr._source_type(a)), cdr._sketching_code(m, cdr._source_type(a)),
        a.matrix, a.tag);
END $$;

-- <prefix><16 hex digits>, which no function beside the table has yet.
CREATE OR REPLACE FUNCTION cdr._free_function_name(a cdr._attachments, prefix text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    candidate text := cdr._qualified(a.relation) || a.tag;
BEGIN
    LOOP
        candidate := prefix || left(encode(sha256(convert_to(candidate, 'UTF8')), 'hex'), 16);
        IF NOT EXISTS (SELECT FROM pg_proc WHERE proname = candidate::name) THEN
            RETURN candidate;
        END IF;
    END LOOP;
END $$;

-- Creates a function beside a table, for the table's owner, and returns its qualified name.
CREATE OR REPLACE FUNCTION cdr._create_beside(
    table_name regclass, function_name text, arguments text, declaration text, body text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    qualified text := format('%s.%I', cdr._schema_of(table_name), function_name);
BEGIN
    EXECUTE format(
        'CREATE FUNCTION %s(%s) %s LANGUAGE plpgsql SET search_path FROM CURRENT AS %L',
        qualified, arguments, declaration, body);
    PERFORM cdr._give_to_owner(table_name, qualified::regproc);
    RETURN qualified;
END $$;

CREATE OR REPLACE FUNCTION cdr._may_create_beside(table_name regclass)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN (SELECT has_schema_privilege(relnamespace, 'CREATE') FROM pg_class WHERE oid = table_name);

-- Drops the caller's generated functions in these schemas that nothing uses, such as those that
-- DROP TABLE left behind.
CREATE OR REPLACE FUNCTION cdr._drop_unused_generated(schemas oid[])
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    unused regprocedure;
BEGIN
    FOREACH unused IN ARRAY ARRAY(
        SELECT oid FROM pg_proc f
        WHERE proname ~ '^cdr_s(ketch|tale)_[0-9a-f]{16}$' AND pronamespace = ANY (schemas)
            AND pg_has_role(proowner, 'USAGE') AND has_schema_privilege(pronamespace, 'USAGE')
            AND NOT EXISTS (
                SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = f.oid)
    ) LOOP
        -- Another session may be dropping it, or may have dropped it since this snapshot.
        IF pg_try_advisory_xact_lock(hashtextextended('cdr_pg function ' || unused::oid, 0))
            AND pg_function_is_visible(unused) IS NOT NULL
        THEN
            EXECUTE format('DROP FUNCTION %s', unused);
        END IF;
    END LOOP;
END $$;
