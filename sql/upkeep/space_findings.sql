-- What doctor reports about spaces.

CREATE OR REPLACE FUNCTION cdr._space_problems(space cdr._space)
RETURNS TABLE (problem text, remedy text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- From about this many rows, measuring a field takes longer than searching an index.
    many_rows CONSTANT integer := 10000;
    refit text := format('SELECT cdr.refit_space(%L, %L)', cdr._qualified(space.home), space.name);
    field cdr._field;
    drift record;
    unfitted text[];
    is_large boolean;
BEGIN
    FOREACH field IN ARRAY space.fields LOOP
        IF field.value_sql IS NULL THEN
            RETURN QUERY SELECT
                format('column "%s" now has type %s, which a field of kind %s cannot have',
                    field.column_name, field.value_type, field.kind),
                'change the type back, or drop the space and create it again';
            RETURN;
        END IF;
    END LOOP;
    IF (cdr._stored_fits(space)).fits IS NULL THEN
        RETURN QUERY SELECT
            'the table came without its fit, as after a copy or a restore without the data of the schema cdr, '
            'so each search measures its fields and reads every row', refit;
        RETURN;
    END IF;
    -- The rows that a policy shows to one role say nothing of the whole table's drift.
    -- An administrator, who is reading as the owner here, could still make a first fit.
    IF row_security_active(space.home) THEN
        RETURN QUERY SELECT 'its fields are not fitted, so each search measures them and reads every row', refit
        FROM pg_class c, pg_roles r
        WHERE c.oid = space.home AND c.reltuples >= 10 AND r.rolname = session_user AND (r.rolsuper OR r.rolbypassrls)
            AND NOT EXISTS (SELECT FROM unnest(space.fields) WHERE fitted);
        RETURN;
    ELSIF NOT (SELECT relispopulated FROM pg_class WHERE oid = space.home) THEN
        RETURN;
    END IF;

    FOR drift IN SELECT * FROM cdr._space_drift(space.home, space.name) d WHERE d.problem IS NOT NULL LOOP
        IF drift.is_fitted THEN
            problem := format(
                '%sfield "%s" %s', CASE WHEN drift.shift = 'Infinity'
                    THEN 'most vectors of ' END, drift.field, drift.problem);
            RETURN QUERY SELECT problem, cdr._drift_remedy(refit, drift.is_fault);
        ELSE
            unfitted := unfitted || drift.field;
        END IF;
    END LOOP;
    IF unfitted IS NOT NULL THEN
        RETURN QUERY SELECT
            'these fields are not fitted, so each search measures them and reads every row: '
                || array_to_string(unfitted, ', '),
            refit;
    END IF;

    EXECUTE format('SELECT EXISTS (SELECT 1 FROM %s OFFSET %s)', cdr._qualified(space.home), many_rows)
    INTO is_large;
    FOREACH field IN ARRAY space.fields LOOP
        CONTINUE WHEN field.fitted OR NOT is_large;
        CONTINUE WHEN cdr._is_enough(cdr._measure_field(space.home, field), field.given_scale);
        RETURN QUERY SELECT
            format('field "%s" is constant or nearly empty, so it has no fit, and each search that '
                'weighs it measures it again', field.name),
            'give the field a scale if it is constant, or leave it out of queries until it has values';
    END LOOP;
END $$;

-- For every space that the caller may read, or those of one table.
CREATE OR REPLACE FUNCTION cdr._space_findings(of_table regclass DEFAULT NULL)
RETURNS TABLE (table_name regclass, name text, problem text, remedy text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
BEGIN
    RETURN QUERY
        SELECT lost.*, format(
            'create it again with cdr.create_space, or forget it: SELECT cdr.drop_space(%L, %L)',
            cdr._qualified(lost.table_name), lost.name)
        FROM cdr._lost_spaces() AS lost
        WHERE coalesce(lost.table_name = of_table, true) AND has_any_column_privilege(lost.table_name, 'SELECT');
    FOR space IN
        SELECT found.*
        FROM (SELECT * FROM cdr._space_anchors WHERE coalesce(relation = of_table, true) OFFSET 0) AS a
        JOIN pg_class c ON c.oid = a.relation,
            cdr._find_space(a.relation, a.name) AS found
        WHERE NOT a.inherited AND found.readable AND has_schema_privilege(c.relnamespace, 'USAGE')
            AND NOT pg_is_other_temp_schema(c.relnamespace)
        ORDER BY a.relation::text, a.name
    LOOP
        RETURN QUERY SELECT space.home, space.name, * FROM cdr._space_problems(space);
    END LOOP;
END $$;
