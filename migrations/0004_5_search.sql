-- Format version 4: the weighted layout, and the types of a plan.

-- These four gain an argument. Users' views may depend on the released ones, so those stay, under
-- private names.
DO $rename$
DECLARE
    released record;
BEGIN
    FOR released IN
        SELECT oid::regprocedure::text AS signature, proname FROM pg_proc
        WHERE pronamespace = 'cdr'::regnamespace
            AND proname IN ('search', 'explain', 'create_index', 'index_statements')
    LOOP
        EXECUTE format('COMMENT ON FUNCTION %s IS NULL', released.signature);
        EXECUTE format('ALTER FUNCTION %s RENAME TO %I', released.signature, '_' || released.proname || '_v3');
    END LOOP;
END $rename$;

-- Only private functions take these types, and they go with them.
DO $drop$
DECLARE
    level text := current_setting('client_min_messages');
BEGIN
    PERFORM set_config('client_min_messages', 'warning', true);
    DROP TYPE cdr._trial, cdr._outcome, cdr._hit, cdr._routes, cdr._aimed, cdr._effort, cdr._horizon, cdr._request,
        cdr._options CASCADE;
    -- Their arguments or results change.
    DROP FUNCTION IF EXISTS cdr._kind_of_weights, cdr._measure_kinds;
    PERFORM set_config('client_min_messages', level, true);
END $drop$;

DELETE FROM cdr._descriptions;
ALTER TYPE cdr._calibration
    DROP ATTRIBUTE rerank_misses,
    DROP ATTRIBUTE horizons,
    DROP ATTRIBUTE flatness,
    DROP ATTRIBUTE rerank,
    ADD ATTRIBUTE margins double precision[],   -- for each effort; NULL before format 4
    ADD ATTRIBUTE margin double precision,      -- for the default recall
    ADD ATTRIBUTE horizon double precision;     -- the contrast that one trial in ten passed

-- The arguments of cdr.search, but for the query and its weights.
CREATE TYPE cdr._options AS (
    wanted integer,
    filter text,
    filter_args jsonb,
    radius double precision,
    candidates integer,
    exact boolean,
    confidence double precision,
    include text[],
    recall double precision,
    shares jsonb,
    after jsonb,
    group_by text,
    parts boolean,
    fields json,
    more jsonb,                             -- the argument `options`, once checked
    is_explained boolean
);

-- One search, ready to be put into a statement.
CREATE TYPE cdr._request AS (
    options cdr._options,
    metric text,                            -- NULL for l2
    probe cdr.query_probe,                  -- NULL where no point can stand for the query
    other_probes cdr.query_probe[],         -- in a space: further points to walk towards
    is_bound boolean,                       -- whether the probe's distance never exceeds the score
    least_candidates integer,               -- in a space: the rows that each walk must score
    obstacle text,                          -- in a space: why there is no probe
    point_function text,                    -- in a space: the one whose points the probes are for
    lists jsonb,                            -- in a space: see cdr._listed_rows
    row_cost double precision,              -- see sql/search/costs.sql
    sketched boolean,                       -- whether the score reads sketches
    estimated boolean,
    score text,                             -- the rest is SQL; NULL if the query asks for nothing
    safe_score text,                        -- where `score` can leave float32's range, a form that cannot
    walked_score text,                      -- beside text fields, the distance in the others
    outputs text,
    data text,
    condition text,
    after text
);

-- How hard a graph is searched for ten rows.
CREATE TYPE cdr._effort AS (
    walk integer,                           -- NULL if no walk is enough
    margin double precision,                -- these two are for cdr._is_settled
    horizon double precision,
    pull double precision                   -- see cdr._aim_at
);

-- Where a query aims in one graph.
CREATE TYPE cdr._aimed AS (
    aim vector,
    gain vector,                            -- for a graph that takes the weights themselves
    reach double precision,                 -- how far out the query lies, in standard deviations
    resolution double precision             -- the weighted distance below which rounding decides the order
);

-- One source of candidates; see cdr._route_sql.
CREATE TYPE cdr._route AS (kind text, condition text, ordering text, row_limit integer);

-- What a search will do; see sql/search/plan.sql.
CREATE TYPE cdr._plan AS (
    path text,                              -- index, exact or scan
    reason text,
    routes cdr._route[],
    walks integer,                          -- how many of the routes are walks
    aims vector[],                          -- what their orderings read as $3
    width integer,                          -- of each walk
    share double precision,                 -- of a walk's rows that are expected to pass the filter
    least_rows integer,                     -- that each walk must give
    margin double precision,                -- this and the next four are for cdr._is_settled
    horizon double precision,
    remoteness double precision,            -- the query's weighted distance from the centre of the data
    resolution double precision,
    floor double precision,                 -- every row up to this distance is on a route
    spent double precision                  -- the cost of this plan, and of those that it widens
);

CREATE TYPE cdr._hit AS (id text, distance double precision, data jsonb, group_key jsonb);

CREATE TYPE cdr._outcome AS (
    hits cdr._hit[],
    fetched integer,                        -- the rows that the routes gave
    walked integer,                         -- those that the walks gave
    frontier double precision,              -- the nearest of the last rows of the walks
    unread double precision,                -- the nearest that a route may hold beyond its limit
    tenth double precision,                 -- the tenth least distance among the rows of the walks
    cut double precision,                   -- where the results end; NULL if the rows ran out before
    path text,
    reason text,
    candidates integer,
    estimated boolean,
    steps text                              -- for cdr.explain
);

-- One search of a calibration.
CREATE TYPE cdr._trial AS (
    kind text,
    request cdr._request,
    graphs integer[],
    bound double precision                  -- the distance of the tenth row: of a walk, then the true one
);
