-- Format version 2: indexes on any column, their calibration, and the types of the one search.

-- These four gain arguments, which CREATE OR REPLACE cannot add. Users' views may depend on the
-- released ones, so those stay, under private names.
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
        EXECUTE format('ALTER FUNCTION %s RENAME TO %I', released.signature, '_' || released.proname || '_v1');
    END LOOP;
END $rename$;

-- Its columns change. cdr.indexes reads the old one until sql/ is applied, which then drops it.
ALTER VIEW IF EXISTS cdr._indexes RENAME TO _indexes_v1;

-- Only private functions take these types, and they go with them.
DROP TYPE cdr._outcome, cdr._request, cdr._hit CASCADE;

-- How one HNSW graph holds its vectors (docs/formats.md).
CREATE TYPE cdr.graph_layout AS (
    first integer,                          -- the first coordinate that the graph holds, from 1
    center vector,
    scale double precision,
    gain vector,                            -- scale, repeated; NULL where float32 is unsafe
    pool_sizes integer[],
    pool_gains double precision[],          -- what each pool's sum of squares is multiplied by
    pool_spreads double precision[],        -- the mean of that sum in the sample
    repeats bytea[]                         -- fingerprints of the vectors that the graph leaves out
);
COMMENT ON TYPE cdr.graph_layout IS 'The constants of one HNSW graph. The fields are private.';

CREATE TYPE cdr.index_layout AS (
    key text,                               -- names the index in cdr._calibrations
    source text,                            -- originals, sketches or space
    space text,
    point_function text,                    -- the space's, when the index was built
    dims integer,
    field_names text[],
    field_sizes integer[],
    field_graphs boolean,                   -- as the user asked; NULL leaves it to the data
    sample_rows integer,
    box integer[],                          -- the coordinates in the box index, if there is one
    beyond_box vector,                      -- 1 at each coordinate that the box cannot stand in for
    lists_categories boolean,               -- whether a GIN index holds a space's categories
    graphs cdr.graph_layout[]               -- the joint graph, then those of fields
);
COMMENT ON TYPE cdr.index_layout IS 'The description of one index. Read it in cdr.indexes.';

-- One row for each index and kind of weights. The misses are shares of the true neighbours.
CREATE TABLE cdr._calibrations (
    index_key text NOT NULL,
    owner name NOT NULL,
    kind text NOT NULL,
    rows bigint NOT NULL,
    planned_rows double precision NOT NULL, -- the planner's figure at the time, to measure growth by
    trials integer NOT NULL,
    pull double precision NOT NULL,         -- see cdr._aim_at
    efforts integer[] NOT NULL,             -- the widths of the walks that were tried
    walk_misses double precision[] NOT NULL,
    rerank_misses double precision[] NOT NULL, -- see cdr._rerank_steps
    horizons double precision[] NOT NULL,   -- see cdr._far_effort; in units of a trial's `typical`
    PRIMARY KEY (index_key, owner, kind)
);
COMMENT ON TABLE cdr._calibrations IS 'The rows behind cdr.calibrations. A trigger guards every write.';
GRANT SELECT, INSERT, DELETE ON cdr._calibrations TO PUBLIC;

-- What vectors and weights are checked against.
CREATE TYPE cdr._shape AS (
    label text,                             -- such as: column "embedding"
    dims integer,
    field_names text[],
    field_sizes integer[]
);

-- The column or space that a search or an index is about. Text that is SQL is quoted.
CREATE TYPE cdr._target AS (
    relation regclass,
    name text,
    table_sql text,
    keys text[],
    shape cdr._shape,
    column_type name,
    original text,                          -- the column; NULL for a space, or without originals
    point text,                             -- the originals as a `vector`, where they can be one
    present text,                           -- the condition that a row has a vector
    any_width boolean,                      -- whether rows may differ in width
    is_space boolean,
    wide_fields boolean[],                  -- for a space: fields that may have a graph of their own
    narrow_coordinates integer[],           -- for a space: those that a box may hold
    row_as_query text,
    matrix text,
    re name,                                -- these two are not quoted
    im name,
    distributed boolean,
    rows double precision,                  -- NULL where only the planner can tell
    category_keys text                      -- for a space: an array that stands for a row's categories
);

-- An index: the PostgreSQL indexes that share one function of constants.
CREATE TYPE cdr._index AS (
    function text,
    members regclass[],                     -- the joint graph first
    layout cdr.index_layout,
    frame cdr.index_frame,                  -- in place of graphs, for the layout of format 1
    complete boolean,
    problem text                            -- why a search cannot use it
);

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
    with_plan boolean
);

-- One search, ready to be put into a statement.
CREATE TYPE cdr._request AS (
    options cdr._options,
    probe cdr.query_probe,
    sketched boolean,                       -- whether the score reads sketches
    estimated boolean,
    score text,                             -- the rest is SQL
    safe_score text,                        -- where `score` can underflow, a slower form that cannot
    outputs text,
    data text,
    condition text,
    rare_rows text,                         -- in a space: rows to score beside those that a walk finds
    after text
);

-- The ways to candidates: each is a condition and an ordering that one PostgreSQL index serves.
CREATE TYPE cdr._routes AS (
    conditions text[],
    orderings text[],
    aims vector[],                          -- what the orderings read as $3
    repeats text[],                         -- a condition for each vector that the graph leaves out
    resolution double precision             -- the distance at which rounding decides the order
);

CREATE TYPE cdr._effort AS (walk integer, rerank integer, pull double precision);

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
    path text,
    reason text,
    candidates integer,
    estimated boolean,
    plan text
);

-- One search of a calibration.
CREATE TYPE cdr._trial AS (
    kind text,
    request cdr._request,
    graphs integer[],
    pull double precision,
    copies double precision,                -- see cdr._new_queries
    typical double precision,               -- see cdr._kind_of_weights
    is_blurred boolean,                     -- whether its weights vary within pools
    bound double precision                  -- the distance of the tenth row: of a walk, then the true one
);
