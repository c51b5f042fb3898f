-- Fitting a whole space, and storing the result.

-- Makes changes to one table's spaces take turns. Reads and writes of its rows go on.
CREATE OR REPLACE FUNCTION cdr._lock_spaces(table_name regclass)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    kind "char" := (SELECT relkind FROM pg_class WHERE oid = table_name);
BEGIN
    IF kind IS NULL OR kind NOT IN ('r', 'p', 'm') THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            '%s is not a table or a materialised view', coalesce(table_name::text, 'NULL'));
    ELSIF NOT cdr._owns_table(table_name) THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied to change the spaces of table %s: only its owner may', table_name);
    ELSIF kind = 'm' THEN
        -- LOCK does not take a materialised view.
        PERFORM pg_advisory_xact_lock(hashtextextended('cdr_pg spaces ' || table_name::oid, 0));
    ELSE
        EXECUTE format('LOCK TABLE %s IN SHARE UPDATE EXCLUSIVE MODE', cdr._qualified(table_name));
    END IF;
    PERFORM cdr._prepare_citus(table_name);
END $$;

CREATE OR REPLACE FUNCTION cdr._check_home(space cdr._space)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF space.home <> space.relation THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'space "%s" belongs to table %s, of which %s is a partition; change it there',
            space.name, space.home, space.relation);
    END IF;
END $$;

-- Stores a space's fits and point function, stamped with the marks that its table has now.
CREATE OR REPLACE FUNCTION cdr._write_fits(
    space cdr._space, fits cdr._field_fit[], point_function name DEFAULT NULL, point_owner name DEFAULT NULL)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    DELETE FROM cdr._own_space_fits f WHERE (f.table_oid, f.name) = (space.home::oid, space.name);
    INSERT INTO cdr._own_space_fits
    SELECT format('%s.%I', relnamespace::regnamespace, relname), space.name, space.definition, fits,
        point_function, point_owner, oid, pg_get_userbyid(relowner),
        coalesce((SELECT relname FROM pg_class WHERE oid = coalesce(pg_partition_root(space.anchor), space.anchor)), '')
    FROM pg_class WHERE oid = space.home;
END $$;

-- A space's row of cdr._space_fits, or NULLs.
CREATE OR REPLACE FUNCTION cdr._stored_fits(
    space cdr._space, OUT fits cdr._field_fit[], OUT point_function name, OUT point_owner name)
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    SELECT f.fits, f.point_function, f.point_owner INTO fits, point_function, point_owner
    FROM cdr._space_fits f WHERE (f.relation, f.name, f.definition) = (space.home, space.name, space.definition);
END $$;

-- Measures the fields that have no fit, or all of them, and stores the fits if any has changed.
-- The space then has no point function until cdr._fit_space makes one.
CREATE OR REPLACE FUNCTION cdr._store_fits(space cdr._space, all_fields boolean)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    field cdr._field;
    fit cdr._field_fit;
    new_fits cdr._field_fit[];
    changed boolean := all_fields OR (cdr._stored_fits(space)).fits IS NULL;
BEGIN
    FOREACH field IN ARRAY space.fields LOOP
        fit := field.fit;
        IF all_fields OR NOT field.fitted THEN
            fit := cdr._as_owner(space.home, format(
                'SELECT cdr._measure_field(%s, %L, with_codes => true)', space.home::oid, field))::cdr._field_fit;
            IF NOT cdr._is_enough(fit, field.given_scale) THEN
                fit := NULL;
            END IF;
            changed := changed OR fit.row_count IS NOT NULL OR (field.fit).row_count IS NOT NULL;
        END IF;
        new_fits := array_append(new_fits, fit);
    END LOOP;
    IF changed AND row_security_active(space.home) THEN
        RAISE WARNING 'space "%" is fitted only to the rows that row-level security shows to role "%"',
            space.name, current_user;
    END IF;
    IF changed THEN
        PERFORM cdr._write_fits(space, new_fits);
    END IF;
END $$;

-- Readies a space for an index or a sketch: fits the fields that can now be fitted, and creates the
-- point function. Returns whether the point is a new one.
CREATE OR REPLACE FUNCTION cdr._fit_space(table_name regclass, name text)
RETURNS boolean
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
    point regproc;
BEGIN
    PERFORM cdr._lock_spaces(table_name);
    space := cdr._usable_space(table_name, name);
    PERFORM cdr._store_fits(space, all_fields => false);
    space := cdr._usable_space(table_name, name);
    IF space.point_function IS NULL THEN
        point := format('%s.%I', cdr._schema_of(space.home), cdr._create_point_function(space));
        PERFORM cdr._give_to_owner(space.home, point);
        PERFORM cdr._write_fits(space, (cdr._stored_fits(space)).fits, proname, pg_get_userbyid(proowner))
        FROM pg_proc WHERE oid = point;
    END IF;
    PERFORM cdr._stamp_fits(space);
    RETURN space.point_function IS NULL;
END $$;

-- Renews the marks by which a space's fits find their table, and the table's descriptions.
CREATE OR REPLACE FUNCTION cdr._stamp_fits(space cdr._space)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    stored record := cdr._stored_fits(space);
    point_owner name := coalesce((
        SELECT pg_get_userbyid(proowner) FROM pg_proc
        WHERE proname = stored.point_function
            AND format('%s.%I', pronamespace::regnamespace, proname) = space.point_function
    ), stored.point_owner);
    -- The row's age tells drift which rows are new, so it is written only if a mark has changed.
    is_current boolean := point_owner IS NOT DISTINCT FROM stored.point_owner AND EXISTS (
        SELECT FROM cdr._own_space_fits f
        WHERE (f.table_oid, f.name, f.definition) = (space.home::oid, space.name, space.definition)
            AND (f.anchor = (SELECT relname FROM pg_class WHERE oid = space.anchor)) IS NOT FALSE);
BEGIN
    -- PostgreSQL names the anchor of a copy after its table.
    IF space.home = space.relation AND EXISTS (
        SELECT FROM pg_class WHERE oid = space.anchor AND NOT relname ^@ 'cdr_space_'
    ) THEN
        EXECUTE format(
            'ALTER INDEX %s RENAME TO %I',
            cdr._qualified(space.anchor), 'cdr_space_' || right(gen_random_uuid()::text, 12));
    END IF;
    IF stored.fits IS NOT NULL AND NOT is_current THEN
        PERFORM cdr._write_fits(space, stored.fits, stored.point_function, point_owner);
    END IF;
    PERFORM cdr._forget_dropped_tables(), cdr._remember(space.home);
END $$;

-- The last step of whatever creates or fits a space.
CREATE OR REPLACE FUNCTION cdr._settle_space(table_name regclass, name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM cdr._stamp_fits(cdr._find_space(table_name, name));
    PERFORM cdr._drop_unused_points();
END $$;

-- A new fit that holds up no write. The index and the sketches are set aside until they are made again.
-- A space that was made before its rows is recorded as having an index, which is then found missing.
CREATE OR REPLACE FUNCTION cdr._refit_alone(table_name regclass, name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
BEGIN
    PERFORM cdr._lock_spaces(table_name);
    space := cdr._usable_space(table_name, name);
    IF (cdr._stored_fits(space)).fits IS NOT NULL AND NOT EXISTS (SELECT FROM unnest(space.fields) WHERE fitted) THEN
        PERFORM cdr._write_record(table_name, jsonb_build_object('indexes',
            coalesce(jsonb_agg(entry), '[]')
                || jsonb_build_object('space', name, 'source', 'space', 'columns', '[]'::jsonb)))
        FROM cdr._recorded(table_name, 'indexes') HAVING bool_or(entry ->> 'space' = name) IS NOT TRUE;
    END IF;
    PERFORM cdr._store_fits(space, all_fields => true), cdr._settle_space(table_name, name);
END $$;

-- The last step of dropping a space.
CREATE OR REPLACE FUNCTION cdr._forget_space(table_name regclass, name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    DELETE FROM cdr._own_space_fits f WHERE (f.table_oid, f.name) = (table_name::oid, _forget_space.name);
    PERFORM cdr._strike_from_record(table_name, 'spaces', name), cdr._drop_unused_points(), cdr._remember(table_name);
END $$;
