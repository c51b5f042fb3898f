-- Trial searches: stored rows as queries, under weights of every kind.

-- A number from 0 to 1. Hashes stand in for random numbers, which leaves the session's generator alone.
CREATE OR REPLACE FUNCTION cdr._chance(trial integer, draw integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (hashint4extended(draw, trial) & 65535)::double precision / 65536;

-- The family of a trial's weights. The mixture gives each kind of weights enough trials.
CREATE OR REPLACE FUNCTION cdr._trial_family(trial integer, by_field_only boolean)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN by_field_only THEN ('{near, fields, one, fields, only two, one, fields, only one}'::text[])[1 + trial % 8]
    ELSE ('{near, wide, fields, one, region, mask, fields, wide, only two, half mask,
            near, wide, fields, one, region, mask, fields, near, only one, one}'::text[])[1 + trial % 20]
END;

CREATE OR REPLACE FUNCTION cdr._run_weights(family text, runs integer, trial integer)
RETURNS double precision[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ARRAY(
    SELECT CASE
        WHEN family = 'near' THEN 1 + 0.2 * cdr._chance(trial, run)
        WHEN family = 'fields' THEN 0.1 + 1.1 * cdr._chance(trial, run)
        WHEN row_number() OVER (ORDER BY cdr._chance(trial, run), run) <= 1 + (family = 'only two')::integer THEN 1
        WHEN family = 'one' THEN 0.1
        ELSE 0
    END
    FROM generate_series(1, runs) AS run ORDER BY run);

-- A trial's weights, as text that cdr.search takes.
CREATE OR REPLACE FUNCTION cdr._trial_weights(target cdr._target, family text, trial integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    dims integer := (target.shape).dims;
    runs integer[] := cdr._runs_of(target.shape);
    quarter integer := (dims + 3) / 4;
    start integer := 1 + floor((dims - quarter + 1) * cdr._chance(trial, 0));
BEGIN
    IF target.is_space THEN
        RETURN (
            SELECT jsonb_object_agg(name, weight) FROM unnest(
                (target.shape).field_names, cdr._run_weights(family, cardinality((target.shape).field_names), trial)
            ) AS field (name, weight));
    ELSIF family IN ('fields', 'one', 'only one', 'only two') THEN
        RETURN ARRAY(
            SELECT unnest(array_fill(weight::real, ARRAY[size]))
            FROM unnest(runs, cdr._run_weights(family, cardinality(runs), trial)) AS run (size, weight));
    END IF;
    RETURN ARRAY(
        SELECT CASE family
            WHEN 'near' THEN 1 + 0.2 * cdr._chance(trial, j)
            WHEN 'wide' THEN 0.1 + 1.1 * cdr._chance(trial, j)
            WHEN 'region' THEN (j BETWEEN start AND start + quarter - 1)::integer
            ELSE (j = start OR cdr._chance(trial, j) < CASE family WHEN 'mask' THEN 0.1 ELSE 0.55 END)::integer
        END::real
        FROM generate_series(1, dims) AS j);
END $$;

-- Stored rows as queries. A stored row finds itself, and its near-copies if it has any, far more
-- easily than a new query finds anything. So a fair measure leaves those out: they are the nearest
-- rows up to the last place where the distance jumps threefold.
CREATE OR REPLACE FUNCTION cdr._stored_queries(target cdr._target, index cdr._index, count integer)
RETURNS TABLE (query text, leave_out text[])
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    -- Larger families of copies than this are not noticed.
    looked_at constant integer := 32;
    options cdr._options;
    own_id text;
    hits cdr._hit[];
BEGIN
    options.wanted := looked_at;
    options.candidates := CASE WHEN index.function IS NOT NULL THEN looked_at + 8 END;
    FOR query, own_id IN EXECUTE format(
        'SELECT (%s)::text, (%s)::text FROM %s WHERE %s ORDER BY hashtext((%2$s)::text) LIMIT %5$s',
        target.row_as_query, array_to_string(target.keys, ', '), target.table_sql, target.present, count)
    LOOP
        BEGIN
            hits := cdr._near_stored_row(target, index, cdr._trial_request(target, query, NULL, options));
        EXCEPTION WHEN invalid_parameter_value THEN
            CONTINUE;  -- such as a row of a space that has no field
        END;
        -- A vector that many rows share tells nothing about the search for others.
        CONTINUE WHEN (hits[looked_at]).distance = 0;
        leave_out := own_id || ARRAY(
            SELECT (hits[place]).id FROM generate_series(1, (
                SELECT max(jump) FROM generate_series(1, cardinality(hits) - 1) AS jump
                WHERE (hits[jump + 1]).distance > 3 * (hits[jump]).distance
                    AND (jump = 1 OR cardinality(hits) = looked_at))) AS place
            WHERE (hits[place]).id <> own_id);
        RETURN NEXT;
    END LOOP;
END $$;

-- One walk where there is an index: a closer look would cost as much as the calibration itself.
CREATE OR REPLACE FUNCTION cdr._near_stored_row(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._hit[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    routes cdr._routes;
BEGIN
    IF index.function IS NOT NULL AND index.problem IS NULL AND (request.probe).cdr_dims IS NOT NULL THEN
        routes := cdr._routes_through(target, index, request.probe, '{1}', 1);
    END IF;
    IF routes.orderings IS NULL THEN
        RETURN (cdr._by_scoring_all(target, request, NULL)).hits;
    END IF;
    RETURN ((cdr._walk(
        target, request, routes, ROW(options.candidates, options.wanted, 1)::cdr._effort, options.wanted)).hits)[:options.wanted];
END $$;

CREATE OR REPLACE FUNCTION cdr._trial_request(target cdr._target, query text, weights text, options cdr._options)
RETURNS cdr._request
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    request cdr._request;
BEGIN
    IF target.original IS NULL AND NOT target.is_space THEN
        RETURN cdr._new_request(target, query::cdr.sketch_pair, weights, options);
    ELSIF target.is_space OR target.column_type = 'sparsevec' THEN
        request := cdr._new_request(target, query, weights, options);
    ELSE
        request := cdr._new_request(target, translate(query, '[]', '{}')::real[], weights::real[], options);
    END IF;
    request.score := coalesce(request.safe_score, request.score);
    RETURN request;
END $$;

-- For `evaluate` in the Python client.
CREATE OR REPLACE FUNCTION cdr._trial_queries(table_name regclass, name text, count integer)
RETURNS TABLE (query text, leave_out jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off AS $$
DECLARE
    target cdr._target := cdr._with_rows(cdr._keyed_target(table_name, name));
    index cdr._index := (cdr._indexes_of(target))[1];
BEGIN
    IF target.any_width AND index.function IS NULL THEN
        target := cdr._at_width(target, cdr._width_to_index(target, NULL, NULL));
    END IF;
    RETURN QUERY
        SELECT stored.query, to_jsonb(stored.leave_out)
        FROM cdr._stored_queries(cdr._as_indexed(target, index), index, count) AS stored;
END $$;
