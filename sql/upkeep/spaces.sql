-- Creating, refitting and dropping a space, with its index and its sketches.

CREATE OR REPLACE FUNCTION cdr._is_indexed(relation regclass, name text)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM cdr.indexes i WHERE i.table_name = relation AND i.column_name = name);
END $$;

-- A dropped column takes along only those members of a space's index that read it.
CREATE OR REPLACE FUNCTION cdr._drop_remains_of_index(relation regclass, name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    member regclass;
BEGIN
    FOREACH member IN ARRAY ARRAY(
        SELECT unnest(members) FROM cdr.indexes
        WHERE (table_name, column_name, source) = (relation, name, 'space')
    ) LOOP
        EXECUTE format('DROP INDEX %s', cdr._qualified(member));
    END LOOP;
    PERFORM cdr._drop_unused_frames(cdr._schema_of(relation));
END $$;

CREATE OR REPLACE FUNCTION cdr.create_space(table_name regclass, name text, fields json)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
    existing cdr._space;
BEGIN
    PERFORM cdr._check_name('space', name), cdr._lock_spaces(table_name);
    space.fields := cdr._declared_fields(table_name, fields);
    existing := cdr._find_space(table_name, name);
    IF existing.name IS NOT NULL THEN
        IF cdr._declaration_json(existing.fields)::jsonb = cdr._declaration_json(space.fields)::jsonb THEN
            RETURN;
        END IF;
        RAISE duplicate_object USING MESSAGE = format(
            'table %s already has a space "%s" with other fields; drop it first', table_name, name);
    ELSIF cdr._has_column(table_name, name) OR cdr._is_sketched(table_name, name) THEN
        RAISE duplicate_object USING MESSAGE = format(
            'table %s has a column or sketches named "%s"; a space needs a name of its own',
            table_name, name);
    END IF;
    space.home := table_name;
    space.name := name;
    space.definition := cdr._anchor_definition(name, space.fields);
    -- The anchor comes last, because writes wait from then on.
    PERFORM cdr._store_fits(space, all_fields => true);
    PERFORM cdr._create_anchor(space);
    PERFORM cdr._settle_space(table_name, name);
END $$;
COMMENT ON FUNCTION cdr.create_space IS
    'Names some columns, says how each is compared, and fits their scales. Repeating it does nothing.';

CREATE OR REPLACE FUNCTION cdr.refit_space(table_name regclass, name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
    indexed boolean;
BEGIN
    PERFORM cdr._lock_spaces(table_name);
    space := cdr._usable_space(table_name, name);
    PERFORM cdr._check_home(space);
    indexed := cdr._is_indexed(table_name, name);
    PERFORM cdr._store_fits(space, all_fields => true);
    IF cdr._is_sketched(table_name, name) THEN
        PERFORM cdr._fit_space(table_name, name);
        PERFORM cdr._resketch_space(table_name, name);
    END IF;
    IF indexed THEN
        PERFORM cdr.create_index(table_name, name, rebuild => true, portable => (
            SELECT bool_or(portable) FROM cdr.indexes i
                WHERE (i.table_name, i.column_name) = (refit_space.table_name, name)));
    END IF;
    PERFORM cdr._settle_space(table_name, name);
END $$;
COMMENT ON FUNCTION cdr.refit_space IS
    'Measures a space''s fields again, and rebuilds its index and its sketches.';

CREATE OR REPLACE FUNCTION cdr.drop_space(table_name regclass, name text, if_exists boolean DEFAULT false)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
BEGIN
    PERFORM cdr._lock_spaces(table_name);
    space := cdr._find_space(table_name, name);
    IF space.name IS NOT NULL THEN
        PERFORM cdr._check_home(space), cdr.drop_index(table_name, name);
    ELSIF (table_name, name) IN (SELECT f.relation, f.name FROM cdr._space_fits f) THEN
        PERFORM cdr._drop_remains_of_index(table_name, name);
    ELSIF if_exists THEN
        RETURN;
    ELSE
        RAISE undefined_object USING MESSAGE = format('table %s has no space "%s"', table_name, name);
    END IF;
    IF cdr._is_sketched(table_name, name) AND NOT cdr._has_column(table_name, name) THEN
        PERFORM cdr.detach(table_name, name, force => true);
    END IF;
    IF space.anchor IS NOT NULL THEN
        EXECUTE format('DROP INDEX %s', cdr._qualified(space.anchor));
    END IF;
    PERFORM cdr._forget_space(table_name, name);
END $$;
COMMENT ON FUNCTION cdr.drop_space IS 'Drops a space with its index and its sketches. Its columns stay.';
