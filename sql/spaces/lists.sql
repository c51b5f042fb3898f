-- Rows that a graph would not lead to, and that a GIN index lists: those that share a rare label with the
-- query, and those that are strong in its words.

-- The GIN indexes that a space wants. `definition` follows the table's name in CREATE INDEX, and `condition` WHERE.
CREATE OR REPLACE FUNCTION cdr._space_lists(table_name regclass, name text)
RETURNS TABLE (suffix text, definition text, condition text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    fields cdr._field[] := (cdr._find_space(table_name, name)).fields;
BEGIN
    RETURN QUERY
        SELECT list.suffix, format('USING gin ((%s)) WITH (fastupdate = off)', keys), format('(%s) IS NOT NULL', keys)
        FROM (
            SELECT 'cdr_cat', cdr._label_keys_sql(fields)
            UNION ALL
            SELECT 'cdr_w' || place, cdr._word_keys_sql(fields[place]) FROM generate_subscripts(fields, 1) AS place
            WHERE cdr._rules(fields[place].kind) ? 'is_listed'
        ) AS list (suffix, keys) WHERE keys IS NOT NULL;
END $$;

-- How many fields of a space have a list of their own, and no coordinates.
CREATE OR REPLACE FUNCTION cdr._listed_fields(outline jsonb)
RETURNS bigint
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (
        SELECT count(*) FROM jsonb_array_elements(outline -> 'fields') AS field
        WHERE cdr._rules(field ->> 'kind') ? 'is_listed');
END $$;

-- The condition that a row is on a query's `lists`, which come from cdr._aim_in_space.
--
-- To a row that is not, the text fields add at least `floor` of squared distance. With `is_flat` that is all of
-- its squared distance. Each text field lists about `depth` rows or, given a `reach`, enough for a floor above
-- its square, as far as any list can.
CREATE OR REPLACE FUNCTION cdr._listed_rows(
    lists jsonb, depth integer, reach double precision DEFAULT NULL,
    OUT condition text, OUT floor double precision, OUT is_flat boolean)
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    wanted double precision;
    list cdr._word_list;
    listed record;
BEGIN
    condition := lists ->> 'labels';
    floor := 0;
    is_flat := lists -> 'is_beside_walk' = 'false';
    FOR place IN 0 .. coalesce(jsonb_array_length(lists -> 'words'), 0) - 1 LOOP
        IF reach IS NOT NULL AND wanted IS NULL THEN
            SELECT 1 - 1e-7 - cdr._term(cdr._within(reach + 1e-140, 1e150), 1 / sqrt(sum(cdr._term(1, gain, 1e150))), 1)
            INTO wanted FROM jsonb_populate_recordset(list, lists -> 'words');
        END IF;
        list := jsonb_populate_record(list, lists -> 'words' -> place);
        listed := cdr._listed_by_words(list, depth, wanted);
        condition := concat_ws(' OR ', condition, listed.condition);
        floor := floor + cdr._term(sqrt(1 - listed.unlisted), list.gain, list.most);
        -- Under a cap, listed rows could tie with the others.
        is_flat := is_flat AND listed.unlisted = 0 AND list.gain <= list.most;
    END LOOP;
    condition := '(' || condition || ')';
END $$;
