-- Using an HNSW index that the user made with plain pgvector. It knows nothing of weights, so it
-- serves only those that vary mildly, and it is aimed at
--     mean + (query − mean) · w² / avg(w²)
-- which makes the unweighted distance agree with the weighted one in all but the rows' squares.

-- An index on the column itself, or on its cast to vector or halfvec. L2 comes first.
CREATE OR REPLACE FUNCTION cdr._find_plain_index(
    target cdr._target, OUT name regclass, OUT operand text, OUT type_name text, OUT operator text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    SELECT i.indexrelid, definition, format_type(opcintype, NULL),
        CASE split_part(opcname, '_', 2) WHEN 'l2' THEN '<->' WHEN 'cosine' THEN '<=>' ELSE '<#>' END
    INTO name, operand, type_name, operator
    FROM pg_index i
    JOIN pg_opclass class ON class.oid = i.indclass[0] AND opcname ~ '^(vector|halfvec)_(l2|cosine|ip)_ops$'
    JOIN pg_am ON pg_am.oid = opcmethod AND amname = 'hnsw'
    CROSS JOIN pg_get_indexdef(i.indexrelid, 1, true) AS definition
    WHERE i.indrelid = target.relation AND i.indisvalid AND i.indpred IS NULL AND definition IN (
        target.original, format('(%s::%s(%s))', target.original, format_type(opcintype, NULL), (target.shape).dims))
    ORDER BY opcname ~ 'l2' DESC, i.indexrelid LIMIT 1;
END $$;

-- The mean of a hundred rows from some pages of the table, and whether they are all of one length.
CREATE OR REPLACE FUNCTION cdr._glance(target cdr._target, OUT mean vector, OUT same_length boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'SELECT avg(x), min(vector_norm(x)) > 0.99 * max(vector_norm(x))'
        ' FROM (SELECT subvector(%s, 1, %s) FROM %s TABLESAMPLE SYSTEM (%s) REPEATABLE (0)'
        ' WHERE %s ORDER BY hashtid(ctid) LIMIT 100) AS s (x)',
        target.point, (target.shape).dims, target.table_sql, least(100, 100 * 1500 / target.rows), target.present)
    INTO mean, same_length;
END $$;

-- The route through such an index, or else the reason against it.
CREATE OR REPLACE FUNCTION cdr._plain_route(
    target cdr._target, request cdr._request, OUT routes cdr._routes, OUT reason text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    plain record := cdr._find_plain_index(target);
    probe cdr.query_probe := request.probe;
    no_layout cdr.index_layout;
    kind record;
    glance record;
    aim real[];
BEGIN
    IF plain.name IS NULL OR request.sketched OR probe.cdr_exact_gain IS NULL THEN
        reason := format('the %s has no index', CASE WHEN target.is_space THEN 'space' ELSE 'column' END);
        RETURN;
    END IF;
    kind := cdr._kind_of_weights(target, no_layout, probe);
    IF (request.options).recall IS NOT NULL THEN
        reason := format('the recall of the plain pgvector index %s is not known', plain.name);
    ELSIF (request.options).candidates IS NULL AND (kind.spread <> 'level' OR kind.grain <> 'scattered') THEN
        reason := format('the weights are too uneven for the plain pgvector index %s', plain.name);
    ELSE
        glance := cdr._glance(target);
        aim := ARRAY(
            SELECT CASE WHEN abs(value) BETWEEN 1e-30 AND 1e30 THEN value ELSE 0 END
            FROM (SELECT unnest(glance.mean::real[]), unnest(probe.cdr_query), unnest(probe.cdr_squares))
                AS s (mean, q, square),
                LATERAL (SELECT mean + (q - mean) * square * probe.cdr_dims / vector_norm(probe.cdr_exact_gain) ^ 2)
                AS v (value));
        IF plain.operator <> '<->' AND glance.same_length IS NOT TRUE THEN
            reason := format('the rows differ in length, which the plain pgvector index %s ignores', plain.name);
        ELSIF vector_norm(aim::vector) NOT BETWEEN 1e-3 AND 6e4 THEN
            reason := format('the query is too long or too short for the plain pgvector index %s', plain.name);
        ELSE
            routes := ROW(
                '{NULL}', ARRAY[format(
                    '%s OPERATOR(%s.%s) $3[1]::%s',
                    plain.operand, cdr._vector_schema(), plain.operator, plain.type_name)],
                ARRAY[aim::vector], '{}', 1e-3 * probe.cdr_scale * vector_norm(probe.cdr_exact_aim));
            reason := format('the plain pgvector index %s is aimed at the scaled query', plain.name);
        END IF;
    END IF;
END $$;
