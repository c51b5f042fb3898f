-- The weights of trial searches, and their requests.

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
    ELSE ('{near, wide, fields, one, region, mask, fields, wide, only two, mask,
            near, wide, fields, one, region, mask, fields, near, only one, region}'::text[])[1 + trial % 20]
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
            ELSE (j = start OR cdr._chance(trial, j) < 0.1)::integer
        END::real
        FROM generate_series(1, dims) AS j);
END $$;

CREATE OR REPLACE FUNCTION cdr._trial_request(target cdr._target, query text, weights text, wanted integer, metric text)
RETURNS cdr._request
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options;
    request cdr._request;
BEGIN
    options.wanted := wanted;
    options.more := jsonb_strip_nulls(jsonb_build_object('metric', metric));
    -- A trial measures the walk towards one point, which a cap would turn into several.
    target.outline := cdr._without_caps(target.outline);
    IF target.original IS NULL AND NOT target.is_space THEN
        RETURN cdr._new_request(target, query::cdr.sketch_pair, weights, options);
    ELSIF target.is_space OR target.column_type = 'sparsevec' THEN
        request := cdr._new_request(target, query, weights, options);
    ELSE
        request := cdr._new_request(target, translate(query, '[]', '{}')::real[], weights::real[], options);
    END IF;
    -- pgvector's own operators raise an error on the smallest values.
    IF NOT cdr._has_native() THEN
        request.score := coalesce(request.safe_score, request.score);
    END IF;
    -- The query is sketched once, and not for each walk.
    IF target.matrix IS NOT NULL AND (request.probe).cdr_re IS NULL AND (request.probe).cdr_dims IS NOT NULL THEN
        request.probe := cdr._with_own_sketch(cdr._matrix(target.matrix), request.probe);
    END IF;
    RETURN request;
END $$;

-- The plan of a search at this width.
CREATE OR REPLACE FUNCTION cdr._trial_plan(
    target cdr._target, index cdr._index, request cdr._request, graphs integer[], width integer, pull double precision)
RETURNS cdr._plan
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    plan cdr._plan := cdr._with_walks(NULL, target, index, request.probe, request.metric, graphs, pull);
BEGIN
    plan.width := width;
    plan.share := 1;
    RETURN CASE WHEN request.lists IS NULL THEN plan ELSE cdr._with_lists(plan, target, request, NULL) END;
END $$;
