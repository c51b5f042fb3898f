-- A role sees the fit of a field only if it may read the field's columns.

-- Of the other fields it sees what the catalogs show anyway: the column's type, and the width.
-- Such a fit has no `row_count`, and its center is all zeros.
CREATE OR REPLACE FUNCTION cdr._visible_fits(table_name regclass, name text, fits cdr._field_fit[])
RETURNS cdr._field_fit[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    fields cdr._field[] := (
        SELECT cdr._anchored_fields(a.definition, a.columns) FROM cdr._space_anchors a
        WHERE a.relation = table_name AND a.name = _visible_fits.name LIMIT 1);
    outline cdr._field_fit;
BEGIN
    FOR place IN 1 .. cardinality(fits) LOOP
        CONTINUE WHEN (
            SELECT bool_and(has_column_privilege(table_name, column_name, 'SELECT'))
            FROM unnest(fields[place].columns) AS column_name);
        outline.value_type := fits[place].value_type;
        outline.enum_labels := fits[place].enum_labels;
        outline.center := fits[place].center - fits[place].center;
        fits[place] := outline;
    END LOOP;
    RETURN fits;
END $$;
