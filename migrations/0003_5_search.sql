-- Format version 3: stored descriptions, the compact index, and the types of the search.

-- These two gain an argument. Users' views may depend on the released ones, so those stay, under
-- private names.
DO $rename$
DECLARE
    released record;
BEGIN
    FOR released IN
        SELECT oid::regprocedure::text AS signature, proname FROM pg_proc
        WHERE pronamespace = 'cdr'::regnamespace AND proname IN ('create_index', 'index_statements')
    LOOP
        EXECUTE format('COMMENT ON FUNCTION %s IS NULL', released.signature);
        EXECUTE format('ALTER FUNCTION %s RENAME TO %I', released.signature, '_' || released.proname || '_v2');
    END LOOP;
END $rename$;

-- Only private functions take these types, and they go with them.
DROP TYPE cdr._trial, cdr._outcome, cdr._hit, cdr._effort, cdr._routes, cdr._request, cdr._target CASCADE;
-- Its result gains a column.
DROP FUNCTION IF EXISTS cdr._aim_at;

-- What trials showed of one kind of weights. The misses are shares of the true neighbours.
CREATE TYPE cdr._calibration AS (
    kind text,
    rows bigint,
    planned_rows double precision,          -- the planner's figure at the time, to measure growth by
    trials integer,
    pull double precision,                  -- see cdr._aim_at
    efforts integer[],                      -- the widths of the walks that were tried
    walk_misses double precision[],
    rerank_misses double precision[],       -- see cdr._rerank_steps
    horizons double precision[],            -- the contrast that one trial in ten passed, and one in four
    flatness double precision,              -- likewise, one in ten; see cdr._second_look
    walk integer,                           -- the effort for the default recall
    rerank integer
);

-- What a search needs to know of an index; cdr._with_facts fills these in. The members are oids,
-- because a dump spells a regclass as a name, which may be missing where it is restored.
ALTER TYPE cdr._index
    ADD ATTRIBUTE form text,                -- see sql/indexes/forms.sql
    ADD ATTRIBUTE function_id oid,
    ADD ATTRIBUTE function_schema oid,
    ADD ATTRIBUTE graph_members oid[],      -- in the order of the layout's graphs
    ADD ATTRIBUTE box_member oid,
    ADD ATTRIBUTE repeats_member oid,
    ADD ATTRIBUTE partial_members oid[],    -- those that have a WHERE clause
    ADD ATTRIBUTE pool_sizes integer[],     -- the runs of the query in which weights are compared
    ADD ATTRIBUTE pool_masses double precision[], -- how much the data varies in each
    ADD ATTRIBUTE calibrations cdr._calibration[],
    ADD ATTRIBUTE kinds text[];             -- those of the calibrations, in order

-- The column or space that a search or an index is about.
CREATE TYPE cdr._target AS (
    relation regclass,
    name text,
    key_names text[],
    shape cdr._shape,
    column_type name,                       -- NULL for a space, or without originals
    any_width boolean,                      -- whether rows may differ in width
    is_space boolean,
    outline jsonb,                          -- see cdr._aim_in_space
    wide_fields boolean[],                  -- for a space: fields that may have a graph of their own
    narrow_coordinates integer[],           -- for a space: those that a box may hold
    matrix text,
    re name,
    im name,
    distributed boolean,
    is_one_heap boolean,                    -- whether a ctid identifies a row
    rows double precision,                  -- NULL where only the planner can tell
    -- The rest is SQL, and is never stored.
    table_sql text,
    vector_schema text,                     -- pgvector's
    keys text[],
    original text,                          -- the column
    point text,                             -- the originals as a `vector`, where they can be one
    present text,                           -- the condition that a row has a vector
    row_as_query text,
    category_keys text                      -- for a space: an array that stands for a row's categories
);

-- Roles write through cdr._own_descriptions.
CREATE TABLE cdr._descriptions (
    relation oid,
    name text,
    columns smallint[] NOT NULL,            -- those that the description speaks of
    stamp text NOT NULL,                    -- see cdr._table_state
    target cdr._target,
    indexes cdr._index[] NOT NULL,
    PRIMARY KEY (relation, name),
    CONSTRAINT holds_no_sql CHECK (num_nonnulls(
        (target).table_sql, (target).vector_schema, (target).keys, (target).original, (target).point, (target).present,
        (target).row_as_query, (target).category_keys) = 0)
);
-- Every search reads a row, and decompressing it would cost more than using it.
ALTER TABLE cdr._descriptions ALTER target SET STORAGE MAIN, ALTER indexes SET STORAGE EXTERNAL;
COMMENT ON TABLE cdr._descriptions IS 'A cache of what the catalogs say. Searches are right without it.';
GRANT SELECT ON cdr._descriptions TO PUBLIC;

-- One search, ready to be put into a statement.
CREATE TYPE cdr._request AS (
    options cdr._options,
    probe cdr.query_probe,
    other_probes cdr.query_probe[],         -- in a space: further points to walk towards
    is_bound boolean,                       -- whether the probe's distance never exceeds the score
    least_candidates integer,               -- in a space: the rows that each walk must score
    obstacle text,                          -- in a space: why there is no probe
    point_function text,                    -- in a space: the one whose points the probes are for
    sketched boolean,                       -- whether the score reads sketches
    estimated boolean,
    score text,                             -- the rest is SQL
    safe_score text,                        -- where `score` can leave float32's range, a form that cannot
    outputs text,
    data text,
    condition text,
    rare_rows text,                         -- in a space: rows to score beside those that a walk finds
    after text
);

-- When a walk is made again, and how wide at most; see cdr._second_look.
CREATE TYPE cdr._horizon AS (contrast double precision, flatness double precision, walk integer);

-- How wide a graph is walked, and how many of its rows are scored.
CREATE TYPE cdr._effort AS (
    walk integer,
    rerank integer,
    pull double precision,                  -- see cdr._aim_at
    horizon cdr._horizon
);

-- Where a query aims in one graph.
CREATE TYPE cdr._aimed AS (
    aim vector,
    reach double precision,                 -- how far out the query lies, in standard deviations
    resolution double precision,            -- the weighted distance below which rounding decides the order
    remoteness double precision             -- the query's weighted square, as a multiple of a typical row's
);

-- The ways to candidates: each is a condition and an ordering that one PostgreSQL index serves.
CREATE TYPE cdr._routes AS (
    conditions text[],
    orderings text[],
    aims vector[],                          -- what the orderings read as $3
    repeats text[],                         -- a condition for each vector that the graph leaves out
    reach double precision,                 -- the greatest of the aims'; see cdr._aimed
    resolution double precision,            -- the least
    typical double precision,               -- what the tenth distance is measured against
    step_cost double precision,             -- see cdr._walk_cost
    effort cdr._effort,                     -- for ten results without a filter
    reason text                             -- why they were chosen, or why there are none
);

CREATE TYPE cdr._hit AS (
    id text,
    distance double precision,
    data jsonb,
    group_key jsonb,
    is_after boolean,
    route integer,                          -- which route gave it; 0 for a repeated vector, -1 for a rare row
    place bigint                            -- its place on that route
);

CREATE TYPE cdr._outcome AS (
    hits cdr._hit[],
    path text,                              -- NULL if the hits cannot be relied on
    reason text,
    candidates integer,
    estimated boolean,
    plan text,
    fetched integer,                        -- the rows that the first route gave
    farthest double precision,              -- the distance of the last of them
    cut double precision,                   -- the rest is described at cdr._judge
    depth integer,
    tenth double precision,
    flatness double precision,
    doubt text,
    effort cdr._effort                      -- of the last walk
);

-- One search of a calibration.
CREATE TYPE cdr._trial AS (
    kind text,
    request cdr._request,
    graphs integer[],
    typical double precision,               -- as in cdr._routes
    flatness double precision,              -- as in cdr._outcome
    is_blurred boolean,                     -- whether its weights vary within pools
    copies double precision,                -- see cdr._new_queries
    bound double precision                  -- the distance of the tenth row: of a walk, then the true one
);
