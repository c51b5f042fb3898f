-- Queries for trials, made from stored rows so that they behave as new queries do.
--
-- A stored row is a node of the graph, linked to its true neighbours, so it finds them with any
-- effort. A new query lies off the nodes. So each stored row is moved by a part of the gap between
-- another row and its nearest neighbour.

-- The rows nearest to a stored one. One walk serves, since a closer look would cost as much as the
-- calibration itself.
CREATE OR REPLACE FUNCTION cdr._near_stored_row(target cdr._target, index cdr._index, query text, wanted integer)
RETURNS cdr._hit[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    request cdr._request := cdr._trial_request(target, query, NULL, wanted, NULL);
BEGIN
    RETURN CASE WHEN request.score IS NOT NULL THEN (cdr._run_plan(target, request, CASE
        WHEN index.form IS NOT NULL AND index.problem IS NULL AND (request.probe).cdr_dims IS NOT NULL
            THEN cdr._trial_plan(target, index, request, '{1}', wanted, 1)
        ELSE cdr._scan(NULL)
    END)).hits END;
END $$;

-- A stored row's nearest neighbour that is no near-copy of it: the first after the last place where
-- the distance jumps threefold. `copies` is the number of rows before it. Both are NULL if there is
-- none among those looked at.
CREATE OR REPLACE FUNCTION cdr._nearest_other(
    target cdr._target, index cdr._index, query text, wanted integer, OUT hit cdr._hit, OUT copies integer)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    hits cdr._hit[] := cdr._near_stored_row(target, index, query, wanted);
BEGIN
    copies := (
        SELECT max(place) - 1 FROM generate_series(1, cardinality(hits)) AS place
        WHERE (hits[place]).distance > 3 * coalesce((hits[place - 1]).distance, 0));
    hit := hits[copies + 1];
END $$;

-- x + part · (one − other), for the text of vectors or arrays.
CREATE OR REPLACE FUNCTION cdr._shifted(x text, one text, other text, part double precision)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    gap vector := translate(one, '{}', '[]')::vector - translate(other, '{}', '[]')::vector;
BEGIN
    RETURN translate(x, '{}', '[]')::vector + gap * array_fill(part, ARRAY[vector_dims(gap)])::vector;
END $$;

-- The same for stored queries. In a space, it moves the embeddings that all three have.
CREATE OR REPLACE FUNCTION cdr._moved(target cdr._target, query text, one text, other text, part double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF target.is_space THEN
        RETURN (
            SELECT jsonb_object_agg(key, coalesce(CASE WHEN cdr._is_embedding(target.outline, key) THEN
                cdr._shifted(value::text, one::jsonb ->> key, other::jsonb ->> key, part)::text::jsonb
            END, value)) FROM jsonb_each(query::jsonb));
    ELSIF target.original IS NULL THEN
        RETURN cdr.add(
            query::cdr.sketch_pair, cdr.scale(cdr.subtract(one::cdr.sketch_pair, other::cdr.sketch_pair), part));
    ELSIF target.column_type = 'sparsevec' THEN
        RETURN cdr._shifted(
            query::sparsevec::vector::text, one::sparsevec::vector::text,
            other::sparsevec::vector::text, part)::sparsevec;
    END IF;
    RETURN cdr._shifted(query, one, other, part);
END $$;

-- Among families of near-copies, a moved row is still nearest to its own family, while a new query
-- belongs to none. A blend of many rows has the spread of one row, and is near none of them.
CREATE OR REPLACE FUNCTION cdr._blend(target cdr._target, rows text[], mean text, first integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    -- Each then gives a quarter of the blend's length, which chance alone gives some row.
    blended integer := least(16, cardinality(rows));
    blend text := cdr._moved(target, rows[first], mean, rows[first], 1);
BEGIN
    FOR step IN 0 .. blended - 1 LOOP
        blend := cdr._moved(
            target, blend, rows[(first - 1 + step * step) % cardinality(rows) + 1], mean,
            (-1) ^ step / sqrt(blended));
    END LOOP;
    RETURN blend;
END $$;

-- Vectors too wide for pgvector's arithmetic are not moved, and come with their own row's id, which
-- a fair measure leaves out. `copies` is the mean size of a row's family of near-copies.
CREATE OR REPLACE FUNCTION cdr._new_queries(
    target cdr._target, index cdr._index, count integer, may_blend boolean DEFAULT false)
RETURNS TABLE (query text, leave_out text[], copies double precision)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    -- Near-copies are looked for among 20 rows, and in every tenth trial among 300 until some are met.
    looked_at integer := 20;
    stored record;
    nearest record;
    farther record;
    rows text[] := '{}';
    neighbours text[];
    gaps double precision[];
    families bigint[];
    part double precision;
    mean text;
    pair record;
BEGIN
    leave_out := '{}';
    -- The rows are chosen first, or every row of the table would be spelled out.
    FOR stored IN EXECUTE format($query$
        SELECT (%1$s)::text AS query, (%2$s)::text AS id FROM %3$s
        WHERE (%2$s) IN (SELECT %2$s FROM %3$s WHERE %4$s ORDER BY hashtext((%2$s)::text) LIMIT %5$s)
        ORDER BY hashtext((%2$s)::text)$query$,
        target.row_as_query, array_to_string(target.keys, ', '), target.table_sql, target.present, count)
    LOOP
        IF (target.shape).dims > 16000 THEN
            RETURN QUERY SELECT stored.query, ARRAY[stored.id], 1::double precision;
            CONTINUE;
        END IF;
        BEGIN
            nearest := cdr._nearest_other(target, index, stored.query, looked_at);
            IF looked_at < 300 AND cardinality(rows) % 10 = 0 THEN
                farther := cdr._nearest_other(target, index, stored.query, 300);
                IF (farther.hit).distance > 3 * (nearest.hit).distance THEN
                    nearest := farther;
                    looked_at := 300;
                END IF;
            END IF;
        EXCEPTION WHEN invalid_parameter_value THEN
            CONTINUE;  -- such as a row of a space that has no field
        END;
        -- A vector that many rows share tells nothing about the search for others.
        CONTINUE WHEN nearest.copies IS NULL;
        rows := rows || stored.query;
        neighbours := neighbours || cdr._stored_query(target, (nearest.hit).data);
        gaps := gaps || (nearest.hit).distance;
        families := families || nearest.copies;
    END LOOP;
    -- On images and text, 0.4 of the gap made trials as hard as held-out queries. Where nearly every
    -- row has near-copies, even the whole gap leaves them a little easier.
    SELECT avg(size), CASE WHEN avg((size > 2)::integer) > 0.8 THEN 1 ELSE 0.4 END INTO copies, part
    FROM unnest(families) AS size;
    IF part = 1 AND may_blend THEN
        mean := cdr._mean_query(target, rows);
    END IF;

    -- A row in a crowded place is moved by a gap from another crowded place.
    FOR pair IN
        SELECT number, coalesce(lead(number) OVER by_gap, lag(number) OVER by_gap, number) AS donor
        FROM unnest(gaps) WITH ORDINALITY AS trial (gap, number) WINDOW by_gap AS (ORDER BY gap, number)
        ORDER BY number
    LOOP
        BEGIN
            query := CASE WHEN mean IS NOT NULL THEN cdr._blend(target, rows, mean, pair.number::integer)
                ELSE cdr._moved(target, rows[pair.number], rows[pair.donor], neighbours[pair.donor], part) END;
        EXCEPTION WHEN data_exception THEN
            CONTINUE;  -- the sum is out of range
        END;
        IF query IS NOT NULL THEN
            RETURN NEXT;
        END IF;
    END LOOP;
END $$;

-- For `evaluate` in the Python client.
CREATE OR REPLACE FUNCTION cdr._trial_queries(table_name regclass, name text, count integer)
RETURNS TABLE (query text, leave_out jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off AS $$
DECLARE
    target cdr._target := cdr._with_rows(cdr._keyed_target(table_name, name));
    index cdr._index := (cdr._indexes_of(target))[1];
BEGIN
    IF target.any_width AND index.function IS NULL THEN
        target := cdr._at_width(target, cdr._width_to_index(target, NULL, NULL));
    END IF;
    RETURN QUERY
        SELECT stored.query, to_jsonb(stored.leave_out)
        FROM cdr._new_queries(cdr._as_indexed(target, index), index, count, may_blend => true) AS stored;
END $$;

-- NULL where it is out of range, or there are fewer than two.
CREATE OR REPLACE FUNCTION cdr._mean_query(target cdr._target, queries text[])
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    mean text := CASE WHEN cardinality(queries) > 1 THEN queries[1] END;
BEGIN
    FOR number IN 2 .. CASE WHEN mean IS NULL THEN 0 ELSE cardinality(queries) END LOOP
        mean := cdr._moved(target, mean, queries[number], mean, 1.0 / number);
    END LOOP;
    RETURN mean;
EXCEPTION WHEN data_exception THEN
    RETURN NULL;
END $$;
