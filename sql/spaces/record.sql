-- A table's record: a copy of its definitions, where schema tools do not reach.
--
-- Spaces, indexes and sketches are declared by indexes and constraints, and Prisma and drizzle-kit drop those
-- that they do not know. They keep the key. So the record is the last line of the comment on the key's index,
-- which only the owner can write, and which goes with the table through renames, copies, dumps and DROP TABLE.
--
-- It is JSON with lists of "spaces", "indexes" and "sketches", whose entries name their "columns". It holds no SQL.

CREATE OR REPLACE VIEW cdr._key_comments AS
SELECT indrelid::regclass AS relation, indexrelid::regclass AS key, indisprimary AS is_primary,
    regexp_replace(description, '[[:space:]]*cdr_pg definitions [0-9a-f]{8}: .*', '') AS users_comment,
    substring(description FROM 'cdr_pg definitions ([0-9a-f]{8}: .*)') AS record
FROM pg_index LEFT JOIN pg_description ON (objoid, classoid, objsubid) = (indexrelid, 'pg_class'::regclass, 0)
WHERE indisunique AND indisvalid;
GRANT SELECT ON cdr._key_comments TO PUBLIC;

-- A checksum goes first, so that a record that someone has edited counts as none.
CREATE OR REPLACE FUNCTION cdr._with_checksum(record text)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN left(encode(sha256(convert_to(record, 'UTF8')), 'hex'), 8) || ': ' || record;

-- What a column is called now, or NULL if it is gone. In the table that was recorded, it has kept its number.
-- In a copy it is known by its name, or else by its place, if the column there has a name that is new.
CREATE OR REPLACE FUNCTION cdr._name_now(name text, recorded text[], present text[], is_copy boolean)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN NOT is_copy THEN present[array_position(recorded, name)]
    WHEN name = ANY (present) THEN name
    ELSE (
        SELECT in_its_place FROM (
            VALUES ((array_remove(present, NULL))[array_position(array_remove(recorded, NULL), name)])
        ) AS found (in_its_place) WHERE array_position(recorded, in_its_place) IS NULL)
END;

-- The entries of one list whose columns are all still there, with their present names.
-- A partition has no record of its own, whatever it brought along. A SECURITY DEFINER function calls this.
CREATE OR REPLACE FUNCTION cdr._recorded(table_name regclass, list text)
RETURNS TABLE (entry jsonb, columns text[])
LANGUAGE plpgsql STABLE PARALLEL SAFE ROWS 2
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    stored jsonb := (
        SELECT substr(record, 11) FROM cdr._key_comments
        WHERE relation = table_name AND record = cdr._with_checksum(substr(record, 11)) LIMIT 1);
    recorded text[];
    present text[];
BEGIN
    IF stored IS NULL OR pg_partition_root(table_name) <> table_name THEN
        RETURN;
    END IF;
    recorded := ARRAY(SELECT jsonb_array_elements_text(stored -> 'columns'));
    present := cdr._column_names(table_name);
    FOR entry IN SELECT jsonb_array_elements(stored -> list) LOOP
        columns := ARRAY(
            SELECT cdr._name_now(name, recorded, present, (stored ->> 'table')::oid <> table_name)
            FROM jsonb_array_elements_text(entry -> 'columns') AS name);
        CONTINUE WHEN array_position(columns, NULL) IS NOT NULL;
        entry := entry || jsonb_build_object('columns', columns);
        RETURN NEXT;
    END LOOP;
END $$;

-- Replaces the lists that are given, and keeps the others. A table without a key has no record.
CREATE OR REPLACE FUNCTION cdr._write_record(table_name regclass, lists jsonb)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    holder cdr._key_comments;
    fresh text;
BEGIN
    SELECT * INTO holder FROM cdr._key_comments WHERE relation = table_name
    ORDER BY record IS NULL, is_primary DESC, key LIMIT 1;
    SELECT jsonb_object_agg(list, entries) INTO lists
    FROM unnest('{spaces, indexes, sketches}'::text[]) AS list,
        coalesce(lists -> list, (SELECT jsonb_agg(entry) FROM cdr._recorded(table_name, list))) AS entries
    WHERE entries NOT IN ('null', '[]');
    fresh := cdr._with_checksum(
        (lists || jsonb_build_object('table', table_name::oid, 'columns', cdr._column_names(table_name)))::text);
    IF holder.key IS NOT NULL AND fresh IS DISTINCT FROM holder.record
        AND (pg_partition_root(table_name) <> table_name) IS NOT TRUE
    THEN
        EXECUTE format(
            'COMMENT ON INDEX %s IS %L', cdr._qualified(holder.key),
            concat_ws(chr(10), nullif(holder.users_comment, ''), 'cdr_pg definitions ' || fresh));
    END IF;
END $$;

CREATE OR REPLACE FUNCTION cdr._strike_from_record(table_name regclass, list text, name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM cdr._write_record(table_name, jsonb_build_object(list, jsonb_agg(entry)))
    FROM cdr._recorded(table_name, list) WHERE coalesce(entry ->> 'space', columns[1]) <> name;
END $$;
