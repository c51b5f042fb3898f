-- The statements that build an index. They are returned as text, because a concurrent build
-- cannot run inside a function.

-- <table>_<column> names the index and its function. A stem that is too long or taken is hashed.
CREATE OR REPLACE FUNCTION cdr._free_stem(target cdr._target, own_function text DEFAULT NULL)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    schema regnamespace := cdr._schema_of(target.relation);
    stem text := (SELECT relname FROM pg_class WHERE oid = target.relation) || '_' || target.name;
    functions text[];
BEGIN
    LOOP
        functions := ARRAY[format('%s.%I', schema, stem || '_frame'), format('%s.%I', schema, stem || '_layout')];
        IF octet_length(stem) <= 55 AND (
            own_function = ANY (functions)
            OR coalesce(to_regprocedure(functions[1] || '()'), to_regprocedure(functions[2] || '()')) IS NULL
                AND to_regclass(format('%s.%I', schema, stem || '_cdr_idx')) IS NULL
                AND to_regclass(format('%s.%I', schema, stem || '_cdr_cat')) IS NULL
        ) THEN
            RETURN stem;
        END IF;
        stem := 'cdr_' || left(encode(sha256(convert_to(stem, 'UTF8')), 'hex'), 12);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cdr._fingerprint_sql(target cdr._target, index cdr._index, graph integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    layout cdr.graph_layout := (index.layout).graphs[graph];
BEGIN
    RETURN format(
        'cdr._fingerprint(%s, %s, %s)',
        cdr._point_of(target, (index.layout).source), layout.first, cdr._width(layout.center));
END $$;

-- The condition that a row is among a graph's repeats, or that it is not. NULL if there are none.
CREATE OR REPLACE FUNCTION cdr._repeated_sql(
    target cdr._target, index cdr._index, graph integer, repeated boolean)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE WHEN cardinality(((index.layout).graphs[graph]).repeats) > 0 THEN format(
        '%s %s (cdr._repeats(%s(), %s))', cdr._fingerprint_sql(target, index, graph),
        CASE WHEN repeated THEN '= ANY' ELSE '<> ALL' END, index.function, graph) END;
END $$;

CREATE OR REPLACE FUNCTION cdr._box_sql(target cdr._target, index cdr._index, cube_schema text)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN format('%s.cube(cdr._box_corner((%s)::real[], cdr._box(%s())))', cube_schema, target.point, index.function);

CREATE OR REPLACE FUNCTION cdr._function_statement(index cdr._index)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET extra_float_digits = 3 SET bytea_output = hex AS $$
DECLARE
    is_frame boolean := (index.layout).graphs IS NULL;
    type_name text := CASE WHEN is_frame THEN 'cdr.index_frame' ELSE 'cdr.index_layout' END;
BEGIN
    RETURN format(
        'CREATE OR REPLACE FUNCTION %s() RETURNS %s LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS %L',
        index.function, type_name, format(
            'BEGIN RETURN %L::%s; END',
            CASE WHEN is_frame THEN index.frame::text ELSE index.layout::text END, type_name));
END $$;

-- Builds one member. `definition` is what follows the table's name in CREATE INDEX, up to WHERE.
CREATE OR REPLACE FUNCTION cdr._member_statements(
    target cdr._target, name text, definition text, condition text, concurrent boolean)
RETURNS SETOF text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    partitioned boolean := (SELECT relkind = 'p' FROM pg_class WHERE oid = target.relation);
BEGIN
    definition := concat_ws(' WHERE ', definition,
        nullif(concat_ws(' AND ', CASE WHEN target.any_width THEN target.present END, condition), ''));
    IF concurrent AND partitioned THEN
        -- A parent cannot be indexed concurrently, but it adopts its partitions' indexes.
        RETURN QUERY
            SELECT format(
                'CREATE INDEX CONCURRENTLY %I ON %s %s',
                format('cdr_%s_%s_idx', relid::oid, to_hex(hashtext(definition))),
                cdr._qualified(relid), definition)
            FROM pg_partition_tree(target.relation) WHERE isleaf;
    END IF;
    RETURN NEXT format(
        'CREATE INDEX %s%I ON %s %s',
        CASE WHEN concurrent AND NOT partitioned THEN 'CONCURRENTLY ' END, name, target.table_sql, definition);
END $$;

CREATE OR REPLACE FUNCTION cdr._build_statements(
    target cdr._target, index cdr._index, m integer, ef_construction integer, concurrent boolean)
RETURNS SETOF text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    layout cdr.index_layout := index.layout;
    stem text := cdr._free_stem(target);
    arguments text;
BEGIN
    index.function := format(
        '%s.%I', cdr._schema_of(target.relation),
        stem || CASE WHEN layout.graphs IS NULL THEN '_frame' ELSE '_layout' END);
    arguments := format('%L, %L, %L', target.table_sql, target.name, index.function);
    RETURN NEXT cdr._function_statement(index);
    RETURN NEXT format('SELECT cdr._give_to_owner(%L, %L)', target.table_sql, index.function || '()');

    IF layout.box IS NOT NULL THEN
        RETURN QUERY SELECT cdr._member_statements(
            target, stem || '_cdr_box', format('USING gist ((%s))', cdr._box_sql(target, index, cdr._cube_schema())),
            NULL, concurrent);
    END IF;
    IF layout.lists_categories THEN
        -- The condition is always true. It makes these members depend on the function, as the others do.
        -- REINDEX CONCURRENTLY would drop it if PostgreSQL could see that it is.
        RETURN QUERY SELECT cdr._member_statements(
            target, stem || '_' || list.suffix, list.definition,
            format('cdr._lists_categories(%s()) AND %s', index.function, list.condition), concurrent)
        FROM cdr._space_lists(target.relation, target.name) AS list;
    END IF;
    IF cardinality((layout.graphs[1]).repeats) > 0 THEN
        RETURN QUERY SELECT cdr._member_statements(
            target, stem || '_cdr_rep',
            format('((%s), %s)', cdr._fingerprint_sql(target, index, 1), array_to_string(target.keys, ', ')),
            cdr._repeated_sql(target, index, 1, true), concurrent);
    END IF;
    FOR graph IN 1 .. coalesce(cardinality(layout.graphs), 1) LOOP
        -- If the joint graph turns out to be enough, this takes the others out of the layout. They
        -- are then built empty, and dropped at the end.
        IF graph = 2 AND layout.field_graphs IS NULL THEN
            RETURN NEXT format('SELECT cdr._choose_field_graphs(%s)', arguments);
        END IF;
        RETURN QUERY SELECT cdr._member_statements(
            target, stem || CASE graph WHEN 1 THEN '_cdr_idx' ELSE '_cdr_f' || graph - 1 END,
            format(
                'USING hnsw (%s) WITH (m = %s, ef_construction = %s)',
                cdr._graph_key_sql(target, index, graph), m, ef_construction),
            cdr._repeated_sql(target, index, graph, false), concurrent);
    END LOOP;
    RETURN NEXT format('SELECT cdr._calibrate_index(%s)', arguments);
    RETURN NEXT format('SELECT cdr._adopt_index(%s)', arguments);
END $$;

-- A new index, fitted to the table as it is now. A NULL source asks for the layout of format 1.
CREATE OR REPLACE FUNCTION cdr._new_index(
    target cdr._target, source text, field_graphs boolean, compact boolean, portable boolean)
RETURNS cdr._index
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    width integer := (SELECT blocks * rows_per_block FROM cdr._matrices WHERE name = target.matrix);
    form text := 'pools';
    index cdr._index;
BEGIN
    IF portable IS NOT TRUE AND compact IS NOT TRUE AND source IS NOT NULL AND cdr._has_native() THEN
        form := CASE WHEN cdr._code_length(cdr._code_fields(
            target.shape, source, CASE source WHEN 'sketches' THEN 2 * width ELSE (target.shape).dims END)) <= 64000
            THEN 'codes' ELSE form END;
    END IF;
    IF coalesce(source, 'sketches') <> 'sketches' THEN
        form := cdr._checked_form(target, source, form, compact);
    ELSIF compact THEN
        RAISE invalid_parameter_value USING MESSAGE = 'only an index on the originals can be compact';
    ELSIF width IS NULL THEN
        PERFORM cdr._attachment(target.relation, target.name);
    ELSIF source IS NULL AND width > 1000 THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            'matrix "%s" makes %s complex values, but this layout holds at most 1000; move to a matrix '
            'with a higher compression, give a source, or search without an index', target.matrix, width);
    ELSIF form = 'pools' AND NOT cdr._fits_index(target, 'sketches') THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            'matrix "%s" makes %s complex values, but an index holds at most about 1980; move to a '
            'matrix with a higher compression, or search without an index', target.matrix, width);
    ELSIF NOT (cdr._attachment(target.relation, target.name, newest => true)).filled THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'the sketches of table %s are not complete; call cdr.backfill first', target.relation);
    ELSIF field_graphs THEN
        RAISE invalid_parameter_value USING MESSAGE = 'only an index on the originals can have field graphs';
    END IF;
    IF source IS NULL THEN
        index.frame := cdr._fit_frame(cdr._sample(target, 'sketches'), width);
    ELSE
        index.layout := cdr._fit_layout(target, source, field_graphs, form);
    END IF;
    index.form := cdr._form_of(index.layout);
    RETURN index;
END $$;

-- pgvector indexes at most 4,000 values, and each pool takes one beside its coordinates.
CREATE OR REPLACE FUNCTION cdr._fits_index(target cdr._target, source text)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (SELECT sum(size + 1) <= 4000 FROM unnest(cdr._pools_of(target, source)) AS size);
END $$;

-- The form of an index of the originals. It is compact if that was `asked`, or where no other would fit.
CREATE OR REPLACE FUNCTION cdr._checked_form(target cdr._target, source text, form text, asked boolean)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    way_out constant text := 'index sketches of it instead: see cdr.create_matrix and cdr.attach';
    dims integer := (target.shape).dims;
    fits boolean := form = 'codes' OR cdr._fits_index(target, source);
    -- The sign of a number or a category says next to nothing about its distance.
    narrow_fields text := (
        SELECT string_agg(name, ', ') FROM unnest((target.shape).field_names, target.wide_fields) AS field (name, wide)
        WHERE NOT wide);
BEGIN
    IF target.original IS NULL AND NOT target.is_space THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'table %s keeps no originals for "%s", so only its sketches can be indexed', target.relation, target.name);
    ELSIF target.column_type = 'sparsevec' THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            'column "%s" is a sparsevec, which an index cannot weigh; %s', target.name, way_out);
    ELSIF fits AND asked IS NOT TRUE THEN
        RETURN form;
    ELSIF dims > 16000 THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            '"%s" has %s dimensions, but an index holds at most 16000; %s', target.name, dims, way_out);
    ELSIF NOT asked THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            '"%s" has %s dimensions, but only a compact index holds more than about 3980', target.name, dims);
    ELSIF narrow_fields IS NOT NULL THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            'a compact index keeps only signs, which suit fitted embeddings but not these fields of space "%s": %s; %s',
            target.name, narrow_fields, CASE WHEN fits THEN 'build the ordinary index'
                ELSE format('its %s dimensions are more than the ordinary index holds, so %s', dims, way_out) END);
    ELSIF asked IS NULL THEN
        RAISE NOTICE '"%" has % dimensions, more than the ordinary index holds, so its index will be compact',
            target.name, dims;
    END IF;
    RETURN 'signs';
END $$;

-- The width to index, in a column that declares none: the one given, or else the only one it has.
CREATE OR REPLACE FUNCTION cdr._width_to_index(target cdr._target, dims integer, fields json)
RETURNS integer
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    widths integer[] := ARRAY(SELECT DISTINCT (layout).dims FROM unnest(cdr._indexes_of(target)));
BEGIN
    dims := coalesce(
        dims, (SELECT sum(size) FROM unnest((cdr._with_fields(target.shape, fields)).field_sizes) AS size));
    IF dims IS NOT NULL THEN
        PERFORM cdr._check_range('dims', dims, 1, 2097152);
        RETURN dims;
    ELSIF cardinality(widths) <> 1 THEN
        widths := cdr._as_owner(target.relation, format(
            'SELECT array_agg(DISTINCT cdr._width(%s)) FROM %s WHERE %s',
            target.original, target.table_sql, target.present));
    END IF;
    IF cardinality(widths) IS DISTINCT FROM 1 THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'column "%s" declares no width, and its rows have %s; say which to index with dims => ...',
            target.name, coalesce('the widths ' || array_to_string(widths[:10], ', '), 'none yet'));
    END IF;
    RETURN widths[1];
END $$;

-- The source of a new index: as asked, or else as the index before it, or else the default.
-- NULL stands for sketches in the layout of format 1, which an attached column gets by default.
CREATE OR REPLACE FUNCTION cdr._source_to_index(target cdr._target, asked text, before cdr._index)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF asked NOT IN ('originals', 'sketches', 'space') THEN
        RAISE invalid_parameter_value USING MESSAGE = format('source must be originals or sketches, not "%s"', asked);
    ELSIF asked IS NULL AND before.function IS NOT NULL THEN
        RETURN CASE WHEN (before.layout).graphs IS NOT NULL THEN (before.layout).source END;
    ELSIF asked = 'sketches' THEN
        RETURN asked;
    ELSIF target.is_space THEN
        RETURN CASE WHEN asked IS NULL AND target.matrix IS NOT NULL AND NOT cdr._fits_index(target, 'space')
            THEN 'sketches' ELSE 'space' END;
    END IF;
    RETURN CASE WHEN asked IS NOT NULL OR target.matrix IS NULL THEN 'originals' END;
END $$;

-- An index that exists stays, but must not pass for one that was asked for differently.
CREATE OR REPLACE FUNCTION cdr._check_as_asked(
    target cdr._target, index cdr._index, source text, fields json, field_graphs boolean, compact boolean,
    portable boolean)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    layout cdr.index_layout := index.layout;
    difference text := CASE
        WHEN (source = 'sketches') <> (layout.source = 'sketches') THEN 'another source'
        WHEN compact <> (index.form = 'signs') THEN 'another choice of compact'
        WHEN portable AND index.form = 'codes' THEN 'the weighted layout, which is not portable'
        WHEN fields IS NOT NULL AND (layout.field_names, layout.field_sizes)
            <> ((target.shape).field_names, (target.shape).field_sizes) THEN 'other fields'
        WHEN field_graphs <> coalesce(layout.field_graphs, cardinality(layout.graphs) > 1, false)
            THEN 'another choice of field graphs'
    END;
BEGIN
    IF difference IS NOT NULL THEN
        RAISE duplicate_object USING MESSAGE = format(
            '"%s" of table %s already has an index, with %s; pass rebuild => true to replace it',
            target.name, target.relation, difference);
    END IF;
END $$;

-- The shape with the fields that a caller names. A matrix's or a space's cannot be overruled.
CREATE OR REPLACE FUNCTION cdr._with_given_fields(shape cdr._shape, fields json)
RETURNS cdr._shape
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    given cdr._shape := cdr._with_fields(shape, fields);
BEGIN
    IF shape.field_names <> '{}' AND given <> shape THEN
        RAISE invalid_parameter_value USING MESSAGE = format('%s has other fields already', shape.label);
    END IF;
    RETURN given;
END $$;
