-- The kinds number, log, count and time. Each has one number as its value, and d is the difference.

CREATE OR REPLACE FUNCTION cdr._number_kinds()
RETURNS json
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN $kinds${
    "number": {
        "family": "number", "types": ["smallint", "integer", "bigint", "real", "double precision", "numeric"],
        "argument": "double precision", "value": "cdr._number_value(%I)", "in_index": "cdr._number_of(%I)",
        "query": "a finite number",
        "real": {"as_query": "%I::pg_catalog.float8"}},
    "log": {
        "family": "number", "types": ["smallint", "integer", "bigint", "real", "double precision", "numeric"],
        "argument": "double precision", "value": "cdr._log_value(%I)", "in_index": "cdr._log_of(%I)",
        "query": "a finite number above 0",
        "real": {"as_query": "%I::pg_catalog.float8"}},
    "count": {
        "family": "number", "types": ["smallint", "integer", "bigint", "real", "double precision", "numeric"],
        "argument": "double precision", "value": "cdr._count_value(cdr._number_of(%I))",
        "query": "a finite number of 0 or more",
        "real": {"as_query": "%I::pg_catalog.float8"}},
    "time": {
        "family": "number", "types": ["date", "timestamp without time zone", "timestamp with time zone"],
        "argument": "double precision", "value": "cdr._time_value(%I)", "in_index": "cdr._time_of(%I)",
        "query": "a date or a time, as text"}
}$kinds$::json;

-- Within ±1e100, squares and their sums stay finite. NaN sorts above Infinity.
CREATE OR REPLACE FUNCTION cdr._number_value(x double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN abs(x) < 'Infinity' THEN (float8larger(float8smaller(x, '1e100'), '-1e100') + '1e-100') - '1e-100' END;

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

CREATE OR REPLACE FUNCTION cdr._count_value(x double precision)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 5 AS $$
BEGIN
    RETURN CASE WHEN x >= 0 THEN ln(1 + x) END;
END $$;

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

-- For indexes: see cdr._refuse_type.
CREATE OR REPLACE FUNCTION cdr._number_value(x anyelement) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT CASE WHEN cdr._refuse_type('a number') THEN NULL::double precision END $$;
CREATE OR REPLACE FUNCTION cdr._number_of(x anyelement) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT cdr._number_value(x) $$;

CREATE OR REPLACE FUNCTION cdr._log_value(x anyelement) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT CASE WHEN cdr._refuse_type('a number') THEN NULL::double precision END $$;
CREATE OR REPLACE FUNCTION cdr._log_of(x anyelement) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT cdr._log_value(x) $$;

CREATE OR REPLACE FUNCTION cdr._time_value(x anyelement) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT CASE WHEN cdr._refuse_type('a date or a time') THEN NULL::double precision END $$;
CREATE OR REPLACE FUNCTION cdr._time_of(x anyelement) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT cdr._time_value(x) $$;

CREATE OR REPLACE FUNCTION cdr._number_run(
    x double precision, mean double precision, scale double precision, missing vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN x IS NULL THEN missing ELSE ARRAY[cdr._coordinate(x - mean, scale), 0]::vector END;

CREATE OR REPLACE FUNCTION cdr._number_run_sql(field cdr._field, value text, unit double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format('cdr._number_run(%s, %L, %L, %L)', value, (field.fit).mean, unit, cdr._missing_run(field.fit, unit));
END $$;

-- Rounding gives a constant a tiny variance, hence the test of its extremes.
CREATE OR REPLACE FUNCTION cdr._measure_number(table_name regclass, field cdr._field)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    low double precision;
    high double precision;
    fit cdr._field_fit;
BEGIN
    EXECUTE 'SELECT count(value), least(avg(value), max(value)), var_pop(value), min(value), max(value) FROM '
        || cdr._values_of(table_name, field.value_sql)
    INTO fit.row_count, fit.mean, fit.variance, low, high;
    fit.variance := CASE WHEN high - low > 1e-90 THEN fit.variance ELSE 0 END;
    -- No fitted row is folded (see cdr._fold_reach). With a wider reach, later rows would be alone at its edges.
    fit.code_marks := coalesce(ceil(greatest(high - fit.mean, fit.mean - low) / nullif(sqrt(fit.variance), 0)), 0);
    RETURN fit;
END $$;

-- A time with a zone is moved to UTC, as which a column without one is read.
CREATE OR REPLACE FUNCTION cdr._time_in_utc(spelled text)
RETURNS timestamptz
LANGUAGE plpgsql STABLE PARALLEL SAFE SET timezone = 'UTC' AS $$
BEGIN
    RETURN spelled::timestamptz;
END $$;

CREATE OR REPLACE FUNCTION cdr._query_number(field cdr._field, given jsonb)
RETURNS double precision
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    spelled text := given #>> '{}';
BEGIN
    IF field.kind = 'number' THEN
        RETURN cdr._number_value(spelled::numeric);
    ELSIF field.kind = 'log' THEN
        RETURN cdr._log_value(spelled::numeric);
    ELSIF field.kind = 'count' THEN
        RETURN cdr._count_value(cdr._number_value(spelled::numeric));
    END IF;
    RETURN cdr._time_value(CASE
        WHEN jsonb_typeof(given) <> 'string' THEN NULL
        WHEN field.value_type = 'timestamp with time zone' THEN spelled::timestamptz
        ELSE cdr._time_in_utc(spelled)
    END);
END $$;

-- The mean d² from a bound that leaves this much room for the mean. A fit has only a mean and a variance,
-- so the values are taken to follow Laplace's distribution, which has long tails and a closed form.
CREATE OR REPLACE FUNCTION cdr._mean_square_beyond(room double precision, variance double precision)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    tail double precision := variance / 2 * exp(-least(abs(room) / nullif(sqrt(variance / 2), 0), 200));
BEGIN
    RETURN CASE WHEN room >= 0 THEN tail ELSE cdr._term(room, 1, 1e150) + variance - tail END;
END $$;

-- {"at_least": a, "at_most": b}, or either alone.
CREATE OR REPLACE FUNCTION cdr._read_bounds(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    fit cdr._field_fit := field.fit;
    bounds jsonb := jsonb_strip_nulls(given);
    low double precision := cdr._query_number(field, bounds -> 'at_least');
    high double precision := cdr._query_number(field, bounds -> 'at_most');
    asked cdr._field_query;
BEGIN
    IF bounds = '{}' OR given - '{at_least, at_most}'::text[] <> '{}' THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'field "%s" of the query must be a value, or have at_least, at_most or both, not %s',
            field.name, left(given::text, 60));
    ELSIF (low IS NULL AND bounds ? 'at_least') OR (high IS NULL AND bounds ? 'at_most') THEN
        RETURN asked;
    ELSIF low > high THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'field "%s" of the query has at_least %s, which is above its at_most %s',
            field.name, bounds -> 'at_least', bounds -> 'at_most');
    END IF;
    -- The value less the allowed one that is nearest to it.
    asked.gap := format(
        'pg_catalog.float8mi(%1$s, pg_catalog.float8larger(pg_catalog.float8smaller(%1$s, %2$L), %3$L))',
        field.value_sql, coalesce(high, 'Infinity'), coalesce(low, '-Infinity'));
    asked.mean_square := coalesce(cdr._mean_square_beyond(fit.mean - low, fit.variance), 0)
        + coalesce(cdr._mean_square_beyond(high - fit.mean, fit.variance), 0);
    IF field.fitted THEN
        asked.run := '[0, 0]';
        asked.at_least := cdr._coordinate(low - fit.mean, unit);
        asked.at_most := cdr._coordinate(high - fit.mean, unit);
        asked.folds := cdr._folds_up_to(greatest(low - fit.mean, fit.mean - high), cdr._fold_reach(fit));
    END IF;
    RETURN asked;
END $$;

CREATE OR REPLACE FUNCTION cdr._read_number(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    number double precision;
    asked cdr._field_query;
BEGIN
    IF jsonb_typeof(given) = 'object' THEN
        RETURN cdr._read_bounds(field, given, unit);
    END IF;
    number := cdr._query_number(field, given);
    IF number IS NOT NULL THEN
        asked.gap := format('pg_catalog.float8mi(%s, %L)', field.value_sql, number);
        asked.mean_square := cdr._term(number - (field.fit).mean, 1, 1e150) + (field.fit).variance;
        IF abs(number - (field.fit).mean) > cdr._fold_reach(field.fit) THEN
            asked.folds := cdr._folds_up_to(abs(number - (field.fit).mean), cdr._fold_reach(field.fit));
            number := cdr._folded(number, (field.fit).mean, cdr._fold_reach(field.fit));
        END IF;
        asked.run := CASE WHEN field.fitted THEN cdr._number_run(number, (field.fit).mean, unit, NULL) END;
    END IF;
    RETURN asked;
END $$;

-- Numbers are measured from the first, in float64, so that large ones keep their differences. Under a
-- bound, each counts by how far it lies outside.
CREATE OR REPLACE FUNCTION cdr._number_examples(examples cdr._examples, field cdr._field)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    given jsonb := examples.spellings[1];
    is_bound boolean := jsonb_typeof(given) = 'object';
    least_allowed double precision := cdr._query_number(field, given -> 'at_least');
    most_allowed double precision := cdr._query_number(field, given -> 'at_most');
    number double precision;
    vectors vector[];
BEGIN
    examples.is_fixed := is_bound;
    examples.number_unit := examples.scale;
    FOR place IN 1 .. cardinality(examples.spellings) LOOP
        number := CASE WHEN place = 1 AND is_bound THEN coalesce(least_allowed, most_allowed)
            ELSE cdr._query_number(field, examples.spellings[place]) END;
        IF is_bound THEN
            number := number - least(greatest(number, least_allowed), most_allowed);
        END IF;
        examples.number_origin := coalesce(examples.number_origin, number);
        vectors[place] := CASE WHEN number IS NOT NULL
            THEN ARRAY[cdr._within((number - examples.number_origin) / examples.scale, 1e12)]::vector END;
    END LOOP;
    examples.cap := examples.cap / examples.scale;
    examples.scale := 1;
    examples.points := vectors;
    RETURN examples;
END $$;

CREATE OR REPLACE FUNCTION cdr._to_digits(x double precision, digits integer)
RETURNS numeric
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN trim_scale(CASE WHEN x = 0 THEN 0 ELSE round(x::numeric, digits - 1 - floor(log(abs(x)))::integer) END);

-- A number stays within the examples' range, so that no push leads to a price below 0.
CREATE OR REPLACE FUNCTION cdr._number_at(field cdr._examples, point vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET timezone = 'UTC' AS $$
DECLARE
    step double precision := (
        SELECT least(greatest((point::real[])[1], min(example)), max(example)) * field.unit * field.number_unit
        FROM unnest(field.points) AS own, unnest(own::real[]) AS example);
    number double precision := field.number_origin + step;
BEGIN
    RETURN CASE field.kind
        WHEN 'number' THEN to_jsonb(trim_scale(field.number_origin::numeric + cdr._to_digits(step, 6)))
        WHEN 'log' THEN to_jsonb(cdr._to_digits(exp(cdr._within(number, 700)), 9))
        WHEN 'count' THEN to_jsonb(cdr._to_digits(greatest(exp(least(number, 700)) - 1, 0), 9))
        ELSE to_jsonb(to_timestamp(round((number * 86400)::numeric, 3)))
    END;
END $$;
