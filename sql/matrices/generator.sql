-- Generator version 1: from a seed to a matrix's entries. This is a stored format
-- (docs/formats.md), mirrored by cdr_pg/sketch/generator.py; its results must never change.

CREATE OR REPLACE FUNCTION cdr._stream_v1(label text, seed bigint, length integer)
RETURNS bytea
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (
    SELECT string_agg(
        sha256(convert_to('cdr_pg/1/' || label, 'UTF8') || int8send(seed) || int8send(counter)),
        ''::bytea ORDER BY counter)
    FROM generate_series(0::bigint, (length - 1) / 32) AS counter);

-- Each field gets one block and its share of the rest; its longer blocks come first.
CREATE OR REPLACE FUNCTION cdr._block_of_position(field_sizes integer[], blocks integer)
RETURNS integer[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    spare bigint := blocks - cardinality(field_sizes);
    all_room bigint := (SELECT greatest(sum(s - 1), 1) FROM unnest(field_sizes) AS s);
    room bigint := 0;
    size integer;
    share integer;
    block integer := 0;
    filled integer := 0;
    result integer[];
BEGIN
    FOREACH size IN ARRAY field_sizes LOOP
        share := 1 + spare * (room + size - 1) / all_room - spare * room / all_room;
        room := room + size - 1;
        FOR rank IN 0 .. share - 1 LOOP
            FOR member IN 1 .. size / share + (rank < size % share)::integer LOOP
                filled := filled + 1;
                result[filled] := block;
            END LOOP;
            block := block + 1;
        END LOOP;
    END LOOP;
    RETURN result;
END $$;

-- The position of each coordinate, counted from 0, after a shuffle within each field.
CREATE OR REPLACE FUNCTION cdr._positions_v1(seed bigint, field_sizes integer[], dims integer)
RETURNS integer[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    keys bytea := cdr._stream_v1('permutation', seed, 8 * dims);
BEGIN
    RETURN ARRAY(
        SELECT row_number() OVER (ORDER BY f.field, substr(keys, 8 * j + 1, 8), j) - 1
        FROM (
            SELECT field, size, (sum(size) OVER (ORDER BY field))::integer AS stop
            FROM unnest(field_sizes) WITH ORDINALITY AS s (size, field)
        ) AS f
        CROSS JOIN generate_series(f.stop - f.size, f.stop - 1) AS j
        ORDER BY j);
END $$;

-- Element r·dims + j says where row r sends coordinate j: ±i adds it to, or subtracts it from,
-- value i of (re ‖ im).
CREATE OR REPLACE FUNCTION cdr._slots_v1(m cdr._matrices)
RETURNS smallint[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    dims integer := m.dims;
    k integer := m.rows_per_block;
    width integer := m.blocks * m.rows_per_block;
    sizes integer[] := coalesce(nullif(m.field_sizes, '{}'), ARRAY[m.dims]);
    block_of integer[];
    positions integer[];
    packed bytea;
    place integer;
    code integer;
    slots smallint[];
BEGIN
    IF m.lossless THEN
        RETURN ARRAY(SELECT j / 2 + 1 + j % 2 * width FROM generate_series(0, dims - 1) AS j);
    END IF;
    block_of := cdr._block_of_position(sizes, m.blocks);
    packed := cdr._stream_v1('entries', m.seed, (k * dims + 3) / 4);
    IF m.permute THEN
        positions := cdr._positions_v1(m.seed, sizes, dims);
    END IF;
    FOR r IN 0 .. k - 1 LOOP
        FOR j IN 1 .. dims LOOP
            place := coalesce(positions[j], j - 1);
            code := get_byte(packed, (r * dims + place) / 4) >> 2 * ((r * dims + place) % 4);
            slots[r * dims + j] :=
                (1 - (code & 2)) * (block_of[place + 1] * k + r + 1 + (code & 1) * width);
        END LOOP;
    END LOOP;
    RETURN slots;
END $$;

CREATE OR REPLACE FUNCTION cdr._checksum(m cdr._matrices)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (
    SELECT encode(sha256(
        int4send(m.dims) || int4send(m.blocks) || int4send(m.rows_per_block)
        || int4send(m.lossless::integer) || string_agg(int4send(slot), ''::bytea)), 'hex')
    FROM (SELECT unnest(m.slots) AS slot) AS s);
