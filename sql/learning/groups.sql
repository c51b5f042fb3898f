-- Liked rows that lie in distant groups. One query between them would find the rows of neither, so
-- each group gets a taste of its own.

-- The squared distance from each example to one of them, over the fields that both have.
CREATE OR REPLACE FUNCTION cdr._distances_from(fields cdr._examples[], example integer)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    field cdr._examples;
    terms double precision[];
    sums double precision[];
BEGIN
    FOREACH field IN ARRAY fields LOOP
        terms := cdr._example_terms(field, field.points, field.points[example]);
        IF sums IS NULL THEN
            sums := nullif(terms, '{}');
            CONTINUE;
        END IF;
        FOR place IN 1 .. cardinality(terms) LOOP
            sums[place] := coalesce(sums[place] + terms[place], sums[place], terms[place]);
        END LOOP;
    END LOOP;
    RETURN sums;
END $$;

-- Picks liked rows as leaders, each the farthest from those before, until one brings every liked row much
-- nearer to a leader. `leader_of` has the nearest leader for each example. Both are NULL if none does.
CREATE OR REPLACE FUNCTION cdr._propose_groups(
    fields cdr._examples[], likes boolean[], OUT leaders integer[], OUT leader_of integer[])
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    -- Each group costs a search.
    most_groups CONSTANT integer := 5;
    -- In squared distance. A page of hits seldom shows such a drop, and two classes of images mostly do.
    clear_drop CONSTANT double precision := 2.5;
    liked integer[] := ARRAY(
        SELECT mark FROM generate_series(2, cardinality(likes)) AS mark
        WHERE likes[mark] AND EXISTS (
            SELECT FROM generate_subscripts(fields, 1) AS field WHERE fields[field].points[mark] IS NOT NULL));
    place integer;
    leader integer := liked[1];
    distances double precision[];
    nearest double precision[];
    reach double precision;
    reach_before double precision;
BEGIN
    -- Apart from a pair, a group has two rows on average.
    FOR groups IN 1 .. least(most_groups, cardinality(liked), greatest(2, (cardinality(liked) + 1) / 2)) LOOP
        leaders := leaders || leader;
        distances := cdr._distances_from(fields, leader);
        reach_before := reach;
        reach := 0;
        FOREACH place IN ARRAY liked LOOP
            nearest[place] := least(nearest[place], distances[place]);
            IF nearest[place] > reach THEN
                reach := nearest[place];
                leader := place;
            END IF;
        END LOOP;
        IF reach_before > clear_drop * reach THEN
            leader_of := ARRAY(
                SELECT (array_agg(candidate ORDER BY distance, candidate))[1]
                FROM unnest(leaders) AS candidate,
                    unnest(cdr._distances_from(fields, candidate)) WITH ORDINALITY AS own (distance, example)
                GROUP BY example ORDER BY example);
            RETURN;
        END IF;
    END LOOP;
    leaders := NULL;
END $$;

-- A list of {query, weights}, one for each group, or NULL if the liked rows are best served by one.
--
-- Whether groups are distant depends on the rows around them, so each is searched for. Its weights are
-- then scaled so that a merged page holds rows of all groups, in proportion to their likes.
CREATE OR REPLACE FUNCTION cdr._group_tastes(
    target cdr._target, ids text[], fields cdr._examples[], likes boolean[], has_query boolean)
RETURNS jsonb
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    page CONSTANT integer := 10;
    groups record := cdr._propose_groups(fields, likes);
    liked_rows integer := cardinality(array_positions(likes[2:], true));
    common record;
    own record;
    taste record;
    weights jsonb;
    radii double precision[];
    gap double precision;
    share integer;
    radius double precision;
    first_radius double precision;
    tastes jsonb := '[]';
BEGIN
    IF groups.leaders IS NULL THEN
        RETURN NULL;
    END IF;
    -- What the groups agree on matters to each.
    common := cdr._taste(fields, ARRAY(
        SELECT nullif(place = ANY (groups.leaders), false) FROM generate_subscripts(likes, 1) AS place));
    FOR own IN
        SELECT array_agg(CASE WHEN is_member THEN likes[place] END ORDER BY place) AS likes,
            count(*) FILTER (WHERE is_member AND is_liked_row) AS liked_rows,
            jsonb_agg(ids[place - 1]) FILTER (WHERE is_liked_row AND NOT is_member) AS other_ids
        FROM unnest(groups.leaders) AS leader, generate_subscripts(likes, 1) AS place,
            LATERAL (SELECT groups.leader_of[place] = leader, likes[place] AND place > 1) AS example (
                is_member, is_liked_row)
        GROUP BY leader ORDER BY has_query AND leader = groups.leader_of[1] DESC, 2 DESC, leader
    LOOP
        taste := cdr._taste(fields, own.likes);
        taste.weights := cdr._product(taste.weights, common.weights);
        weights := cdr._spelled_weights(fields, taste.query, taste.weights);
        radii := ARRAY(SELECT distance FROM cdr.search(
            target.relation, target.name, taste.query, weights, page, 'NOT '
                || cdr._among_sql(target.keys, to_jsonb(ids))));
        SELECT distance INTO gap FROM cdr.search(
            target.relation, target.name, taste.query, weights, 1, cdr._among_sql(target.keys, own.other_ids),
                exact => true);
        -- Neighbourhoods that overlap leave no empty middle.
        IF (gap > 2 * radii[cardinality(radii)]) IS NOT TRUE THEN
            RETURN NULL;
        END IF;
        share := least(ceil(page * own.liked_rows / liked_rows::numeric), cardinality(radii));
        radius := (radii[share] + coalesce(radii[share + 1], radii[share])) / 2;
        first_radius := coalesce(first_radius, radius);
        tastes := tastes || jsonb_build_object('query', taste.query, 'weights', cdr._spelled_weights(
            fields, taste.query, taste.weights, coalesce(nullif(first_radius, 0) / nullif(radius, 0), 1)));
    END LOOP;
    RETURN tastes;
END $$;
