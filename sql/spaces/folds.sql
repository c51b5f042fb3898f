-- Numbers that outgrow their fit, as the times of a feed do.
--
-- A graph can weigh or ignore a field only within a few standard deviations of its mean. So in the index of
-- a space with a wide field, a number beyond the fitted range is folded back into it, like a folding rule.
-- Folding never makes two values farther apart, and every row that is found is scored exactly. A query that
-- ignores the field is then served as before. One that names it also meets rows of other folds, and the
-- search looks deeper when it sees them. Without a wide field, a box serves any range, and nothing is folded.

-- Indexes store the results, so they must never change.
CREATE OR REPLACE FUNCTION cdr._folded(x double precision, mean double precision, reach double precision)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 5 AS $$
DECLARE
    turns double precision;
BEGIN
    IF abs(x - mean) <= reach THEN
        RETURN x;
    ELSIF reach = 0 THEN
        RETURN mean;
    END IF;
    turns := ((x - mean) / reach + 1) / 4;
    RETURN mean + reach * (1 - 4 * abs(turns - floor(turns) - 0.5));
END $$;

-- How many folds lie over each other once the rows have come this far from the mean. NULL within the first.
CREATE OR REPLACE FUNCTION cdr._folds_up_to(distance double precision, reach double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN distance > reach THEN least((distance / nullif(reach, 0) + 1) / 2, 1e4) END;

-- How far from its mean a number is folded. A number has no code, so its fit keeps this in `code_marks`,
-- in standard deviations. It is NULL in the fits of format 2.
CREATE OR REPLACE FUNCTION cdr._fold_reach(fit cdr._field_fit)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN fit.mean IS NOT NULL THEN fit.code_marks * sqrt(fit.variance) END;

-- Whether a number's rows lie so far from its fit that a graph would miss them. The planner's statistics
-- tell at no cost. Where there are none, or they are hidden, as under row-level security, a sample does.
CREATE OR REPLACE FUNCTION cdr._has_outgrown(table_name regclass, field cdr._field)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET datestyle = 'ISO' SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    -- In standard deviations. Here a graph adds a tenth of the field's mean term to a row that it should ignore.
    farthest CONSTANT double precision := 5;
    -- Even a long tail seldom has this share of the fitted rows out there.
    tolerated_share CONSTANT double precision := 0.02;
    -- Of those that were fitted. The sample grows with the table.
    sampled_rows CONSTANT integer := 2000;
    reach double precision := farthest * sqrt((field.fit).variance);
    far_share double precision;
BEGIN
    SELECT sum(share * (abs(cdr._query_number(field, to_jsonb(value)) - (field.fit).mean) > reach)::integer)
    INTO far_share
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace,
        LATERAL (
            SELECT most_common_vals::text::text[] AS commonest, most_common_freqs AS shares,
                histogram_bounds::text::text[] AS bounds,
                1 - null_frac - (SELECT coalesce(sum(share), 0) FROM unnest(most_common_freqs) AS share) AS rest
            FROM pg_catalog.pg_stats
            WHERE (schemaname, tablename, attname) = (n.nspname, c.relname, field.columns[1]::name)
            ORDER BY inherited DESC LIMIT 1) AS statistics,
        LATERAL (
            SELECT * FROM unnest(commonest, shares)
            UNION ALL SELECT unnest(bounds), rest / cardinality(bounds)) AS sample (value, share)
    WHERE c.oid = table_name;
    IF far_share IS NULL THEN
        EXECUTE format(
            'SELECT avg((abs(%s - %L::float8) > %L::float8)::integer) FROM %s TABLESAMPLE SYSTEM (%s) REPEATABLE (0)',
            format(cdr._rules(field.kind, field.value_type) ->> 'value', VARIADIC field.columns),
            (field.fit).mean, reach, cdr._qualified(table_name), least(100, 100.0 * sampled_rows / (field.fit).row_count))
        INTO far_share;
    END IF;
    RETURN coalesce(far_share > tolerated_share, false);
END $$;

-- Why a graph cannot be trusted with the numbers that it holds unfolded, or NULL.
CREATE OR REPLACE FUNCTION cdr._unfolded_drift(
    table_name regclass, fields cdr._field[], fits cdr._field_fit[], has_folds boolean)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    field cdr._field;
BEGIN
    FOR place IN 1 .. cardinality(fields) LOOP
        field := fields[place];
        field.fit := fits[place];
        CONTINUE WHEN (field.fit).mean IS NULL OR cdr._family(field.kind) <> 'number'
            OR has_folds AND cdr._fold_reach(field.fit) IS NOT NULL;
        IF cdr._has_outgrown(table_name, field) THEN
            RETURN format('field "%s" has drifted far from its fit; run cdr.refit_space', field.name);
        END IF;
    END LOOP;
    RETURN NULL;
END $$;

-- The same for a graph of sketches, which never has folds.
CREATE OR REPLACE FUNCTION cdr._sketched_drift(table_name regclass, name text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    fields cdr._field[] := (cdr._find_space(table_name, name)).fields;
BEGIN
    RETURN cdr._unfolded_drift(table_name, fields, ARRAY(SELECT fit FROM unnest(fields)), has_folds => false);
END $$;
