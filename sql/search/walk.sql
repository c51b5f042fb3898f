-- Walking the graphs, judging what they gave, and walking again while there is doubt about it.

-- Sets values for the rest of the transaction, and returns the ones that they replace.
CREATE OR REPLACE FUNCTION cdr._swap_settings(names text[], new text[], distributed boolean)
RETURNS text[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    old text[];
BEGIN
    FOR i IN 1 .. cardinality(new) LOOP
        old[i] := current_setting(names[i]);
        new[i] := CASE WHEN distributed THEN cdr._set_local(names[i], new[i], true)
            WHEN new[i] <> old[i] THEN set_config(names[i], new[i], true) END;
    END LOOP;
    RETURN old;
END $$;

-- Candidates from the graphs, of which a `share` is expected to pass the filter. `listed` rows are
-- read of each repeated vector, in the order that results have.
CREATE OR REPLACE FUNCTION cdr._walk(
    target cdr._target, request cdr._request, routes cdr._routes, effort cdr._effort, share double precision,
    listed integer)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    is_iterative boolean := effort.walk > cdr._widest_walk();
    -- Under a filter, the number of rows that come out measures its share.
    taken integer := CASE WHEN share = 1 AND NOT is_iterative THEN effort.rerank
        WHEN is_iterative THEN greatest(effort.rerank, effort.walk * share) ELSE effort.walk END;
    -- With sorts and table scans off, the graph is the planner's only way to this order,
    -- whatever it takes the filter to keep.
    names constant text[] := '{hnsw.ef_search, hnsw.iterative_scan, enable_sort, enable_seqscan, enable_indexscan,
        hnsw.max_scan_tuples, hnsw.scan_mem_multiplier}';
    saved text[] := cdr._swap_settings(names, CASE
        WHEN is_iterative THEN ARRAY[cdr._widest_walk()::text, 'relaxed_order', 'off', 'off', 'on',
            (50 * effort.walk)::text, '16']
        ELSE ARRAY[effort.walk::text, 'off', 'off', 'off', 'on']
    END, target.distributed);
    -- ORDER BY … LIMIT computes the index's expression again for each row. From PostgreSQL 16 on, an
    -- ordered aggregate does not. It reads the scan to its end, and finds the rows again by their address.
    by_address boolean := NOT is_iterative AND target.is_one_heap
        AND current_setting('enable_presorted_aggregate', true) = 'on'
            AND has_table_privilege(target.relation, 'SELECT');
    condition text;
    branches text[];
    outcome cdr._outcome;
BEGIN
    FOR route IN 1 .. cardinality(routes.orderings) LOOP
        branches[route] := CASE WHEN by_address THEN format($query$
            SELECT %1$s, %2$s AS cdr_score, %3$s AS cdr_route, cdr_place
            FROM unnest((SELECT array_agg(ctid ORDER BY %4$s) FROM %5$s WHERE %6$s)[:%7$s])
                WITH ORDINALITY AS cdr_walk (cdr_address, cdr_place)
            JOIN %5$s ON ctid = cdr_address$query$,
            request.outputs, request.score, route, routes.orderings[route], target.table_sql,
            concat_ws(' AND ', request.condition, routes.conditions[route]), taken)
        ELSE cdr._route_sql(
            cdr._scored_rows(target, request, routes.conditions[route]), routes.orderings[route], taken, route)
        END;
    END LOOP;
    FOREACH condition IN ARRAY coalesce(routes.repeats, '{}') LOOP
        branches := branches || cdr._route_sql(
            cdr._scored_rows(target, request, condition), array_to_string(target.keys, ', '), listed, 0);
    END LOOP;
    IF request.rare_rows IS NOT NULL THEN
        branches := branches || cdr._route_sql(
            cdr._scored_rows(target, request, request.rare_rows), 'cdr_score, ' || array_to_string(target.keys, ', '),
            CASE WHEN cdr._is_first_page(request.options) THEN listed ELSE 2000000 END, -1);
    END IF;
    outcome := cdr._fetch(target, request, array_to_string(branches, ' UNION ALL '), routes.aims);
    saved := cdr._swap_settings(names, saved, target.distributed);
    outcome.effort := effort;
    RETURN outcome;
END $$;

-- Picks the results from a walk's candidates, which come nearest first, and judges the walk.
--
-- `cut` is the distance that the results end at, and is NULL if the candidates ran out before.
-- `depth` counts the candidates up to there, which ties, groups and earlier pages add to.
-- `tenth` is the distance of the tenth row, or of the one that would be about tenth without a filter.
-- `flatness` is the fifteenth distance, as a multiple of its lead over the fifth.
-- `doubt` says why more candidates might change the results: few, repeats, depth, ties or order.
CREATE OR REPLACE FUNCTION cdr._judge(
    walked cdr._outcome, options cdr._options, resolution double precision, share double precision)
RETURNS cdr._outcome
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    expected double precision := CASE WHEN share = 1 THEN (walked.effort).rerank ELSE (walked.effort).walk * share END;
    distances double precision[];
    candidate cdr._hit;
    previous_id text;
    hits cdr._hit[] := '{}';
    groups jsonb[];
    cut double precision;
    depth integer := 0;
    met_repeats boolean;
    late integer;
    -- By how many places the graph put the results too far back, in all.
    delay integer := 0;
    margin double precision;
BEGIN
    FOREACH candidate IN ARRAY walked.hits LOOP
        CONTINUE WHEN candidate.id = previous_id;  -- two graphs gave the same row
        previous_id := candidate.id;
        distances := distances || candidate.distance;
        IF candidate.distance > coalesce(cut, options.radius) THEN
            cut := coalesce(cut, options.radius);
            EXIT WHEN cardinality(distances) >= 15;
            CONTINUE;
        END IF;
        IF candidate.route > 0 THEN
            depth := depth + 1;
        ELSIF candidate.route = 0 THEN
            met_repeats := true;
        END IF;
        CONTINUE WHEN cut IS NOT NULL OR candidate.group_key = ANY (groups);
        IF candidate.group_key IS NOT NULL THEN
            groups := groups || candidate.group_key;
        END IF;
        IF candidate.is_after THEN
            hits := hits || candidate;
            IF candidate.route > 0 AND candidate.place > 1.3::real * depth THEN
                delay := delay + candidate.place - depth;
                late := coalesce(late, 0) + (candidate.place > cdr._late_part() * walked.fetched)::integer;
            END IF;
            cut := CASE WHEN cardinality(hits) = options.wanted THEN candidate.distance END;
        END IF;
    END LOOP;

    -- Someone who asks for hardly more candidates than results has left no room to look past the cut.
    margin := walked.farthest ^ 2 - CASE WHEN expected < 2 * options.wanted THEN 0 ELSE cut ^ 2 END;
    walked.doubt := CASE
        WHEN walked.fetched < cdr._least_yield() * expected THEN 'few'
        WHEN met_repeats AND (options.after IS NOT NULL OR options.group_by IS NOT NULL OR options.wanted IS NULL)
            THEN 'repeats'
        WHEN cut IS NULL THEN 'depth'
        WHEN met_repeats AND depth < walked.fetched / 2 THEN NULL
        WHEN margin <= resolution ^ 2 THEN 'ties'
        -- At least half as many neighbours are taken to lie beyond the candidates as came late among them.
        -- Someone who names candidates accepts a poor order, but not where rounding may be its cause.
        WHEN (late >= greatest(2, 2 * cardinality(hits) * coalesce(1 - options.recall, cdr._default_miss('level')))
                OR delay > greatest(10, cardinality(hits)) * greatest(5, cdr._long_delay() * (walked.fetched - depth)))
            AND (options.candidates IS NULL OR margin <= (cdr._near_rounding() * resolution) ^ 2)
            THEN 'order'
    END;
    walked.tenth := distances[least(
        10, cardinality(distances), greatest(1, 10 * share, 10.0 * walked.fetched / (walked.effort).walk))];
    walked.flatness := distances[15] / nullif(distances[15] - distances[5], 0);
    walked.hits := hits;
    walked.cut := cut;
    walked.depth := depth;
    RETURN walked;
END $$;

-- One walk, judged, and a second look if it may have lost its way. Calibration measures just this.
-- The doubt is `far` if the second look would cost more than `affordable`.
CREATE OR REPLACE FUNCTION cdr._look(
    target cdr._target, request cdr._request, routes cdr._routes, effort cdr._effort, share double precision,
    affordable double precision)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    outcome cdr._outcome := cdr._judge(
        cdr._walk(target, request, routes, effort, share, coalesce((request.options).wanted, 1)),
        request.options, routes.resolution, share);
    wider cdr._effort;
BEGIN
    IF coalesce(outcome.doubt, 'order') = 'order' AND (
        outcome.tenth > routes.typical * (effort.horizon).contrast OR outcome.flatness > (effort.horizon).flatness)
    THEN
        wider := cdr._second_look(effort, outcome.tenth / routes.typical, outcome.flatness);
        IF wider.walk > effort.walk AND cdr._walk_cost(wider, routes, share, cdr._row_size(target)) > affordable THEN
            outcome.doubt := 'far';
        ELSIF wider.walk > effort.walk THEN
            RETURN cdr._look(target, request, routes, wider, share, affordable);
        END IF;
    END IF;
    RETURN outcome;
END $$;

-- Looks, and looks deeper while that may change the results and stays cheaper than a scan.
CREATE OR REPLACE FUNCTION cdr._by_walks(target cdr._target, request cdr._request, routes cdr._routes)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    filter record := cdr._assumed_share(target, request, routes);
    share double precision := filter.share;
    -- The depth that the effort is meant for.
    depth integer := greatest(coalesce(options.wanted, 10), 10, options.candidates / 2);
    size integer := cdr._row_size(target);
    is_deeper boolean := false;
    effort cdr._effort;
    scan double precision;
    spent double precision := 0;
    outcome cdr._outcome;
BEGIN
    IF filter.are_few THEN
        RETURN cdr._refusal('so few rows qualify that they are quicker to scan than to search for');
    END IF;
    LOOP
        IF options.candidates IS NULL OR is_deeper THEN
            effort := cdr._scaled_effort(routes.effort, depth, share);
        ELSE
            effort := ROW(least(2000000, ceil(options.candidates / share)), options.candidates, 0, NULL);
        END IF;
        scan := CASE WHEN filter.is_listed THEN cdr._scan_cost(target.rows * share, 1, size)
            ELSE cdr._scan_cost(target.rows, share, size) END;
        spent := spent + cdr._walk_cost(effort, routes, share, size);
        -- Candidates that a user names are taken at their word, unless a filter keeps too few rows.
        IF spent > scan * cdr._worthwhile(effort, is_deeper)
            AND (options.candidates IS NULL OR is_deeper OR share < 0.1) THEN
            EXIT;
        END IF;

        outcome := cdr._look(target, request, routes, effort, share, scan * cdr._worthwhile(effort, false) - spent);
        IF outcome.doubt IS NULL AND outcome.depth <= 1.5 * depth THEN
            outcome.path := 'index';
            outcome.reason := routes.reason;
            outcome.candidates := floor(
                (outcome.effort).walk * CASE WHEN options.candidates IS NULL THEN 1 ELSE share END);
            RETURN outcome;
        ELSIF outcome.cut = 0 AND outcome.depth >= cdr._many_matches() AND cdr._is_first_page(options) THEN
            RETURN cdr._by_first_matches(target, request);
        ELSIF outcome.doubt IN ('repeats', 'far')
            OR outcome.doubt = 'few' AND (outcome.effort).walk > cdr._widest_walk() THEN
            EXIT;
        ELSIF outcome.doubt = 'few' THEN
            share := (outcome.fetched + 0.5) / (outcome.effort).walk;
        ELSE
            is_deeper := true;
            depth := least(1000000, CASE WHEN outcome.doubt IS NULL THEN 1.25 * outcome.depth ELSE 4 * depth END);
        END IF;
    END LOOP;

    RETURN cdr._refusal(CASE
        WHEN outcome.hits IS NULL THEN format(
            'about %s rows are quicker to scan than to search for %s candidates', round(target.rows), effort.walk)
        WHEN outcome.doubt = 'few' THEN format(
            'the index gave only %s of %s candidates, so the rows that qualify are quicker to scan',
            outcome.fetched, (outcome.effort).walk)
        WHEN outcome.doubt = 'repeats' THEN 'many rows with one and the same vector are among the results'
        WHEN outcome.doubt = 'ties' THEN 'the neighbours are closer together than the index can tell apart'
        WHEN outcome.doubt = 'far' THEN 'the rows that the index found lie unusually far off, or all equally far'
        WHEN outcome.doubt = 'order' THEN 'the index does not rank the rows well under these weights'
        ELSE 'the results reach deeper than the index is quick to go'
    END);
END $$;
