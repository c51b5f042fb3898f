-- Aiming: which graphs to walk for these weights, towards which points, and how widely.

-- Sorts weights into the kinds that calibration measures, and picks the graphs to walk.
--
-- `spread` says how the weights differ between pools, which makes a graph harder to walk. `grain`
-- says how they differ within pools, which the index cannot see and re-ranking must make up for;
-- it is NULL if they hardly do. Each pool counts by how much the data varies in it.
-- `typical` is in proportion to the distance between two rows under these weights.
CREATE OR REPLACE FUNCTION cdr._kind_of_weights(
    index cdr._index, probe cdr.query_probe,
    OUT spread text, OUT grain text, OUT graphs integer[], OUT blur double precision, OUT typical double precision)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    sizes integer[] := index.pool_sizes;
    gain vector := probe.cdr_exact_gain;
    squares vector := gain * gain;
    mean double precision;
    -- Running sums over the pools: of coordinates, of mass, and of weighted mass.
    stops integer[];
    plain double precision[];
    weighted double precision[];
    seen double precision;
    energy double precision;
    last integer := cardinality(sizes);
    unevenness double precision;
    graph cdr.graph_layout;
    before integer;
    stop integer;
    share double precision;
BEGIN
    FOR pool IN 1 .. last LOOP
        stops[pool] := coalesce(stops[pool - 1], 0) + sizes[pool];
        mean := coalesce(
            cdr._run_square(gain, stops[pool] - sizes[pool] + 1, sizes[pool]) / sizes[pool],
            cdr._mean_in_run(probe.cdr_squares, stops[pool] - sizes[pool] + 1, sizes[pool], 1));
        energy := coalesce(energy, 0) + index.pool_masses[pool] * coalesce(
            cdr._run_square(squares, stops[pool] - sizes[pool] + 1, sizes[pool]) / sizes[pool],
            cdr._mean_in_run(probe.cdr_squares, stops[pool] - sizes[pool] + 1, sizes[pool], 2));
        plain[pool] := coalesce(plain[pool - 1], 0) + index.pool_masses[pool];
        weighted[pool] := coalesce(weighted[pool - 1], 0) + index.pool_masses[pool] * mean;
        seen := coalesce(seen, 0) + index.pool_masses[pool] * mean * mean;
    END LOOP;
    -- Both are 0 for equal weights. Weights on a run of a quarter of the coordinates have an
    -- unevenness of 0.75, and weights on a random quarter have a blur of 0.75.
    unevenness := 1 - weighted[last] ^ 2 / (plain[last] * seen);
    blur := 1 - seen / energy;
    typical := probe.cdr_scale * sqrt(weighted[last]);
    spread := CASE
        WHEN unevenness < 0.15 THEN 'level' WHEN unevenness < 0.55 THEN 'uneven'
        WHEN unevenness < 0.85 THEN 'dominant' ELSE 'focused'
    END;
    grain := CASE
        WHEN blur > 0.95 OR blur > 0.6 AND unevenness > 0.6 THEN 'sparse mask'
        WHEN blur > 0.6 THEN 'mask'
        WHEN blur < 0.02 THEN NULL
        WHEN 0 = ANY (probe.cdr_squares) THEN
            CASE WHEN unevenness >= 0.55 AND blur < 0.3 THEN 'region' ELSE 'light mask' END
        WHEN blur > 0.15 THEN 'scattered'
    END;

    graphs := '{1}';
    FOR number IN 2 .. CASE WHEN spread = 'level' THEN 1 ELSE cardinality(index.graph_members) END LOOP
        graph := (index.layout).graphs[number];
        before := array_position(stops, graph.first - 1);
        stop := array_position(stops, graph.first - 1 + vector_dims(graph.center));
        share := (weighted[stop] - coalesce(weighted[before], 0)) / weighted[last];
        CONTINUE WHEN (share >= cdr._dominant_share()
            AND share > 1.25 * (plain[stop] - coalesce(plain[before], 0)) / plain[last]) IS NOT TRUE;
        -- With all the weight, it needs the joint graph only for the rows that it leaves out.
        graphs := CASE WHEN share > 0.999 AND graph.repeats = '{}' THEN ARRAY[number] ELSE graphs || number END;
        spread := CASE WHEN share >= 0.8 THEN 'one field' ELSE spread END;
    END LOOP;
END $$;

-- The condition of a partial index, which a statement must repeat to use it.
CREATE OR REPLACE FUNCTION cdr._member_condition(index cdr._index, member oid)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF member = ANY (index.partial_members) THEN
        RETURN (SELECT pg_get_expr(indpred, indrelid) FROM pg_catalog.pg_index WHERE indexrelid = member);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION cdr._no_routes(reason text)
RETURNS cdr._routes
LANGUAGE sql STABLE PARALLEL SAFE
RETURN jsonb_populate_record(NULL::cdr._routes, jsonb_build_object('reason', reason));

-- Adds routes through some graphs.
CREATE OR REPLACE FUNCTION cdr._with_routes(
    routes cdr._routes, target cdr._target, index cdr._index, probe cdr.query_probe, graphs integer[],
    pull double precision, typical double precision)
RETURNS cdr._routes
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    graph integer;
    aimed cdr._aimed;
    repeat bytea;
BEGIN
    IF (index.layout).source = 'sketches' AND probe.cdr_re IS NULL THEN
        probe := cdr._with_own_sketch(cdr._matrix(target.matrix), probe);
    END IF;
    FOREACH graph IN ARRAY graphs LOOP
        aimed := cdr._aim_in_graph(target, index, graph, probe, pull);
        routes := ROW(
            array_append(routes.conditions, CASE
                WHEN index.partial_members IS NOT NULL
                    THEN cdr._member_condition(index, index.graph_members[graph]) END),
            routes.orderings || cdr._ordering_sql(
                index.form, index.graph_members[graph], target.vector_schema,
                    coalesce(cardinality(routes.aims), 0) + 1),
            routes.aims || aimed.aim, routes.repeats,
            greatest(routes.reach, aimed.reach), least(routes.resolution, aimed.resolution),
            -- A query nearer to the centre than rows are, such as their mean, should have nearer neighbours.
            -- A power of 0.5 would be in proportion; more than that also marks it as unlike the rows.
            coalesce(routes.typical, typical * least(1, aimed.remoteness + 0.01) ^ 0.75),
            cdr._step_cost(index.form, (target.shape).dims), routes.effort, routes.reason);
    END LOOP;
    IF index.repeats_member IS NOT NULL AND routes.repeats IS NULL THEN
        FOREACH repeat IN ARRAY ((index.layout).graphs[1]).repeats LOOP
            routes.repeats := routes.repeats || format(
                '%s AND %s = %L::bytea', cdr._member_condition(index, index.repeats_member),
                pg_get_indexdef(index.repeats_member, 1, false), repeat);
        END LOOP;
    END IF;
    RETURN routes;
END $$;

-- The routes for a request, and the effort that they need. Without routes, `reason` says why.
CREATE OR REPLACE FUNCTION cdr._aim(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._routes
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    probe cdr.query_probe;
    kind record;
    effort cdr._effort;
    routes cdr._routes;
BEGIN
    FOREACH probe IN ARRAY request.probe || request.other_probes LOOP
        kind := cdr._kind_of_weights(index, probe);
        -- The trials of regions are as concentrated as a dominant field already. To ignore whole
        -- fields is as hard as a region, which the few such trials among the others would not show.
        effort := cdr._effort_for_kinds(index, target.rows, (request.options).recall, CASE
            WHEN kind.grain = 'region' AND kind.spread <> 'focused' THEN '{region}'
            WHEN kind.grain IS NULL AND kind.spread NOT IN ('level', 'one field') AND 'region' = ANY (index.kinds)
                AND 0 = ANY (probe.cdr_squares) THEN ARRAY['region', kind.spread]
            ELSE array_remove(ARRAY[kind.spread, kind.grain], NULL)
        END);
        IF (request.options).candidates IS NOT NULL THEN
            effort := ROW((request.options).candidates, (request.options).candidates, effort.pull, NULL);
        ELSIF effort.walk IS NULL THEN
            RETURN cdr._no_routes(format(
                CASE
                    WHEN index.function_id IS NOT NULL
                        THEN 'no calibration shows that the index reaches the recall for these weights (%s)'
                    WHEN (request.options).recall IS NOT NULL
                        THEN 'the recall of the plain pgvector index %2$s is not known'
                    ELSE 'the weights are too uneven for the plain pgvector index %2$s'
                END, concat_ws(', ', kind.spread, kind.grain), index.graph_members[1]::regclass));
        ELSIF request.least_candidates IS NOT NULL THEN
            effort.walk := greatest(effort.walk, (routes.effort).walk, request.least_candidates);
            effort.rerank := greatest(effort.rerank, (routes.effort).rerank, request.least_candidates);
            -- A horizon applies only if the score is the distance of one probe.
            effort.horizon := CASE WHEN request.is_bound THEN effort.horizon END;
        END IF;
        routes.effort := effort;
        routes := cdr._with_routes(routes, target, index, probe, kind.graphs, effort.pull, kind.typical);
    END LOOP;
    IF routes.reach > cdr._farthest_reach() THEN
        RETURN cdr._no_routes('the query lies far outside the data that the index was built on');
    ELSIF (request.options).with_plan THEN
        routes.reason := format(
            CASE WHEN index.function_id IS NULL THEN 'the plain pgvector index %s is aimed at the scaled query'
                ELSE 'index %s fits these weights (%s); graphs walked: %s' END,
            index.graph_members[1]::regclass, concat_ws(', ', kind.spread, kind.grain), cardinality(routes.orderings));
    END IF;
    RETURN routes;
END $$;
