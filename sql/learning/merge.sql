-- One list of results from the searches for several tastes.

-- `hits` is a JSON list of the searches' rows, one search after another. Each row, or each group, keeps
-- its nearest. `is_after` says whether it follows the row `after`, which is known by its key.
CREATE OR REPLACE FUNCTION cdr._merged(hits jsonb, group_path text[], after jsonb, keys text[])
RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb, place bigint, is_after boolean)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
#variable_conflict use_column
DECLARE
    last_key jsonb := (SELECT jsonb_object_agg(key, after -> 'data' -> key) FROM unnest(keys) AS key);
    last_distance double precision := after ->> 'distance';
BEGIN
    RETURN QUERY
        WITH found AS (
            SELECT *, nullif(CASE cardinality(group_path)
                WHEN 1 THEN data -> group_path[1]
                ELSE cdr._group_in(data -> group_path[1], group_path[1], group_path[2])
            END, 'null') AS group_key
            FROM ROWS FROM (jsonb_to_recordset(hits) AS (id text, distance float8, estimated boolean, data jsonb))
                WITH ORDINALITY
        ), nearest AS (
            SELECT DISTINCT ON (group_key, CASE WHEN group_key IS NULL THEN id END) * FROM found
            ORDER BY group_key, CASE WHEN group_key IS NULL THEN id END, distance, ordinality
        ), ranked AS (
            SELECT id, distance, estimated, data, row_number() OVER (ORDER BY distance, ordinality) AS place
            FROM nearest
        )
        SELECT *, coalesce(
            place > (SELECT min(place) FROM ranked WHERE data @> last_key AND distance::real = last_distance::real),
            distance > last_distance, true)
        FROM ranked ORDER BY place;
END $$;
