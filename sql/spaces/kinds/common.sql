-- What the families of kinds share.

-- ALTER COLUMN … TYPE parses an index's expression again, with any cast that PostgreSQL had added to it,
-- and such a cast could then make writes fail. So an index reads a column through a function that takes
-- any type and needs no cast, such as cdr._number_of. The planner replaces it by the value function for
-- the column's type, and for a type that has none it comes here, even if the table is empty.
CREATE OR REPLACE FUNCTION cdr._refuse_type(read_as text)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RAISE datatype_mismatch USING MESSAGE = format(
        'the index of a space reads this column as %s, which its new type is not; call cdr.drop_space, '
        'change the column, and create the space again', read_as);
END $$;

-- The run of a missing value, where runs are centred: the mean, and then the standard deviation.
CREATE OR REPLACE FUNCTION cdr._missing_run(fit cdr._field_fit, unit double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (array_fill(0::double precision, ARRAY[coalesce(vector_dims(fit.center), 1)])
    || cdr._coordinate(sqrt(fit.variance), unit))::vector;

-- The same for codes of labels, which are not centred, and have this squared length.
CREATE OR REPLACE FUNCTION cdr._missing_code(fit cdr._field_fit, unit double precision, square double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ARRAY(
    SELECT cdr._coordinate(mean, greatest(unit, 1e-15))
    FROM unnest(fit.center::real[]::double precision[] || sqrt(greatest(0, square - vector_norm(fit.center) ^ 2)))
        AS mean)::vector;

-- Stands for a label in the stored frequencies, and in an index.
CREATE OR REPLACE FUNCTION cdr._label_key(label text, seed integer)
RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN hashtextextended(label COLLATE "C", seed);

-- A label that the fit does not list counts as unseen.
CREATE OR REPLACE FUNCTION cdr._frequency(fit cdr._field_fit, label text)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce((fit.frequencies)[array_position(fit.label_keys, cdr._label_key(label, 0))], 0);

-- How many labels a fit lists. Leaving out the others changes a mean d² by about 1 in 1,000 at most.
CREATE OR REPLACE FUNCTION cdr._most_labels()
RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 1000;

-- How far the frequencies of labels have moved.
CREATE OR REPLACE FUNCTION cdr._shift_of_labels(before cdr._field_fit, today cdr._field_fit)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (
        SELECT sqrt(sum((coalesce(was.share, 0) - coalesce(now.share, 0)) ^ 2))
        FROM unnest(before.label_keys, before.frequencies) AS was (key, share)
        FULL JOIN unnest(today.label_keys, today.frequencies) AS now (key, share) USING (key));
END $$;

CREATE OR REPLACE FUNCTION cdr._shift_of_center(before cdr._field_fit, today cdr._field_fit)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN CASE WHEN vector_dims(before.center) <> vector_dims(today.center) THEN 'Infinity'
        ELSE sqrt(cdr._squared_gap(today.center, before.center)) END;
END $$;

-- Gives a coordinate to each label that the examples have. `heights` has an object for each example, with
-- the coordinates of its labels, or NULL if it has none.
CREATE OR REPLACE FUNCTION cdr._label_examples(examples cdr._examples, heights jsonb[])
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Enough for any category. Of tags and words, those that the fewest examples have are left out.
    most_labels CONSTANT integer := 4000;
BEGIN
    examples.labels := ARRAY(
        SELECT label COLLATE "C" FROM unnest(heights) AS own, jsonb_object_keys(own) AS label
        GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT most_labels);
    examples.points := ARRAY(
        SELECT CASE WHEN own IS NOT NULL THEN ARRAY(
            SELECT coalesce((own -> label)::double precision, 0) FROM unnest(examples.labels) AS label)::vector END
        FROM unnest(heights) AS own);
    RETURN examples;
END $$;

-- The time of a search grows with the tags or the words of its query.
CREATE OR REPLACE FUNCTION cdr._check_label_count(field_name text, what text, count integer)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    most CONSTANT integer := 10000;
BEGIN
    IF count > most THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'field "%s" of the query has %s %s, but at most %s are allowed', field_name, count, what, most);
    END IF;
END $$;

-- The field's term of the squared distance from each point to a centre, at a weight of 1. It is NULL
-- where either is missing.
CREATE OR REPLACE FUNCTION cdr._example_terms(field cdr._examples, points vector[], centre vector)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- The second bound keeps a sum of terms within float32.
    farthest double precision := least(field.cap / field.scale, 1e12);
    gain double precision := field.unit / field.scale;
BEGIN
    RETURN ARRAY(
        SELECT cdr._without_dust(float8smaller(l2_distance(unnest(points), centre) * gain, farthest), 1e-100) ^ 2);
END $$;
