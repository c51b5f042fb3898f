-- Finding an index. Its description is returned by a small function beside the table, on which
-- each of its PostgreSQL indexes depends. So the description is dumped, restored and distributed
-- with them, and no list can go out of date.

-- Which graph of its layout an HNSW member holds. A frame has only one.
CREATE OR REPLACE FUNCTION cdr._graph_number(member oid)
RETURNS integer
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(substring(pg_get_indexdef(member, 1, false) FROM $re$\(\), (\d+)\)$re$)::integer, 1);

-- One row for each index. Its graphs are the members that have a width. The joint one comes first, and reads all
-- columns. Every search reads this, so LIMIT and OFFSET pin a plan that starts from the table's few indexes.
CREATE OR REPLACE VIEW cdr._indexes AS
SELECT relation, function, members, valid_members, ARRAY(
    SELECT attname FROM pg_depend JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
    WHERE (classid, objid, refclassid) = ('pg_class'::regclass, members[1], 'pg_class'::regclass)
    OFFSET 0) AS columns
FROM (
    SELECT indrelid::regclass AS relation, function, count(*) FILTER (WHERE indisvalid) AS valid_members,
        array_agg(indexrelid::regclass ORDER BY
            (SELECT cdr._graph_number(indexrelid) FROM pg_attribute WHERE attrelid = indexrelid AND attnum = 1
                AND atttypmod > 0),
            indexrelid) AS members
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
    -- The source is: BEGIN RETURN <literal>::cdr.index_layout; END
    literal text := (
        SELECT left(substr(prosrc, length('BEGIN RETURN ') + 1), -length(split_part(prosrc, '''', -1)))
        FROM pg_catalog.pg_proc WHERE oid = function AND prosrc ^@ 'BEGIN RETURN ');
BEGIN
    IF literal ^@ 'E' THEN
        literal := replace(substr(literal, 2), chr(92) || chr(92), chr(92));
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

-- The members that a search cannot do without. The list of categories only makes it quicker.
CREATE OR REPLACE FUNCTION cdr._has_every_member(index cdr._index)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN array_position(index.graph_members, NULL) IS NULL
        AND ((index.layout).box IS NULL OR index.box_member IS NOT NULL)
        AND (cardinality(((index.layout).graphs[1]).repeats) > 0 AND index.repeats_member IS NULL) IS NOT TRUE;
END $$;

-- The keys of a list of words are text, and those of a list of labels numbers.
CREATE OR REPLACE FUNCTION cdr._word_lists_among(members regclass[])
RETURNS bigint
LANGUAGE sql STABLE PARALLEL SAFE
RETURN (
    SELECT count(*) FROM pg_index JOIN pg_attribute ON (attrelid, attnum) = (indexrelid, 1)
    WHERE indexrelid = ANY (members) AND indisvalid AND atttypid = 'text'::regtype);

-- The index that has this function and these members.
CREATE OR REPLACE FUNCTION cdr._read_index(function oid, members regclass[])
RETURNS cdr._index
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    index cdr._index;
    is_frame boolean;
    member record;
    number integer;
BEGIN
    SELECT format('%s.%I', pronamespace::regnamespace, proname), pronamespace, prorettype = 'cdr.index_frame'::regtype
    INTO index.function, index.function_schema, is_frame FROM pg_proc WHERE oid = function;
    IF is_frame THEN
        index.frame := cdr._constant_of(function);
        index.layout := cdr._layout_of_frame(index.frame, index.function);
    ELSE
        index.layout := cdr._constant_of(function);
    END IF;
    index.form := cdr._form_of(index.layout);
    index.function_id := function;
    index.members := members;
    index.graph_members := array_fill(NULL::oid, ARRAY[coalesce(cardinality((index.layout).graphs), 1)]);
    FOR member IN
        SELECT indexrelid AS id, amname AS method, indpred IS NOT NULL AS is_partial
        FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am ON pg_am.oid = c.relam
        WHERE indexrelid = ANY (members) AND indisvalid
    LOOP
        number := CASE WHEN member.method = 'hnsw' THEN cdr._graph_number(member.id) END;
        IF number <= cardinality(index.graph_members) THEN
            index.graph_members[number] := member.id;
        ELSIF member.method = 'gist' THEN
            index.box_member := member.id;
        ELSIF member.method = 'btree' THEN
            index.repeats_member := member.id;
        END IF;
        IF member.is_partial THEN
            index.partial_members := index.partial_members || member.id;
        END IF;
    END LOOP;
    index.complete := cdr._has_every_member(index);
    index.problem := CASE WHEN NOT index.complete THEN 'the build of the index is not complete' END;
    RETURN index;
END $$;

-- Why an index no longer fits its target, if so. It is then set aside until it is built again.
CREATE OR REPLACE FUNCTION cdr._misfit(target cdr._target, layout cdr.index_layout)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE
        WHEN layout.source = 'space' AND layout.point_function IS DISTINCT FROM cdr._point_function(target)
            THEN 'the space was fitted again after its index was built'
        WHEN layout.source <> 'sketches' AND layout.dims <> (target.shape).dims THEN format(
            'the index was built for %s dimensions, but there are now %s', layout.dims, (target.shape).dims)
    END;
END $$;

-- The planner calls an index's function, and with the caller's rights.
CREATE OR REPLACE FUNCTION cdr._may_use(function oid, schema oid)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN has_schema_privilege(schema, 'USAGE') AND has_function_privilege(function, 'EXECUTE');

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
        index := cdr._read_index(found_group.function, found_group.members);
        layout := index.layout;
        CONTINUE WHEN CASE layout.source
            WHEN 'sketches' THEN target.re = ANY (found_group.columns)
            WHEN 'space' THEN target.is_space AND layout.space = target.name
            ELSE NOT target.is_space AND target.name = ANY (found_group.columns)
                AND (layout.dims <> (target.shape).dims AND target.any_width) IS NOT TRUE
        END IS NOT TRUE;
        IF layout.source = 'space' AND cdr._listed_fields(target.outline) > cdr._word_lists_among(index.members) THEN
            index.complete := false;
            index.problem := 'the build of the index is not complete';
        END IF;
        index.problem := coalesce(cdr._misfit(target, layout), index.problem);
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
    IF shape.field_names = '{}' AND (index.layout).field_names <> '{}'
        AND (shape.dims <> (index.layout).dims) IS NOT TRUE
    THEN
        shape.field_names := (index.layout).field_names;
        shape.field_sizes := (index.layout).field_sizes;
    END IF;
    RETURN shape;
END $$;

-- The target as this index sees it: at its width, and with its fields.
CREATE OR REPLACE FUNCTION cdr._as_indexed(target cdr._target, index cdr._index)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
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
    SELECT coalesce(substring(reloptions::text FROM $re$\ym=(\d+)$re$)::integer, 16),
        coalesce(substring(reloptions::text FROM $re$ef_construction=(\d+)$re$)::integer, 64)
    FROM pg_class WHERE oid = index_name;
END;
