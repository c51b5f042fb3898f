-- Which columns hold sketches. The record is the table's own catalog entries, so renames,
-- drops, new partitions and dumps keep it true without an event trigger:
--   * A CHECK constraint on (re, im), named cdr_<matrix key>_<number>: the attachment's tag.
--     It is NOT VALID until every existing row has its sketch.
--   * A trigger, ~<tag>_a, whose column list is (source, re, im). Format 1 named it zz_<tag>_a.
--     Its arguments are the matrix's name and the tag. For a space, the source is all its columns,
--     and two more arguments follow: its name, and the name of the point function that is sketched.
-- Trigger ~<tag>_b catches the updates that this one misses, and <tag>_c watches for later triggers.

-- Whether a trigger belongs to the attachment with this tag, and has this role: 'a', 'b', 'c', or ''
-- for any. A name may go on after the role, as it does on a Citus shard.
CREATE OR REPLACE FUNCTION cdr._is_trigger_of(trigger_name name, tag name, role text)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN trigger_name ^@ ('~' || tag || '_' || role) OR trigger_name ^@ (tag || '_' || role)
    OR trigger_name ^@ ('zz_' || tag || '_' || role);

-- One of a trigger's arguments, counted from 0. pg_trigger ends each with a zero byte.
CREATE OR REPLACE FUNCTION cdr._trigger_argument(arguments bytea, place integer)
RETURNS name
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE AS $$
DECLARE
    terminator constant bytea := decode('00', 'hex');
BEGIN
    FOR skipped IN 1 .. place LOOP
        arguments := substr(arguments, position(terminator IN arguments) + 1);
    END LOOP;
    RETURN convert_from(substr(arguments, 1, position(terminator IN arguments) - 1), getdatabaseencoding());
END $$;

CREATE OR REPLACE VIEW cdr._attachments AS
SELECT
    c.conrelid::regclass AS relation,
    CASE WHEN t.tgnargs > 2 THEN cdr._trigger_argument(t.tgargs, 2) ELSE source.attname END AS source,
    re.attname AS re,
    im.attname AS im,
    m.name AS matrix,
    c.convalidated AS filled,
    c.conname AS tag,
    substr(c.conname, 22)::integer AS number,
    c.coninhcount > 0 AS inherited,
    re.attnum AS re_number,
    coalesce(t.tgnargs > 2, false) AS is_space
FROM pg_constraint c
JOIN cdr._matrices m ON m.key = substr(c.conname, 5, 16) COLLATE "default"
JOIN pg_attribute re ON re.attrelid = c.conrelid AND re.attnum = c.conkey[1]
JOIN pg_attribute im ON im.attrelid = c.conrelid AND im.attnum = c.conkey[2]
-- A partition that was once attached by itself has its own triggers beside its parent's.
LEFT JOIN LATERAL (
    SELECT tgattr, tgnargs, tgargs FROM pg_trigger
    WHERE tgrelid = c.conrelid AND cdr._is_trigger_of(tgname, c.conname, 'a') LIMIT 1
) t ON true
LEFT JOIN pg_attribute source ON source.attrelid = c.conrelid AND source.attnum = t.tgattr[0]
WHERE c.contype = 'c' AND c.conname ~ '^cdr_[0-9a-f]{16}_[0-9]{1,9}$';
GRANT SELECT ON cdr._attachments TO PUBLIC;

-- A column has two attachments during a move: searches read the older, and the newer is filled.
CREATE OR REPLACE FUNCTION cdr._find_attachment(
    table_name regclass, column_name text, newest boolean DEFAULT false)
RETURNS cdr._attachments
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    a cdr._attachments;
BEGIN
    SELECT * INTO a FROM cdr._attachments
    WHERE relation = table_name
        AND coalesce(source, regexp_replace(re, '_re$', ''))::text = column_name
    ORDER BY CASE WHEN newest THEN -number ELSE number END
    LIMIT 1;
    RETURN a;
END $$;

CREATE OR REPLACE FUNCTION cdr._is_sketched(table_name regclass, name text)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (cdr._find_attachment(table_name, name)).matrix IS NOT NULL;
END $$;
