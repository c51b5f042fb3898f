-- The kind geo. A place is a point on a sphere, and d is the chord between two places, in km.

CREATE OR REPLACE FUNCTION cdr._place_kinds()
RETURNS json
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN $kinds${
    "geo": {
        "family": "place", "columns": ["latitude", "longitude"],
        "types": ["smallint", "integer", "bigint", "real", "double precision", "numeric"],
        "argument": "double precision[]", "value": "cdr._place_value(cdr._number_of(%I), cdr._number_of(%I))",
        "as_query": "ARRAY[cdr._number_value(%I), cdr._number_value(%I)]",
        "query": "[latitude, longitude] in degrees"}
}$kinds$::json;

CREATE OR REPLACE FUNCTION cdr._earth_radius()
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 6371;

-- Longitudes are written from −180 or from 0. A number beyond both, such as 999, is no longitude.
CREATE OR REPLACE FUNCTION cdr._is_place(latitude double precision, longitude double precision)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN abs(latitude) <= 90 AND abs(longitude) <= 360;

-- x, y and z, in km from the centre of the Earth.
CREATE OR REPLACE FUNCTION cdr._place_value(latitude double precision, longitude double precision)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 AS $$
BEGIN
    RETURN CASE WHEN cdr._is_place(latitude, longitude) THEN ARRAY[
        cdr._without_dust(cdr._earth_radius() * cosd(latitude) * cosd(longitude), 1e-3),
        cdr._without_dust(cdr._earth_radius() * cosd(latitude) * sind(longitude), 1e-3),
        cdr._without_dust(cdr._earth_radius() * sind(latitude), 1e-3)]
    END;
END $$;

CREATE OR REPLACE FUNCTION cdr._place_run(
    place double precision[], center vector, scale double precision, missing vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN place IS NULL THEN missing ELSE ARRAY[
    cdr._coordinate(place[1] - (center::real[])[1], scale),
    cdr._coordinate(place[2] - (center::real[])[2], scale),
    cdr._coordinate(place[3] - (center::real[])[3], scale), 0]::vector
END;

CREATE OR REPLACE FUNCTION cdr._place_run_sql(field cdr._field, value text, unit double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format('cdr._place_run(%s, %L, %L, %L)', value, (field.fit).center, unit, cdr._missing_run(field.fit, unit));
END $$;

CREATE OR REPLACE FUNCTION cdr._measure_place(table_name regclass, field cdr._field)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- A millimetre, squared. Rounding gives one and the same place a variance below this.
    rounding_variance CONSTANT double precision := 1e-12;
    fit cdr._field_fit;
BEGIN
    EXECUTE format($measure$
        WITH places AS MATERIALIZED (SELECT value FROM %s)
        SELECT count(*), ARRAY[avg(value[1]), avg(value[2]), avg(value[3])]::vector,
            var_pop(value[1]) + var_pop(value[2]) + var_pop(value[3])
        FROM places WHERE value IS NOT NULL HAVING count(*) > 0
        $measure$, cdr._values_of(table_name, field.value_sql))
    INTO fit.row_count, fit.center, fit.variance;
    fit.row_count := coalesce(fit.row_count, 0);
    fit.variance := CASE WHEN fit.variance > rounding_variance THEN fit.variance ELSE 0 END;
    RETURN fit;
END $$;

-- By the haversine formula. `across` is the cosine of the query's latitude.
CREATE OR REPLACE FUNCTION cdr._place_gap(
    latitude double precision, longitude double precision,
    query_latitude double precision, query_longitude double precision, across double precision)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 AS $$
BEGIN
    RETURN CASE WHEN cdr._is_place(latitude, longitude) THEN 2 * cdr._earth_radius() * sqrt(
        sind((latitude - query_latitude) / 2) ^ 2
        + across * cosd(latitude) * sind((longitude - query_longitude) / 2) ^ 2)
    END;
END $$;

CREATE OR REPLACE FUNCTION cdr._read_place(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    latitude double precision := cdr._number_value((given ->> 0)::numeric);
    longitude double precision := cdr._number_value((given ->> 1)::numeric);
    place double precision[] := cdr._place_value(latitude, longitude);
    center real[] := (field.fit).center;
    asked cdr._field_query;
BEGIN
    IF abs(latitude) > 90 AND longitude IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'field "%s" of the query has the latitude %s, but a latitude is from -90 to 90; '
            'are the two swapped? The order is [latitude, longitude]', field.name, latitude);
    ELSIF place IS NULL OR given -> 2 IS NOT NULL THEN
        RETURN asked;
    END IF;
    asked.gap := format(
        'cdr._place_gap(cdr._number_value(%I), cdr._number_value(%I), %L, %L, %L)',
        field.columns[1], field.columns[2], latitude, longitude, cosd(latitude));
    asked.cost := 1;
    asked.mean_square := (place[1] - center[1]) ^ 2 + (place[2] - center[2]) ^ 2 + (place[3] - center[3]) ^ 2
        + (field.fit).variance;
    asked.run := CASE WHEN field.fitted THEN cdr._place_run(place, (field.fit).center, unit, NULL) END;
    RETURN asked;
END $$;

CREATE OR REPLACE FUNCTION cdr._place_examples(examples cdr._examples)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    examples.points := ARRAY(
        SELECT cdr._place_value(
            cdr._number_value((place ->> 0)::numeric), cdr._number_value((place ->> 1)::numeric))::vector
        FROM unnest(examples.spellings) AS place);
    RETURN examples;
END $$;

-- Between opposite places there is none, so the first is taken.
CREATE OR REPLACE FUNCTION cdr._place_at(examples cdr._examples, value vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    xyz double precision[] := (CASE WHEN vector_norm(value) > 0 THEN value ELSE examples.origin END)::real[];
BEGIN
    RETURN jsonb_build_array(
        round(atan2d(xyz[3], sqrt(xyz[1] ^ 2 + xyz[2] ^ 2))::numeric, 6), round(atan2d(xyz[2], xyz[1])::numeric, 6));
END $$;
