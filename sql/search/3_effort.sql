-- How many candidates a search takes. Three kinds of weights serve as anchors: level ones, a
-- region (one quarter of the vector) and a mask (a random tenth). Calibration measures what
-- each needs on this data and writes it in the index's comment; a query interpolates.

CREATE OR REPLACE FUNCTION cdr._anchors(index_name regclass, lossless boolean)
RETURNS integer[]
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN coalesce(
        (SELECT regexp_match(description, 'level ([1-9]\d{0,5}), region ([1-9]\d{0,5}), mask ([1-9]\d{0,5})')
         FROM pg_catalog.pg_description
         WHERE (objoid, classoid, objsubid) = (index_name, 'pg_catalog.pg_class'::regclass, 0))::integer[],
        CASE WHEN lossless THEN '{200, 400, 400}' ELSE '{400, 1000, 2000}' END::integer[]);
END $$;

CREATE OR REPLACE FUNCTION cdr._default_candidates(
    m cdr._matrices, p cdr.query_probe, anchors integer[], wanted integer)
RETURNS integer
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    energy double precision := vector_norm(p.cdr_exact_gain * p.cdr_exact_gain) ^ 2;
    run integer := (m.dims + 15) / 16;
    total double precision;
    seen double precision;
    unevenness double precision;
    blur double precision;
    factor double precision;
BEGIN
    IF energy IS NULL THEN
        energy := (SELECT sum(v * v) FROM (SELECT unnest(p.cdr_squares)) AS s (v));
    END IF;
    IF m.lossless THEN
        -- Sixteen runs stand in for blocks, to tell a scattered mask from a region.
        SELECT sum(mass), sum(mass * mass / size) INTO total, seen FROM (
            SELECT (SELECT sum(v) FROM (SELECT unnest(p.cdr_squares[start:start + run - 1])) AS s (v)),
                least(run, m.dims - start + 1)
            FROM generate_series(1, m.dims, run) AS start OFFSET 0) AS runs (mass, size);
    ELSE
        SELECT sum(n * mean) / m.rows_per_block, sum(n * mean * mean) / m.rows_per_block
        INTO total, seen FROM (SELECT unnest(m.counts), unnest(p.cdr_distance)) AS s (n, mean);
    END IF;
    -- Unevenness makes the graph harder to walk: 0 for equal weights, 0.75 for a region.
    unevenness := 1 - total * total / (m.dims * seen);
    -- Blur is the share of the weights that a sketch cannot see: about 0.7 for a mask.
    blur := 1 - seen / energy;
    -- The level anchor is measured on weights that vary; equal ones need a quarter less.
    factor := least(1, 0.75 + unevenness + blur) * greatest(
        (anchors[2]::float8 / anchors[1]) ^ least(1.2, greatest(0, (unevenness - 0.4) / 0.33)),
        (anchors[3]::float8 / anchors[1]) ^ least(1, greatest(0, (blur - 0.3) / 0.4)));
    RETURN least(2000000, greatest(
        4 * wanted, ceil(anchors[1] * factor * (greatest(wanted, 10) / 10.0::float8) ^ 0.8)));
END $$;

-- Hashes stand in for random numbers, which leaves the session's generator alone.
CREATE OR REPLACE FUNCTION cdr._trial_weights(family text, dims integer, trial integer)
RETURNS double precision[]
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ARRAY(
    SELECT CASE family
        WHEN 'level' THEN 0.1 + 1.1 * (hashint4extended(
            CASE WHEN trial % 2 = 0 THEN j ELSE 4 * j / dims END, trial) & 1023) / 1023.0
        WHEN 'region' THEN ((j + dims - (hashint4(trial) & 1023)::bigint * dims * 3 / 4096) % dims
            < (dims + 3) / 4)::integer
        ELSE (j = trial % dims OR hashint4extended(j, trial) & 1023 < 102)::integer
    END
    FROM generate_series(0, dims - 1) AS j);

-- For one stored row as the query: the share of its ten neighbours that each number of candidates
-- finds. An exact scan would cost too much on a large table, so the answer that four further
-- steps did not improve stands in for the truth. NULL if the index cannot serve this query.
CREATE OR REPLACE FUNCTION cdr._trial_recalls(
    r cdr._request, i cdr._indexes, frame cdr.index_frame, ladder integer[])
RETURNS double precision[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    aim record := cdr._aim(r.probe, frame);
    hits cdr._hit[];
    found double precision[] := '{}';
    best double precision := 'Infinity';
    best_step integer := 1;
BEGIN
    FOR step IN 1 .. cardinality(ladder) LOOP
        -- Eleven, because the row finds itself.
        hits := (cdr._walk(r, i, aim.target, ladder[step], 11, false)).hits;
        IF cardinality(hits) < 11 OR NOT cdr._index_resolves(aim.resolution, hits) THEN
            RETURN NULL;
        END IF;
        found := found || ARRAY(SELECT distance FROM unnest(hits) OFFSET 1);
        IF (hits[11]).distance < best THEN
            best := (hits[11]).distance;
            best_step := step;
        END IF;
        EXIT WHEN step = best_step + 4;
    END LOOP;
    RETURN ARRAY(
        SELECT CASE WHEN step >= best_step THEN 1 ELSE (
            SELECT count(*) / 10.0 FROM unnest(found[10 * step - 9:10 * step]) AS d WHERE d <= best)
        END
        FROM generate_series(1, cardinality(ladder)) AS step);
END $$;

-- The number of candidates at which the trials' mean recall reaches 0.96, between two steps.
CREATE OR REPLACE FUNCTION cdr._enough(ladder integer[], recalls double precision[])
RETURNS integer
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (
    SELECT coalesce(
        candidates * (lower_candidates::float8 / candidates) ^ ((recall - 0.96) / (recall - lower_recall)),
        candidates)
    FROM (
        SELECT *, lag(candidates) OVER steps AS lower_candidates, lag(recall) OVER steps AS lower_recall
        FROM (
            SELECT ladder[(n - 1) % cardinality(ladder) + 1], avg(recall)
            FROM unnest(recalls) WITH ORDINALITY AS trial (recall, n) GROUP BY 1
        ) AS means (candidates, recall)
        WINDOW steps AS (ORDER BY candidates)
    ) AS pairs
    WHERE recall >= 0.96 ORDER BY candidates LIMIT 1);

CREATE OR REPLACE FUNCTION cdr._calibrate(table_name regclass, column_name text, frame text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off AS $$
DECLARE
    ladder constant integer[] := '{40, 60, 85, 120, 170, 240, 340, 480, 680, 1000, 2000}';
    a cdr._attachments := cdr._attachment(table_name, column_name, newest => true);
    m cdr._matrices := cdr._matrix(a.matrix);
    i cdr._indexes;
    constants cdr.index_frame;
    rows bigint;
    query record;
    family text;
    trials integer;
    recalls double precision[];
    outcomes double precision[];
    anchors integer[];
    note text;
BEGIN
    SELECT * INTO STRICT i FROM cdr._indexes t
    WHERE t.relation = table_name AND t.column_name = a.re AND t.frame = _calibrate.frame;
    constants := cdr._frame_of(i);
    EXECUTE format('SELECT count(%I) FROM %s', a.re, cdr._qualified(table_name)) INTO rows;
    -- An index built over freshly updated rows cannot be used by the transaction that built it.
    IF rows < 2000 OR i.unsettled AND EXISTS (
        SELECT FROM pg_catalog.pg_index WHERE indexrelid = i.name AND age(xmin) <= 0
    ) THEN
        RETURN NULL;
    END IF;

    FOREACH family IN ARRAY '{level, region, mask}'::text[] LOOP
        outcomes := '{}';
        trials := 0;
        FOR query IN EXECUTE format(
            'SELECT %s AS value FROM %s WHERE %I IS NOT NULL ORDER BY hashtid(ctid) LIMIT %s',
            CASE WHEN a.source IS NULL THEN format('ROW(%I, %I)::cdr.sketch_pair', a.re, a.im)
                ELSE quote_ident(a.source) END || '::text',
            cdr._qualified(table_name), a.re,
            least(rows / 200, CASE family WHEN 'level' THEN 200 WHEN 'region' THEN 80 ELSE 24 END))
        LOOP
            trials := trials + 1;
            recalls := cdr._trial_recalls(
                cdr._new_request(a, m.lossless, CASE
                    WHEN a.source IS NULL THEN cdr._probe(
                        m, query.value::cdr.sketch_pair, cdr._trial_weights(family, m.dims, trials))
                    ELSE cdr._probe(m, query.value, cdr._trial_weights(family, m.dims, trials))
                END, NULL, NULL, NULL),
                i, constants, ladder);
            outcomes := outcomes || recalls;
        END LOOP;
        IF outcomes = '{}' THEN
            RETURN NULL;
        END IF;
        -- Floors, for where trials flatter. Under a region the walk can stall for several steps,
        -- which they mistake for the end. A lossless search misses only what the walk misses,
        -- and stored rows are easy to reach. On the first steps, trials stop too soon.
        anchors := anchors || greatest(
            anchors[1], CASE WHEN family = 'region' THEN 300 WHEN m.lossless THEN 170 ELSE 100 END,
            cdr._enough(ladder, outcomes));
    END LOOP;
    note := format(
        'cdr_pg candidates: level %s, region %s, mask %s; measured on %s rows',
        anchors[1], anchors[2], anchors[3], rows);
    EXECUTE format('COMMENT ON INDEX %s IS %L', cdr._qualified(i.name), note);
    RETURN note;
END $$;

CREATE OR REPLACE FUNCTION cdr.calibrate(table_name regclass, column_name text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    RETURN cdr._calibrate(table_name, column_name,
        (cdr._required_index(cdr._attachment(table_name, column_name, newest => true))).frame);
END $$;
COMMENT ON FUNCTION cdr.calibrate IS
    'Measures how many candidates this data needs. NULL means that there was too little to measure.';
