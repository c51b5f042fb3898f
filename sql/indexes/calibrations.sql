-- Where calibrations are kept. sql/calibration measures them, and sql/search reads them.
--
-- A calibration is the comment on its index's joint graph. So PostgreSQL itself gives each table its
-- own, lets only the owner write it, and carries it through renames, REINDEX, copies and dumps.

-- Format 2 kept them in cdr._calibrations, and its dumps still fill that table.
-- A row belongs to the owner of the indexed table. A trigger enforces that for direct writes too.
CREATE OR REPLACE FUNCTION cdr._guard_calibration()
RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    owner name := coalesce(NEW.owner, OLD.owner);
BEGIN
    -- A role that owns a table can already use disk space; a read-only role cannot.
    IF NOT cdr._acts_for(owner) OR TG_OP = 'INSERT' AND NOT cdr._acts_for(NULL)
        AND NOT EXISTS (SELECT FROM pg_class WHERE pg_get_userbyid(relowner) = owner)
    THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied to change a calibration that belongs to role "%s"', owner);
    END IF;
    RETURN coalesce(NEW, OLD);
END $$;

CREATE OR REPLACE TRIGGER guard BEFORE INSERT OR DELETE ON cdr._calibrations
    FOR EACH ROW EXECUTE FUNCTION cdr._guard_calibration();

CREATE OR REPLACE FUNCTION cdr._store_calibrations(joint_graph regclass, calibrations cdr._calibration[])
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = -10 AS $$
BEGIN
    EXECUTE format(
        'COMMENT ON INDEX %s IS %L', cdr._qualified(joint_graph), 'cdr_pg calibration: ' || to_json(calibrations));
END $$;

-- Format 1 noted three efforts, from trials that were easier than new queries. Twice as much makes up for that.
CREATE OR REPLACE FUNCTION cdr._calibrations_of_format_1(comment text)
RETURNS cdr._calibration[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    noted bigint[] := regexp_match(
        comment, $re$^cdr_pg candidates: level (\d+), region (\d+), mask (\d+); measured on (\d+) rows$re$);
BEGIN
    RETURN ARRAY(
        SELECT jsonb_populate_record(NULL::cdr._calibration, jsonb_build_object(
            'kind', kind, 'rows', noted[4], 'planned_rows', noted[4], 'trials', 0, 'pull', 0.5,
            'efforts', ARRAY[least(2 * effort, 1000000)], 'walk_misses', ARRAY[0.8 * cdr._default_miss()]))
        FROM (VALUES
            ('{level, scattered}'::text[], noted[1]),
            ('{uneven, dominant, region}', noted[2]),
            ('{focused, mask}', noted[3])
        ) AS families (kinds, effort), unnest(kinds) AS kind
        WHERE effort IS NOT NULL);
END $$;

-- An index's calibration for each kind of weights. A partition has that of its parent.
CREATE OR REPLACE FUNCTION cdr._read_calibrations(joint_graph regclass, key text)
RETURNS cdr._calibration[]
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    heading constant text := 'cdr_pg calibration: ';
    comment text := coalesce(
        obj_description(joint_graph, 'pg_class'), obj_description(pg_partition_root(joint_graph), 'pg_class'));
    calibrations cdr._calibration[];
    effort cdr._effort;
BEGIN
    IF comment ^@ heading THEN
        calibrations := ARRAY(
            SELECT c FROM json_populate_recordset(NULL::cdr._calibration, substr(comment, length(heading))::json) AS c);
    ELSE
        -- Rows from any role but the table's owner are not believed. A role that does not exist comes
        -- from a dump of another cluster, which only the registry's owner can restore.
        calibrations := coalesce(
            (SELECT array_agg(jsonb_populate_record(NULL::cdr._calibration, to_jsonb(c)))
             FROM cdr._calibrations c, pg_class graph
             WHERE c.index_key = key AND graph.oid = joint_graph
                 AND coalesce(pg_has_role(to_regrole(quote_ident(c.owner)), graph.relowner, 'USAGE'), true)),
            cdr._calibrations_of_format_1(comment));
    END IF;
    FOR number IN 1 .. cardinality(calibrations) LOOP
        effort := cdr._calibrated_effort(calibrations[number], NULL);
        calibrations[number].walk := effort.walk;
        calibrations[number].margin := effort.margin;
    END LOOP;
    RETURN calibrations;
EXCEPTION WHEN data_exception THEN
    RETURN '{}';  -- someone has edited the comment
END $$;

-- The share of neighbours that a search may miss by default.
CREATE OR REPLACE FUNCTION cdr._default_miss() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.02;
-- A narrower walk now and then loses its way altogether, too rarely for a few dozen trials to show.
CREATE OR REPLACE FUNCTION cdr._least_safe_walk() RETURNS integer IMMUTABLE PARALLEL SAFE RETURN 38;
-- For a calibration that has neither. Margins are mostly from 0.01 to 0.05, and contrasts stay below 1.5.
CREATE OR REPLACE FUNCTION cdr._default_horizon() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 1.5;
CREATE OR REPLACE FUNCTION cdr._default_margin() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.015;

-- The effort at which misses fall to the share allowed, between two that were tried. A little past
-- the last, misses are taken to halve with four times the effort, the slowest that was seen. NULL
-- further out.
CREATE OR REPLACE FUNCTION cdr._effort_for(efforts integer[], misses double precision[], allowed double precision)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    last_miss double precision := misses[cardinality(misses)];
BEGIN
    FOR step IN 1 .. cardinality(efforts) LOOP
        CONTINUE WHEN misses[step] > allowed;
        IF step = 1 THEN
            RETURN efforts[1];
        END IF;
        RETURN efforts[step] * (efforts[step - 1]::double precision / efforts[step])
            ^ (ln(allowed / misses[step]) / ln(misses[step - 1] / misses[step]));
    END LOOP;
    RETURN CASE WHEN last_miss < least(3 * allowed, 0.04)
        THEN efforts[cardinality(efforts)] * (last_miss / allowed) ^ 2 END;
END $$;

-- What ten results need at this recall, or by default. The walk is NULL where no effort is enough.
CREATE OR REPLACE FUNCTION cdr._calibrated_effort(calibration cdr._calibration, recall double precision)
RETURNS cdr._effort
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    allowed double precision := coalesce(1 - recall, cdr._default_miss());
    walk integer := ceil(cdr._effort_for(calibration.efforts, calibration.walk_misses, allowed));
    step integer;
BEGIN
    IF walk < cdr._least_safe_walk() * cdr._default_miss() / allowed THEN
        walk := least(4, cdr._default_miss() / allowed) * cdr._least_safe_walk();
    END IF;
    -- The margin grows with the logarithm of the width.
    step := greatest(1, width_bucket(walk, calibration.efforts));
    RETURN ROW(
        walk, calibration.margins[step] + coalesce(
            (calibration.margins[step + 1] - calibration.margins[step]) * ln(
                walk::float8 / calibration.efforts[step]) / ln(2), 0),
        calibration.horizon, calibration.pull)::cdr._effort;
END $$;

-- The functions that views call are PL/pgSQL. Otherwise Citus would take the views to depend on
-- cdr._calibrations, which its workers do not have.
CREATE OR REPLACE FUNCTION cdr._efforts_of(joint_graph regclass, key text)
RETURNS TABLE (kind text, trials integer, walk integer, rerank integer, rows bigint)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    RETURN QUERY SELECT c.kind, c.trials, c.walk, c.walk, c.rows
        FROM unnest(cdr._read_calibrations(joint_graph, key)) AS c;
END $$;

CREATE OR REPLACE FUNCTION cdr._calibration_summary(joint_graph regclass, key text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    RETURN (
        SELECT format(
            'cdr_pg candidates: level %s, region %s, mask %s; measured on %s rows',
            coalesce(max(walk) FILTER (WHERE kind = 'level'), max(rows)),
            coalesce(max(walk) FILTER (WHERE kind = 'region'), max(rows)),
            coalesce(max(walk) FILTER (WHERE kind = 'mask'), max(rows)), max(rows))
        FROM cdr._efforts_of(joint_graph, key)
        HAVING count(*) > 0);
END $$;
