-- Faults of pgvector's HNSW index, and the releases that fixed them, from pgvector's changelog.
-- The fixes are in the library, so the version that counts is that of the server's files, whether
-- or not this database has run ALTER EXTENSION vector UPDATE.
CREATE OR REPLACE FUNCTION cdr._pgvector_findings(version text DEFAULT NULL)
RETURNS TABLE (problem text, remedy text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    version := coalesce(
        version, (SELECT default_version FROM pg_available_extensions WHERE name = 'vector'));
    RETURN QUERY
    SELECT
        format('pgvector %s has known faults in HNSW indexes: %s',
            version, string_agg(known.fault, '; ' ORDER BY known.fixed_in)),
        'install pgvector 0.8.4 or later, then REINDEX the HNSW indexes'
    FROM (VALUES
        (ARRAY[0, 8, 2], 'a parallel build can overflow a buffer'),
        (ARRAY[0, 8, 3], 'VACUUM can corrupt an index'),
        (ARRAY[0, 8, 4], 'VACUUM, and inserts while it runs, can fail')
    ) AS known (fixed_in, fault)
    WHERE regexp_match(version, '^([0-9]+)[.]([0-9]+)[.]([0-9]+)')::integer[] < known.fixed_in
    HAVING count(*) > 0;
END $$;
