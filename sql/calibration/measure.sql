-- Measuring how many true neighbours each effort misses, for each kind of weights.

-- A trial, whose bound is the tenth distance of one walk. NULL if the index would not serve it.
CREATE OR REPLACE FUNCTION cdr._new_trial(
    target cdr._target, index cdr._index, query text, family text, number integer)
RETURNS cdr._trial
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options;
    kind record;
    routes cdr._routes;
    looked cdr._outcome;
    hits cdr._hit[];
    trial cdr._trial;
BEGIN
    options.wanted := 10;
    BEGIN
        trial.request := cdr._trial_request(target, query, cdr._trial_weights(target, family, number), options);
    EXCEPTION WHEN invalid_parameter_value THEN
        RETURN NULL;  -- the weights fell on fields that this row lacks
    END;
    IF ((trial.request).probe).cdr_dims IS NULL
        OR (trial.request).is_bound AND cdr._box_serves(target, index.layout, (trial.request).probe)
    THEN
        RETURN NULL;
    END IF;
    kind := cdr._kind_of_weights(index, (trial.request).probe);
    trial.kind := coalesce(kind.grain, kind.spread);
    trial.is_blurred := kind.blur > 0.03;
    trial.graphs := kind.graphs;
    routes := cdr._trial_routes(target, index, trial, CASE WHEN trial.kind ~ 'mask' THEN 0 ELSE 0.5 END, kind.typical);
    IF routes.reach > cdr._farthest_reach() THEN
        RETURN NULL;
    END IF;
    looked := cdr._look(target, trial.request, routes, ROW(30, 30, NULL, NULL), 1, NULL);
    hits := looked.hits;
    trial.flatness := looked.flatness;
    trial.bound := (hits[10]).distance;
    -- Moving a query off its row, its first hit, adds to all its distances. A new query has no such part.
    trial.typical := routes.typical / sqrt(1 - least((hits[1]).distance / nullif(trial.bound, 0), 0.4) ^ 2);
    -- At distance 0 a search needs no calibration.
    RETURN CASE WHEN trial.bound > 0 THEN trial END;
END $$;

-- `count` trials in these families, or in all. With all, the means of two and of five queries follow,
-- as a kind of their own.
CREATE OR REPLACE FUNCTION cdr._new_trials(
    target cdr._target, index cdr._index, count integer, families text[])
RETURNS cdr._trial[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    means constant integer := 36;
    queries text[];
    copies double precision;
    mean text;
    trial cdr._trial;
    trials cdr._trial[] := '{}';
BEGIN
    SELECT array_agg(q.query), max(q.copies) INTO queries, copies FROM cdr._new_queries(target, index, count) AS q;
    FOR number IN 1 .. coalesce(cardinality(queries), 0) LOOP
        trial := cdr._new_trial(
            target, index, queries[number],
            coalesce(families[1 + number % cardinality(families)], cdr._trial_family(number, target.is_space)), number);
        trial.copies := copies;
        IF trial.bound > 0 THEN
            trials := array_append(trials, trial);
        END IF;
    END LOOP;
    FOR number IN 1 .. CASE WHEN families IS NULL AND (target.shape).dims <= 16000 THEN means ELSE 0 END LOOP
        mean := cdr._mean_query(target, queries[3 * number - 2:3 * number + CASE number % 2 WHEN 0 THEN 2 ELSE -1 END]);
        CONTINUE WHEN mean IS NULL;
        trial := cdr._new_trial(
            target, index, mean, CASE WHEN target.is_space OR number % 4 < 2 THEN 'fields' ELSE 'wide' END, number);
        trial.kind := 'mean of rows';
        IF trial.bound > 0 THEN
            trials := array_append(trials, trial);
        END IF;
    END LOOP;
    RETURN trials;
END $$;

CREATE OR REPLACE FUNCTION cdr._trial_routes(
    target cdr._target, index cdr._index, trial cdr._trial, pull double precision, typical double precision)
RETURNS cdr._routes
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    routes cdr._routes;
BEGIN
    routes.typical := trial.typical;
    RETURN cdr._with_routes(routes, target, index, (trial.request).probe, trial.graphs, pull, typical);
END $$;

-- A trial's results at one effort, with every row of the walk re-ranked.
CREATE OR REPLACE FUNCTION cdr._try(
    target cdr._target, index cdr._index, trial cdr._trial, walk integer, pull double precision,
    horizon cdr._horizon)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    RETURN cdr._look(
        target, trial.request, cdr._trial_routes(target, index, trial, pull, NULL),
        ROW(walk, walk, pull, horizon), 1, NULL);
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
    IF index.form <> 'pools' OR cardinality(blurred) = 0 THEN
        RETURN 0.5;  -- the pull makes no difference
    END IF;
    FOREACH pull IN ARRAY '{0.5, 0, 1}'::double precision[] LOOP
        merit := 0;
        FOREACH trial IN ARRAY blurred LOOP
            -- A neighbour counts for more the earlier it comes.
            merit := merit + (
                SELECT coalesce(sum(1 - place / 60.0), 0)
                FROM unnest(cdr._places_found(
                    (cdr._try(target, index, trial, 30, pull, NULL)).hits, trial.bound)) AS place);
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
--
-- In a space, a trial keeps its row's numbers and categories, and so starts in that row's cluster.
-- New queries miss about twice as much.
CREATE OR REPLACE FUNCTION cdr._miss_bound(misses double precision[], is_space boolean)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (
    SELECT greatest(avg(miss) + 0.5 * stddev_pop(miss) / sqrt(count(*)), 2 * avg((miss > 0.5)::integer))
        * CASE WHEN is_space THEN 2 ELSE 1 END + 0.2 / count(*)
    FROM (SELECT miss FROM unnest(misses) AS miss ORDER BY miss DESC OFFSET 1) AS kept);

-- Doubles the effort until the trials, which are all of one kind, reach the default recall, or until
-- a scan would be as quick. A trial that has found all of its neighbours is not run again.
CREATE OR REPLACE FUNCTION cdr._measure(
    target cdr._target, index cdr._index, trials cdr._trial[], first_effort integer, most_effort integer)
RETURNS cdr._calibration
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    dims integer := cdr._row_size(target);
    result cdr._calibration;
    effort integer;
    routes cdr._routes := cdr._trial_routes(target, index, trials[1], 0, NULL);
    tried cdr._outcome;
    misses double precision[];
    flatnesses double precision[];
    done boolean[] := array_fill(false, ARRAY[cardinality(trials)]);
    -- The places at which each trial last found its neighbours, ten to a trial.
    places bigint[];
    found_places bigint[];
BEGIN
    result.kind := (trials[1]).kind;
    result.trials := cardinality(trials);
    -- Near-copies take the room of other rows in a walk, which hinders new queries more than trials.
    -- Categories part a graph into clusters, and a short walk ends in the wrong one too rarely for trials to show.
    effort := greatest(
        first_effort, least(1000, 30 * (coalesce((trials[1]).copies, 1) - 1)),
        CASE
            WHEN result.kind IN ('level', 'scattered') THEN NULL
            WHEN result.kind <> 'one field' AND (index.layout).lists_categories THEN 250
            WHEN result.kind = 'mean of rows' THEN 125
            ELSE 48
        END);
    -- A search that asks for more than the default recall takes the nearer of the two horizons.
    -- The flatness of a trial's own short walk would give a second look to most wide ones.
    SELECT percentile_disc('{0.9, 0.75}'::float8[]) WITHIN GROUP (ORDER BY bound / typical),
        array_agg(flatness) FILTER (WHERE first_effort <= 30)
    INTO result.horizons, flatnesses FROM unnest(trials) WHERE result.kind <> 'mean of rows';
    result.pull := CASE WHEN result.kind = 'mean of rows' THEN 0.5 ELSE cdr._best_pull(target, index, trials) END;
    LOOP
        -- The better a walk's rows, the flatter they are, so this horizon moves out with the effort.
        result.flatness := (
            SELECT percentile_disc(0.9) WITHIN GROUP (ORDER BY flatness) FROM unnest(flatnesses) AS flatness
            WHERE result.horizons IS NOT NULL);
        FOR number IN 1 .. cardinality(trials) LOOP
            CONTINUE WHEN done[number];
            -- The shortest walk goes without a second look, to show whether it is safe.
            tried := cdr._try(
                target, index, trials[number], effort, result.pull,
                CASE WHEN effort > 20 THEN ROW(result.horizons[1], result.flatness, NULL)::cdr._horizon END);
            flatnesses[number] := tried.flatness;
            found_places := cdr._places_found(tried.hits, (trials[number]).bound);
            done[number] := cardinality(found_places) = 10;
            -- A search that meets ties goes on by itself.
            misses[number] := CASE WHEN done[number] OR tried.doubt = 'ties' THEN 0
                ELSE 1 - cardinality(found_places) / 10.0 END;
            FOR neighbour IN 1 .. 10 LOOP
                places[10 * number - 10 + neighbour] := CASE WHEN tried.doubt IS DISTINCT FROM 'ties'
                    THEN found_places[neighbour] * effort / (tried.effort).walk END;
            END LOOP;
        END LOOP;
        result.efforts := result.efforts || effort;
        result.walk_misses := result.walk_misses || cdr._miss_bound(misses, target.is_space);
        -- pgvector walks 1,000 wide at most, and then 1,000 more, so the steps stop there.
        effort := CASE WHEN effort BETWEEN 401 AND 999 THEN 1000 ELSE 2 * effort END;
        EXIT WHEN cdr._miss_bound(misses, target.is_space) <= 0.85 * cdr._default_miss(result.kind)
            OR 0 = ALL (misses) OR effort > most_effort
            OR cdr._walk_cost(ROW(effort, effort, 0, NULL), routes, 1, dims)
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
RETURNS SETOF cdr._calibration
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
