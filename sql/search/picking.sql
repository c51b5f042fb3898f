-- The options that pick other rows than simply the nearest: diversity and per_group.

-- The query that a stored row stands for, as text.
CREATE OR REPLACE FUNCTION cdr._stored_query(target cdr._target, data jsonb)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    stored text;
BEGIN
    EXECUTE format(
        'SELECT (%s)::text FROM %s WHERE %s', target.row_as_query, target.table_sql, cdr._among_sql(target, data))
    INTO stored;
    RETURN stored;
END $$;

-- The distances from one row to some others, by their ids, under the weights of a request.
CREATE OR REPLACE FUNCTION cdr._distances_from(
    target cdr._target, request cdr._request, query anyelement, weights anycompatible, origin cdr._hit,
        others cdr._hit[])
RETURNS jsonb
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    stored text := cdr._stored_query(target, origin.data);
    options cdr._options;
    from_row cdr._request;
BEGIN
    options.wanted := cardinality(others);
    options.shares := (request.options).shares;
    options.more := (request.options).more;
    IF stored IS NULL THEN
        RETURN NULL;  -- the row has just been deleted
    ELSIF target.is_space THEN
        from_row := cdr._new_request(target, query, weights, options);
        from_row.score := cdr._score_from_row(
            target.relation, target.name, target.outline, query::text::jsonb, weights::text::jsonb, options.shares,
                stored::jsonb);
    ELSIF target.original IS NULL THEN
        from_row := cdr._new_request(target, stored::cdr.sketch_pair, weights, options);
    ELSE
        from_row := cdr._new_request(target, stored, weights, options);
    END IF;
    from_row.score := coalesce(from_row.safe_score, from_row.score, 'NULL::float8');
    from_row.condition := cdr._among_sql(target, VARIADIC ARRAY(SELECT data FROM unnest(others)));
    RETURN (SELECT jsonb_object_agg(id, distance) FROM unnest((cdr._run_plan(target, from_row, cdr._scan(NULL))).hits));
END $$;

-- Maximal marginal relevance: the nearest row, and then each time the one with the least
--     (1 − diversity) · its distance − diversity · its distance to the nearest row picked so far.
CREATE OR REPLACE FUNCTION cdr._diverse(
    target cdr._target, request cdr._request, query anyelement, weights anycompatible, shortlist cdr._hit[],
        wanted integer)
RETURNS cdr._hit[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    diversity double precision := (request.options).more -> 'diversity';
    picked integer[] := '{1}';
    distances jsonb;
    gaps double precision[];
BEGIN
    target.row_as_query := (cdr._target_of(target.relation, target.name)).row_as_query;
    FOR turn IN 1 .. least(wanted, cardinality(shortlist)) - 1 LOOP
        distances := cdr._distances_from(target, request, query, weights, shortlist[picked[turn]], shortlist);
        FOR place IN 1 .. cardinality(shortlist) LOOP
            gaps[place] := least(gaps[place], (distances ->> (shortlist[place]).id)::double precision);
        END LOOP;
        picked := picked || (
            SELECT place FROM generate_subscripts(shortlist, 1) AS place WHERE place <> ALL (picked)
            ORDER BY (1 - diversity) * (shortlist[place]).distance - diversity * coalesce(gaps[place], 0),
                place LIMIT 1);
    END LOOP;
    RETURN ARRAY(SELECT shortlist[place] FROM unnest(picked) AS place WHERE place <= cardinality(shortlist));
END $$;

-- The nearest rows of the groups that these rows lead, group after group. They are found exactly, and an
-- index on the column that groups them saves reading the table.
CREATE OR REPLACE FUNCTION cdr._members(target cdr._target, request cdr._request, leaders cdr._hit[])
RETURNS cdr._hit[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    group_by text := (request.options).group_by;
    per_group integer := ((request.options).more -> 'per_group')::integer;
    is_plain boolean := EXISTS (
        SELECT FROM pg_catalog.pg_attribute
        WHERE (attrelid, attname) = (target.relation, group_by) AND atttypid NOT IN ('json'::regtype, 'jsonb'::regtype))
        AND NOT EXISTS (SELECT FROM unnest(leaders) WHERE jsonb_typeof(group_key) IN ('array', 'object'));
    groups text := (
        SELECT string_agg(quote_literal(CASE WHEN is_plain THEN group_key #>> '{}' ELSE group_key::text END), ', ')
        FROM unnest(leaders));
    rows cdr._hit[];
BEGIN
    IF groups IS NULL THEN
        RETURN leaders;
    END IF;
    request.options.wanted := NULL;
    request.after := NULL;
    rows := (cdr._fetch(format(
        'SELECT ARRAY(SELECT ROW((%1$s)::text, cdr_score, %2$s, cdr_group)::cdr._hit FROM ('
        'SELECT *, row_number() OVER (PARTITION BY cdr_group ORDER BY cdr_score, %1$s) AS cdr_place FROM (%3$s) AS cdr_rows'
        ') AS cdr_members WHERE cdr_place = 1 OR cdr_place <= %4$s AND cdr_score <= %5$L::float8 ORDER BY cdr_score, %1$s)',
        array_to_string(target.keys, ', '), request.data,
        cdr._scored_rows(target, request, format(
            '%s IN (%s)', CASE WHEN is_plain THEN quote_ident(group_by)
                ELSE cdr._group_sql(target, group_by) END, groups)),
        per_group, coalesce((request.options).radius, 'NaN')), request, NULL)).hits;
    RETURN ARRAY(
        SELECT coalesce(rows[member.place], leaders[leader.place])
        FROM unnest(leaders) WITH ORDINALITY AS leader (id, distance, data, group_key, place)
        LEFT JOIN unnest(rows) WITH ORDINALITY AS member (id, distance, data, group_key, place) USING (group_key)
        ORDER BY leader.place, member.place);
END $$;

-- Pages of groups follow the groups' nearest rows. This is the nearest row of the group that `after` is in.
CREATE OR REPLACE FUNCTION cdr._leader_of(target cdr._target, request cdr._request, after jsonb)
RETURNS jsonb
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    own cdr._request := request;
    leader cdr._hit;
BEGIN
    own.after := NULL;
    own.condition := cdr._among_sql(target, after -> 'data');
    leader := (cdr._members(target, request, (cdr._run_plan(target, own, cdr._scan(NULL))).hits))[1];
    RETURN CASE WHEN leader.id IS NULL THEN after ELSE to_jsonb(leader) END;
END $$;
