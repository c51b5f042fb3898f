-- Asking PostgreSQL's planner about a table and a filter.

-- The output of an EXPLAIN. Citus turns its local execution off while it explains, but not on again.
CREATE OR REPLACE FUNCTION cdr._explain(
    statement text, filter_args jsonb, probe cdr.query_probe DEFAULT NULL, aims vector[] DEFAULT NULL)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    local_execution text := current_setting('citus.enable_local_execution', true);
    lines refcursor;
    line text;
    plan text;
BEGIN
    -- A cursor refuses a string of several statements.
    IF aims IS NOT NULL THEN
        OPEN lines FOR EXECUTE statement USING filter_args, probe, aims;
    ELSIF probe IS NULL THEN
        OPEN lines FOR EXECUTE statement USING filter_args;
    ELSE
        OPEN lines FOR EXECUTE statement USING filter_args, probe;
    END IF;
    LOOP
        FETCH lines INTO line;
        EXIT WHEN NOT FOUND;
        plan := concat_ws(E'\n', plan, line);
    END LOOP;
    CLOSE lines;
    IF local_execution IS NOT NULL THEN
        PERFORM set_config('citus.enable_local_execution', local_execution, true);
    END IF;
    RETURN plan;
END $$;

-- The planner's guess at how many rows meet a condition, and whether an index would list them.
-- On Citus, that is for one shard.
CREATE OR REPLACE FUNCTION cdr._planned_rows(
    target cdr._target, condition text, filter_args jsonb, OUT rows double precision, OUT is_listed boolean)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    plan jsonb := cdr._explain(
        format('EXPLAIN (FORMAT JSON) SELECT 1 FROM %s WHERE %s', target.table_sql, condition), filter_args);
BEGIN
    rows := greatest(1, coalesce(
        jsonb_path_query_first(plan, 'lax $.**."Remote Plan"[*][*].Plan."Plan Rows"'),
        plan #> '{0, Plan, Plan Rows}')::double precision);
    is_listed := NOT plan @? 'lax $.**."Node Type" ? (@ == "Seq Scan")';
END $$;

CREATE OR REPLACE FUNCTION cdr._with_rows(target cdr._target)
RETURNS cdr._target
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    target.rows := coalesce(target.rows, (cdr._planned_rows(target, 'true', NULL)).rows);
    RETURN target;
END $$;

-- Of the scan that would answer a request whose filter keeps this share of a walk's rows. Once a walk
-- has shown that to be few, the planner is asked whether an index lists them.
CREATE OR REPLACE FUNCTION cdr._filtered_scan_cost(target cdr._target, request cdr._request, share double precision)
RETURNS double precision
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    planned record;
BEGIN
    IF share * cdr._widening() < 0.5 THEN
        planned := cdr._planned_rows(target, request.condition, (request.options).filter_args);
        IF planned.is_listed THEN
            RETURN cdr._scan_cost(planned.rows, 1, 2 * request.row_cost);
        END IF;
    END IF;
    RETURN cdr._scan_cost(target.rows, share, request.row_cost);
END $$;
