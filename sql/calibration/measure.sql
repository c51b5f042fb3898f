-- Measuring how many true neighbours each effort misses, for each kind of weights.

-- Trials in these families, or in all. Each has the tenth distance of one walk as its bound.
CREATE OR REPLACE FUNCTION cdr._new_trials(
    target cdr._target, index cdr._index, count integer, families text[])
RETURNS cdr._trial[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    stored record;
    number integer := 0;
    options cdr._options;
    kind record;
    hits cdr._hit[];
    trial cdr._trial;
    trials cdr._trial[] := '{}';
BEGIN
    options.wanted := 10;
    FOR stored IN SELECT * FROM cdr._new_queries(target, index, count) LOOP
        number := number + 1;
        BEGIN
            trial.request := cdr._trial_request(target, stored.query, cdr._trial_weights(
                target,
                coalesce(families[1 + number % cardinality(families)], cdr._trial_family(number, target.is_space)),
                number), options);
        EXCEPTION WHEN invalid_parameter_value THEN
            CONTINUE;  -- the weights fell on fields that this row lacks
        END;
        CONTINUE WHEN ((trial.request).probe).cdr_dims IS NULL
            OR cdr._box_serves(target, index.layout, (trial.request).probe);
        kind := cdr._kind_of_weights(target, index.layout, (trial.request).probe);
        trial.kind := coalesce(kind.grain, kind.spread);
        trial.is_blurred := kind.blur > 0.03;
        trial.copies := stored.copies;
        trial.graphs := kind.graphs;
        trial.pull := CASE WHEN trial.kind ~ 'mask' THEN 0 ELSE 0.5 END;
        hits := (cdr._try(target, index, trial, 40)).hits;
        trial.bound := (hits[10]).distance;
        -- At distance 0 a search needs no calibration.
        IF trial.bound > 0 THEN
            -- Moving a query off its row, its first hit, adds to all its distances. A new query has no such part.
            trial.typical := kind.typical / sqrt(1 - least((hits[1]).distance / trial.bound, 0.4) ^ 2);
            trials := trials || trial;
        END IF;
    END LOOP;
    RETURN trials;
END $$;

-- A trial's results at one effort, with every row of the walk re-ranked. `hits` is NULL where a
-- search would not have used the index.
CREATE OR REPLACE FUNCTION cdr._try(
    target cdr._target, index cdr._index, trial cdr._trial, effort integer, OUT hits cdr._hit[], OUT tied boolean)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    routes cdr._routes := cdr._routes_through(target, index, (trial.request).probe, trial.graphs, trial.pull);
    picked record;
BEGIN
    IF routes.orderings IS NOT NULL THEN
        picked := cdr._pick(
            (cdr._walk(target, trial.request, routes, ROW(effort, effort, trial.pull)::cdr._effort, 10)).hits,
            (trial.request).options, routes, effort, 1);
        hits := picked.hits;
        tied := picked.doubt = 'ties';
    END IF;
END $$;

-- The places, in the order of the index, of the true neighbours among some results.
CREATE OR REPLACE FUNCTION cdr._places_found(hits cdr._hit[], bound double precision)
RETURNS bigint[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ARRAY(SELECT place FROM unnest(hits) WHERE distance <= bound * 1.000001);

-- The pull at which a short walk finds the most true neighbours of these trials.
CREATE OR REPLACE FUNCTION cdr._best_pull(target cdr._target, index cdr._index, trials cdr._trial[])
RETURNS double precision
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    trial cdr._trial;
    pull double precision;
    merit double precision;
    best double precision := -1;
    best_pull double precision;
    blurred cdr._trial[] := ARRAY(SELECT t FROM unnest(trials) AS t WHERE t.is_blurred LIMIT 20);
BEGIN
    IF (index.layout).graphs IS NULL OR cardinality(blurred) = 0 THEN
        RETURN 0.5;  -- the pull makes no difference
    END IF;
    FOREACH pull IN ARRAY '{0.5, 0, 1}'::double precision[] LOOP
        merit := 0;
        FOREACH trial IN ARRAY blurred LOOP
            trial.pull := pull;
            -- A neighbour counts for more the earlier it comes.
            merit := merit + (
                SELECT coalesce(sum(1 - place / 60.0), 0)
                FROM unnest(cdr._places_found((cdr._try(target, index, trial, 30)).hits, trial.bound)) AS place);
        END LOOP;
        IF merit > best THEN
            best := merit;
            best_pull := pull;
        END IF;
    END LOOP;
    RETURN best_pull;
END $$;

-- A cautious figure for the share of neighbours missed: the mean over the trials, half its standard
-- error, and a little more so that it is never 0. The worst trial is left out, since one unlucky
-- query would otherwise set the effort for all. Searches that lose most of their neighbours are far
-- worse than the mean shows, so their share counts twice.
CREATE OR REPLACE FUNCTION cdr._miss_bound(misses double precision[])
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (
    SELECT greatest(avg(miss) + 0.5 * stddev_pop(miss) / sqrt(count(*)), 2 * avg((miss > 0.5)::integer))
        + 0.2 / count(*)
    FROM (SELECT miss FROM unnest(misses) AS miss ORDER BY miss DESC OFFSET 1) AS kept);

-- Doubles the effort until the trials, which are all of one kind, reach the default recall, or until
-- a scan would be as quick. A trial that has found all of its neighbours is not run again.
CREATE OR REPLACE FUNCTION cdr._measure(
    target cdr._target, index cdr._index, trials cdr._trial[], first_effort integer, most_effort integer)
RETURNS cdr._calibrations
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    dims integer := (target.shape).dims;
    result cdr._calibrations;
    -- Near-copies take the room of other rows in a walk, which hinders new queries more than trials.
    effort integer := greatest(first_effort, least(1000, 30 * ((trials[1]).copies - 1)));
    trial cdr._trial;
    tried record;
    misses double precision[];
    done boolean[] := array_fill(false, ARRAY[cardinality(trials)]);
    -- The places at which each trial last found its neighbours, ten to a trial.
    places bigint[];
    found_places bigint[];
BEGIN
    result.kind := (trials[1]).kind;
    result.trials := cardinality(trials);
    -- One search in ten gets a closer look, or one in four if it asks for more than the default recall.
    result.horizons := (
        SELECT percentile_disc('{0.9, 0.75}'::float8[]) WITHIN GROUP (ORDER BY bound / typical) FROM unnest(trials));
    result.pull := cdr._best_pull(target, index, trials);
    LOOP
        FOR number IN 1 .. cardinality(trials) LOOP
            CONTINUE WHEN done[number];
            trial := trials[number];
            trial.pull := result.pull;
            tried := cdr._try(target, index, trial, effort);
            -- Under uneven weights near queries miss too, so the second look is kept as a margin. The
            -- first effort goes without it, to show whether a short walk is safe.
            IF (tried.hits[10]).distance > result.horizons[1] * trial.typical
                AND result.kind IN ('level', 'scattered') AND effort > first_effort AND effort < 1000
            THEN
                tried := cdr._try(target, index, trial, (cdr._far_effort(ROW(effort, 0, 0))).walk);
            END IF;
            found_places := cdr._places_found(tried.hits, trial.bound);
            done[number] := cardinality(found_places) = 10 OR tried.hits IS NULL;
            -- A search that meets ties goes on by itself.
            misses[number] := CASE WHEN done[number] OR tried.tied THEN 0 ELSE 1 - cardinality(found_places) / 10.0 END;
            FOR neighbour IN 1 .. 10 LOOP
                places[10 * number - 10 + neighbour] :=
                    CASE WHEN tried.tied IS NOT TRUE THEN found_places[neighbour] END;
            END LOOP;
        END LOOP;
        result.efforts := result.efforts || effort;
        result.walk_misses := result.walk_misses || cdr._miss_bound(misses);
        -- pgvector walks 1,000 wide at most, and then 1,000 more, so the steps stop there.
        effort := CASE WHEN effort BETWEEN 501 AND 999 THEN 1000 ELSE 2 * effort END;
        EXIT WHEN cdr._miss_bound(misses) <= 0.85 * cdr._default_miss(result.kind) OR 0 = ALL (misses)
            OR effort > most_effort
            OR cdr._walk_cost(ROW(effort, effort, 0)::cdr._effort, 1, 1, dims)
                > 1.4 * cdr._scan_cost(target.rows, 1, dims);
    END LOOP;
    result.rerank_misses := ARRAY(
        SELECT (1 + (SELECT count(*) FROM unnest(places) AS place WHERE place > rerank)) / (10.0 * result.trials)
        FROM unnest(cdr._rerank_steps()) AS rerank);
    RETURN result;
END $$;

-- The measures of every kind of weights that has enough trials to tell by.
CREATE OR REPLACE FUNCTION cdr._measure_kinds(
    target cdr._target, index cdr._index, count integer, families text[], first_effort integer, most_effort integer)
RETURNS SETOF cdr._calibrations
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off SET extra_float_digits = 1 AS $$
DECLARE
    trials cdr._trial[] := cdr._new_trials(target, index, count, families);
    of_one_kind cdr._trial[];
BEGIN
    IF cardinality(trials) = 0 THEN
        RETURN;
    END IF;
    FOR of_one_kind IN
        SELECT array_agg(trial) FROM unnest(cdr._with_exact_bounds(target, trials)) AS trial
        GROUP BY kind HAVING count(*) >= 12
    LOOP
        RETURN NEXT cdr._measure(target, index, of_one_kind, first_effort, most_effort);
    END LOOP;
END $$;

-- An index built over freshly updated rows cannot be used by the transaction that built it.
CREATE OR REPLACE FUNCTION cdr._is_unsettled(index cdr._index)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_index WHERE indexrelid = ANY (index.members) AND indcheckxmin AND age(xmin) <= 0);

CREATE OR REPLACE FUNCTION cdr._calibrate_index(table_name regclass, name text, function text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    named record := cdr._named_index(table_name, name, function);
    target cdr._target := cdr._with_rows(named.target);
    index cdr._index := named.index;
    row_count bigint := cdr._count_rows(target);
    table_owner name := (SELECT pg_get_userbyid(relowner) FROM pg_catalog.pg_class WHERE oid = table_name);
    -- Vectors too wide for the one pass cost a scan for each trial.
    most_trials integer := CASE WHEN (target.shape).dims > 16000 THEN 100 ELSE 500 END;
    measures cdr._calibrations[];
BEGIN
    IF row_count < 2000 OR index.complete IS NOT TRUE OR cdr._box_is_whole(index.layout)
        OR cdr._is_unsettled(index)
    THEN
        RETURN NULL;
    END IF;
    measures := ARRAY(SELECT cdr._measure_kinds(
        target, index, least(greatest(row_count / 60, 120), most_trials)::integer, NULL, 20, 4000));
    DELETE FROM cdr._calibrations WHERE index_key = (index.layout).key AND cdr._acts_for(owner);
    INSERT INTO cdr._calibrations
    SELECT (index.layout).key, table_owner, kind, row_count, target.rows,
        trials, pull, efforts, walk_misses, rerank_misses, horizons
    FROM unnest(measures);
    RETURN cdr._calibration_text(table_name, (index.layout).key);
END $$;

-- Between the joint graph and those of the fields: takes the latter out of the layout if the joint
-- graph serves a dominant field well enough by itself.
CREATE OR REPLACE FUNCTION cdr._choose_field_graphs(table_name regclass, name text, function text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    -- Two graphs typically need a walk of 100 each. Past this, they more than halve a search's time.
    acceptable_walk constant integer := 480;
    named record := cdr._named_index(table_name, name, function);
    index cdr._index := named.index;
    is_enough boolean;
BEGIN
    index.layout.graphs := (index.layout).graphs[:1];
    index.problem := NULL;
    IF cdr._is_unsettled(index) THEN
        RETURN;
    END IF;
    SELECT bool_and(walk_misses[1] <= cdr._default_miss(kind)) INTO is_enough
    FROM cdr._measure_kinds(
        cdr._with_rows(named.target), index, 100, '{one, only one}', acceptable_walk, acceptable_walk) AS measure;
    IF is_enough THEN
        EXECUTE cdr._function_statement(index);
    END IF;
END $$;
