-- What has gone wrong with an index since it was built.

-- How a sample of today's rows lies against the index's centre and scale.
CREATE OR REPLACE FUNCTION cdr._drift(
    index cdr._index, sample vector[],
    OUT spread double precision, OUT shift double precision, OUT needs_rebuild boolean)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Only the index's speed and precision rest on these constants, so it tolerates more than a space's scales do.
    tolerated CONSTANT double precision := 4;
    scale double precision := coalesce(((index.layout).graphs[1]).scale, (index.frame).scale);
    moments record := cdr._moments(ARRAY(SELECT DISTINCT unnest(sample)));
    field cdr._field;
    today cdr._field_fit;
BEGIN
    field.kind := 'l2';
    field.fit.row_count := (index.layout).sample_rows;
    field.fit.center := coalesce(((index.layout).graphs[1]).center, (index.frame).center);
    field.fit.variance := vector_dims((field.fit).center) / (64 * scale) ^ 2;
    today.row_count := cardinality(sample);
    today.center := moments.center;
    today.variance := vector_dims(moments.center) * nullif(moments.deviation, 0) ^ 2;
    -- A spread is the distance between two rows, which is sqrt(2) standard deviations.
    SELECT coalesce(moved.spread, moments.deviation), moved.shift * sqrt(2), moved.has_drifted
    INTO spread, shift, needs_rebuild FROM cdr._against_fit(field, today, tolerated, tolerated / sqrt(2)) AS moved;
END $$;

-- What is odd about the rows that were written since an index on a column was built, field by field.
CREATE OR REPLACE FUNCTION cdr._change_since_build(
    target cdr._target, index cdr._index, OUT problem text, OUT is_fault boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Each field costs a pass over the table.
    most_fields CONSTANT integer := 16;
    point text := cdr._point_of(target, (index.layout).source);
    shape cdr._shape := target.shape;
    by_field boolean := (index.layout).source = 'originals' AND cardinality(shape.field_sizes) BETWEEN 2
        AND most_fields;
    first integer := 1;
    field cdr._field;
BEGIN
    field.kind := 'l2';
    FOR place IN 1 .. CASE WHEN target.is_space THEN 0 WHEN by_field THEN cardinality(shape.field_sizes) ELSE 1 END LOOP
        field.value_sql := format('(CASE WHEN %s THEN %s END)', target.present, CASE
            WHEN by_field THEN format('subvector(%s, %s, %s)', point, first, shape.field_sizes[place]) ELSE point END);
        SELECT CASE WHEN by_field THEN format('field "%s" ', shape.field_names[place]) ELSE 'the column ' END
            || change.problem, change.is_fault INTO problem, is_fault
        FROM cdr._change_in_new_rows(target.relation, field, (SELECT xmin FROM pg_proc WHERE oid = index.function_id))
            AS change;
        EXIT WHEN problem IS NOT NULL;
        first := first + shape.field_sizes[place];
    END LOOP;
END $$;

-- For `cdr-pg doctor`.
CREATE OR REPLACE FUNCTION cdr._index_findings(table_name regclass, name text)
RETURNS TABLE (problem text, remedy text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    any_target cdr._target := cdr._target_of(table_name, name);
    target cdr._target;
    index cdr._index;
    layout cdr.index_layout;
    arguments text;
    sample vector[];
    drift record;
    change record;
    rows bigint;
    repeats bytea[];
    calibration cdr._calibration;
BEGIN
    FOREACH index IN ARRAY cdr._indexes_of(any_target) LOOP
        target := cdr._as_indexed(any_target, index);
        layout := index.layout;
        arguments := format('%L, %L', target.table_sql, name)
            || CASE WHEN target.any_width THEN ', dims => ' || layout.dims ELSE '' END;
        arguments := concat(arguments, (
            SELECT ', portable => true' FROM cdr.indexes i
            WHERE i.table_name = target.relation AND index_name = index.members[1] AND portable));
        remedy := format('SELECT cdr.create_index(%s);', arguments);
        problem := CASE
            WHEN NOT index.complete THEN 'an index build was interrupted'
            WHEN NOT index.function ^@ (cdr._schema_of(table_name) || '.') THEN
                'the index''s function is in another schema, so some roles may have to search without it'
            WHEN index.problem IS NOT NULL THEN index.problem
            WHEN NOT cdr._may_use(index.function_id, index.function_schema)
                THEN format('this role may not call %s, which the index needs', index.function)
        END;
        IF problem IS NOT NULL THEN
            RETURN NEXT;
        END IF;
        -- The rows that a policy shows to one role say nothing of the whole table.
        CONTINUE WHEN problem IS NOT NULL OR row_security_active(table_name);

        sample := cdr._sample(target, layout.source);
        drift := cdr._drift(index, sample);
        change := cdr._change_since_build(target, index);
        rows := cdr._count_rows(target);
        calibration := (cdr._read_calibrations(index.members[1], layout.key))[1];
        -- Three times the share at which a build leaves a vector out, so that a rebuild will see it.
        repeats := ARRAY(
            SELECT unnest(cdr._repeats_in(sample, least(rows / 3, 10000), 8))
            EXCEPT SELECT unnest((layout.graphs[1]).repeats));
        remedy := format('SELECT cdr.create_index(%s, rebuild => true);', arguments);
        IF change.problem IS NOT NULL AND change.is_fault THEN
            problem := change.problem;
            remedy := cdr._drift_remedy(remedy, is_fault => true);
        ELSIF drift.needs_rebuild THEN
            problem := format(
                'the index''s constants no longer fit: the data is %s times as spread out, '
                'and its centre has moved by %s standard deviations',
                btrim(to_char(drift.spread, '9.9EEEE')), btrim(to_char(drift.shift, '9.9EEEE')));
        ELSIF repeats <> '{}' AND NOT cdr._box_is_whole(layout)
            AND coalesce(cardinality((layout.graphs[1]).repeats), 0) < 8
        THEN
            problem := 'many rows share one vector, so searches that meet them must score every row';
            IF layout.graphs IS NULL THEN
                remedy := format('SELECT cdr.create_index(%s, rebuild => true, source => ''sketches'');', arguments);
            END IF;
        ELSIF change.problem IS NOT NULL THEN
            problem := change.problem;
        ELSIF rows > 5000 AND NOT cdr._box_is_whole(layout)
            AND (rows > 4 * calibration.rows OR coalesce(calibration.trials, 0) = 0)
        THEN
            problem := CASE
                WHEN calibration.rows IS NULL THEN 'the index has no calibration, so many searches score every row'
                WHEN rows > 4 * calibration.rows THEN 'the table has outgrown the index''s calibration'
                ELSE 'the index was calibrated by release 0.1, so searches take more effort than they need'
            END;
            IF layout.sample_rows > 0 THEN
                remedy := format('SELECT cdr.calibrate(%L, %L);', target.table_sql, name);
            END IF;
        ELSIF rows > 5000 AND (cdr._described(table_name, name)).is_stored IS NOT TRUE THEN
            problem :=
                'the stored description is out of date, as after a restore, so each search takes a little longer';
            remedy := format('SELECT cdr.create_index(%s);', arguments);
        END IF;
        IF problem IS NOT NULL THEN
            RETURN NEXT;
        END IF;
    END LOOP;
    RETURN QUERY SELECT * FROM cdr._unused_findings(table_name, name);
END $$;
