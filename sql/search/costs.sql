-- Whether a walk or a scan is quicker, and how many rows a filter keeps.
-- Costs are in microseconds, as measured with all data in memory. Only their ratios matter.

-- The `dims` of the costs below. A space's term for one field takes as long as 300 coordinates.
CREATE OR REPLACE FUNCTION cdr._row_size(target cdr._target)
RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (target.shape).dims + CASE WHEN target.is_space THEN 300 * cardinality((target.shape).field_sizes) ELSE 0 END;

CREATE OR REPLACE FUNCTION cdr._scan_cost(rows double precision, share double precision, dims integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN rows * (0.08 + share * (0.12 + 0.0035 * dims));

CREATE OR REPLACE FUNCTION cdr._walk_cost(effort cdr._effort, routes cdr._routes, share double precision, dims integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cardinality(routes.orderings) * (
    400 + effort.walk * routes.step_cost + least(effort.rerank, effort.walk * share) * (4 + 0.007 * dims));

-- The part of a scan's cost that walks may take. A long walk reads memory at random, so on some
-- machines it takes twice its cost. Deeper walks often fail too, and then only delay the scan.
CREATE OR REPLACE FUNCTION cdr._worthwhile(effort cdr._effort, is_deeper boolean)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN is_deeper THEN 0.25 WHEN effort.walk > 200 THEN 0.45 ELSE 0.7 END;

-- No search of an index takes less than a millisecond. A few thousand rows are worth some more, to be exact.
CREATE OR REPLACE FUNCTION cdr._is_small(rows double precision, dims integer)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._scan_cost(rows, 1, dims) < CASE WHEN round(rows) <= 5000 THEN 20000 ELSE 1000 END;

-- Field graphs pay only where a scan is slow: 20 ms is several walks of two graphs.
CREATE OR REPLACE FUNCTION cdr._may_need_field_graphs(rows double precision, dims integer)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._scan_cost(rows, 1, dims) > 20000;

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

-- STABLE, so the statement runs read-only.
CREATE OR REPLACE FUNCTION cdr._count_matches(statement text, filter_args jsonb)
RETURNS bigint
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    matches bigint;
BEGIN
    EXECUTE statement INTO matches USING filter_args;
    RETURN matches;
END $$;

-- The share of the rows that the first walk takes to pass the filter and row-level security. That
-- walk measures the true one. `are_few` says that an index lists so few that they are quicker to score.
--
-- The planner takes a condition that it has no statistics for to keep 1% of the rows or fewer, so a
-- low guess is never believed.
CREATE OR REPLACE FUNCTION cdr._assumed_share(
    target cdr._target, request cdr._request, routes cdr._routes,
    OUT share double precision, OUT is_listed boolean, OUT are_few boolean)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    filter text;
    planned record;
    few integer;
BEGIN
    share := 1;
    IF (request.options).filter IS NULL AND NOT row_security_active(target.relation) THEN
        RETURN;
    END IF;
    filter := coalesce(E'(\n' || (request.options).filter || E'\n)', 'true');
    planned := cdr._planned_rows(target, filter, (request.options).filter_args);
    share := least(greatest(planned.rows / target.rows, cdr._least_share()), 0.99);
    is_listed := planned.is_listed AND planned.rows < cdr._least_share() * target.rows;
    IF is_listed THEN
        few := cdr._walk_cost(cdr._scaled_effort(routes.effort, 10, share), routes, share, cdr._row_size(target))
            / cdr._scan_cost(1, 1, cdr._row_size(target));
        few := least(few, 0.1 * target.rows);
        are_few := planned.rows < few AND few > cdr._count_matches(
            format('SELECT count(*) FROM (SELECT 1 FROM %s WHERE %s LIMIT %s) AS cdr_few',
                target.table_sql, filter, few),
            (request.options).filter_args);
    END IF;
END $$;
