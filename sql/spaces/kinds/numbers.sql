-- Within ±1e100, squares and their sums stay finite. NaN sorts above Infinity.
CREATE OR REPLACE FUNCTION cdr._number_value(x double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN abs(x) < 'Infinity' THEN cdr._without_dust(cdr._within(x, 1e100), 1e-100) END;

CREATE OR REPLACE FUNCTION cdr._number_value(x numeric)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN abs(x) < 1e-200 THEN 0
    WHEN abs(x) < 1e100 THEN cdr._without_dust(x::double precision, 1e-100)
    WHEN abs(x) < 'Infinity' THEN sign(x)::double precision * 1e100
END;

CREATE OR REPLACE FUNCTION cdr._log_value(x double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN x > 0 AND x < 'Infinity' THEN ln(x) END;

CREATE OR REPLACE FUNCTION cdr._log_value(x numeric)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN x BETWEEN 1e-300 AND 1e300 THEN ln(x::double precision)
    WHEN x > 0 AND x < 'Infinity' THEN ln(x)::double precision
END;

-- Days since 1970. A date or a time without a zone is read as UTC.
CREATE OR REPLACE FUNCTION cdr._time_value(x date)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN isfinite(x) THEN x - date '1970-01-01' END;

CREATE OR REPLACE FUNCTION cdr._time_value(x timestamp)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN isfinite(x) THEN date_part('epoch', x) / 86400 END;

CREATE OR REPLACE FUNCTION cdr._time_value(x timestamptz)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._time_value(timezone(interval '0', x));

CREATE OR REPLACE FUNCTION cdr._number_run(
    x double precision, mean double precision, scale double precision, missing vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN x IS NULL THEN missing ELSE ARRAY[cdr._coordinate(x - mean, scale), 0]::vector END;

-- Rounding gives a constant a tiny variance, hence the test of its extremes.
CREATE OR REPLACE FUNCTION cdr._measure_number(table_name regclass, field cdr._field)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    fit cdr._field_fit;
BEGIN
    EXECUTE 'SELECT count(value), least(avg(value), max(value)),'
        ' CASE WHEN max(value) - min(value) > 1e-90 THEN var_pop(value) ELSE 0 END FROM '
        || cdr._values_of(table_name, field.value_sql)
    INTO fit.row_count, fit.mean, fit.variance;
    RETURN fit;
END $$;

-- A time with a zone is moved to UTC, as which a column without one is read.
CREATE OR REPLACE FUNCTION cdr._time_in_utc(spelled text)
RETURNS timestamptz
LANGUAGE plpgsql STABLE PARALLEL SAFE SET timezone = 'UTC' AS $$
BEGIN
    RETURN spelled::timestamptz;
END $$;

CREATE OR REPLACE FUNCTION cdr._number_term(
    x double precision, query double precision, gain double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._term(abs(x - query), gain);
