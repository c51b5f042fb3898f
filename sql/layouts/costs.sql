-- What walks and scans cost, in microseconds, as measured with all data in memory. Only the ratios matter.

-- To fetch and score one vector.
CREATE OR REPLACE FUNCTION cdr._row_cost(dims integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 0.12 + 0.0035 * dims::double precision;

-- Of a scan that scores a `share` of the rows.
CREATE OR REPLACE FUNCTION cdr._scan_cost(rows double precision, share double precision, row_cost double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN rows * (0.08 + share * row_cost);

-- Of one walk. A row that is found by its address costs about twice what it does in a scan.
CREATE OR REPLACE FUNCTION cdr._walk_cost(
    form text, dims integer, width integer, share double precision, row_cost double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 400 + width * (cdr._step_cost(form, dims) + 2 * share * row_cost);

-- No search of an index takes less than a millisecond. A few thousand rows are worth some more, to be exact.
CREATE OR REPLACE FUNCTION cdr._is_small(rows double precision, row_cost double precision)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._scan_cost(rows, 1, row_cost) < CASE WHEN round(rows) <= 5000 THEN 20000 ELSE 1000 END;
