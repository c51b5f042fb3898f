-- The registry of matrices. Triggers enforce its rules, so they hold for direct writes too.

CREATE OR REPLACE FUNCTION cdr._matrix(matrix text)
RETURNS cdr._matrices
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    m cdr._matrices;
BEGIN
    SELECT * INTO m FROM cdr._matrices WHERE name = matrix;
    IF NOT FOUND THEN
        RAISE undefined_object USING MESSAGE = 'matrix "' || coalesce(matrix, '') || '" does not exist';
    END IF;
    RETURN m;
END $$;

CREATE OR REPLACE FUNCTION cdr._check_definition(m cdr._matrices)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    covered bigint := (SELECT sum(size) FROM unnest(m.field_sizes) AS size);
    problem text;
BEGIN
    PERFORM cdr._check_name('matrix', m.name),
        cdr._check_range('generator', m.generator, 1, 1),
        cdr._check_range('dims', m.dims, 1, 2097152),
        cdr._check_range('rows_per_block', m.rows_per_block, 1, 268435456 / greatest(m.dims, 1)),
        cdr._check_range('seed', m.seed, 0, 9223372036854775807);
    problem := CASE
        WHEN cardinality(m.field_sizes) <> (SELECT count(DISTINCT f) FROM unnest(m.field_names) f)
            OR '' = ANY (m.field_names) OR NOT 0 < ALL (m.field_sizes)
            THEN 'fields must map names to sizes'
        WHEN covered <> m.dims
            THEN format('the fields cover %s dimensions, but dims is %s', covered, m.dims)
        WHEN m.lossless AND (m.rows_per_block <> 1 OR m.permute OR m.blocks <> (m.dims + 1) / 2)
            THEN 'a lossless matrix has one row per block and no permute'
    END;
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = problem;
    END IF;
    IF NOT m.lossless THEN
        PERFORM cdr._check_range('blocks', m.blocks, greatest(1, cardinality(m.field_sizes)), m.dims);
    END IF;
    IF m.blocks::bigint * m.rows_per_block > 16000 THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            'a sketch would have %s complex values, but pgvector stores at most 16000; '
            'use a higher compression', m.blocks::bigint * m.rows_per_block);
    ELSIF m.dims::bigint * m.rows_per_block > 16777216 THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            'the matrix would have %s entries, but the registry holds at most 16777216; '
            'use more blocks and fewer rows_per_block', m.dims::bigint * m.rows_per_block);
    END IF;
END $$;

-- The registry's owner may act for any role, which lets it restore a dump.
CREATE OR REPLACE FUNCTION cdr._acts_for(role_name name)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (
    SELECT FROM pg_roles r, pg_class registry
    WHERE registry.oid = 'cdr._matrices'::regclass
        AND (r.rolname = role_name OR r.oid = registry.relowner)
        AND pg_has_role(r.oid, 'USAGE'));

CREATE OR REPLACE FUNCTION cdr._admit_matrix()
RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    m cdr._matrices := ROW(NEW.*);
BEGIN
    -- A role that can create a table can already use disk space; a read-only role cannot.
    IF NOT cdr._acts_for(m.owner) OR NOT EXISTS (
        SELECT FROM pg_namespace
        WHERE nspname !~ '^pg_' AND has_schema_privilege(oid, 'CREATE')
    ) THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied to create matrix "%s": a role must own it, '
            'and be able to create tables in some schema', m.name);
    END IF;
    PERFORM cdr._check_definition(m);
    m.slots := cdr._slots_v1(m);
    IF NEW.checksum <> cdr._checksum(m) THEN
        RAISE data_corrupted USING MESSAGE = format(
            'the checksum of matrix "%s" does not match its definition', m.name);
    END IF;
    NEW.slots := m.slots;
    NEW.checksum := coalesce(NEW.checksum, cdr._checksum(m));
    NEW.key := left(encode(sha256(convert_to(NEW.checksum || m.name, 'UTF8')), 'hex'), 16);
    NEW.counts := ARRAY(
        SELECT coalesce(used.n, 0)
        FROM generate_series(1, 2 * m.blocks * m.rows_per_block) AS i
        LEFT JOIN (
            SELECT abs(slot) AS i, count(*) AS n FROM (SELECT unnest(m.slots) AS slot) s GROUP BY 1
        ) AS used USING (i)
        ORDER BY i);
    RETURN NEW;
END $$;

-- Attaching shares this lock and dropping takes it alone, so neither misses the other.
CREATE OR REPLACE FUNCTION cdr._lock_id(matrix text)
RETURNS bigint
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN hashtextextended('cdr_pg matrix ' || matrix, 0);

CREATE OR REPLACE FUNCTION cdr._protect_matrix()
RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    user_table regclass;
BEGIN
    IF TG_OP <> 'DELETE' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'a matrix never changes; create a new one and move its columns to it';
    ELSIF NOT cdr._acts_for(OLD.owner) THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied to drop matrix "%s", which belongs to role "%s"', OLD.name, OLD.owner);
    END IF;
    PERFORM pg_advisory_xact_lock(cdr._lock_id(OLD.name));
    SELECT conrelid INTO user_table FROM pg_constraint
    WHERE conname ^@ ('cdr_' || OLD.key || '_') ORDER BY coninhcount LIMIT 1;
    IF FOUND THEN
        RAISE dependent_objects_still_exist USING MESSAGE = format(
            'matrix "%s" is in use by table %s; detach the column first', OLD.name, user_table);
    END IF;
    RETURN OLD;
END $$;

DO $$
BEGIN
    IF NOT EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = 'cdr._matrices'::regclass AND tgname = 'admit'
    ) THEN
        CREATE TRIGGER admit BEFORE INSERT ON cdr._matrices
            FOR EACH ROW EXECUTE FUNCTION cdr._admit_matrix();
        CREATE TRIGGER protect BEFORE UPDATE OR DELETE ON cdr._matrices
            FOR EACH ROW EXECUTE FUNCTION cdr._protect_matrix();
        CREATE TRIGGER protect_all BEFORE TRUNCATE ON cdr._matrices
            EXECUTE FUNCTION cdr._protect_matrix();
    END IF;
END $$;
