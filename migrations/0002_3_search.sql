-- Format version 2: indexes on any column, their calibration, and the types of the one search.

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
    graphs cdr.graph_layout[]               -- the joint graph, then those of fields
);
COMMENT ON TYPE cdr.index_layout IS 'The description of one index. Read it in cdr.indexes.';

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
    rows double precision                   -- NULL where only the planner can tell
);
