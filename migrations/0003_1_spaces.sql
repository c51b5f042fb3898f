-- Spaces: fields with two columns or a cap, and queries with bounds.

ALTER TYPE cdr._field
    ADD ATTRIBUTE columns text[],           -- all that the field reads; column_name is one of them
    ADD ATTRIBUTE cap double precision;

ALTER TYPE cdr.space_target ADD ATTRIBUTE cdr_types text;

-- What a field's kind makes of a query's value.
CREATE TYPE cdr._field_query AS (
    gap text,                               -- SQL for d, which is NULL where the row's value is missing
    mean_square double precision,           -- the mean d² over the fitted rows
    run vector,                             -- the value's coordinates in a point
    rare_labels text[],                     -- the rows that have one of these are scored beside a walk
    rare_rows text,                         -- and so are those that meet this condition
    common_run vector,                      -- the run without the rare values; NULL if nothing is left
    at_least double precision,              -- bounds, as coordinates
    at_most double precision,
    folds double precision                  -- for a value that was folded: cdr._folds_up_to
);

-- A field whose term is not Euclidean, in the coordinates of a point.
CREATE TYPE cdr._bend AS (
    first integer,
    size integer,
    is_capped boolean,
    at_least double precision,
    at_most double precision,
    deviation double precision,
    fold_reach double precision
);

-- These return other columns now.
DROP FUNCTION IF EXISTS cdr._space_source(regclass, text);
