-- The score of a request: SQL for a row's distance, and the probe that it reads as $2.

-- The exact distance in a space. The probes are for the space's points.
CREATE OR REPLACE FUNCTION cdr._score_in_space(
    INOUT request cdr._request, target cdr._target, query jsonb, weights jsonb, OUT parts text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    aimed record := cdr._aim_in_space(
        target.relation, target.name, target.outline, query, weights, (request.options).shares);
    probes cdr.query_probe[];
BEGIN
    FOR number IN 1 .. coalesce(cardinality(aimed.points), 0) LOOP
        probes[number] := cdr._with_query(
            cdr._weighted_probe(aimed.gains[number]::real[]), aimed.points[number]::real[]);
    END LOOP;
    request.sketched := false;
    request.probe := probes[1];
    request.other_probes := probes[2:];
    request.score := CASE WHEN aimed.is_blank IS NOT TRUE THEN aimed.score END;
    request.is_bound := aimed.is_bound;
    request.point_function := aimed.point_function;
    request.lists := aimed.lists;
    request.walked_score := aimed.walked_score;
    request.row_cost := aimed.row_cost;
    request.least_candidates := greatest(
        aimed.least_candidates, CASE WHEN NOT aimed.is_bound THEN cdr._rough_walk() END);
    request.obstacle := aimed.obstacle;
    parts := aimed.parts;
END $$;

-- The metrics other than l2, for any values and any width. As in pgvector, a cosine with a zero vector is NaN.
CREATE OR REPLACE FUNCTION cdr._metric_float64(x real[], p cdr.query_probe, metric text)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 1000 AS $$
BEGIN
    RETURN (
        SELECT CASE metric
            WHEN 'l1' THEN p.cdr_scale * sum(sqrt(square) * abs(value - q))
            WHEN 'ip' THEN -(p.cdr_scale ^ 2) * sum(square * value * q)
            ELSE coalesce(1 - sum(square * value * q)
                / nullif(sqrt(sum(square * value * value)) * sqrt(sum(square * q * q)), 0), 'NaN')
        END
        FROM (SELECT unnest(x), unnest(p.cdr_query), unnest(p.cdr_squares)) AS s (value, q, square));
END $$;

-- The distance by cdr_native's operator where it is installed, and else by pgvector's, which add up in float32.
-- There a row of extreme length would get a wrong cosine, so it is normalised. A product that overflows is put
-- first, which has the search made again with the safe score.
CREATE OR REPLACE FUNCTION cdr._quick_score_sql(target cdr._target, metric text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format(
        CASE
            WHEN cdr._has_native()
                THEN '(%s OPERATOR(%s.<@>) %2$s.weighted(cdr._as_vector(($2).cdr_query), ($2).cdr_exact_gain, %4$L::text))'
            WHEN metric = 'cosine'
                THEN '(%2$s.l2_normalize(%1$s OPERATOR(%2$s.*) ($2).cdr_exact_gain) OPERATOR(%2$s.<=>) ($2).cdr_exact_aim)'
            WHEN metric = 'ip' THEN 'coalesce(nullif(nullif(%s OPERATOR(%s.*) ($2).cdr_exact_gain OPERATOR(%2$s.<#>)'
                ' ($2).cdr_exact_aim, ''NaN''), ''Infinity''), ''-Infinity'')'
            ELSE '(%s OPERATOR(%s.*) ($2).cdr_exact_gain OPERATOR(%2$s.%s) ($2).cdr_exact_aim)'
        END,
        target.point, target.vector_schema, CASE metric WHEN 'l1' THEN '<+>' ELSE '<->' END, coalesce(metric, 'l2')
    ) || CASE metric WHEN 'cosine' THEN '' WHEN 'ip' THEN ' * ($2).cdr_scale ^ 2' ELSE ' * ($2).cdr_scale' END;
END $$;

-- The distance to the originals where it can be had, and else to the sketches.
CREATE OR REPLACE FUNCTION cdr._score_in_column(
    INOUT request cdr._request, target cdr._target, query anyelement, weights double precision[], OUT parts text)
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    probe cdr.query_probe := cdr._weighted_probe(weights);
    x double precision[];
    m cdr._matrices;
BEGIN
    request.sketched := target.original IS NULL OR pg_typeof(query) = 'cdr.sketch_pair'::regtype;
    request.row_cost := cdr._row_cost((target.shape).dims);
    IF pg_typeof(query) <> 'cdr.sketch_pair'::regtype THEN
        x := cdr._numbers(target.shape, query, 'query');
        IF 0 = ANY (weights) AND (target.matrix IS NOT NULL OR cdr._fits_real(x) IS NOT TRUE) THEN
            x := cdr._without_ignored(x, weights);
        END IF;
        probe := cdr._with_query(probe, x);
    END IF;
    IF request.sketched THEN
        m := cdr._matrix((cdr._attachment(target.relation, target.name)).matrix);
        IF probe.cdr_query IS NULL THEN
            request.probe := cdr._with_sketch(m, probe, cdr._checked_sketch(m, query));
        ELSE
            request.probe := cdr._with_own_sketch(m, probe);
        END IF;
        request.estimated := NOT m.lossless;
        request.score := format('cdr.distance(%I, %I, $2)', target.re, target.im);
        RETURN;
    END IF;

    request.probe := probe;
    request.is_bound := request.metric IS NULL;
    request.score := CASE
        WHEN request.metric IS NULL THEN 'cdr.exact_distance(' || target.original || ', $2)'
        ELSE format('cdr._metric_float64(%s, $2, %L)', CASE target.column_type
            WHEN 'sparsevec' THEN format('cdr._dense_of(cdr._pairs(%s), ($2).cdr_dims)', target.original)
            ELSE target.original || '::real[]' END, request.metric)
    END;
    IF target.column_type <> 'sparsevec' AND cdr._suits_float32(probe, (request.options).radius) THEN
        request.safe_score := request.score;
        request.score := cdr._quick_score_sql(target, request.metric);
    END IF;
    IF (request.options).parts AND (target.shape).field_names <> '{}' THEN
        parts := format(
            'cdr._field_terms(%s, $2, %L, %L)', coalesce(target.point, target.original || '::real[]'),
            (target.shape).field_names, (target.shape).field_sizes);
    END IF;
END $$;
