-- The steps of a build that run trials.

CREATE OR REPLACE FUNCTION cdr._calibrate_index(table_name regclass, name text, function text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    -- Where signs suit the data, even weights need a walk of about a hundred rows.
    poor_walk constant integer := 300;
    named record := cdr._named_index(table_name, name, function);
    target cdr._target := cdr._with_rows(named.target);
    index cdr._index := named.index;
    row_count bigint := cdr._count_rows(target);
    -- Vectors too wide for the one pass cost a scan for each trial.
    most_trials integer := CASE WHEN (target.shape).dims > 16000 THEN 100 ELSE 300 END;
    measures cdr._calibration[];
BEGIN
    IF NOT cdr._owns_table(table_name) THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied to calibrate an index of table %s: only its owner may', table_name);
    ELSIF row_count < 2000 OR index.complete IS NOT TRUE OR index.problem IS NOT NULL OR cdr._box_is_whole(index.layout)
        OR cdr._is_unsettled(table_name)
    THEN
        RETURN NULL;
    END IF;
    measures := ARRAY(SELECT cdr._measure_kinds(
        target, index, least(greatest(row_count / 100, 120), most_trials)::integer, NULL, 20, 4000));
    FOR number IN 1 .. cardinality(measures) LOOP
        measures[number].rows := row_count;
        measures[number].planned_rows := target.rows;
    END LOOP;
    PERFORM cdr._store_calibrations(index.members[1], measures);
    PERFORM cdr._remember(table_name);
    IF index.form = 'signs' AND NOT EXISTS (
        SELECT FROM cdr._efforts_of(index.members[1], NULL) WHERE kind = 'level' AND walk <= poor_walk)
    THEN
        RAISE WARNING 'signs rank the rows of "%" poorly, so its compact index will walk far or scan; %', name,
            CASE WHEN cdr._fits_index(target, (index.layout).source) THEN 'the ordinary index would serve better'
                ELSE 'an index of sketches may serve better' END;
    END IF;
    RETURN cdr._calibration_summary(index.members[1], NULL);
END $$;

-- Between the joint graph and those of the fields: takes the latter out of the layout if the joint
-- graph serves a dominant field well enough by itself.
CREATE OR REPLACE FUNCTION cdr._choose_field_graphs(table_name regclass, name text, function text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    -- Two graphs typically need a walk of 100 each. A joint graph that needs more than both also
    -- loses a few queries altogether, for which calibration would then widen every walk tenfold.
    acceptable_walk constant integer := 200;
    named record := cdr._named_index(table_name, name, function);
    index cdr._index := named.index;
    is_enough boolean;
BEGIN
    index.layout.graphs := (index.layout).graphs[:1];
    index.graph_members := index.graph_members[:1];
    index.problem := NULL;
    IF cdr._is_unsettled(table_name) THEN
        RETURN;
    END IF;
    SELECT bool_and(walk_misses[1] <= cdr._default_miss(kind)) INTO is_enough
    FROM cdr._measure_kinds(
        cdr._with_rows(named.target), index, 60, '{one, only one}', acceptable_walk, acceptable_walk) AS measure;
    IF is_enough THEN
        EXECUTE cdr._function_statement(index);
    END IF;
END $$;
