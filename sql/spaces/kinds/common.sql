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

-- Each label that the examples have gets a coordinate. A category is a set of one label, at a length
-- that puts two different ones 1 apart.
CREATE OR REPLACE FUNCTION cdr._label_examples(examples cdr._examples, field cdr._field)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Enough for any category. Of tags, the rarest are left out.
    most_labels CONSTANT integer := 4000;
    spelled jsonb;
    sets jsonb[];
    own text[];
    label text;
    coordinates double precision[];
    vectors vector[];
BEGIN
    FOREACH spelled IN ARRAY examples.spellings LOOP
        sets := sets || to_jsonb(CASE
            WHEN field.kind = 'category' THEN array_remove(ARRAY[cdr._query_label(field, spelled)], NULL)
            WHEN jsonb_typeof(spelled) = 'array' THEN cdr._tags_value(spelled)
            ELSE cdr._tags_value(jsonb_build_array(spelled))
        END);
    END LOOP;
    examples.labels := ARRAY(
        SELECT member COLLATE "C" FROM unnest(sets) AS members, jsonb_array_elements_text(members) AS member
        GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT most_labels);
    FOR place IN 1 .. cardinality(sets) LOOP
        own := ARRAY(SELECT jsonb_array_elements_text(sets[place]));
        vectors[place] := NULL;
        CONTINUE WHEN own = '{}';
        coordinates := array_fill(0, ARRAY[cardinality(examples.labels)]);
        FOREACH label IN ARRAY own LOOP
            CONTINUE WHEN label <> ALL (examples.labels);
            coordinates[array_position(examples.labels, label)] :=
                1 / sqrt(CASE field.kind WHEN 'category' THEN 2 ELSE cardinality(own) END);
        END LOOP;
        vectors[place] := coordinates;
    END LOOP;
    RETURN cdr._with_points(examples, vectors, NULL);
END $$;
