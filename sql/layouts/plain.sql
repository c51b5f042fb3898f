-- An HNSW index that the user made with plain pgvector. It knows nothing of weights, so it serves
-- only those that vary mildly, and it is aimed at
--     mean + (query − mean) · w² / avg(w²)
-- which makes the unweighted distance agree with the weighted one in all but the rows' squares.

-- An index on the column itself, or on its cast to vector or halfvec. L2 comes first.
CREATE OR REPLACE FUNCTION cdr._plain_index(target cdr._target)
RETURNS cdr._index
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    index cdr._index;
BEGIN
    SELECT ARRAY[i.indexrelid], split_part(opcname, '_', 2) INTO index.graph_members, index.form
    FROM pg_index i
    JOIN pg_opclass class ON class.oid = i.indclass[0] AND opcname ~ '^(vector|halfvec)_(l2|cosine|ip)_ops$'
    JOIN pg_am ON pg_am.oid = opcmethod AND amname = 'hnsw'
    WHERE i.indrelid = target.relation AND i.indisvalid AND i.indpred IS NULL
        AND pg_get_indexdef(i.indexrelid, 1, true) IN (
            target.original, format('(%s::%s(%s))', target.original, format_type(opcintype, NULL), (target.shape).dims))
    ORDER BY opcname ~ 'l2' DESC, i.indexrelid LIMIT 1;
    IF NOT FOUND OR target.point IS NULL THEN
        RETURN NULL;
    ELSIF index.form <> 'l2' AND (cdr._glance(target)).same_length IS NOT TRUE THEN
        index.problem := format(
            'the rows differ in length, which the plain pgvector index %s ignores', index.graph_members[1]::regclass);
    END IF;
    index.pool_sizes := cdr._cut_pools(cdr._runs_of(target.shape), 16);
    index.pool_masses := index.pool_sizes;
    RETURN index;
END $$;

-- The mean of a hundred rows from some pages of the table, and whether they are all of one length.
CREATE OR REPLACE FUNCTION cdr._glance(target cdr._target, OUT mean vector, OUT same_length boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'SELECT avg(x), min(vector_norm(x)) > 0.99 * max(vector_norm(x))'
        ' FROM (SELECT subvector(%s, 1, %s) FROM %s TABLESAMPLE SYSTEM (%s) REPEATABLE (0)'
        ' WHERE %s ORDER BY hashtext((%s)::text) LIMIT 100) AS s (x)',
        target.point, (target.shape).dims, target.table_sql, least(100, 100 * 1500 / target.rows), target.present,
        array_to_string(target.keys, ', '))
    INTO mean, same_length;
END $$;

CREATE OR REPLACE FUNCTION cdr._aim_at_plain(target cdr._target, probe cdr.query_probe)
RETURNS cdr._aimed
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    means real[] := (cdr._glance(target)).mean;
    mean_square double precision := vector_norm(probe.cdr_exact_gain) ^ 2 / probe.cdr_dims;
    aimed cdr._aimed;
BEGIN
    aimed.aim := ARRAY(
        SELECT CASE WHEN abs(value) BETWEEN 1e-30 AND 1e30 THEN value ELSE 0 END
        FROM (SELECT unnest(means), unnest(probe.cdr_query), unnest(probe.cdr_squares)) AS s (mean, q, square),
            LATERAL (SELECT mean + (q - mean) * square / mean_square) AS v (value));
    -- The index may be in half precision.
    aimed.reach := CASE WHEN vector_norm(aimed.aim) BETWEEN 1e-3 AND 6e4 THEN 0 ELSE float8 'Infinity' END;
    aimed.resolution := 1e-3 * probe.cdr_scale * vector_norm(probe.cdr_exact_aim);
    RETURN aimed;
END $$;
