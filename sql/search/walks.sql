-- Judging a walk of the graphs, and walking again while there is doubt about its results.

-- Picks the results from a walk's candidates, which come nearest first, and judges the walk.
--
-- `cut` is the distance that the results end at, and is NULL if the candidates ran out before.
-- `depth` counts the candidates up to there, which ties, groups and earlier pages add to.
-- `tenth` is the distance of the tenth row, or of the one that would be about tenth without a filter.
-- `doubt` says why more candidates might change the results: repeats, depth, ties or order.
CREATE OR REPLACE FUNCTION cdr._pick(
    candidates cdr._hit[], options cdr._options, routes cdr._routes, rerank integer, share double precision,
    OUT hits cdr._hit[], OUT cut double precision, OUT depth integer, OUT fetched integer,
    OUT tenth double precision, OUT doubt text)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    candidate cdr._hit;
    previous_id text;
    before_tenth double precision := 10 * share;
    groups jsonb[] := '{}';
    farthest double precision[] := array_fill('Infinity'::double precision, ARRAY[cardinality(routes.orderings)]);
    met_repeats boolean := false;
    margin double precision;
    late integer := 0;
BEGIN
    hits := '{}';
    depth := 0;
    fetched := 0;
    FOREACH candidate IN ARRAY candidates LOOP
        IF candidate.route > 0 THEN
            farthest[candidate.route] := candidate.distance;
            fetched := fetched + (candidate.route = 1)::integer;
        END IF;
        IF cut IS NULL AND candidate.distance > options.radius THEN
            cut := options.radius;
        END IF;
        -- Two graphs may give the same row.
        CONTINUE WHEN candidate.distance > cut AND before_tenth <= 0 OR candidate.id = previous_id;
        previous_id := candidate.id;
        IF before_tenth > 0 THEN
            tenth := candidate.distance;
            before_tenth := before_tenth - 1;
            CONTINUE WHEN candidate.distance > cut;
        END IF;
        depth := depth + (candidate.route > 0)::integer;
        met_repeats := met_repeats OR candidate.route = 0;
        CONTINUE WHEN cut IS NOT NULL OR candidate.group_key = ANY (groups);
        IF candidate.group_key IS NOT NULL THEN
            groups := groups || candidate.group_key;
        END IF;
        IF candidate.is_after THEN
            hits := hits || candidate;
            late := late + (candidate.route > 0 AND candidate.place > greatest(0.66 * rerank, 1.3 * depth))::integer;
            cut := CASE WHEN cardinality(hits) = options.wanted THEN candidate.distance END;
        END IF;
    END LOOP;

    FOR route IN 1 .. cardinality(farthest) LOOP
        margin := least(margin, farthest[route] ^ 2);
    END LOOP;
    -- Someone who asks for hardly more candidates than results has left no room to look past the cut.
    margin := margin - CASE WHEN rerank >= 2 * options.wanted OR options.wanted IS NULL THEN cut ^ 2 ELSE 0 END;
    doubt := CASE
        WHEN met_repeats AND (options.after IS NOT NULL OR options.group_by IS NOT NULL OR options.wanted IS NULL)
            THEN 'repeats'
        WHEN cut IS NULL THEN 'depth'
        WHEN met_repeats AND depth < 0.5 * rerank THEN NULL
        WHEN margin <= routes.resolution ^ 2 THEN 'ties'
        -- By chance alone, a third of the results would come from the last third of the candidates.
        -- Someone who names candidates accepts that, but not where rounding may be the cause.
        WHEN late >= greatest(2, 0.2 * cardinality(hits))
            AND (options.candidates IS NULL OR margin <= 50 * routes.resolution ^ 2)
            THEN 'order'
    END;
END $$;

-- Most misses are of queries whose nearest rows lie far off: the walk ended in the wrong cluster, or
-- the query lies between clusters. Past the horizon, a query gets this effort.
CREATE OR REPLACE FUNCTION cdr._far_effort(effort cdr._effort)
RETURNS cdr._effort
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ROW(least(1000, 6 * effort.walk), least(1000, 2 * effort.rerank), effort.pull)::cdr._effort;

-- Walks the routes, and again more widely while that may change the results and stays cheap.
CREATE OR REPLACE FUNCTION cdr._by_routes(
    target cdr._target, request cdr._request, routes cdr._routes, base cdr._effort, share double precision,
    horizon double precision)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    dims integer := (target.shape).dims;
    -- The depth that the effort is meant for.
    depth integer := greatest(coalesce(options.wanted, 10), 10, options.candidates / 2);
    effort cdr._effort := CASE
        WHEN options.candidates IS NULL THEN cdr._scaled_effort(base, depth, share)
        ELSE ROW(options.candidates, options.candidates, 0)::cdr._effort
    END;
    deeper cdr._effort;
    spent double precision := 0;
    affordable double precision;
    outcome cdr._outcome;
    picked record;
BEGIN
    LOOP
        outcome := cdr._walk(target, request, routes, effort, coalesce(options.wanted, 1));
        picked := cdr._pick(outcome.hits, options, routes, effort.rerank, share);
        IF picked.fetched < effort.rerank THEN
            RETURN cdr._refusal(format('the index gave only %s of %s candidates', picked.fetched, effort.rerank));
        ELSIF picked.doubt = 'repeats' THEN
            RETURN cdr._refusal('many rows with one and the same vector are among the results');
        ELSIF picked.doubt IS NULL AND picked.tenth > horizon AND effort.walk < 1000 THEN
            picked.doubt := 'far';
        ELSIF picked.doubt IS NULL AND picked.depth <= 1.5 * depth THEN
            outcome.hits := picked.hits;
            outcome.path := 'index';
            RETURN outcome;
        ELSIF picked.cut = 0 AND cdr._is_first_page(options) THEN
            RETURN cdr._by_first_matches(target, request);
        END IF;

        spent := spent + cdr._walk_cost(effort, cardinality(routes.orderings), share, dims);
        IF picked.doubt = 'far' THEN
            effort := cdr._far_effort(effort);
            horizon := 1.2 * horizon;
            affordable := 0.4 * cdr._scan_cost(target.rows, share, dims);
        ELSE
            depth := least(1000000, CASE WHEN picked.doubt IS NULL THEN 1.25 * picked.depth ELSE 4 * depth END);
            deeper := cdr._scaled_effort(base, depth, share);
            effort := ROW(greatest(effort.walk, deeper.walk), deeper.rerank, deeper.pull);
            -- These walks often fail too. A scan follows them then, and they may add a fifth to its time.
            affordable := 0.2 * cdr._scan_cost(target.rows, share, dims) - spent;
        END IF;
        IF cdr._walk_cost(effort, cardinality(routes.orderings), share, dims) > affordable THEN
            RETURN cdr._refusal(CASE picked.doubt
                WHEN 'ties' THEN 'the neighbours are closer together than the index can tell apart'
                WHEN 'far' THEN 'the rows that the index found lie unusually far from the query'
                WHEN 'order' THEN 'the index does not rank the rows well under these weights'
                ELSE 'the results reach deeper than the index is quick to go'
            END);
        END IF;
    END LOOP;
END $$;
