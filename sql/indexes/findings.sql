-- What has gone wrong with an index since it was built.

-- How a sample of today's rows lies against the index's centre and scale.
CREATE OR REPLACE FUNCTION cdr._drift(
    index cdr._index, sample vector[],
    OUT spread double precision, OUT shift double precision, OUT needs_rebuild boolean)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    center vector := coalesce(((index.layout).graphs[1]).center, (index.frame).center);
    scale double precision := coalesce(((index.layout).graphs[1]).scale, (index.frame).scale);
    today record := cdr._moments(ARRAY(SELECT DISTINCT unnest(sample)));
BEGIN
    spread := today.deviation * scale * 64;
    shift := vector_norm(today.center - center) / sqrt(vector_dims(center)) * scale * 64;
    needs_rebuild := coalesce(spread > 0 AND spread NOT BETWEEN 0.25 AND 4 OR shift > 4, false);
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
    rows bigint;
    repeats bytea[];
    calibration cdr._calibration;
BEGIN
    FOREACH index IN ARRAY cdr._indexes_of(any_target) LOOP
        target := cdr._as_indexed(any_target, index);
        layout := index.layout;
        arguments := format('%L, %L', target.table_sql, name)
            || CASE WHEN target.any_width THEN ', dims => ' || layout.dims ELSE '' END;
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
            CONTINUE;
        END IF;

        sample := cdr._sample(target, layout.source);
        drift := cdr._drift(index, sample);
        rows := cdr._count_rows(target);
        calibration := (cdr._read_calibrations(index.members[1], layout.key))[1];
        -- Three times the share at which a build leaves a vector out, so that a rebuild will see it.
        repeats := ARRAY(
            SELECT unnest(cdr._repeats_in(sample, least(rows / 3, 10000), 8))
            EXCEPT SELECT unnest((layout.graphs[1]).repeats));
        remedy := format('SELECT cdr.create_index(%s, rebuild => true);', arguments);
        IF drift.needs_rebuild THEN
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
END $$;
