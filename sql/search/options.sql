-- Checking the options of a search.

-- The argument `options`, without its nulls and defaults. NULL if nothing is left.
CREATE OR REPLACE FUNCTION cdr._checked_more(options cdr._options)
RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    types constant jsonb := '{"metric": ["string"], "per_group": ["number"], "diversity": ["number"],
        "shortlist": ["number"], "key": ["string", "array"], "also": ["object"]}';
    more jsonb := options.more;
    name text;
    value jsonb;
    problem text;
BEGIN
    IF jsonb_typeof(more) = 'string' AND more #>> '{}' ^@ '{' THEN
        more := more #>> '{}';
    ELSIF jsonb_typeof(more) NOT IN ('object', 'null') THEN
        RAISE invalid_parameter_value USING MESSAGE = 'options must be a JSON object, such as {"metric": "cosine"}';
    END IF;
    FOR name, value IN SELECT * FROM jsonb_each(nullif(more, 'null')) LOOP
        IF NOT types ? name THEN
            RAISE invalid_parameter_value USING MESSAGE = format(
                'there is no option "%s"; the options are metric, per_group, diversity, shortlist, key and also', name);
        ELSIF value = 'null' OR (name, value) IN (('metric', '"l2"'), ('diversity', '0')) THEN
            more := more - name;
        ELSIF NOT types -> name ? jsonb_typeof(value) THEN
            RAISE invalid_parameter_value USING MESSAGE = format(
                'the option %s must be a JSON %s, not %s', name, types -> name ->> 0, value);
        ELSIF name IN ('per_group', 'shortlist') THEN
            PERFORM cdr._check_range(
                name, value::numeric, CASE name WHEN 'shortlist' THEN coalesce(options.wanted, 1) ELSE 1 END, 1000000);
        END IF;
    END LOOP;
    problem := CASE
        WHEN more ->> 'metric' NOT IN ('l1', 'cosine', 'ip')
            THEN format('metric must be l2, l1, cosine or ip, not "%s"', more ->> 'metric')
        WHEN more -> 'key' = '[]' OR more @? '$.key[*] ? (@.type() != "string")' THEN 'key must name one column or more'
        WHEN more ? 'per_group' AND options.group_by IS NULL THEN 'per_group needs group_by'
        WHEN more ? 'shortlist' AND NOT options.more ? 'diversity' THEN 'shortlist needs diversity'
        WHEN (more -> 'diversity')::numeric NOT BETWEEN 0 AND 1
            THEN 'diversity must be from 0 to 1, not ' || (more ->> 'diversity')
        WHEN more ? 'diversity' AND (options.wanted IS NULL OR options.after IS NOT NULL)
            THEN 'diversity picks one page of results, so it needs a limit and takes no after'
    END;
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = problem;
    END IF;
    RETURN nullif(nullif(more, 'null'), '{}');
END $$;

-- Many drivers send a JSON null for an argument that is not given, and some encode JSON twice.
CREATE OR REPLACE FUNCTION cdr._checked_options(options cdr._options)
RETURNS cdr._options
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    problem text;
BEGIN
    IF coalesce(options.wanted NOT BETWEEN 1 AND 1000000, options.radius IS NULL) THEN
        PERFORM cdr._check_range('the limit', options.wanted, 1, 1000000);
    END IF;
    IF num_nonnulls(
        options.radius, options.confidence, options.recall, options.candidates, options.shares, options.after,
        options.fields, options.filter_args, options.more) = 0
    THEN
        RETURN options;
    ELSIF options.candidates IS NOT NULL THEN
        PERFORM cdr._check_range('candidates', options.candidates, coalesce(options.wanted, 1), 2000000);
    END IF;
    options.shares := nullif(options.shares, 'null');
    options.after := nullif(options.after, 'null');
    options.fields := CASE WHEN json_typeof(options.fields) <> 'null' THEN options.fields END;
    options.filter_args := nullif(options.filter_args, 'null');
    options.more := CASE WHEN options.more IS NOT NULL THEN cdr._checked_more(options) END;
    problem := CASE
        WHEN options.radius < 0 AND options.more ->> 'metric' IS DISTINCT FROM 'ip' OR options.radius = 'NaN'
            THEN 'max_distance must be 0 or more, not ' || options.radius
        WHEN options.confidence IS NOT NULL AND options.radius IS NULL THEN 'confidence needs max_distance'
        WHEN NOT (options.recall > 0 AND options.recall <= 1)
            THEN 'recall must be above 0 and at most 1, not ' || options.recall
        WHEN options.recall IS NOT NULL AND options.candidates IS NOT NULL THEN 'give recall or candidates, not both'
    END;
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = problem;
    END IF;
    -- A filter that reads a string as $1 #>> '{}' means the string.
    IF jsonb_typeof(options.filter_args) = 'string' AND options.filter_args #>> '{}' ~ $re$^\s*[[{]$re$
        AND strpos(options.filter, '''{}''') = 0
    THEN
        options.filter_args := options.filter_args #>> '{}';
    END IF;
    RETURN options;
END $$;

-- Whether the results are simply the nearest rows that qualify.
CREATE OR REPLACE FUNCTION cdr._is_first_page(options cdr._options)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN options.after IS NULL AND options.group_by IS NULL AND options.wanted IS NOT NULL;
