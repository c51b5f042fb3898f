-- Format version 1: the registry of matrices, and the types that functions exchange.

GRANT USAGE ON SCHEMA cdr TO PUBLIC;

CREATE TABLE cdr._version (
    format integer NOT NULL,
    release text NOT NULL,
    digest text NOT NULL
);
COMMENT ON TABLE cdr._version IS 'The migrations applied, and the release that wrote the functions.';
GRANT SELECT ON cdr._version TO PUBLIC;

CREATE TABLE cdr._matrices (
    name text PRIMARY KEY,
    dims integer NOT NULL,
    blocks integer NOT NULL,
    rows_per_block integer NOT NULL,
    seed bigint NOT NULL,
    field_names text[] NOT NULL,
    field_sizes integer[] NOT NULL,
    permute boolean NOT NULL,
    lossless boolean NOT NULL,
    generator integer NOT NULL,
    owner name NOT NULL,
    checksum text NOT NULL,
    -- Stands for this name and checksum in the names of constraints and triggers.
    key text NOT NULL UNIQUE,
    -- The expanded entries (docs/formats.md), and how many of them feed each stored value.
    slots smallint[] NOT NULL,
    counts integer[] NOT NULL
);
-- Every sketch reads these arrays, and decompressing them would cost more than using them.
ALTER TABLE cdr._matrices ALTER slots SET STORAGE EXTERNAL, ALTER counts SET STORAGE EXTERNAL;
COMMENT ON TABLE cdr._matrices IS 'The rows behind cdr.matrices. Triggers guard every write.';
GRANT SELECT, INSERT, DELETE ON cdr._matrices TO PUBLIC;

CREATE TYPE cdr.sketch_pair AS (re vector, im vector);
COMMENT ON TYPE cdr.sketch_pair IS 'The real and imaginary parts of one sketch.';

-- A probe sits in FROM beside the user's tables, so every field has a prefix. A gain multiplies
-- a stored vector, and its aim is the query multiplied by the same gain. Fields that a scan
-- reads for every row come first.
CREATE TYPE cdr.query_probe AS (
    cdr_scale double precision,             -- the largest weight; the rest is relative to it
    cdr_floor double precision,             -- a float32 sum up to this is redone in float64
    cdr_dims integer,
    cdr_re_gain vector,
    cdr_re_aim vector,
    cdr_im_gain vector,
    cdr_im_aim vector,
    cdr_rho_terms vector[],                 -- see cdr._signed_terms
    cdr_rho_shift double precision,
    cdr_centered_terms vector[],
    cdr_centered_shift double precision,
    cdr_exact_gain vector,                  -- these three are NULL past pgvector's width
    cdr_exact_shift vector,
    cdr_exact_aim vector,
    cdr_rho_error_gain vector,
    cdr_centered_error_gain vector,
    cdr_re vector,                          -- the query's sketch
    cdr_im vector,
    cdr_distance double precision[],        -- α for each real value, then β for each imaginary
    cdr_rho double precision[],
    cdr_centered double precision[],
    cdr_query double precision[],           -- NULL for a probe made from a sketch
    cdr_squares double precision[],         -- the squared weights
    cdr_query_norm double precision         -- Σ squares · query², for sparse originals
);
COMMENT ON TYPE cdr.query_probe IS 'A sketched query and its weights. The fields are private.';

CREATE TYPE cdr.index_frame AS (
    center vector,
    scale double precision,
    gain vector,                            -- scale, repeated; NULL where float32 is unsafe
    nudge vector,                           -- see cdr._scaled
    sample_rows integer
);
COMMENT ON TYPE cdr.index_frame IS 'The constants that centre and scale sketches for one index.';

CREATE TYPE cdr._hit AS (id text, distance double precision, data jsonb);

CREATE TYPE cdr._request AS (
    relation text,                          -- these six are quoted SQL
    keys text[],
    outputs text,
    sketch text,
    score text,
    filter text,
    filter_args jsonb,
    filtered boolean,
    probe cdr.query_probe,
    reranked boolean,                       -- whether the score reads the originals
    estimated boolean,
    distributed boolean
);

CREATE TYPE cdr._outcome AS (
    hits cdr._hit[],
    fetched bigint,
    path text,
    reason text,
    candidates integer,
    estimated boolean,
    plan text
);
