-- Measuring a field over the rows of its table.

-- What to select from. Citus cannot combine these aggregates, so it is made to fetch the values.
CREATE OR REPLACE FUNCTION cdr._values_of(table_name regclass, value_sql text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN format(
        '(SELECT %s FROM %s %s) AS field (value)', value_sql, cdr._qualified(table_name),
        CASE WHEN cdr._is_distributed(table_name) THEN 'OFFSET 0' END);
END $$;

-- Whether a measurement is worth storing. The spread of fewer than ten values says little of those
-- to come, and their mean, which an index shows to every role, would give them away.
CREATE OR REPLACE FUNCTION cdr._is_enough(fit cdr._field_fit, given_scale double precision)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN fit.row_count >= 10 AND (fit.variance > 0 OR given_scale IS NOT NULL);
