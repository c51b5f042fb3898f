-- Listing sketches, and probing those of a space. sql/upkeep attaches, moves and detaches them.

CREATE OR REPLACE VIEW cdr.attachments AS
SELECT
    relation AS table_name,
    coalesce(source, regexp_replace(re, '_re$', ''))::text AS column_name,
    re::text AS re_column,
    im::text AS im_column,
    matrix,
    source IS NOT NULL AS has_originals,
    filled,
    EXISTS (
        SELECT FROM cdr._attachments older
        WHERE older.relation = a.relation AND older.source = a.source AND older.number < a.number
    ) AS is_move_target
FROM cdr._attachments a
WHERE NOT inherited;
COMMENT ON VIEW cdr.attachments IS 'Every pair of sketch columns, and the matrix it belongs to.';
GRANT SELECT ON cdr.attachments TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr.matrix_of(table_name regclass, column_name text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    a cdr._attachments := cdr._attachment(table_name, column_name);
BEGIN
    PERFORM cdr._check_not_replaced(a, column_name);
    RETURN a.matrix;
END $$;
COMMENT ON FUNCTION cdr.matrix_of IS 'The name of the matrix that a column is attached to.';

CREATE OR REPLACE FUNCTION cdr.space_probe(
    table_name regclass, name text, query jsonb, weights jsonb DEFAULT NULL, shares jsonb DEFAULT NULL)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL UNSAFE COST 20000 AS $$
DECLARE
    space cdr._space := cdr._usable_space(table_name, name);
    sketches cdr._attachments := cdr._current_attachment(table_name, name);
    prepared record;
BEGIN
    PERFORM cdr._space_for_sketches(table_name, name, sketches.matrix);
    IF NOT sketches.filled THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'the sketches of space "%s" are incomplete or out of date; run cdr.attach again', name);
    END IF;
    prepared := cdr._prepare_query(table_name, name, cdr._outline(space), query, weights, shares, for_walk => false);
    IF prepared.bends IS NOT NULL THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'sketches cannot estimate a distance with a cap, at_least or at_most; search space "%s" with '
            'cdr.search, or leave those fields out of the query', name);
    ELSIF prepared.point IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'a scale of space "%s" is more than 1e13 times above or below its field''s spread, '
            'which sketches cannot hold', name);
    END IF;
    RETURN cdr.probe(sketches.matrix, prepared.point, prepared.gains);
END $$;
COMMENT ON FUNCTION cdr.space_probe IS
    'A probe for the sketches of a space, from a query and weights by field name. Call it in FROM.';
