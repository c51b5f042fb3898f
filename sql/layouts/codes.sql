-- The weighted layout. A graph holds cdr_native's code of each row, and is walked by the query's own weights
-- and metric. Nothing in it is fitted, unless the data lies so far from the origin that it is centred first.
--
-- These functions name cdr_native's only in text and in PL/pgSQL, so the schema does not depend on it.
-- Indexes store the results of cdr._uncoded, so those must never change.

CREATE OR REPLACE FUNCTION cdr._has_native()
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_catalog.pg_extension
        WHERE extname = 'cdr_native'
            AND extnamespace = (SELECT extnamespace FROM pg_catalog.pg_extension WHERE extname = 'vector'));
END $$;

-- The vector that is coded for a row. The high cost steers the planner to the index.
CREATE OR REPLACE FUNCTION cdr._uncoded(point vector, graph cdr.graph_layout)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 2000 AS $$
BEGIN
    point := cdr._slice(point, graph.first, graph.center);
    IF graph.gain IS NULL THEN
        RETURN point;
    END IF;
    RETURN cdr._centered(point, graph.center, graph.gain, graph.scale);
END $$;

CREATE OR REPLACE FUNCTION cdr._uncoded(point anyelement, graph cdr.graph_layout)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 2000 AS $$
BEGIN
    RETURN cdr._uncoded(cdr._as_vector(point), graph);
END $$;

-- A fitted graph, as this layout has it. A code spends its bits on the range of a run of coordinates,
-- so centring pays once the centre has more than twice the length of the rows' spread around it.
CREATE OR REPLACE FUNCTION cdr._as_codes(graph cdr.graph_layout)
RETURNS cdr.graph_layout
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    graph.pool_gains := '{}';  -- see cdr._form_of
    IF (vector_norm(graph.center) * graph.scale) ^ 2 < 4 * (
        SELECT sum(spread) FROM unnest(graph.pool_spreads) AS spread) THEN
        graph.gain := NULL;
    END IF;
    RETURN graph;
END $$;

-- The bits of a code of fields with these sizes. pgvector indexes at most 64,000.
CREATE OR REPLACE FUNCTION cdr._code_length(sizes integer[])
RETURNS integer
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    dims bigint := (SELECT sum(size) FROM unnest(sizes) AS size);
BEGIN
    RETURN length(compact_code(array_fill(0::real, ARRAY[dims::integer])::vector, sizes));
EXCEPTION WHEN data_exception OR program_limit_exceeded THEN
    RETURN NULL;
END $$;

-- The fields of a graph's code. Its runs never cross them.
CREATE OR REPLACE FUNCTION cdr._code_fields(shape cdr._shape, source text, dims integer)
RETURNS integer[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN source <> 'sketches' AND dims = shape.dims AND cardinality(shape.field_sizes) BETWEEN 2 AND 256
    THEN shape.field_sizes ELSE ARRAY[dims] END;

CREATE OR REPLACE FUNCTION cdr._codes_key_sql(arguments text, sizes integer[])
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN format(
    '(%s.compact_code(cdr._uncoded(%s), %L::integer[], false)::bit(%s)) %1$s.bit_compact_ops',
    cdr._vector_schema(), arguments, sizes, cdr._code_length(sizes));

-- `wide` marks the coordinates that are coded, where some fields are narrow and so kept whole.
CREATE OR REPLACE FUNCTION cdr._aim_at_codes(
    graph cdr.graph_layout, point vector, gain vector, weight_scale double precision, wide vector)
RETURNS cdr._aimed
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    aim vector := cdr._uncoded(point, graph);
    dims integer := cdr._width(aim);
BEGIN
    gain := subvector(gain, graph.first, dims);
    wide := coalesce(gain * subvector(wide, graph.first, dims), gain);
    RETURN ROW(
        aim, gain,
        -- Centring draws rows in from 200 out.
        CASE WHEN graph.gain IS NOT NULL AND vector_norm(aim) > 100 THEN float8 'Infinity' END,
        -- Four bits err by a tenth of a coordinate's size, and the sum of the squared errors varies by its root.
        weight_scale * 0.13 * CASE WHEN vector_norm(wide) > 0 THEN aim <@> weighted(aim - aim, wide) ELSE 0 END
            / dims ^ 0.25 / CASE WHEN graph.gain IS NULL THEN 1 ELSE graph.scale END);
END $$;
