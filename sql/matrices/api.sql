-- Listing, creating and dropping matrices.

CREATE OR REPLACE VIEW cdr.matrices AS
SELECT
    name, dims, blocks, rows_per_block, seed,
    (SELECT json_object_agg(f.name, f.size ORDER BY f.position)
     FROM unnest(field_names, field_sizes) WITH ORDINALITY AS f (name, size, position)) AS fields,
    permute, lossless, generator, checksum, owner
FROM cdr._matrices;
COMMENT ON VIEW cdr.matrices IS 'Every matrix: its shape, fields, seed and checksum.';
GRANT SELECT ON cdr.matrices TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr.create_matrix(
    name text,
    dims integer,
    blocks integer DEFAULT NULL,
    rows_per_block integer DEFAULT 1,
    seed bigint DEFAULT 0,
    compression double precision DEFAULT NULL,
    fields json DEFAULT NULL,
    permute boolean DEFAULT false
) RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    m cdr._matrices;
    same boolean;
BEGIN
    PERFORM cdr._check_range('dims', dims, 1, 2097152);
    PERFORM cdr._check_range('rows_per_block', rows_per_block, 1, 268435456 / dims);
    IF blocks IS NOT NULL AND compression IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'give blocks or compression, not both';
    ELSIF compression NOT BETWEEN 1 AND 2097152 THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'compression must be from 1 to 2097152, not %s', compression);
    ELSIF json_typeof(fields) <> 'object' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'fields must map names to sizes';
    END IF;
    PERFORM CASE
        WHEN json_typeof(value) = 'number'
            THEN cdr._check_range(format('the size of field "%s"', key), value::text::numeric, 1, 2097152)
        ELSE cdr._check_range(format('the size of field "%s"', key), NULL, 1, 2097152)
    END FROM json_each(fields);

    m.field_names := ARRAY(SELECT key FROM json_each_text(fields));
    m.field_sizes := ARRAY(SELECT value::numeric FROM json_each_text(fields));
    m.lossless := compression IS NOT DISTINCT FROM 1;
    m.blocks := CASE
        WHEN m.lossless THEN (dims + 1) / 2
        ELSE coalesce(blocks, greatest(
            cardinality(m.field_sizes), ceil(dims / (2 * rows_per_block * coalesce(compression, 4)))))
    END;
    SELECT name, dims, rows_per_block, seed, coalesce(permute, false), 1
    INTO m.name, m.dims, m.rows_per_block, m.seed, m.permute, m.generator;
    PERFORM cdr._check_definition(m);

    FOR attempt IN 1 .. 2 LOOP
        SELECT (r.dims, r.blocks, r.rows_per_block, r.seed, r.field_names, r.field_sizes, r.permute, r.lossless)
             = (m.dims, m.blocks, m.rows_per_block, m.seed, m.field_names, m.field_sizes, m.permute, m.lossless)
        INTO same FROM cdr._matrices r WHERE r.name = m.name;
        IF same THEN
            RETURN;
        ELSIF NOT same THEN
            RAISE duplicate_object USING MESSAGE = format(
                'matrix "%s" already exists with another definition', m.name);
        END IF;
        -- Wait for whoever is creating this name, then look again.
        PERFORM pg_advisory_xact_lock(cdr._lock_id(m.name));
    END LOOP;
    INSERT INTO cdr._matrices (
        name, dims, blocks, rows_per_block, seed, field_names, field_sizes, permute, lossless,
        generator, owner)
    VALUES (
        m.name, m.dims, m.blocks, m.rows_per_block, m.seed, m.field_names, m.field_sizes, m.permute,
        m.lossless, m.generator, current_user);
END $$;
COMMENT ON FUNCTION cdr.create_matrix IS
    'Registers a matrix. Repeating the same definition does nothing.';

CREATE OR REPLACE FUNCTION cdr.drop_matrix(name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM cdr._matrix(name);
    DELETE FROM cdr._matrices r WHERE r.name = drop_matrix.name;
END $$;
COMMENT ON FUNCTION cdr.drop_matrix IS 'Removes a matrix that no column uses.';
