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

-- A column without a declared width is taken to have its commonest one.
CREATE OR REPLACE FUNCTION cdr._measure_embedding(table_name regclass, field cdr._field)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Vectors of one direction differ by less than this once float32 has normalised them.
    rounding_variance CONSTANT double precision := 1e-13;
    dims integer := field.declared_dims;
    source text;
    fit cdr._field_fit;
BEGIN
    IF dims IS NULL THEN
        EXECUTE 'SELECT mode() WITHIN GROUP (ORDER BY value) FROM '
            || cdr._values_of(table_name, format('vector_dims(%s)', field.value_sql))
        INTO dims;
    END IF;
    source := cdr._values_of(table_name, cdr._usable_value_sql(field, dims));
    EXECUTE 'SELECT count(value), avg(value) FROM ' || source INTO fit.row_count, fit.center;
    EXECUTE 'SELECT coalesce(avg(cdr._squared_gap(value, $1)), 0) FROM ' || source
    INTO fit.variance USING fit.center;
    IF field.kind = 'cosine' AND fit.variance < rounding_variance THEN
        fit.variance := 0;
    END IF;
    RETURN fit;
END $$;

-- Chooses a category's codes, given its commonest values. Where some seed gives each value a
-- coordinate of its own, points are exactly as far apart as rows. Otherwise each value marks several
-- coordinates, so that two values rarely have the same code.
CREATE OR REPLACE FUNCTION cdr._with_codes(fit cdr._field_fit, labels text[])
RETURNS cdr._field_fit
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- With the coordinate for a missing value, a category takes 32.
    width integer := CASE WHEN fit.value_type = 'boolean' THEN 2 ELSE 31 END;
    -- For 20 values, one seed in 1,800 will do; beyond that they soon become too rare to find.
    most_apart CONSTANT integer := 20;
    seeds_tried CONSTANT integer := 10000;
    known text[] := CASE WHEN fit.value_type = 'boolean' THEN '{true, false}' ELSE labels END;
    unlisted double precision := greatest(0, 1 - (SELECT sum(share) FROM unnest(fit.frequencies) AS share));
BEGIN
    IF cardinality(known) <= most_apart THEN
        SELECT seed INTO fit.code_seed FROM generate_series(1, seeds_tried) AS seed
        WHERE cardinality(known) = (
            SELECT count(DISTINCT (hashtextextended(label COLLATE "C", seed) & 9223372036854775807) % width)
            FROM unnest(known) AS label)
        LIMIT 1;
    END IF;
    -- Three marks give 4,495 codes, and five give 169,911.
    fit.code_marks := CASE
        WHEN fit.code_seed IS NOT NULL THEN 1
        WHEN fit.distinct_values <= 500 THEN 3
        ELSE 5
    END;
    fit.code_seed := coalesce(fit.code_seed, 0);
    -- Values too rare to be listed are taken to mark all coordinates evenly.
    fit.center := ARRAY(
        SELECT sum(share * height) + unlisted * sqrt(fit.code_marks / 2.0) / width
        FROM unnest(labels, fit.frequencies) AS listed (label, share),
            unnest(cdr._category_code(label, width, fit.code_seed, fit.code_marks))
                WITH ORDINALITY AS code (height, place)
        GROUP BY place ORDER BY place);
    RETURN fit;
END $$;

CREATE OR REPLACE FUNCTION cdr._measure_category(
    table_name regclass, field cdr._field, with_codes boolean)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- A value that is not listed counts as unseen, which changes its d² by less than 1 in 1,000.
    most_listed CONSTANT integer := 1000;
    labels text[];
    fit cdr._field_fit;
BEGIN
    EXECUTE format($measure$
        WITH counted AS (
            SELECT value, count(*)::double precision AS times FROM %s WHERE value IS NOT NULL GROUP BY value
        ), totals AS (
            SELECT sum(times) AS total, sum(times * times) AS squares, count(*) AS kinds FROM counted
        ), listed AS (
            SELECT array_agg(value) AS labels, array_agg(times / total) AS shares
            FROM (SELECT * FROM counted ORDER BY times DESC, value COLLATE "C" LIMIT %s) AS commonest, totals
        )
        SELECT coalesce(total, 0), coalesce((1 - squares / (total * total)) / 2, 0), kinds, labels, shares
        FROM totals, listed
        $measure$, cdr._values_of(table_name, field.value_sql), most_listed)
    INTO fit.row_count, fit.variance, fit.distinct_values, labels, fit.frequencies;
    fit.value_type := field.value_type;
    fit.label_keys := ARRAY(SELECT cdr._label_key(label, 0) FROM unnest(labels) AS label);
    RETURN CASE WHEN with_codes AND labels IS NOT NULL THEN cdr._with_codes(fit, labels) ELSE fit END;
END $$;

-- Reads the field in every row that the caller can see.
CREATE OR REPLACE FUNCTION cdr._measure_field(
    table_name regclass, field cdr._field, with_codes boolean DEFAULT false)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    fit cdr._field_fit;
BEGIN
    IF NOT (SELECT relispopulated FROM pg_class WHERE oid = table_name) THEN
        fit.row_count := 0;
        fit.variance := 0;
    ELSIF field.kind IN ('l2', 'cosine') THEN
        fit := cdr._measure_embedding(table_name, field);
    ELSIF field.kind = 'category' THEN
        fit := cdr._measure_category(table_name, field, with_codes);
    ELSE
        fit := cdr._measure_number(table_name, field);
    END IF;
    fit.value_type := field.value_type;
    fit.enum_labels := field.enum_labels;
    RETURN fit;
END $$;

-- Whether a measurement is worth storing. The spread of fewer than ten values says little of those
-- to come, and their mean, which an index shows to every role, would give them away.
CREATE OR REPLACE FUNCTION cdr._is_enough(fit cdr._field_fit, given_scale double precision)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN fit.row_count >= 10 AND (fit.variance > 0 OR given_scale IS NOT NULL);
