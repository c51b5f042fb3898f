-- Finding an index. Its description is returned by a small function beside the table, on which
-- each of its PostgreSQL indexes depends. So the description is dumped, restored and distributed
-- with them, and no list can go out of date.

-- One row for each index. The joint graph is the widest of its members, and reads all of its columns.
-- Every search reads this, so LIMIT and OFFSET pin a plan that starts from the table's few indexes.
CREATE OR REPLACE VIEW cdr._indexes AS
SELECT relation, function, members, valid_members, ARRAY(
    SELECT attname FROM pg_depend JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
    WHERE (classid, objid, refclassid) = ('pg_class'::regclass, members[1], 'pg_class'::regclass)
    OFFSET 0) AS columns
FROM (
    SELECT indrelid::regclass AS relation, function, count(*) FILTER (WHERE indisvalid) AS valid_members,
        array_agg(indexrelid::regclass ORDER BY
            (SELECT atttypmod FROM pg_attribute WHERE attrelid = indexrelid AND attnum = 1) DESC, indexrelid) AS members
    FROM pg_index, LATERAL (
        SELECT refobjid AS function FROM pg_depend
        WHERE (classid, objid, refclassid) = ('pg_class'::regclass, indexrelid, 'pg_proc'::regclass)
            AND (SELECT prorettype FROM pg_proc WHERE oid = refobjid)
                IN ('cdr.index_frame'::regtype, 'cdr.index_layout'::regtype)
        LIMIT 1) AS uses
    WHERE indexprs IS NOT NULL
    GROUP BY 1, 2
) AS groups;
GRANT SELECT ON cdr._indexes TO PUBLIC;

-- The constant that such a function returns, as text. Reading its source runs nobody's code, and
-- needs no rights on its schema.
CREATE OR REPLACE FUNCTION cdr._constant_of(function oid)
RETURNS text
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE AS $$
DECLARE
    literal text := (
        SELECT substring(prosrc FROM '^BEGIN RETURN (E?''.*'')::cdr\.index_(?:frame|layout); END$')
        FROM pg_catalog.pg_proc WHERE oid = function);
BEGIN
    IF literal ^@ 'E' THEN
        literal := replace(substr(literal, 2), '\\', '\');
    END IF;
    RETURN replace(substr(literal, 2, length(literal) - 2), '''''', '''');
END $$;

-- What a frame implies of a layout. Frames of empty tables are all alike, so the key has the name too.
CREATE OR REPLACE FUNCTION cdr._layout_of_frame(frame cdr.index_frame, function text)
RETURNS cdr.index_layout
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    layout cdr.index_layout;
BEGIN
    layout.key := encode(substr(sha256(
        vector_send(frame.center) || float8send(frame.scale)
        || CASE WHEN frame.sample_rows = 0 THEN convert_to(function, 'UTF8') ELSE '' END), 1, 16), 'hex');
    layout.source := 'sketches';
    layout.sample_rows := frame.sample_rows;
    RETURN layout;
END $$;

CREATE OR REPLACE FUNCTION cdr._member_count(layout cdr.index_layout)
RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
    cardinality(layout.graphs) + (layout.box IS NOT NULL)::integer + layout.lists_categories::integer
    + (cardinality((layout.graphs[1]).repeats) > 0)::integer, 1);

-- An index's description. With `by_calling`, the function is called if the caller may, which is
-- quicker than reading its source.
CREATE OR REPLACE FUNCTION cdr._read_index(
    function oid, members regclass[], valid_members bigint, by_calling boolean)
RETURNS cdr._index
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    index cdr._index;
    is_frame boolean;
    callable boolean;
    result record;
BEGIN
    SELECT format('%s.%I', pronamespace::regnamespace, proname), prorettype = 'cdr.index_frame'::regtype,
        has_schema_privilege(pronamespace, 'USAGE') AND has_function_privilege(oid, 'EXECUTE')
    INTO index.function, is_frame, callable FROM pg_catalog.pg_proc WHERE oid = function;
    IF by_calling AND callable THEN
        EXECUTE 'SELECT ' || index.function || '() AS constant' INTO result;
        IF is_frame THEN
            index.frame := result.constant;
        ELSE
            index.layout := result.constant;
        END IF;
    ELSIF is_frame THEN
        index.frame := cdr._constant_of(function);
    ELSE
        index.layout := cdr._constant_of(function);
    END IF;
    IF is_frame THEN
        index.layout := cdr._layout_of_frame(index.frame, index.function);
    END IF;
    index.members := members;
    index.complete := valid_members >= cdr._member_count(index.layout);
    IF NOT index.complete THEN
        index.problem := 'the build of the index is not complete';
    ELSIF callable IS NOT TRUE THEN
        index.problem := format('this role may not call %s, which the index needs', index.function);
    END IF;
    RETURN index;
END $$;

-- Whether a space has been fitted again since this index was built on its points.
CREATE OR REPLACE FUNCTION cdr._is_outdated(target cdr._target, layout cdr.index_layout)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN layout.source = 'space' AND layout.point_function IS DISTINCT FROM cdr._point_function(target);
END $$;

-- The target's indexes, on this table or on one of its partitions. There are several while one is
-- rebuilt, and for a column with one for each width. Those that a search can use come first.
CREATE OR REPLACE FUNCTION cdr._indexes_of(target cdr._target, on_table regclass DEFAULT NULL)
RETURNS cdr._index[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    found_group record;
    index cdr._index;
    layout cdr.index_layout;
    usable cdr._index[] := '{}';
    others cdr._index[] := '{}';
BEGIN
    FOR found_group IN
        SELECT * FROM cdr._indexes WHERE relation = coalesce(on_table, target.relation) ORDER BY function
    LOOP
        CONTINUE WHEN NOT (target.is_space OR found_group.columns && ARRAY[target.name::name, target.re]);
        index := cdr._read_index(found_group.function, found_group.members, found_group.valid_members, true);
        layout := index.layout;
        CONTINUE WHEN CASE layout.source
            WHEN 'sketches' THEN target.re = ANY (found_group.columns)
            WHEN 'space' THEN target.is_space AND layout.space = target.name
            ELSE NOT target.is_space AND target.name = ANY (found_group.columns)
                AND (layout.dims <> (target.shape).dims AND target.any_width) IS NOT TRUE
        END IS NOT TRUE;
        IF cdr._is_outdated(target, layout) THEN
            index.problem := 'the space was fitted again after its index was built';
        END IF;
        IF index.problem IS NULL THEN
            usable := usable || index;
        ELSE
            others := others || index;
        END IF;
    END LOOP;
    RETURN usable || others;
END $$;

-- A column without a matrix has the fields that its index was given.
CREATE OR REPLACE FUNCTION cdr._with_index_fields(shape cdr._shape, index cdr._index)
RETURNS cdr._shape
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    IF shape.field_names = '{}' AND cardinality((index.layout).field_names) > 0 THEN
        shape.field_names := (index.layout).field_names;
        shape.field_sizes := (index.layout).field_sizes;
    END IF;
    RETURN shape;
END $$;

-- The target as this index sees it: at its width, and with its fields.
CREATE OR REPLACE FUNCTION cdr._as_indexed(target cdr._target, index cdr._index)
RETURNS cdr._target
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    IF target.any_width AND index.function IS NOT NULL THEN
        target := cdr._at_width(target, (index.layout).dims);
    END IF;
    target.shape := cdr._with_index_fields(target.shape, index);
    RETURN target;
END $$;

CREATE OR REPLACE FUNCTION cdr._required_indexes(target cdr._target)
RETURNS cdr._index[]
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    indexes cdr._index[] := ARRAY(SELECT index FROM unnest(cdr._indexes_of(target)) AS index WHERE complete);
BEGIN
    IF indexes = '{}' THEN
        RAISE undefined_object USING MESSAGE = format(
            '"%s" of table %s has no index; see cdr.create_index', target.name, target.relation);
    END IF;
    RETURN indexes;
END $$;

-- The joint graph of a valid index on an attachment's sketches, or NULL.
CREATE OR REPLACE FUNCTION cdr._graph_on_sketches(a cdr._attachments)
RETURNS regclass
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (
        SELECT members[1] FROM cdr._indexes JOIN pg_catalog.pg_index ON indexrelid = members[1]
        WHERE relation = a.relation AND a.re = ANY (columns) AND indisvalid ORDER BY 1 LIMIT 1);
END $$;

CREATE OR REPLACE FUNCTION cdr._index_options(
    index_name regclass, OUT m integer, OUT ef_construction integer)
LANGUAGE sql STABLE STRICT PARALLEL SAFE
BEGIN ATOMIC
    SELECT coalesce(substring(reloptions::text FROM '\ym=(\d+)')::integer, 16),
        coalesce(substring(reloptions::text FROM 'ef_construction=(\d+)')::integer, 64)
    FROM pg_class WHERE oid = index_name;
END;

-- The SQL that an index is built on, which a search must repeat.

CREATE OR REPLACE FUNCTION cdr._lifted_sql(target cdr._target, index cdr._index, graph integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    layout cdr.graph_layout := (index.layout).graphs[graph];
BEGIN
    IF layout.first IS NULL THEN
        RETURN format(
            'cdr.lift(%I, %I, %s())::%s.halfvec(%s)', target.re, target.im, index.function,
            cdr._vector_schema(), 2 * cdr._width((index.frame).center));
    END IF;
    RETURN format(
        'cdr._lift(%s, cdr._graph(%s(), %s))::%s.halfvec(%s)',
        cdr._point_of(target, (index.layout).source), index.function, graph,
        cdr._vector_schema(), cdr._width(layout.center) + cardinality(layout.pool_sizes));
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
