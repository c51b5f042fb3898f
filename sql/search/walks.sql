-- Planning walks through the graphs of an index.

-- The plan that scores every row.
CREATE OR REPLACE FUNCTION cdr._scan(reason text)
RETURNS cdr._plan
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    plan cdr._plan;
BEGIN
    plan.path := 'exact';
    plan.reason := reason;
    RETURN plan;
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

-- The plan, with walks of some graphs towards a probe. The first graph's walk tells how far they went.
CREATE OR REPLACE FUNCTION cdr._with_walks(
    plan cdr._plan, target cdr._target, index cdr._index, probe cdr.query_probe, metric text, graphs integer[],
    pull double precision)
RETURNS cdr._plan
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    graph integer;
    aimed cdr._aimed;
    ordering text;
    repeat bytea;
BEGIN
    IF (index.layout).source = 'sketches' AND probe.cdr_re IS NULL THEN
        probe := cdr._with_own_sketch(cdr._matrix(target.matrix), probe);
    END IF;
    -- The joint graph leaves out the rows of these vectors.
    IF index.repeats_member IS NOT NULL AND plan.walks IS NULL THEN
        FOREACH repeat IN ARRAY ((index.layout).graphs[1]).repeats LOOP
            plan.routes := plan.routes || ROW('ties', format(
                '%s AND %s = %L::bytea', cdr._member_condition(index, index.repeats_member),
                pg_get_indexdef(index.repeats_member, 1, false), repeat), NULL, NULL)::cdr._route;
        END LOOP;
    END IF;
    plan.remoteness := cdr._remoteness(index, probe) / CASE WHEN metric IS NULL THEN 1
        ELSE probe.cdr_scale * sqrt(cdr._run_square(probe.cdr_exact_gain, 1, probe.cdr_dims)) END;
    FOREACH graph IN ARRAY graphs LOOP
        aimed := cdr._aim_in_graph(target, index, graph, probe, pull);
        ordering := cdr._ordering_sql(
            index.form, index.graph_members[graph], target.vector_schema, coalesce(cardinality(plan.aims), 0) + 1,
                metric);
        IF ordering IS NULL THEN
            RETURN cdr._scan('the index was replaced after this transaction began');
        ELSIF aimed.reach > cdr._farthest_reach() THEN
            plan.resolution := 'Infinity';
        END IF;
        plan.routes := plan.routes || ROW(
            CASE WHEN graph = graphs[1] THEN 'walk' ELSE 'side' END,
            CASE WHEN index.partial_members IS NOT NULL
                THEN cdr._member_condition(index, index.graph_members[graph]) END,
            ordering, NULL)::cdr._route;
        plan.aims := plan.aims || ARRAY[aimed.aim, aimed.gain];
        plan.walks := coalesce(plan.walks, 0) + 1;
        plan.resolution := coalesce(plan.resolution, CASE WHEN metric IS NULL THEN aimed.resolution ELSE 0 END);
    END LOOP;
    RETURN plan;
END $$;

-- The plan, at an effort that was measured for ten of all rows.
--
-- A filter is taken to keep a third of the rows, since the planner's guess is often far out. The first
-- walk measures the true share.
CREATE OR REPLACE FUNCTION cdr._at_effort(plan cdr._plan, target cdr._target, options cdr._options, effort cdr._effort)
RETURNS cdr._plan
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    depth double precision := greatest(options.wanted, 10) / 10::double precision;
    rows integer := least(
        2000000, coalesce(options.candidates, greatest(effort.walk * depth ^ cdr._depth_power(), 20 * depth)));
BEGIN
    plan.path := 'index';
    plan.share := CASE WHEN options.filter IS NULL AND NOT row_security_active(target.relation) THEN 1
        ELSE 1::double precision / cdr._widening() END;
    plan.width := rows / plan.share;
    plan.least_rows := rows;
    plan.horizon := effort.horizon;
    plan.margin := effort.margin / depth ^ (1 - cdr._depth_power());
    RETURN plan;
END $$;

-- The walks that these weights need, or the scan where no walk is known to be enough.
CREATE OR REPLACE FUNCTION cdr._plan_walks(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._plan
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    probe cdr.query_probe;
    weights record;
    needed cdr._effort;
    effort cdr._effort := ROW(request.least_candidates, 0, NULL, NULL);
    plan cdr._plan;
BEGIN
    FOREACH probe IN ARRAY request.probe || request.other_probes LOOP
        weights := cdr._kind_of_weights(index, probe);
        needed := cdr._effort_for_kinds(
            index, target.rows, options.recall, array_remove(request.metric || weights.kinds, NULL));
        IF options.candidates IS NOT NULL THEN
            needed := ROW(NULL, 0, NULL, needed.pull);
        ELSIF needed.walk IS NULL THEN
            RETURN cdr._scan(format(
                CASE
                    WHEN index.function_id IS NOT NULL
                        THEN 'no calibration shows that the index reaches the recall for these weights (%s)'
                    WHEN options.recall IS NOT NULL THEN 'the recall of the plain pgvector index %2$s is not known'
                    ELSE 'the weights are too uneven for the plain pgvector index %2$s'
                END, array_to_string(request.metric || weights.kinds, ', '), index.graph_members[1]::regclass));
        END IF;
        effort := ROW(greatest(effort.walk, needed.walk), greatest(effort.margin, needed.margin), needed.horizon, NULL);
        plan := cdr._with_walks(plan, target, index, probe, request.metric, weights.graphs, needed.pull);
        IF plan.routes IS NULL THEN
            RETURN plan;
        END IF;
    END LOOP;
    IF plan.resolution = 'Infinity' THEN
        RETURN cdr._scan('the query lies far outside the data that the index was built on');
    ELSIF options.is_explained THEN
        plan.reason := format(
            CASE WHEN index.function_id IS NULL THEN 'the plain pgvector index %s is aimed at the scaled query'
                ELSE 'index %s fits these weights (%s); graphs walked: %s' END,
            index.graph_members[1]::regclass, array_to_string(request.metric || weights.kinds, ', '), plan.walks);
    END IF;
    -- A horizon applies only if the score is the distance from the one probe.
    IF NOT request.is_bound AND request.metric IS NULL OR request.walked_score IS NOT NULL THEN
        effort.horizon := NULL;
    END IF;
    RETURN cdr._at_effort(plan, target, options, effort);
END $$;
