-- Spaces: what was measured of their fields, and the types that their functions exchange.

CREATE TYPE cdr._field_fit AS (
    value_type text,                        -- the column's type when it was measured
    enum_labels text[],
    row_count bigint,                       -- rows that have a usable value
    variance double precision,              -- half the mean d² between two of those rows
    mean double precision,                  -- of a number, a logarithm or a time
    center vector,                          -- the mean embedding, or the mean code of a category
    label_keys bigint[],                    -- the hashes of a category's commonest values
    frequencies double precision[],         -- the share of the rows that has each of them
    distinct_values bigint,
    code_seed integer,                      -- see cdr._category_code
    code_marks integer
);

CREATE TYPE cdr._field AS (
    name text,
    kind text,
    given_scale double precision,
    column_name text,
    value_type text,
    enum_labels text[],
    declared_dims integer,
    value_sql text,                         -- NULL if the column's type does not suit the kind
    fit cdr._field_fit,
    fitted boolean                          -- whether there is a fit, and it suits today's column
);

CREATE TYPE cdr._space AS (
    relation regclass,
    name text,
    home regclass,                          -- for a partition, the table that declared the space
    anchor regclass,
    definition text,
    fields cdr._field[],
    readable boolean,                       -- whether the caller may see the fits
    point_function text                     -- quoted; NULL until an index or a sketch needs it
);

-- It sits in FROM beside the user's tables, so every field has a prefix.
CREATE TYPE cdr.space_target AS (
    cdr_table regclass,
    cdr_columns text[],
    cdr_score text,
    cdr_parts text
);
COMMENT ON TYPE cdr.space_target IS 'A query in a space, with its weights. The fields are private.';

-- Nothing is granted on this table: roles reach it through cdr._space_fits and cdr._own_space_fits.
CREATE TABLE cdr._space_fits_stored (
    relation regclass,
    name text,
    definition text NOT NULL,
    fits cdr._field_fit[] NOT NULL,         -- in the order of the fields; NULL where there is none
    point_function name,
    point_owner name,
    PRIMARY KEY (relation, name)
);
-- Every search reads the fits, and decompressing them would cost more than using them.
ALTER TABLE cdr._space_fits_stored ALTER fits SET STORAGE EXTERNAL;
COMMENT ON TABLE cdr._space_fits_stored IS 'The means, variances and frequencies behind cdr.spaces.';
