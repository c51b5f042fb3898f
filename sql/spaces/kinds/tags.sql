-- The kind tags. Its value is a set of labels, and d² = 2 − 2·|A ∩ B| / √(|A|·|B|). That is the squared
-- distance between two vectors of length 1 with a coordinate for every tag.

CREATE OR REPLACE FUNCTION cdr._tags_kinds()
RETURNS json
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN $kinds${
    "tags": {
        "family": "tags", "types": ["text[]", "character varying[]", "smallint[]", "integer[]", "bigint[]", "jsonb"],
        "argument": "text[]", "value": "cdr._tags_value(%I)", "in_index": "cdr._tags_of(%I)",
        "query": "a list of one or more texts or numbers", "keys": "cdr._tag_keys(%s, %s)"}
}$kinds$::json;

-- Each tag once, as text. NULL elements are passed over, and an empty set is missing.
CREATE OR REPLACE FUNCTION cdr._tags_value(x anyarray)
RETURNS text[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 20 AS $$
DECLARE
    tag text COLLATE "C";
    tags text[] COLLATE "C";
BEGIN
    IF array_ndims(x) = 1 AND cardinality(x) > 50 THEN
        RETURN (
            SELECT array_agg(one ORDER BY first) FROM (
                SELECT one COLLATE "C", min(place) FROM unnest(x::text[]) WITH ORDINALITY AS given (one, place)
                WHERE one IS NOT NULL GROUP BY 1) AS once (one, first));
    ELSIF array_ndims(x) = 1 THEN
        FOREACH tag IN ARRAY x LOOP
            IF tag IS NOT NULL AND array_position(tags, tag) IS NULL THEN
                tags := tags || tag;
            END IF;
        END LOOP;
    END IF;
    RETURN tags;
END $$;

-- Anything but a flat list is missing.
CREATE OR REPLACE FUNCTION cdr._tags_value(x jsonb)
RETURNS text[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 40 AS $$
DECLARE
    tags text[];
BEGIN
    IF jsonb_typeof(x) <> 'array' THEN
        RETURN NULL;
    END IF;
    x := x || '[]';  -- or a long list would be fetched again for each element
    FOR place IN 0 .. jsonb_array_length(x) - 1 LOOP
        CASE jsonb_typeof(x -> place)
            WHEN 'array', 'object' THEN
                RETURN NULL;
            WHEN 'number' THEN
                tags := tags || trim_scale((x -> place)::numeric)::text;
            ELSE
                tags := tags || (x ->> place);
        END CASE;
    END LOOP;
    RETURN cdr._tags_value(tags);
END $$;

-- For indexes: see cdr._refuse_type.
CREATE OR REPLACE FUNCTION cdr._tags_value(x anynonarray) RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT CASE WHEN cdr._refuse_type('a list of tags') THEN NULL::text[] END $$;
CREATE OR REPLACE FUNCTION cdr._tags_of(x anyelement) RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT cdr._tags_value(x) $$;

-- A tag's coordinate is chosen by its hash, so a new tag needs no entry anywhere.
CREATE OR REPLACE FUNCTION cdr._tag_place(tag text, seed integer, width integer)
RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (cdr._label_key(tag, seed) & 9223372036854775807) % width + 1;

-- Tags that share a coordinate mark it once, so points are never farther apart than rows.
CREATE OR REPLACE FUNCTION cdr._tags_code(tags text[], seed integer, width integer, height double precision)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 20 AS $$
DECLARE
    code double precision[] := array_fill(0::double precision, ARRAY[width + 1]);
    tag text;
BEGIN
    FOREACH tag IN ARRAY tags LOOP
        code[cdr._tag_place(tag, seed, width)] := height;
    END LOOP;
    RETURN code;
END $$;

-- `marked` are all the tags of a set of this size, or some of them. `gain` is 1 / scale.
CREATE OR REPLACE FUNCTION cdr._tags_run(
    marked text[], size integer, seed integer, width integer, gain double precision, missing vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(cdr._tags_code(marked, seed, width, cdr._coordinate(gain, sqrt(size)))::vector, missing);

CREATE OR REPLACE FUNCTION cdr._tags_run_sql(field cdr._field, value text, unit double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format(
        'cdr._tags_run(%s, pg_catalog.cardinality(%1$s), %2$s, %3$s, %4$L, %5$L)', value, (field.fit).code_seed,
        vector_dims((field.fit).center), cdr._coordinate(1, unit), cdr._missing_code(field.fit, unit, 1));
END $$;

-- The keys under which an index lists a row's tags.
CREATE OR REPLACE FUNCTION cdr._tag_keys(tags text[], seed integer)
RETURNS bigint[]
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ARRAY(SELECT cdr._label_key(tag, seed) FROM unnest(tags) AS tag);

-- Chooses the width of the codes, and the seed under which the commonest tags collide least.
CREATE OR REPLACE FUNCTION cdr._with_tag_codes(fit cdr._field_fit, tags text[])
RETURNS cdr._field_fit
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- With four coordinates for each, some seed keeps 30 tags apart. 255 cost less than a small embedding.
    width CONSTANT integer := least(255, greatest(15, 4 * fit.distinct_values - 1));
    seeds_tried CONSTANT integer := 200;
BEGIN
    SELECT seed INTO fit.code_seed FROM generate_series(1, seeds_tried) AS seed
    ORDER BY (
        SELECT sum(hidden) FROM (
            SELECT sum(share) - max(share) AS hidden
            FROM unnest(tags[:width / 2], fit.frequencies[:width / 2]) AS commonest (tag, share)
            GROUP BY cdr._tag_place(tag, seed, width)) AS places), seed
    LIMIT 1;
    fit.center := ARRAY(
        SELECT coalesce(sum(share), 0)
        FROM generate_series(1, width) AS place
        LEFT JOIN unnest(tags, fit.frequencies) AS listed (tag, share)
            ON cdr._tag_place(tag, fit.code_seed, width) = place
        GROUP BY place ORDER BY place);
    -- Collisions within large sets can add up to more than a code's length.
    IF vector_norm(fit.center) > 1 THEN
        fit.center := l2_normalize(fit.center);
    END IF;
    RETURN fit;
END $$;

-- A tag's frequency is the mean of its coordinate: 1 / √|A| in a row that has it, and otherwise 0.
CREATE OR REPLACE FUNCTION cdr._measure_tags(table_name regclass, field cdr._field, with_codes boolean)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Rounding gives one and the same set a variance below this.
    rounding_variance CONSTANT double precision := 1e-9;
    tags text[];
    fit cdr._field_fit;
BEGIN
    EXECUTE format($measure$
        WITH sets AS MATERIALIZED (
            SELECT value FROM %s
        ), total AS (
            SELECT count(value) AS rows FROM sets
        ), counted AS (
            SELECT tag COLLATE "C", sum(1 / sqrt(cardinality(value))) / (SELECT rows FROM total) AS share
            FROM sets, unnest(value) AS tag GROUP BY 1
        )
        SELECT rows, (SELECT 1 - sum(share * share) FROM counted), (SELECT count(*) FROM counted), listed.*
        FROM total, (
            SELECT array_agg(tag), array_agg(share)
            FROM (SELECT * FROM counted ORDER BY share DESC, tag LIMIT %s) AS commonest) AS listed
        $measure$, cdr._values_of(table_name, field.value_sql), cdr._most_labels())
    INTO fit.row_count, fit.variance, fit.distinct_values, tags, fit.frequencies;
    fit.variance := CASE WHEN fit.variance > rounding_variance THEN fit.variance ELSE 0 END;
    fit.label_keys := cdr._tag_keys(tags, 0);
    RETURN CASE WHEN with_codes AND tags IS NOT NULL THEN cdr._with_tag_codes(fit, tags) ELSE fit END;
END $$;

-- `tags` may be a column as it is. A tsvector is a set that PostgreSQL sorts and compares in C, but it holds
-- neither a long word nor an empty one.
CREATE OR REPLACE FUNCTION cdr._tags_gap(tags text[], query text[])
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 20 AS $$
DECLARE
    own tsvector := CASE WHEN array_ndims(tags) = 1 THEN CASE
        WHEN pg_column_size(array_remove(tags COLLATE "C", NULL)) < 2047 AND '' COLLATE "C" <> ALL (tags)
        THEN array_to_tsvector(tags)
    END END;
BEGIN
    IF own IS NOT NULL THEN
        RETURN sqrt(2 - 2 * (length(own) - length(ts_delete(own, query)))
            / sqrt(length(own)::double precision * cardinality(query)));
    END IF;
    tags := cdr._tags_value(tags);
    RETURN (
        SELECT sqrt(2 - 2 * count(*) / sqrt(cardinality(tags)::double precision * cardinality(query)))
        FROM (SELECT unnest(tags) COLLATE "C" INTERSECT SELECT unnest(query) COLLATE "C") AS shared);
END $$;

-- One tag stands for a list of one.
CREATE OR REPLACE FUNCTION cdr._query_tags(given jsonb)
RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._tags_value('[]'::jsonb || given);

CREATE OR REPLACE FUNCTION cdr._read_tags(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    -- Frequency × rows, which is about half the rows that have the tag. A query can have several rare tags,
    -- so this is less than for a category.
    most_rare_rows CONSTANT integer := 150;
    fit cdr._field_fit := field.fit;
    tags text[] := cdr._query_tags(given);
    means real[] := fit.center;
    gain double precision := cdr._coordinate(1, unit);
    tag text;
    share double precision;
    shared double precision := 0;
    rare text[];
    common text[];
    asked cdr._field_query;
BEGIN
    IF tags IS NULL THEN
        RETURN asked;
    END IF;
    PERFORM cdr._check_label_count(field.name, 'different tags', cardinality(tags));
    FOREACH tag IN ARRAY tags LOOP
        share := cdr._frequency(fit, tag);
        shared := shared + share;
        -- A walk would also be misled by a coordinate that mostly stands for other tags.
        IF share * fit.row_count <= most_rare_rows
            OR 2 * share < means[cdr._tag_place(tag, fit.code_seed, cardinality(means))]
        THEN
            rare := rare || tag;
        ELSE
            common := common || tag;
        END IF;
    END LOOP;
    asked.rare_labels := rare;
    asked.gap := format('cdr._tags_gap(%s, %L)', CASE field.value_type
        WHEN 'jsonb' THEN field.value_sql ELSE quote_ident(field.columns[1]) || '::pg_catalog.text[]' END, tags);
    asked.cost := 0.7 + cardinality(tags) / 12.0;
    asked.mean_square := greatest(0, 2 - 2 * shared / sqrt(cardinality(tags)));
    IF field.fitted THEN
        asked.run := cdr._tags_run(tags, cardinality(tags), fit.code_seed, cardinality(means), gain, NULL);
        asked.common_run := cdr._tags_run(common, cardinality(tags), fit.code_seed, cardinality(means), gain, NULL);
    END IF;
    RETURN asked;
END $$;

CREATE OR REPLACE FUNCTION cdr._tags_examples(examples cdr._examples)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN cdr._label_examples(examples, ARRAY(
        SELECT (SELECT jsonb_object_agg(tag, 1 / sqrt(cardinality(tags))) FROM unnest(tags) AS tag)
        FROM unnest(examples.spellings) AS given, cdr._query_tags(given) AS tags));
END $$;

-- The set of tags that is nearest to a vector: its heaviest ones, for as long as they raise the cosine.
CREATE OR REPLACE FUNCTION cdr._tags_at(field cdr._examples, value vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN (
        SELECT jsonb_agg(label) OVER heaviest
        FROM unnest(field.labels, value::real[]) WITH ORDINALITY AS own (label, height, place)
        WINDOW heaviest AS (ORDER BY height DESC, place)
        ORDER BY sum(height) OVER heaviest / sqrt(count(*) OVER heaviest) DESC, place LIMIT 1);
END $$;
