-- Format version 2: indexes on any column, their calibration, and the types of the one search.

-- What vectors and weights are checked against.
CREATE TYPE cdr._shape AS (
    label text,                             -- such as: column "embedding"
    dims integer,
    field_names text[],
    field_sizes integer[]
);
