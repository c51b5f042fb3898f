-- All that differs between the forms of index. A plan and the executor never ask which one they serve.
--
--     form                a row is held as                        see
--     codes               four bits for each coordinate           codes.sql
--     pools               its values, and the squares of pools    pools.sql
--     signs               two bits for each coordinate            signs.sql
--     frame               a sketch, and all its squares           frames.sql
--     lists               its words, in GIN indexes and no graph  spaces/lists.sql
--     l2, cosine, ip      itself, in the user's own HNSW index    plain.sql

-- A layout is a literal in its function, so its type can never gain an attribute to say this.
CREATE OR REPLACE FUNCTION cdr._form_of(layout cdr.index_layout)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE
        WHEN cardinality(layout.graphs) = 0 THEN 'lists'
        WHEN layout.graphs IS NULL THEN 'frame'
        WHEN (layout.graphs[1]).pool_gains IS NULL THEN 'signs'
        WHEN (layout.graphs[1]).pool_gains = '{}' THEN 'codes'
        ELSE 'pools'
    END;
END $$;

-- A graph that was fitted for pools, as another form has it.
CREATE OR REPLACE FUNCTION cdr._graph_in_form(graph cdr.graph_layout, form text)
RETURNS cdr.graph_layout
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    graph.pool_gains := CASE WHEN form <> 'signs' THEN graph.pool_gains END;
    RETURN CASE WHEN form = 'codes' THEN cdr._as_codes(graph) ELSE graph END;
END $$;

-- What CREATE INDEX is given for one graph: a row's expression, and its operator class.
CREATE OR REPLACE FUNCTION cdr._graph_key_sql(target cdr._target, index cdr._index, graph integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    layout cdr.graph_layout := (index.layout).graphs[graph];
    arguments text := format(
        '%s, cdr._graph(%s(), %s)', cdr._point_of(target, (index.layout).source), index.function, graph);
BEGIN
    RETURN CASE index.form
        WHEN 'codes' THEN cdr._codes_key_sql(
            arguments, cdr._code_fields(target.shape, (index.layout).source, cdr._width(layout.center)))
        WHEN 'pools' THEN format(
            '(cdr._lift(%s)::%s.halfvec(%s)) %2$s.halfvec_l2_ops',
            arguments, cdr._vector_schema(), cdr._width(layout.center) + cardinality(layout.pool_sizes))
        WHEN 'signs' THEN format(
            '(cdr._signs(%s)::bit(%s)) %s.bit_hamming_ops',
            arguments, 2 * cdr._width(layout.center), cdr._vector_schema())
        WHEN 'frame' THEN format(
            '(cdr.lift(%I, %I, %s())::%s.halfvec(%s)) %4$s.halfvec_l2_ops',
            target.re, target.im, index.function, cdr._vector_schema(), 2 * cdr._width((index.frame).center))
    END;
END $$;

-- Where a query aims in one graph.
CREATE OR REPLACE FUNCTION cdr._aim_in_graph(
    target cdr._target, index cdr._index, graph integer, probe cdr.query_probe, pull double precision)
RETURNS cdr._aimed
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    is_sketch boolean := (index.layout).source = 'sketches';
    -- These are vectors. The caller's search_path may not have that type.
    point cdr._aimed.aim%TYPE := CASE WHEN is_sketch THEN cdr._as_vector(probe.cdr_re, probe.cdr_im)
        ELSE cdr._as_vector(probe.cdr_query) END;
    gain cdr._aimed.aim%TYPE := CASE WHEN is_sketch THEN cdr._as_vector(probe.cdr_re_gain, probe.cdr_im_gain)
        ELSE probe.cdr_exact_gain END;
    framed record;
BEGIN
    CASE index.form
        WHEN 'codes' THEN
            RETURN cdr._aim_at_codes(
                (index.layout).graphs[graph], point, gain, probe.cdr_scale, (index.layout).beyond_box);
        WHEN 'pools' THEN
            RETURN cdr._aim_at((index.layout).graphs[graph], point, gain, probe.cdr_scale, pull);
        WHEN 'signs' THEN
            RETURN cdr._aim_at_signs((index.layout).graphs[graph], point, gain);
        WHEN 'frame' THEN
            framed := cdr._aim_at_frame(probe, index.frame);
            RETURN ROW(cdr._as_vector(framed.target), NULL, framed.reach, framed.resolution)::cdr._aimed;
        ELSE
            RETURN cdr._aim_at_plain(target, probe);
    END CASE;
END $$;

-- The weighted distance from a query to the centre of the indexed data.
CREATE OR REPLACE FUNCTION cdr._remoteness(index cdr._index, probe cdr.query_probe)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    graph cdr.graph_layout := (index.layout).graphs[1];
BEGIN
    RETURN probe.cdr_scale * CASE (index.layout).source
        WHEN 'sketches' THEN cdr._gap(
            cdr._as_vector(probe.cdr_re, probe.cdr_im), coalesce(graph.center, (index.frame).center),
            cdr._as_vector(probe.cdr_re_gain, probe.cdr_im_gain))
        ELSE cdr._gap(cdr._as_vector(probe.cdr_query), graph.center, probe.cdr_exact_gain)
    END;
END $$;

-- Only codes follow another metric than l2. Centring keeps the differences that l1 adds up, but no angle.
CREATE OR REPLACE FUNCTION cdr._follows_metric(index cdr._index, metric text)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN index.form = 'codes' AND (index.layout).source = 'originals'
        AND (metric = 'l1' OR NOT EXISTS (SELECT FROM unnest((index.layout).graphs) WHERE gain IS NOT NULL));
END $$;

-- The ORDER BY that walks a member towards the aim with this number, whose gain is the next. Its expression is
-- read from the catalog, so that it matches the index whatever has been renamed. NULL if the member is gone.
CREATE OR REPLACE FUNCTION cdr._ordering_sql(form text, member oid, vector_schema text, aim integer, metric text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    key text := pg_get_indexdef(member, 1, false);
BEGIN
    RETURN key || format(
        CASE form
            WHEN 'codes' THEN ' OPERATOR(%1$s.<@>) %1$s.compact_query(%1$s.weighted($3[%2$s], $3[%2$s + 1], %3$L::text), %4$s)'
            WHEN 'signs' THEN ' OPERATOR(%s.<~>) cdr._aimed_signs($3[%s])'
            WHEN 'cosine' THEN ' OPERATOR(%s.<=>) $3[%s]'
            WHEN 'ip' THEN ' OPERATOR(%s.<#>) $3[%s]'
            ELSE ' OPERATOR(%s.<->) $3[%s]'
        END, vector_schema, aim, coalesce(metric, 'l2'), rtrim(split_part(key, '::bit(', -1), ')'));
END $$;

-- What one more row of width adds to a walk, in the units of cdr._scan_cost.
CREATE OR REPLACE FUNCTION cdr._step_cost(form text, dims integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 5 + CASE WHEN form IN ('codes', 'signs') THEN 0.002 ELSE 0.008 END::double precision * least(dims, 4000);
