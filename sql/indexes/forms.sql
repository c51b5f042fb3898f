-- All that differs between the forms of index. The walk and the judge never ask which one they serve.
--
--     form                a row is held as                        see
--     pools               its values, and the squares of pools    lift.sql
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
        WHEN layout.graphs IS NULL THEN 'frame' WHEN (layout.graphs[1]).pool_gains IS NULL THEN 'signs' ELSE 'pools'
    END;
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
    framed record;
BEGIN
    IF index.form = 'pools' AND (index.layout).source <> 'sketches' THEN
        RETURN cdr._aim_at(
            (index.layout).graphs[graph], cdr._as_vector(probe.cdr_query), probe.cdr_exact_gain, probe.cdr_scale, pull);
    ELSIF index.form = 'pools' THEN
        RETURN cdr._aim_at(
            (index.layout).graphs[graph], cdr._as_vector(probe.cdr_re, probe.cdr_im),
            cdr._as_vector(probe.cdr_re_gain, probe.cdr_im_gain), probe.cdr_scale, pull);
    ELSIF index.form = 'signs' THEN
        RETURN cdr._aim_at_signs((index.layout).graphs[graph], cdr._as_vector(probe.cdr_query), probe.cdr_exact_gain);
    ELSIF index.form = 'frame' THEN
        framed := cdr._aim_at_frame(probe, index.frame);
        RETURN ROW(cdr._as_vector(framed.target), framed.reach, framed.resolution, framed.reach ^ 2);
    END IF;
    RETURN cdr._aim_at_plain(target, probe);
END $$;

-- The ORDER BY that walks a member towards the aim with this number. Its expression is read from the
-- catalog, so that it matches the index whatever has been renamed or altered.
CREATE OR REPLACE FUNCTION cdr._ordering_sql(form text, member oid, vector_schema text, aim integer)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN format(
    CASE form
        WHEN 'signs' THEN '%s OPERATOR(%s.<~>) cdr._aimed_signs($3[%s])'
        WHEN 'cosine' THEN '%s OPERATOR(%s.<=>) $3[%s]'
        WHEN 'ip' THEN '%s OPERATOR(%s.<#>) $3[%s]'
        ELSE '%s OPERATOR(%s.<->) $3[%s]'
    END, pg_get_indexdef(member, 1, false), vector_schema, aim);

-- What one more row of width adds to a walk, in the units of cdr._scan_cost.
CREATE OR REPLACE FUNCTION cdr._step_cost(form text, dims integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 5 + CASE form WHEN 'signs' THEN 0.002 ELSE 0.008 END::double precision * least(dims, 4000);
