-- All that differs between the forms of index. The walk and the judge never ask which one they serve.
--
--     form                a row is held as                        see
--     pools               its values, and the squares of pools    lift.sql
--     signs               two bits for each coordinate            signs.sql
--     frame               a sketch, and all its squares           frames.sql
--     l2, cosine, ip      itself, in the user's own HNSW index    plain.sql

-- A layout is a literal in its function, so its type can never gain an attribute to say this.
CREATE OR REPLACE FUNCTION cdr._form_of(layout cdr.index_layout)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE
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

-- Where a query aims in one graph. See cdr._aim_at for the first four results.
--
-- `operator` and `operand` follow the row's expression in ORDER BY; %s stands for the aim's number.
-- `step_cost` is what one more row of width adds to a walk, in the units of cdr._scan_cost.
CREATE OR REPLACE FUNCTION cdr._aim_in_graph(
    target cdr._target, index cdr._index, graph integer, probe cdr.query_probe, pull double precision,
    OUT aim vector, OUT reach double precision, OUT resolution double precision, OUT remoteness double precision,
    OUT operator text, OUT operand text, OUT step_cost double precision)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    aimed record;
BEGIN
    operator := CASE index.form WHEN 'signs' THEN '<~>' WHEN 'cosine' THEN '<=>' WHEN 'ip' THEN '<#>' ELSE '<->' END;
    operand := CASE index.form WHEN 'signs' THEN 'cdr._aimed_signs($3[%s])' ELSE '$3[%s]' END;
    step_cost := 5 + CASE index.form WHEN 'signs' THEN 0.002 ELSE 0.008 END * least((target.shape).dims, 4000);
    IF index.form = 'pools' AND (index.layout).source = 'sketches' THEN
        aimed := cdr._aim_at(
            (index.layout).graphs[graph], probe.cdr_re || probe.cdr_im, probe.cdr_re_gain || probe.cdr_im_gain,
            probe.cdr_scale, pull);
    ELSIF index.form = 'pools' THEN
        aimed := cdr._aim_at(
            (index.layout).graphs[graph], probe.cdr_query::vector, probe.cdr_exact_gain, probe.cdr_scale, pull);
    ELSIF index.form = 'signs' THEN
        aimed := cdr._aim_at_signs((index.layout).graphs[graph], probe.cdr_query::vector, probe.cdr_exact_gain);
    ELSIF index.form = 'frame' THEN
        SELECT f.target::vector AS aim, f.reach, f.resolution, f.reach ^ 2 AS remoteness INTO aimed
        FROM cdr._aim_at_frame(probe, index.frame) AS f;
    ELSE
        aimed := cdr._aim_at_plain(target, probe);
    END IF;
    aim := aimed.aim;
    reach := aimed.reach;
    resolution := aimed.resolution;
    remoteness := aimed.remoteness;
END $$;
