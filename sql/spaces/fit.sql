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

-- How far the mean has moved, in the units of d. For labels, the frequencies are the mean.
CREATE OR REPLACE FUNCTION cdr._shift_of_mean(kind text, before cdr._field_fit, today cdr._field_fit)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF before.row_count IS NULL OR today.row_count = 0 THEN
        RETURN NULL;
    ELSIF before.label_keys IS NOT NULL THEN
        RETURN (
            SELECT sqrt(
                sum((coalesce(was.share, 0) - coalesce(now.share, 0)) ^ 2) / CASE kind WHEN 'tags' THEN 1 ELSE 2 END)
            FROM unnest(before.label_keys, before.frequencies) AS was (key, share)
            FULL JOIN unnest(today.label_keys, today.frequencies) AS now (key, share) USING (key));
    ELSIF vector_dims(before.center) <> vector_dims(today.center) THEN
        RETURN 'Infinity';
    END IF;
    RETURN coalesce(abs(today.mean - before.mean), sqrt(cdr._squared_gap(today.center, before.center)));
END $$;
