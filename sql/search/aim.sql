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
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    sizes integer[] := index.pool_sizes;
    masses double precision[] := index.pool_masses;
    pools record := cdr._pool_means(probe, sizes);
    -- Running sums over the pools: of coordinates, of mass, and of weighted mass.
    stops integer[] := '[0:0]={0}';
    plain double precision[] := '[0:0]={0}';
    weighted double precision[] := '[0:0]={0}';
    seen double precision := 0;
    energy double precision := 0;
    last integer := cardinality(sizes);
    unevenness double precision;
    graph cdr.graph_layout;
    before integer;
    stop integer;
    share double precision;
BEGIN
    FOR pool IN 1 .. last LOOP
        stops[pool] := stops[pool - 1] + sizes[pool];
        plain[pool] := plain[pool - 1] + masses[pool];
        weighted[pool] := weighted[pool - 1] + masses[pool] * pools.means[pool];
        seen := seen + masses[pool] * pools.means[pool] ^ 2;
        energy := energy + masses[pool] * pools.mean_squares[pool];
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
        stop := array_position(stops, stops[before] + cdr._width(graph.center));
        share := (weighted[stop] - weighted[before]) / weighted[last];
        -- A field's graph helps once the field has much of the weight, and more than its due.
        CONTINUE WHEN (share >= 0.4 AND share > 1.25 * (plain[stop] - plain[before]) / plain[last]) IS NOT TRUE;
        -- With all the weight, it needs the joint graph only for the rows that it leaves out.
        graphs := CASE WHEN share > 0.999 AND graph.repeats = '{}' THEN ARRAY[number] ELSE graphs || number END;
        spread := CASE WHEN share >= 0.8 THEN 'one field' ELSE spread END;
    END LOOP;
END $$;

-- The condition of a partial index, which a statement must repeat to use it. Like the member's
-- expression, it is read from the catalog, so that it matches whatever has been renamed or altered.
CREATE OR REPLACE FUNCTION cdr._member_condition(index cdr._index, member oid)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF member = ANY (index.partial_members) THEN
        RETURN (SELECT pg_get_expr(indpred, indrelid) FROM pg_catalog.pg_index WHERE indexrelid = member);
    END IF;
    RETURN NULL;
END $$;

-- Adds routes through some graphs. There are none left if the query lies outside what they can order.
CREATE OR REPLACE FUNCTION cdr._with_routes(
    routes cdr._routes, target cdr._target, index cdr._index, probe cdr.query_probe, graphs integer[],
    pull double precision, typical double precision)
RETURNS cdr._routes
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    -- In standard deviations. Further out, the second sum in sql/indexes/lift.sql starts to matter.
    farthest constant double precision := 12;
    graph integer;
    member oid;
    aimed record;
    repeat bytea;
BEGIN
    IF (index.layout).source = 'sketches' AND probe.cdr_re IS NULL THEN
        probe := cdr._with_own_sketch(cdr._matrix(target.matrix), probe);
    END IF;
    FOREACH graph IN ARRAY graphs LOOP
        aimed := cdr._aim_in_graph(target, index, graph, probe, pull);
        IF aimed.reach > farthest THEN
            routes.orderings := NULL;
            routes.reason := 'the query lies far outside the data that the index was built on';
            RETURN routes;
        END IF;
        member := index.graph_members[graph];
        routes.aims := routes.aims || aimed.aim;
        routes.orderings := routes.orderings || format(
            '%s OPERATOR(%s.%s) ' || aimed.operand,
            pg_get_indexdef(member, 1, false), cdr._vector_schema(), aimed.operator, cardinality(routes.aims));
        routes.conditions := array_append(
            routes.conditions, CASE WHEN index.partial_members IS NOT NULL THEN cdr._member_condition(index, member) END);
        routes.resolution := least(routes.resolution, aimed.resolution);
        routes.step_cost := aimed.step_cost;
        -- A query nearer to the centre than rows are, such as their mean, is judged by that distance.
        routes.typical := coalesce(routes.typical, typical * sqrt(least(1, aimed.remoteness + 0.01)));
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
    rough_order constant integer := 100;
    options cdr._options := request.options;
    probe cdr.query_probe;
    kind record;
    effort cdr._effort;
    routes cdr._routes;
BEGIN
    FOR number IN 0 .. coalesce(cardinality(request.other_probes), 0) LOOP
        probe := CASE number WHEN 0 THEN request.probe ELSE request.other_probes[number] END;
        kind := cdr._kind_of_weights(index, probe);
        -- The trials of regions are as concentrated as a dominant field already.
        effort := cdr._effort_for_kinds(index, target.rows, options.recall, CASE
            WHEN kind.grain = 'region' AND kind.spread <> 'focused' THEN '{region}'
            ELSE array_remove(ARRAY[kind.spread, kind.grain], NULL)
        END);
        IF options.candidates IS NOT NULL THEN
            effort := ROW(options.candidates, options.candidates, effort.pull, NULL, NULL);
        ELSIF effort.walk IS NULL THEN
            routes.orderings := NULL;
            routes.reason := format(
                CASE
                    WHEN index.function_id IS NOT NULL
                        THEN 'no calibration shows that the index reaches the recall for these weights (%s)'
                    WHEN options.recall IS NOT NULL THEN 'the recall of the plain pgvector index %2$s is not known'
                    ELSE 'the weights are too uneven for the plain pgvector index %2$s'
                END, concat_ws(', ', kind.spread, kind.grain), index.graph_members[1]::regclass);
            RETURN routes;
        END IF;
        IF NOT request.is_bound AND options.candidates IS NULL THEN
            -- The score is not the distance of any one probe. So the order of each is only roughly
            -- the true one, and no horizon applies.
            effort := ROW(
                greatest(effort.walk, (routes.effort).walk, rough_order),
                greatest(effort.rerank, (routes.effort).rerank, rough_order), effort.pull, NULL, NULL);
        END IF;
        routes.effort := effort;
        routes := cdr._with_routes(routes, target, index, probe, kind.graphs, effort.pull, kind.typical);
        IF routes.orderings IS NULL THEN
            RETURN routes;
        END IF;
    END LOOP;
    IF options.with_plan THEN
        routes.reason := format(
            CASE WHEN index.function_id IS NULL THEN 'the plain pgvector index %s is aimed at the scaled query'
                ELSE 'index %s fits these weights (%s); graphs walked: %s' END,
            index.graph_members[1]::regclass, concat_ws(', ', kind.spread, kind.grain), cardinality(routes.orderings));
    END IF;
    RETURN routes;
END $$;
