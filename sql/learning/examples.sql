-- The query and the marked rows as points, on which the rule needs only pgvector's arithmetic.
--
-- Beside the examples goes an array `likes`. It is true for the query and for liked rows, false for
-- disliked rows, and NULL for whatever is to be left out.

CREATE OR REPLACE FUNCTION cdr._repeated(value double precision, dims integer)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN array_fill(value, ARRAY[dims])::vector;

-- pgvector raises an error when a product underflows. This leaves each coordinate either 0 or above 1e-14,
-- as those of points are. Then even the difference of two can be squared.
CREATE OR REPLACE FUNCTION cdr._dusted(x vector)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    step vector := cdr._repeated(1e-6, vector_dims(x));
BEGIN
    RETURN x + step - step;
END $$;

CREATE OR REPLACE FUNCTION cdr._product(x vector, y vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._dusted(x * y);

-- pgvector's avg takes several times as long.
CREATE OR REPLACE FUNCTION cdr._mean(points vector[])
RETURNS vector
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    total vector := (SELECT sum(point) FROM (SELECT unnest(points)) AS own (point));
BEGIN
    RETURN cdr._dusted(total * cdr._repeated(1.0 / cardinality(points), vector_dims(total)));
END $$;

-- For each coordinate, the sum of the squared differences between the points and a centre.
CREATE OR REPLACE FUNCTION cdr._scatter(points vector[], centre vector)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN coalesce((SELECT sum(gap * gap) FROM (SELECT unnest(points) - centre) AS own (gap)), centre - centre);
END $$;

-- The liked or the disliked points that are not missing.
CREATE OR REPLACE FUNCTION cdr._marked(points vector[], likes boolean[], liked boolean)
RETURNS vector[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    marked vector[] := '{}';
BEGIN
    FOR place IN 1 .. cardinality(likes) LOOP
        IF likes[place] = liked AND points[place] IS NOT NULL THEN
            marked := array_append(marked, points[place]);
        END IF;
    END LOOP;
    RETURN marked;
END $$;

-- Sets the points from values of any magnitude, so that float32 can square and sum them. `ids` names the
-- rows, which follow the query. The origin stays NULL if every value is missing.
CREATE OR REPLACE FUNCTION cdr._with_points(field cdr._examples, vectors vector[], ids text[])
RETURNS cdr._examples
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    value vector;
    origin vector;
    place integer := 0;
    -- Nothing smaller is told apart, since its inverse must be a float32.
    unit double precision := 1e-25;
    step vector;
    inverse vector;
BEGIN
    FOREACH value IN ARRAY vectors LOOP
        origin := coalesce(origin, value);
        IF vector_dims(value) <> vector_dims(origin) THEN
            RAISE invalid_parameter_value USING MESSAGE = format(
                'the row with id %s has a vector of %s values, but the query or another marked row has %s',
                ids[place], vector_dims(value), vector_dims(origin));
        END IF;
        unit := greatest(unit, vector_norm(value - origin));
        place := place + 1;
    END LOOP;
    field.points := NULL;
    IF origin IS NOT NULL THEN
        inverse := cdr._repeated(1 / unit, vector_dims(origin));
        step := cdr._repeated(1e-6 * unit, vector_dims(origin));  -- as in cdr._dusted
        field.points := ARRAY(SELECT (unnest(vectors) - origin + step - step) * inverse);
        field.origin := origin;
        field.unit := unit;
    END IF;
    RETURN field;
END $$;

-- The reverse, for one point.
CREATE OR REPLACE FUNCTION cdr._vector_at(field cdr._examples, point vector)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN field.origin + cdr._dusted(point) * cdr._repeated(field.unit, vector_dims(point));
END $$;

CREATE OR REPLACE FUNCTION cdr._sum_of_terms(field cdr._examples, points vector[], centre vector)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (SELECT coalesce(sum(term), 0) FROM unnest(cdr._example_terms(field, points, centre)) AS term);
END $$;

CREATE OR REPLACE FUNCTION cdr._examples_in_column(
    target cdr._target, liked jsonb, disliked jsonb, query anyelement,
    OUT ids text[], OUT likes boolean[], OUT fields cdr._examples[])
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    start real[];
    marks record;
    field cdr._examples;
BEGIN
    IF target.column_type IS NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'learning needs the original vectors, but table %s has only sketches of "%s"', target.relation,
                target.name);
    ELSIF (target.shape).dims > 16000 THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'column "%s" has %s dimensions, but learning takes at most 16000', target.name, (target.shape).dims);
    END IF;
    IF query IS NOT NULL THEN
        start := cdr._rounded(cdr._numbers(target.shape, query, 'query'), 'query');
    END IF;
    marks := cdr._read_marks(target, liked, disliked, format(
        CASE target.column_type WHEN 'sparsevec' THEN '%I::%s.vector' ELSE 'cdr._embedding_value(%I)' END,
        target.name, cdr._vector_schema()), 'NULL::jsonb');
    ids := marks.ids;
    likes := true || marks.likes;
    field := cdr._with_points(field, array_prepend(cdr._embedding_value(start), marks.vectors), ids);
    -- Only ratios matter within one field.
    field.scale := field.unit;
    fields := ARRAY[field];
END $$;
