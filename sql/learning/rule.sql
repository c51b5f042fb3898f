-- The rule: where to put the query, and what to weigh. docs/how-it-works.md gives its formulas.
--
-- Its constants were chosen together, in simulations on tables, images and texts.
-- benchmarks/sections/learning.py measures the result, also on a set that had no part in the choice.

-- From 0 for up to 8 values to 1 for 128 or more. A page of marks can tell which of a few values matter.
-- Among many it cannot, but their mean difference is then a good direction to move in.
CREATE OR REPLACE FUNCTION cdr._breadth(dims integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN least(greatest(ln(dims / 8::double precision) / ln(16::double precision), 0), 1);

-- For each coordinate, how far the query gives way to the liked rows, from 0 to 1. The query is at 0.
CREATE OR REPLACE FUNCTION cdr._movement(liked_rows vector[], dims integer)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- A narrow query gives way only where the rows' mean is more than √6 standard errors from it.
    chance CONSTANT double precision := 6;
    breadth double precision := cdr._breadth(dims);
    rows integer := cardinality(liked_rows);
    centre vector;
BEGIN
    IF breadth = 1 OR rows < 3 THEN
        RETURN cdr._repeated(breadth, dims);
    END IF;
    centre := cdr._mean(liked_rows);
    RETURN ARRAY(
        SELECT greatest(breadth, 1 - chance * scatter / (rows * (rows - 1)) / nullif(mean::double precision ^ 2, 0))
        FROM unnest(centre::real[], cdr._scatter(liked_rows, centre)::real[]) AS coordinate (mean, scatter));
END $$;

-- From the disliked points to the liked ones. It is the difference of their means, turned away from
-- directions in which the points differ anyway: the first step towards Fisher's discriminant.
CREATE OR REPLACE FUNCTION cdr._push(liked vector[], disliked vector[], shares vector)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- The push tends to this many times the difference, and is half that with six marks of each kind.
    longest CONSTANT double precision := 3;
    halfway CONSTANT double precision := 3;
    -- The turn is damped as if there were this many more points that differ in that direction alone.
    damping CONSTANT double precision := 2;
    dims integer := vector_dims(shares);
    examples integer := cardinality(liked) + cardinality(disliked);
    pairs double precision := cardinality(liked) * cardinality(disliked) / examples::double precision;
    liked_mean vector := cdr._mean(liked);
    disliked_mean vector := cdr._mean(disliked);
    difference vector := liked_mean - disliked_mean;
    direction vector := l2_normalize(difference);
    weighted vector := direction * shares;
    turn vector;
    along double precision;
    spread double precision;
    turned vector;
BEGIN
    SELECT cdr._dusted(sum(gap * cdr._repeated(projection, dims))), sum(projection ^ 2),
        inner_product(sum(gap * gap), shares) / examples
    INTO turn, along, spread
    FROM (
        SELECT gap, cdr._without_dust(inner_product(gap, weighted), 1)
        FROM (SELECT unnest(liked) - liked_mean UNION ALL SELECT unnest(disliked) - disliked_mean) AS own (gap)
    ) AS own (gap, projection);
    turned := direction - turn * cdr._repeated(
        coalesce(along / nullif(inner_product(turn, turn * shares) + damping * spread * along, 0), 0),
        dims);
    RETURN cdr._product(cdr._dusted(l2_normalize(turned)), cdr._repeated(
        vector_norm(difference) * longest * pairs / (pairs + halfway), dims));
END $$;

-- A weight for each field or coordinate, from the sums of its squared differences from the query: high
-- where the disliked rows differ more than the liked ones. A count is the number of free terms in its sum.
CREATE OR REPLACE FUNCTION cdr._weights_of_scatter(
    liked vector, disliked vector, liked_counts vector, disliked_counts vector)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- The ratio's power in the weight. A few ratios can be taken far more seriously than many.
    narrow_power CONSTANT double precision := 1.5;
    broad_power CONSTANT double precision := 0.2;
    -- The power is halved when there are only this many marks.
    halfway CONSTANT double precision := 3;
    dims integer := vector_dims(liked);
    ones vector := cdr._repeated(1, dims);
    terms double precision := inner_product(liked_counts + disliked_counts, ones);
    -- Each side also counts one imagined row that differs as much as is typical, so no ratio is 0 or infinite.
    typical double precision := inner_product(liked + disliked, ones) / nullif(terms, 0);
    power double precision := (narrow_power + (broad_power - narrow_power) * cdr._breadth(dims))
        * terms / (terms + halfway * dims);
BEGIN
    IF (typical > 1e-30) IS NOT TRUE THEN
        RETURN ones;
    END IF;
    RETURN ARRAY(
        SELECT (unnest(((disliked + cdr._repeated(typical, dims)) * (liked_counts + ones))::real[])::double precision
            / unnest(((liked + cdr._repeated(typical, dims)) * (disliked_counts + ones))::real[])) ^ power);
END $$;

-- The same weights, with a root mean square of `size`.
CREATE OR REPLACE FUNCTION cdr._normalised(weights vector, size double precision DEFAULT 1)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN weights * cdr._repeated(size * sqrt(vector_dims(weights)) / vector_norm(weights), vector_dims(weights));

-- What one field's examples suggest before any push. All is NULL if the query and the liked rows lack it.
CREATE OR REPLACE FUNCTION cdr._centre(
    field cdr._examples, likes boolean[],
    OUT liked vector[], OUT disliked vector[], OUT movement vector, OUT centre vector)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    dims integer := vector_dims(field.origin);
BEGIN
    likes[1] := likes[1] OR field.is_fixed;
    liked := nullif(cdr._marked(field.points, likes, true), '{}');
    IF liked IS NULL THEN
        RETURN;
    END IF;
    disliked := cdr._marked(field.points, likes, false);
    IF likes[1] AND field.points[1] IS NOT NULL THEN
        movement := CASE WHEN field.is_fixed THEN cdr._repeated(0, dims) ELSE cdr._movement(liked[2:], dims) END;
        centre := cdr._product(movement, cdr._mean(liked));
    ELSE
        movement := cdr._repeated(cdr._breadth(dims), dims);
        centre := cdr._mean(liked);
    END IF;
    IF cdr._rules(field.kind) ? 'is_discrete' THEN
        centre := (
            SELECT point FROM unnest(liked) WITH ORDINALITY AS own (point, place)
            ORDER BY point <-> centre, place LIMIT 1);
        movement := cdr._repeated(0, dims);
    END IF;
END $$;

-- The centre, pushed away from the disliked points, as a query's value.
CREATE OR REPLACE FUNCTION cdr._pushed_value(
    field cdr._examples, liked vector[], disliked vector[], movement vector, centre vector, shares vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF cardinality(disliked) > 0 AND vector_norm(movement) > 0 THEN
        centre := centre + movement * cdr._push(liked, disliked, shares);
    END IF;
    RETURN cdr._value_at(field, centre);
END $$;

-- A query, and a weight for each coordinate.
CREATE OR REPLACE FUNCTION cdr._column_taste(
    field cdr._examples, likes boolean[], OUT query jsonb, OUT weights vector)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    dims integer := vector_dims(field.origin);
    own record := cdr._centre(field, likes);
BEGIN
    IF own.centre IS NOT NULL THEN
        weights := cdr._normalised(cdr._weights_of_scatter(
            cdr._scatter(own.liked, own.centre), cdr._scatter(own.disliked, own.centre),
            cdr._repeated(cardinality(own.liked) - 1, dims), cdr._repeated(cardinality(own.disliked), dims)));
        query := cdr._pushed_value(
            field, own.liked, own.disliked, own.movement, own.centre, cdr._product(weights, weights));
    END IF;
END $$;

-- A query, and a weight for each field.
CREATE OR REPLACE FUNCTION cdr._space_taste(
    fields cdr._examples[], likes boolean[], OUT query jsonb, OUT weights vector)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    field cdr._examples;
    own record;
    liked double precision[];
    disliked double precision[];
    liked_counts integer[];
    disliked_counts integer[];
BEGIN
    FOREACH field IN ARRAY fields LOOP
        own := cdr._centre(field, likes);
        liked := liked || cdr._sum_of_terms(field, own.liked, own.centre);
        disliked := disliked || cdr._sum_of_terms(field, own.disliked, own.centre);
        liked_counts := liked_counts || coalesce(cardinality(own.liked) - 1, 0);
        disliked_counts := disliked_counts || coalesce(cardinality(own.disliked), 0);
        CONTINUE WHEN own.centre IS NULL;
        query := coalesce(query, '{}') || jsonb_build_object(field.name, cdr._pushed_value(
            field, own.liked, own.disliked, own.movement, own.centre, cdr._repeated(1, vector_dims(own.centre))));
    END LOOP;
    weights := cdr._weights_of_scatter(
        liked::vector, disliked::vector, liked_counts::vector, disliked_counts::vector);
END $$;

-- `query` is NULL if nothing is liked.
CREATE OR REPLACE FUNCTION cdr._taste(fields cdr._examples[], likes boolean[], OUT query jsonb, OUT weights vector)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF fields[1].kind IS NULL THEN
        SELECT * INTO query, weights FROM cdr._column_taste(fields[1], likes);
    ELSE
        SELECT * INTO query, weights FROM cdr._space_taste(fields, likes);
    END IF;
END $$;

-- The weights of a query as cdr.search takes them, with a root mean square of `size`.
CREATE OR REPLACE FUNCTION cdr._spelled_weights(
    fields cdr._examples[], query jsonb, weights vector, size double precision DEFAULT 1)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET extra_float_digits = 1 AS $$
DECLARE
    names text[];
BEGIN
    IF fields[1].kind IS NULL THEN
        RETURN cdr._normalised(weights, size)::text::jsonb;
    END IF;
    SELECT array_agg(fields[place].name), array_agg(weight) INTO names, weights
    FROM unnest(weights::real[]) WITH ORDINALITY AS own (weight, place) WHERE query ? fields[place].name;
    RETURN (
        SELECT jsonb_object_agg(name, weight)
        FROM unnest(names, cdr._normalised(weights, size)::real[]) AS own (name, weight));
END $$;
