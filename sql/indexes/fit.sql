-- Choosing an index's layout from a sample of the table.

-- Up to 1,000 vectors. Hashing the row's address makes the choice repeatable. Fewer than ten count
-- as none: their mean says little, and a layout, which any role can read, would show them.
CREATE OR REPLACE FUNCTION cdr._sample(target cdr._target, source text)
RETURNS vector[]
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    sample vector[];
BEGIN
    IF cdr._outranks_owner(target.relation) THEN
        RETURN cdr._as_owner(target.relation, format('SELECT cdr._sample(%L, %L)', target, source));
    END IF;
    PERFORM cdr._check_no_strays(target.relation);
    EXECUTE format(
        'SELECT array_agg(point) FROM (SELECT %s FROM %s WHERE %s ORDER BY hashtid(ctid) LIMIT 1000)'
        ' AS s (point) WHERE point IS NOT NULL',
        cdr._point_of(target, source), target.table_sql, target.present)
    INTO sample;
    RETURN CASE WHEN cardinality(sample) >= 10 THEN sample ELSE '{}' END;
END $$;

-- The pools of the joint graph. Sixteen add 2% to 800 dimensions, and more ranked no better.
CREATE OR REPLACE FUNCTION cdr._pools_of(target cdr._target, source text)
RETURNS integer[]
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    m cdr._matrices;
    blocks integer[];
    runs integer[];
    stop integer := 0;
    size integer;
BEGIN
    IF source = 'space' THEN
        RETURN (target.shape).field_sizes;  -- a space's weights are always level within a field
    ELSIF source = 'originals' THEN
        RETURN cdr._cut_pools(cdr._runs_of(target.shape), 16);
    END IF;
    m := cdr._matrix(target.matrix);
    runs := ARRAY[m.blocks * m.rows_per_block];
    IF NOT m.lossless AND cardinality(m.field_sizes) BETWEEN 2 AND 128 THEN
        blocks := cdr._block_of_position(m.field_sizes, m.blocks);
        runs := '{}';
        FOREACH size IN ARRAY m.field_sizes LOOP
            runs := runs || (blocks[stop + size] - blocks[stop + 1] + 1) * m.rows_per_block;
            stop := stop + size;
        END LOOP;
    END IF;
    -- The real parts, and then the imaginary ones.
    RETURN cdr._cut_pools(runs, 12) || cdr._cut_pools(runs, 12);
END $$;

-- Fingerprints of the vectors that so many rows share that a walk could not find its way out of
-- them, commonest first. pgvector keeps ten equal rows in a node, so a hundred fill much of a
-- node's links.
CREATE OR REPLACE FUNCTION cdr._repeats_in(sample vector[], rows double precision, most integer)
RETURNS bytea[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN ARRAY(
        SELECT cdr._fingerprint(z, 1, vector_dims(z)) FROM unnest(sample) AS z
        GROUP BY 1 HAVING count(*) >= greatest(3, 100 * cardinality(sample) / greatest(rows, 1))
        ORDER BY count(*) DESC, 1 LIMIT most);
END $$;

CREATE OR REPLACE FUNCTION cdr._fit_graph(sample vector[], first integer, pool_sizes integer[])
RETURNS cdr.graph_layout
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    dims integer := (SELECT sum(size) FROM unnest(pool_sizes) AS size);
    graph cdr.graph_layout;
    fit record;
    start integer := 1;
    size integer;
    spread double precision;
BEGIN
    sample := ARRAY(SELECT subvector(z, first, dims) FROM unnest(sample) AS z);
    -- Repeated vectors would hide the spread of the others.
    IF (SELECT count(DISTINCT z) >= 10 FROM unnest(sample) AS z) THEN
        sample := ARRAY(SELECT DISTINCT unnest(sample));
    END IF;
    fit := cdr._moments(sample);
    fit.center := coalesce(fit.center, array_fill(0::real, ARRAY[dims])::vector);
    graph.first := first;
    graph.center := ARRAY(SELECT CASE WHEN abs(c) >= 1e-20 THEN c ELSE 1e-20 END FROM unnest(fit.center::real[]) AS c);
    graph.scale := cdr._scale_for(fit.deviation, fit.center);
    IF graph.scale BETWEEN 1e-7 AND 1e15 THEN
        graph.gain := array_fill(graph.scale, ARRAY[dims]);
    END IF;
    graph.pool_sizes := pool_sizes;
    graph.repeats := '{}';

    -- Rows more than ten standard deviations out are left out.
    sample := ARRAY(
        SELECT y FROM unnest(sample) AS z, cdr._centered(z, graph.center, graph.gain, graph.scale) AS y
        WHERE vector_norm(y) <= 10 * sqrt(dims) / 64);
    FOREACH size IN ARRAY pool_sizes LOOP
        spread := coalesce(
            (SELECT avg(cdr._run_square(y, start, size)) FROM unnest(sample) AS y WHERE fit.deviation > 0),
            size / 4096.0);
        graph.pool_spreads := graph.pool_spreads || greatest(spread, 1e-12);
        graph.pool_gains := graph.pool_gains || 1 / greatest(sqrt(size), 64 * sqrt(spread));
        start := start + size;
    END LOOP;
    RETURN graph;
END $$;

-- Which runs are wide enough for a graph of their own. Three coordinates or fewer suit a box.
CREATE OR REPLACE FUNCTION cdr._wide_runs(target cdr._target)
RETURNS boolean[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN coalesce(
        target.wide_fields, ARRAY(SELECT size > 3 FROM unnest(cdr._runs_of(target.shape)) AS size));
END $$;

-- A graph for each wide run. More than eight would slow every write too much.
CREATE OR REPLACE FUNCTION cdr._fit_field_graphs(target cdr._target, sample vector[], rows double precision)
RETURNS cdr.graph_layout[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    runs integer[] := CASE WHEN target.is_space THEN (target.shape).field_sizes ELSE cdr._runs_of(target.shape) END;
    wide boolean[] := cdr._wide_runs(target);
    first integer := 1;
    graph cdr.graph_layout;
    graphs cdr.graph_layout[] := '{}';
BEGIN
    IF cardinality(runs) < 2 OR cardinality(array_positions(wide, true)) > 8 THEN
        RETURN graphs;
    END IF;
    FOR run IN 1 .. cardinality(runs) LOOP
        IF wide[run] THEN
            graph := cdr._fit_graph(
                sample, first,
                CASE WHEN target.is_space THEN ARRAY[runs[run]] ELSE cdr._cut_pools(ARRAY[runs[run]], 4) END);
            -- The joint graph has these rows, so leaving them out costs a search nothing.
            graph.repeats := cdr._repeats_in(
                ARRAY(SELECT subvector(z, first, runs[run]) FROM unnest(sample) AS z), rows, 100);
            graphs := graphs || graph;
        END IF;
        first := first + runs[run];
    END LOOP;
    RETURN graphs;
END $$;

-- Whether the cube extension is there for every role that writes. It is installed on first need,
-- if the caller may do that.
CREATE OR REPLACE FUNCTION cdr._install_cube()
RETURNS boolean
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    is_new boolean := cdr._cube_schema() IS NULL;
    withheld regprocedure;
BEGIN
    IF is_new THEN
        EXECUTE format('CREATE EXTENSION cube SCHEMA %s', cdr._vector_schema());
    END IF;
    FOR withheld IN
        SELECT objid FROM pg_depend JOIN pg_extension e ON (e.tableoid, e.oid) = (refclassid, refobjid)
        WHERE extname = 'cube' AND classid = 'pg_proc'::regclass
            AND NOT has_function_privilege('public', objid, 'EXECUTE')
    LOOP
        IF NOT (is_new AND has_function_privilege(withheld, 'EXECUTE WITH GRANT OPTION')) THEN
            RAISE insufficient_privilege USING MESSAGE = format('%s is not granted to PUBLIC', withheld);
        END IF;
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', withheld);
    END LOOP;
    IF is_new THEN
        RAISE NOTICE 'installed the extension cube, with which narrow vectors are searched exactly';
    END IF;
    RETURN true;
EXCEPTION WHEN insufficient_privilege OR feature_not_supported OR undefined_file
    OR read_only_sql_transaction OR unique_violation
THEN
    RAISE NOTICE 'without the extension cube, the index of these narrow vectors is not exact (%)', SQLERRM;
    RETURN false;
END $$;

CREATE OR REPLACE FUNCTION cdr._cube_schema()
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (SELECT extnamespace::regnamespace FROM pg_catalog.pg_extension WHERE extname = 'cube');
END $$;

-- Adds a box over a narrow vector, or over the narrow fields of a wide one.
CREATE OR REPLACE FUNCTION cdr._with_box(layout cdr.index_layout, target cdr._target)
RETURNS cdr.index_layout
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- A wider box holds so much more than the ball inside it that a scan is as quick.
    widest constant integer := 12;
    runs integer[] := CASE WHEN target.is_space THEN layout.field_sizes ELSE cdr._runs_of(target.shape) END;
    beyond integer[] := ARRAY(
        SELECT unnest(array_fill((wide AND (target.is_space OR layout.dims > widest))::integer, ARRAY[size]))
        FROM unnest(runs, cdr._wide_runs(target)) AS run (size, wide));
    box integer[] := coalesce(target.narrow_coordinates, array_positions(beyond, 0));
BEGIN
    IF cardinality(box) BETWEEN 1 AND widest AND (layout.dims <= widest OR layout.field_names <> '{}') THEN
        IF cdr._install_cube() THEN
            layout.box := box || 0;  -- see cdr._box_corner
            layout.beyond_box := beyond;
        END IF;
    END IF;
    RETURN layout;
END $$;

-- The graphs of fields are included whenever they may be wanted; the build decides.
CREATE OR REPLACE FUNCTION cdr._fit_layout(target cdr._target, source text, field_graphs boolean, form text)
RETURNS cdr.index_layout
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    sample vector[] := cdr._sample(target, source);
    rows double precision := cdr._count_rows(target);
    joint cdr.graph_layout := cdr._fit_graph(sample, 1, cdr._pools_of(target, source));
    layout cdr.index_layout;
BEGIN
    layout.key := gen_random_uuid();
    layout.source := source;
    layout.space := CASE WHEN source = 'space' THEN target.name END;
    layout.point_function := cdr._point_function(target);
    SELECT dims, field_names, field_sizes INTO layout.dims, layout.field_names, layout.field_sizes
    FROM (SELECT (target.shape).*) AS shape;
    layout.field_graphs := field_graphs;
    layout.sample_rows := cardinality(sample);
    layout.lists_categories := source = 'space' AND EXISTS (SELECT FROM cdr._space_lists(target.relation, target.name));
    IF cdr._listed_fields(target.outline) = cardinality(layout.field_names) AND target.is_space THEN
        layout.graphs := '{}';
        layout.beyond_box := array_fill(0, ARRAY[layout.dims]);
        RETURN layout;
    END IF;
    IF source <> 'sketches' AND form <> 'signs' THEN
        layout := cdr._with_box(layout, target);
    END IF;
    layout.graphs := ARRAY[joint];
    IF NOT cdr._box_is_whole(layout) THEN
        -- Every search reads a few rows of each vector that the joint graph leaves out.
        layout.graphs[1].repeats := cdr._repeats_in(sample, rows, 8);
        -- Field graphs pay only where a scan is slow: 20 ms is several walks of two graphs.
        IF source <> 'sketches'
            AND coalesce(field_graphs, cdr._scan_cost(rows, 1, cdr._row_cost(layout.dims)) > 20000) THEN
            layout.graphs := layout.graphs || cdr._fit_field_graphs(target, sample, rows);
        END IF;
    END IF;
    layout.graphs := ARRAY(SELECT cdr._graph_in_form(graph, form) FROM unnest(layout.graphs) AS graph);
    RETURN layout;
END $$;

-- About how many rows lie in a tight cluster, such as a document's chunks: those before the last place,
-- among a row's nearest 300, where the distance jumps by half.
CREATE OR REPLACE FUNCTION cdr._cluster_size(target cdr._target, source text)
RETURNS double precision
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    sample vector[];
    size double precision;
BEGIN
    IF cdr._outranks_owner(target.relation) THEN
        RETURN cdr._as_owner(target.relation, format('SELECT cdr._cluster_size(%L, %L)', target, source));
    END IF;
    sample := cdr._sample(target, source);
    -- The sample tells how far to look, so that one pass over the table keeps few rows.
    EXECUTE format($query$
        WITH probes AS MATERIALIZED (
            SELECT number, probe,
                (SELECT probe <-> other FROM unnest($1) AS other ORDER BY 1 OFFSET $2 LIMIT 1) AS reach
            FROM unnest($1[:12]) WITH ORDINALITY AS probes (probe, number)
        ), near AS (
            SELECT number, distance, row_number() OVER by_distance AS place, lead(distance) OVER by_distance AS next
            FROM (
                SELECT number, probe <-> point AS distance
                FROM (SELECT subvector(%s, 1, %s) FROM %s WHERE %s OFFSET 0) AS points (point)
                LEFT JOIN probes ON probe <-> point <= reach
            ) AS pairs WHERE distance > 0
            WINDOW by_distance AS (PARTITION BY number ORDER BY distance)
        )
        SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY size) FROM (
            SELECT 1 + coalesce(max(place) FILTER (WHERE next > 1.5 * distance AND place < 300), 0)
                FROM near GROUP BY number
        ) AS sizes (size)$query$,
        cdr._point_of(target, source), coalesce(vector_dims(sample[1]), 1), target.table_sql, target.present)
    INTO size USING sample, 3 + 300 * cardinality(sample) / greatest(cdr._count_rows(target), 1);
    RETURN coalesce(size, 1);
END $$;

-- Whether the box, or a space's lists of words, serve every set of weights.
CREATE OR REPLACE FUNCTION cdr._box_is_whole(layout cdr.index_layout)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(vector_norm(layout.beyond_box) = 0, false);

CREATE OR REPLACE FUNCTION cdr._point_function(target cdr._target)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN target.is_space THEN substring(target.point FROM 'cdr_point_[0-9a-f]{16}') END;

CREATE OR REPLACE FUNCTION cdr._count_rows(target cdr._target)
RETURNS bigint
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    RETURN cdr._as_owner(target.relation, format('SELECT count(*) FROM %s WHERE %s', target.table_sql, target.present));
END $$;
