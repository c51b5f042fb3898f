-- The steps of a build that run trials.

-- For a build and for `cdr-pg doctor`: the indexes whose calibration shows that even equal weights will be scanned,
-- or walked far.
CREATE OR REPLACE FUNCTION cdr._unused_findings(table_name regclass, name text)
RETURNS TABLE (problem text, remedy text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    -- Where signs suit the data, even weights need a walk of about a hundred rows.
    poor_for_signs constant integer := 300;
    target cdr._target := cdr._target_of(table_name, name, newest => true);
    index cdr._index;
    level cdr._calibration;
    dims integer;
BEGIN
    FOREACH index IN ARRAY cdr._indexes_of(target) LOOP
        level := (SELECT c FROM unnest(cdr._read_calibrations(index.members[1], (index.layout).key)) AS c
            WHERE kind = 'level');
        dims := coalesce((index.layout).dims, (target.shape).dims);
        IF index.form = 'signs' AND level.trials > 0 AND coalesce(level.walk > poor_for_signs, true) THEN
            problem := format('signs rank the rows of "%s" poorly, so its compact index will walk far or scan', name);
            remedy := 'rebuild it with compact => false, or index sketches of it';
            RETURN NEXT;
        ELSIF level.trials > 0 AND NOT cdr._is_small(level.rows, cdr._row_cost(dims)) AND coalesce(
            cdr._walk_cost(index.form, dims, level.walk, 1, cdr._row_cost(dims))
                > cdr._worthwhile() * cdr._scan_cost(level.rows, 1, cdr._row_cost(dims)), true)
        THEN
            problem := format(
                'the index of "%s" finds too few neighbours at any width that is quicker than a scan, so searches '
                'will score every row', name);
            remedy := format(
                'ask for a lower recall, or rebuild it with ef_construction => %s',
                least(1000, 3 * (cdr._index_options(index.members[1])).ef_construction));
            RETURN NEXT;
        END IF;
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cdr._calibrate_index(table_name regclass, name text, function text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    named record := cdr._named_index(table_name, name, function);
    target cdr._target := named.target;
    index cdr._index := named.index;
    row_count bigint := cdr._count_rows(target);
    -- Vectors too wide for the one pass cost a scan for each trial.
    most_trials integer := CASE WHEN (target.shape).dims > 16000 THEN 100 ELSE 300 END;
    measures cdr._calibration[];
    finding record;
BEGIN
    IF NOT cdr._owns_table(table_name) THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied to calibrate an index of table %s: only its owner may', table_name);
    ELSIF row_count < 2000 OR index.complete IS NOT TRUE OR index.problem IS NOT NULL OR cdr._box_is_whole(index.layout)
        OR cdr._is_unsettled(table_name)
    THEN
        RETURN NULL;
    ELSIF cdr._outranks_owner(table_name) THEN
        RETURN cdr._as_owner(
            table_name, format('SELECT cdr._calibrate_index(%s, %L, %L)', table_name::oid, name, function));
    END IF;
    target := cdr._with_rows(target);
    measures := ARRAY(SELECT cdr._measure_kinds(
        target, index, least(greatest(row_count / 100, 120), most_trials)::integer, NULL, 20, 4000));
    FOR number IN 1 .. cardinality(measures) LOOP
        measures[number].rows := row_count;
        measures[number].planned_rows := target.rows;
    END LOOP;
    PERFORM cdr._store_calibrations(index.members[1], measures);
    PERFORM cdr._remember(table_name);
    FOR finding IN SELECT * FROM cdr._unused_findings(table_name, name) LOOP
        RAISE WARNING '%; %', finding.problem, finding.remedy;
    END LOOP;
    RETURN cdr._calibration_summary(index.members[1], NULL);
END $$;

-- Between the joint graph and those of the fields: takes the latter out of the layout if the joint
-- graph serves a dominant field well enough by itself.
CREATE OR REPLACE FUNCTION cdr._choose_field_graphs(table_name regclass, name text, function text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    named record := cdr._named_index(table_name, name, function);
    index cdr._index := named.index;
    -- Field graphs double or triple the index, so they must save a walk of more than a few milliseconds. A joint
    -- graph that needs one also loses a few queries altogether, for which every walk would be widened tenfold.
    acceptable_walk constant integer := 340;
    is_enough boolean;
BEGIN
    index.layout.graphs := (index.layout).graphs[:1];
    index.graph_members := index.graph_members[:1];
    index.problem := NULL;
    IF cdr._is_unsettled(table_name) THEN
        RETURN;
    END IF;
    is_enough := cdr._as_owner(table_name, format(
        'SELECT bool_and(walk_misses[1] <= cdr._default_miss())'
        ' FROM cdr._measure_kinds(cdr._with_rows(%L), %L, 60, ''{one, only one}'', %s, %3$s)',
        named.target, index, acceptable_walk));
    IF is_enough THEN
        EXECUTE cdr._function_statement(index);
    END IF;
END $$;
