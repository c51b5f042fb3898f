-- A row's point: the one vector that stands for it in an index or a sketch.
--
-- Each field has a run of coordinates: its value, less the mean, divided by the scale; then one
-- coordinate that is 0. Where the field is missing, the run is the mean (all zeros) and then the
-- standard deviation. A query's last coordinate is always 0, so its squared distance to such a run
-- is (query − mean)² + variance, which is what a missing value costs.

-- What d is divided by. Where all rows are alike, every scale ranks them the same.
CREATE OR REPLACE FUNCTION cdr._field_scale(field cdr._field)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
    field.given_scale, field.cap, (cdr._kinds()::jsonb -> field.kind -> 'scale')::double precision,
    nullif(sqrt(2 * (field.fit).variance), 0), 1);

-- The scale in a point. A point knows no cap, so under a small scale a capped field would outweigh all
-- the others in a graph, though to a query most rows are equally far in it.
CREATE OR REPLACE FUNCTION cdr._point_unit(field cdr._field, scale double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN greatest(scale, CASE WHEN field.cap > 0 THEN sqrt(2 * (field.fit).variance) END);

-- A given scale can be so far from the field's spread that the coordinates all reach their bounds.
CREATE OR REPLACE FUNCTION cdr._suits_points(variance double precision, unit double precision)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN variance = 0 OR sqrt(variance) / unit BETWEEN 1e-13 AND 1e13;

CREATE OR REPLACE FUNCTION cdr._run_size(field cdr._field)
RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(vector_dims((field.fit).center), field.declared_dims, 1) + 1;

-- Whether a field needs a graph. An embedding of three dimensions, such as a place, is served better by a box.
CREATE OR REPLACE FUNCTION cdr._is_wide(kind text, fit cdr._field_fit)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(vector_dims(fit.center) > 3 AND NOT cdr._rules(kind) ? 'is_discrete', false);

-- The body of a space's point function, whose arguments are the values of its fields. A field
-- without a fit is all zeros. With no fit at all the point is NULL, which an index leaves out.
-- A sketch's trigger copies this body, and relies on its ending with its one RETURN.
CREATE OR REPLACE FUNCTION cdr._point_body(fields cdr._field[])
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    field cdr._field;
    fetching text := '';
    run text;
    point text;
BEGIN
    IF NOT EXISTS (SELECT FROM unnest(fields) WHERE fitted) THEN
        RETURN 'BEGIN RETURN NULL; END';
    END IF;
    FOR place IN 1 .. cardinality(fields) LOOP
        field := fields[place];
        IF field.fitted AND cdr._rules(field.kind) ? 'fetched' THEN
            fetching := fetching || format('%1$s := ' || (cdr._rules(field.kind) ->> 'fetched') || '; ', '$' || place);
        END IF;
        run := CASE
            WHEN field.fitted THEN cdr._run_sql(field, '$' || place, cdr._point_unit(field, cdr._field_scale(field)))
            ELSE quote_literal(array_fill(0, ARRAY[cdr._run_size(field)])::vector)
        END;
        point := CASE WHEN point IS NULL THEN run ELSE format('cdr._join_runs(%s, %s)', point, run) END;
    END LOOP;
    RETURN format('BEGIN %sRETURN %s; END', fetching, point);
END $$;

-- Creates the point function beside the table, and returns its name. A new fit gets a new
-- function, so an index never sees its expression change. The high cost steers the planner to the
-- index, which holds this value already.
CREATE OR REPLACE FUNCTION cdr._create_point_function(space cdr._space)
RETURNS name
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    function_name name := 'cdr_point_' || right(replace(gen_random_uuid()::text, '-', ''), 16);
    size bigint := (SELECT sum(cdr._run_size(field)) FROM unnest(space.fields) AS field);
    signature text;
BEGIN
    IF size > 16000 THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            'space "%s" has %s coordinates, but an index or a sketch takes at most 16000; '
            'search it without either, or leave out a field', space.name, size);
    END IF;
    SELECT format('%s.%I(%s)', relnamespace::regnamespace, function_name, (
        SELECT string_agg(cdr._rules(kind) ->> 'argument', ', ') FROM unnest(space.fields)))
    INTO signature FROM pg_class WHERE oid = space.home;
    EXECUTE format(
        'CREATE FUNCTION %s RETURNS vector LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 500 AS %L',
        signature, cdr._point_body(space.fields));
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', signature);
    RETURN function_name;
END $$;

-- The SQL for a row's point, or NULL while the space has no point function. An index holds the point of
-- the folded numbers, and a sketch that of the numbers themselves.
CREATE OR REPLACE FUNCTION cdr._point_sql(space cdr._space, for_index boolean)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET extra_float_digits = 3 AS $$
DECLARE
    has_folds boolean := for_index AND EXISTS (SELECT FROM unnest(space.fields) WHERE cdr._is_wide(kind, fit));
BEGIN
    RETURN (
        SELECT space.point_function || '(' || string_agg(CASE
            WHEN has_folds AND reach IS NOT NULL THEN format('cdr._folded(%s, %L, %L)', value, (fit).mean, reach)
            ELSE value
        END, ', ') || ')'
        FROM unnest(space.fields) AS field, cdr._indexed_value_sql(field) AS value, cdr._fold_reach(fit) AS reach
        HAVING count(value_sql) = count(*));
END $$;

CREATE OR REPLACE FUNCTION cdr._point_sql(space cdr._space)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN cdr._point_sql(space, for_index => false);

-- A refit and DROP TABLE leave a point function behind; its owner's next call removes it here.
CREATE OR REPLACE FUNCTION cdr._drop_unused_points()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    unused regprocedure;
BEGIN
    PERFORM cdr._forget_dropped_tables();
    FOREACH unused IN ARRAY ARRAY(
        SELECT p.oid FROM pg_proc p
        WHERE p.proname ~ '^cdr_point_[0-9a-f]{16}$' AND pg_has_role(p.proowner, 'USAGE')
            AND has_schema_privilege(p.pronamespace, 'USAGE')
            AND NOT pg_is_other_temp_schema(p.pronamespace)
            AND NOT EXISTS (SELECT FROM cdr._space_fits f WHERE f.point_function = p.proname)
            AND NOT EXISTS (
                SELECT FROM pg_depend WHERE (refclassid, refobjid) = ('pg_proc'::regclass, p.oid))
    ) LOOP
        EXECUTE format('DROP FUNCTION IF EXISTS %s', unused);
    END LOOP;
END $$;
