-- Drift: how a field's rows differ from those of its fit. An indexed column's fields are put through the same tests.
--
-- A mean over the whole table hides a change for as long as the new rows are few, or are as spread out as
-- the old. So the rows that were written since the fit, as their transaction ids tell, are judged by themselves.

-- The spread of some rows, and the shift of their mean, as multiples of the fitted spread.
CREATE OR REPLACE FUNCTION cdr._against_fit(
    field cdr._field, rows cdr._field_fit, tolerated_ratio double precision, tolerated_shift double precision,
    OUT spread double precision, OUT shift double precision, OUT has_drifted boolean)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    unit double precision := coalesce(nullif(sqrt(2 * (field.fit).variance), 0), field.given_scale);
BEGIN
    spread := sqrt(2 * rows.variance) / unit;
    shift := cdr._shift_of_mean(field.kind, field.fit, rows) / unit;
    has_drifted := coalesce(
        shift > tolerated_shift OR spread > tolerated_ratio OR (field.fit).variance > 0 AND spread < 1 / tolerated_ratio,
        false);
END $$;

-- The first rows in some order: how many they are, the share without a value, and the values if they are vectors.
CREATE OR REPLACE FUNCTION cdr._some_rows(
    table_name regclass, field cdr._field, condition text, ordering text,
    OUT size integer, OUT missing double precision, OUT vectors vector[])
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    most_rows CONSTANT integer := 200;
BEGIN
    EXECUTE format(
        'SELECT count(*), avg((value IS NULL)::integer), %s'
        ' FROM (SELECT %s FROM %s WHERE %s ORDER BY %s LIMIT %s) AS chosen (value)',
        CASE WHEN cdr._family(field.kind) = 'embedding' THEN 'array_agg(value) FILTER (WHERE value IS NOT NULL)'
            ELSE 'NULL::vector[]' END,
        cdr._usable_value_sql(field, vector_dims((field.fit).center)), cdr._qualified(table_name),
        condition, ordering, most_rows)
    INTO size, missing, vectors;
END $$;

CREATE OR REPLACE FUNCTION cdr._measure_vectors(vectors vector[])
RETURNS cdr._field_fit
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    fit cdr._field_fit;
BEGIN
    SELECT count(*), avg(x) INTO fit.row_count, fit.center FROM unnest(vectors) AS x;
    SELECT avg(cdr._squared_gap(x, fit.center)) INTO fit.variance FROM unnest(vectors) AS x;
    RETURN fit;
END $$;

-- The mean squared cosine between two sets of vectors, seen from a centre. An embedding model uses some
-- directions far more than others, and another model uses different ones.
CREATE OR REPLACE FUNCTION cdr._alignment(these vector[], those vector[], center vector)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    -- Distances alone give the cosine, and unlike a difference of vectors they cannot overflow.
    RETURN (
        WITH a AS MATERIALIZED (SELECT x, l2_distance(x, center) AS length FROM unnest(these) AS x),
            b AS MATERIALIZED (SELECT x, l2_distance(x, center) AS length FROM unnest(those) AS x)
        SELECT avg(((a.length ^ 2 + b.length ^ 2 - gap ^ 2) / (2 * a.length * b.length)) ^ 2)
        FROM a, b, l2_distance(a.x, b.x) AS gap
        WHERE least(a.length, b.length, gap) > 0 AND greatest(a.length, b.length, gap) < 'Infinity');
END $$;

-- Whether new vectors look like those of another model.
-- The thresholds come from WordNet's glosses under three MiniLM and E5 models.
CREATE OR REPLACE FUNCTION cdr._is_other_model(field cdr._field, old vector[], new vector[])
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Narrower vectors are measurements, and not embeddings.
    least_dims CONSTANT integer := 16;
    -- Batches on one topic had 0.66 or more of the older rows' alignment, and unrelated models 0.43 or less.
    most_alignment CONSTANT double precision := 0.55;
    -- Such batches had a shift of up to 0.48, but only at a spread below the fitted one.
    least_spread CONSTANT double precision := 0.95;
    least_shift CONSTANT double precision := 0.3;
    -- Vectors that lie closer together than this are placeholders.
    least_variety CONSTANT double precision := 0.25;
    center vector := (field.fit).center;
    half integer := cardinality(old) / 2;
    moved record := cdr._against_fit(field, cdr._measure_vectors(new), NULL, NULL);
BEGIN
    RETURN vector_dims(center) >= least_dims AND moved.spread > least_variety AND (
        moved.spread > least_spread AND moved.shift > least_shift + 1 / sqrt(cardinality(new))
        OR half >= 20 AND cdr._alignment(new, old[:half], center)
            < most_alignment * cdr._alignment(old[half + 1:], old[:half], center));
END $$;

-- The share of labels or tags in some rows that the fit knows, over the share that it should know:
-- that of the labels which it saw more than once. NULL if it should know few.
CREATE OR REPLACE FUNCTION cdr._familiarity(fit cdr._field_fit, rows cdr._field_fit)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (
    SELECT coalesce(sum(share) FILTER (WHERE key = ANY (fit.label_keys)), 0) / nullif(sum(share), 0)
    FROM unnest(rows.label_keys, rows.frequencies) AS seen (key, share)
) / (
    SELECT sum(share) FILTER (WHERE share * fit.row_count > 1.5) / sum(share) FROM unnest(fit.frequencies) AS share
    HAVING sum(share) FILTER (WHERE share * fit.row_count > 1.5) > sum(share) / 2);

-- What is odd about the rows that were written after transaction `since`, or NULL. `is_fault` says that a new fit
-- would only hide it. A field without a fit is judged against its older rows.
CREATE OR REPLACE FUNCTION cdr._change_in_new_rows(
    table_name regclass, field cdr._field, since xid, OUT problem text, OUT is_fault boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    fewest_rows CONSTANT integer := 20;
    -- One batch may well be all of one city or one price. It counts once it is this share of the fit.
    least_share CONSTANT double precision := 0.05;
    -- Wider than for the whole table, since these rows are fewer.
    tolerated_ratio CONSTANT double precision := 4;
    tolerated_shift CONSTANT double precision := 2;
    -- Ages wrap round. One just below 0 is of a transaction that began after this one.
    is_new text := format('age(xmin) BETWEEN -1000000 AND age(%L::xid) - 1', since);
    is_vector boolean := cdr._family(field.kind) = 'embedding';
    newest record;
    any_new record;
    old record;
    measured cdr._field_fit;
    moved record;
BEGIN
    -- The nodes of a Citus cluster count transactions separately.
    IF since IS NULL OR cdr._is_distributed(table_name) THEN
        RETURN;
    END IF;
    newest := cdr._some_rows(table_name, field, is_new, 'age(xmin), hashtid(ctid)');
    IF newest.size < fewest_rows THEN
        RETURN;
    END IF;
    old := cdr._some_rows(table_name, field, 'NOT ' || is_new, 'hashtid(ctid)');
    IF (field.fit).row_count IS NULL THEN
        IF coalesce(cardinality(old.vectors), 0) < fewest_rows THEN
            RETURN;
        END IF;
        field.fit := cdr._measure_vectors(old.vectors);
    END IF;

    is_fault := true;
    -- A fifth more, beyond three standard errors.
    IF (CASE WHEN old.size < fewest_rows THEN newest.missing = 1
        ELSE newest.missing > old.missing + 0.2 + 3 * sqrt(old.missing * (1 - old.missing) / least(newest.size, old.size))
    END) THEN
        problem := format('has no usable value in %s%% of the newest rows', round(100 * newest.missing));
        RETURN;
    ELSIF is_vector THEN
        any_new := cdr._some_rows(table_name, field, is_new, 'hashtid(ctid)');
        IF cardinality(newest.vectors) >= fewest_rows AND cdr._is_other_model(field, old.vectors, newest.vectors)
            OR cardinality(any_new.vectors) >= fewest_rows AND cdr._is_other_model(field, old.vectors, any_new.vectors)
        THEN
            problem := 'has new rows that are unlike the older ones, as those of another embedding model are';
            -- Once the older rows are gone, the change is complete.
            is_fault := coalesce(cardinality(old.vectors), 0) >= fewest_rows;
            RETURN;
        END IF;
        measured := cdr._measure_vectors(any_new.vectors);
    ELSIF field.kind <> 'time' THEN
        field.value_sql := format('(CASE WHEN %s THEN %s END)', is_new, field.value_sql);
        measured := cdr._measure_field(table_name, field);
    END IF;

    is_fault := false;
    -- Vectors were sampled, so their count says no more than that there are at least so many.
    IF measured.row_count >= greatest(fewest_rows, least(
        least_share * (field.fit).row_count, CASE WHEN is_vector THEN 200 * (1 - old.missing) - fewest_rows END))
    THEN
        moved := cdr._against_fit(field, measured, tolerated_ratio, tolerated_shift);
        problem := CASE
            WHEN moved.has_drifted THEN format(
                'has new rows whose spread is %s times the fitted one, and whose mean has moved by %s spreads',
                round(moved.spread::numeric, 2), round(moved.shift::numeric, 2))
            WHEN cdr._family(field.kind) IN ('category', 'tags') AND cdr._familiarity(field.fit, measured) < 0.5
                THEN 'has new rows whose values the fit has mostly never seen'
        END;
    END IF;
END $$;

-- One field of a space. `problem` is NULL if all is well, and otherwise follows the field's name.
CREATE OR REPLACE FUNCTION cdr._field_drift(
    table_name regclass, field cdr._field, since xid,
    OUT spread double precision, OUT shift double precision, OUT today cdr._field_fit,
    OUT problem text, OUT is_fault boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- A spread that has changed by this factor has doubled or halved the field's term.
    tolerated_ratio CONSTANT double precision := sqrt(2);
    -- A mean that has moved by one spread has trebled the true cost of a missing value.
    tolerated_shift CONSTANT double precision := 1;
    has_drifted boolean;
BEGIN
    today := cdr._measure_field(table_name, field);
    IF NOT field.fitted THEN
        problem := CASE WHEN cdr._is_enough(today, field.given_scale) THEN 'is not fitted' END;
        RETURN;
    END IF;
    SELECT * INTO spread, shift, has_drifted FROM cdr._against_fit(field, today, tolerated_ratio, tolerated_shift);
    IF (SELECT relispopulated FROM pg_class WHERE oid = table_name) THEN
        SELECT * INTO problem, is_fault FROM cdr._change_in_new_rows(table_name, field, since);
    END IF;
    IF shift = 'Infinity' THEN
        problem := 'have another width than at the fit, and count as missing';
        is_fault := false;
    ELSIF has_drifted AND cdr._is_enough(today, field.given_scale) AND is_fault IS NOT TRUE THEN
        problem := format(
            'has drifted: its spread is %s times the fitted one, and its mean has moved by %s spreads',
            round(spread::numeric, 2), round(shift::numeric, 2));
    END IF;
END $$;

-- Every field of a space. The caller must not outrank the table's owner.
CREATE OR REPLACE FUNCTION cdr._space_drift(table_name regclass, name text)
RETURNS TABLE (
    field text, spread double precision, shift double precision, unusable_rows bigint,
    problem text, is_fault boolean, is_fitted boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space := cdr._usable_space(table_name, name);
    since xid := (
        SELECT f.written_by FROM cdr._space_fits f
        WHERE (f.relation, f.name, f.definition) = (space.home, space.name, space.definition));
    declared cdr._field;
    drift record;
BEGIN
    FOREACH declared IN ARRAY space.fields LOOP
        drift := cdr._field_drift(space.home, declared, since);
        EXECUTE format(
            'SELECT count(*) - $1 FROM %s WHERE num_nonnulls(%s) > 0', cdr._qualified(space.home),
            (SELECT string_agg(quote_ident(column_name), ', ') FROM unnest(declared.columns) AS column_name))
        INTO unusable_rows USING (drift.today).row_count;
        RETURN QUERY
            SELECT declared.name, drift.spread, drift.shift, unusable_rows, drift.problem, drift.is_fault, declared.fitted;
    END LOOP;
END $$;

-- A remedy for drift, which `cdr-pg maintain` leaves to a person if it would only hide a fault.
CREATE OR REPLACE FUNCTION cdr._drift_remedy(statement text, is_fault boolean)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN is_fault THEN '/* Mend what writes it. Or, if the change is meant: */ ' ELSE '' END || statement;
