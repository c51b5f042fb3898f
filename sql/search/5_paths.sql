-- Choosing the path of a search: the index, a scan of the sketches, or scoring every row.

-- Whether the results are far enough from the query for the index to have ordered them.
CREATE OR REPLACE FUNCTION cdr._index_resolves(resolution double precision, hits cdr._hit[])
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (hits[cardinality(hits)]).distance = 0 OR (hits[cardinality(hits)]).distance > 2 * resolution;

-- The nearest rows by way of the index. When it cannot be relied on, the outcome has no path,
-- only the reason.
CREATE OR REPLACE FUNCTION cdr._by_index(
    r cdr._request, i cdr._indexes, candidates integer, wanted integer, with_plan boolean)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    aim record := cdr._aim(r.probe, cdr._frame_of(i));
    total double precision := 0;
    matching double precision;
    o cdr._outcome;
BEGIN
    IF aim.reach > 12 THEN
        o.reason := 'the query lies far outside the data that the index was built on';
        RETURN o;
    END IF;
    IF r.filtered OR candidates > 2000 THEN
        total := cdr._planned_rows(r, 'true');
        matching := least(cdr._planned_rows(r, r.filter), total);
        -- Relative costs: a row that the index yields 100, a row scored 5, a row skipped 1.
        IF 100.0 * candidates * total / matching > 5 * matching + total THEN
            o.reason := format(
                'about %s of %s rows qualify, which are quicker to scan for %s candidates',
                round(matching), round(total), candidates);
            RETURN o;
        END IF;
    END IF;
    o := cdr._walk(r, i, aim.target, candidates, wanted, with_plan, total / 10);
    IF o.reason IS NOT NULL THEN
        RETURN o;
    ELSIF NOT cdr._index_resolves(aim.resolution, o.hits) THEN
        o.reason := 'the neighbours are closer together than the index can tell apart';
    ELSE
        o.path := 'index';
        o.reason := format('index %s fits this query', i.name);
    END IF;
    RETURN o;
END $$;

CREATE OR REPLACE FUNCTION cdr._by_scoring_all(
    r cdr._request, wanted integer, radius double precision, reason text, with_plan boolean)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    o cdr._outcome;
BEGIN
    IF radius IS NOT NULL THEN
        r.filter := format('%s AND %s <= %L::float8', r.filter, r.score, radius);
    END IF;
    o := cdr._fetch(r, 'cdr_score', coalesce(wanted, 1000001), coalesce(wanted, 1000001), with_plan);
    IF o.fetched > 1000000 THEN
        RAISE program_limit_exceeded USING MESSAGE =
            'more than 1000000 rows lie within max_distance; give a limit or a smaller distance';
    END IF;
    o.path := CASE WHEN r.estimated THEN 'scan' ELSE 'exact' END;
    o.reason := reason;
    o.candidates := NULL;
    RETURN o;
END $$;

-- With no limit, the index is asked for more rows until half of them lie beyond the radius.
CREATE OR REPLACE FUNCTION cdr._by_candidates(
    r cdr._request, m cdr._matrices, i cdr._indexes,
    wanted integer, radius double precision, candidates integer, with_plan boolean)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    anchors integer[] := cdr._anchors(i.name, m.lossless);
    -- Ten results at least: the last one's distance is what shows whether the index resolved them.
    size integer := greatest(coalesce(wanted, 64), least(10, candidates));
    taken integer;
    o cdr._outcome;
    reason text := 'the column has no index';
BEGIN
    WHILE i.name IS NOT NULL LOOP
        taken := greatest(size, coalesce(candidates, cdr._default_candidates(m, r.probe, anchors, size)));
        -- So many candidates mean that the sketches rank badly, and each costs what several rows
        -- of an exact scan do.
        IF candidates IS NULL AND r.reranked AND taken >= 1000
            AND 8 * taken >= cdr._planned_rows(r, 'true')
        THEN
            RETURN cdr._by_scoring_all(r, wanted, radius, format(
                'the index would need %s candidates, an eighth of the table or more', taken), with_plan);
        END IF;
        o := cdr._by_index(r, i, taken, size, with_plan);
        reason := o.reason;
        EXIT WHEN o.path IS NULL;
        IF wanted IS NOT NULL OR (o.hits[size / 2]).distance > radius THEN
            o.hits := o.hits[:coalesce(wanted, size)];
            RETURN o;
        END IF;
        size := size * 4;
        reason := 'too many rows lie within max_distance for the index to help';
        EXIT WHEN size > 4096;
    END LOOP;
    IF wanted IS NULL OR NOT r.reranked THEN
        RETURN cdr._by_scoring_all(r, wanted, radius, reason, with_plan);
    END IF;
    -- Beside a scan, candidates cost little, so it takes no fewer than an uncalibrated index.
    size := coalesce(candidates, greatest(
        cdr._default_candidates(m, r.probe, anchors, wanted),
        cdr._default_candidates(m, r.probe, cdr._anchors(NULL, false), wanted)));
    o := cdr._fetch(r, format('cdr.distance(%s)', r.sketch), size, wanted, with_plan);
    o.path := 'scan';
    o.reason := reason;
    RETURN o;
END $$;

CREATE OR REPLACE FUNCTION cdr._search(
    table_name regclass, column_name text, query anyelement, weights anycompatible,
    wanted integer, filter text, filter_args jsonb, radius double precision,
    candidates integer, exact boolean, confidence double precision, include text[],
    with_plan boolean)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off SET extra_float_digits = 1 AS $$
DECLARE
    a cdr._attachments;
    m cdr._matrices;
    r cdr._request;
    o cdr._outcome;
BEGIN
    IF wanted IS NOT NULL OR radius IS NULL THEN
        PERFORM cdr._check_range('the limit', wanted, 1, 1000000);
    END IF;
    IF candidates IS NOT NULL THEN
        PERFORM cdr._check_range('candidates', candidates, coalesce(wanted, 1), 2000000);
    END IF;
    IF radius < 0 OR radius = 'NaN' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'max_distance must be 0 or more, not ' || radius;
    ELSIF confidence IS NOT NULL AND radius IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'confidence needs max_distance';
    END IF;

    -- Locking before the catalogs are read keeps a move or an index swap from coming between.
    EXECUTE format('SELECT FROM %s WHERE false', cdr._qualified(table_name));
    a := cdr._current_attachment(table_name, column_name);
    m := cdr._matrix(a.matrix);
    r := cdr._new_request(a, m.lossless, cdr._probe(m, query, weights), filter, filter_args, include);

    IF r.estimated AND exact OR NOT (a.filled OR r.reranked) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            '%s needs the original vectors, in table %s and as the query',
            CASE WHEN exact THEN 'an exact search' ELSE 'a search during a backfill' END, table_name);
    ELSIF exact THEN
        o := cdr._by_scoring_all(r, wanted, radius, 'an exact scan was asked for', with_plan);
    ELSIF NOT a.filled THEN
        o := cdr._by_scoring_all(r, wanted, radius, 'the backfill has not finished', with_plan);
    ELSIF confidence IS NOT NULL THEN
        r.probe := cdr._with_rho(m, r.probe);
        r.filter := format(
            '%s AND cdr.within(%s, %L, %L)', r.filter, r.sketch, radius, confidence);
        -- Without originals, what the error bars let through is the answer.
        IF r.estimated THEN
            radius := NULL;
        END IF;
        o := cdr._by_scoring_all(r, wanted, radius, 'rows were screened by their error bars', with_plan);
        o.path := 'scan';
    ELSE
        o := cdr._by_candidates(
            r, m, cdr._index_of(a), wanted, radius, candidates, with_plan);
    END IF;
    IF radius IS NOT NULL THEN
        o.hits := ARRAY(SELECT hit FROM unnest(o.hits) AS hit WHERE hit.distance <= radius);
    END IF;
    o.estimated := r.estimated;
    RETURN o;
END $$;
