-- The kind text, which ranks as BM25 does. Over the query's distinct words,
--     d² = 1 − Σ share · strength
-- A word's share is its idf over the sum of them all. Its strength in a row is tf / (tf + k₁ · (1 − b + b · length
-- / mean length)), which is below 1. A row without text has none of the words, so its d is 1.
--
-- Words have no coordinates in a point. A GIN index lists the rows in which they are strong.

-- d is about 1 between any two texts, and seldom below 0.7, so its spread as a scale would mute the field.
CREATE OR REPLACE FUNCTION cdr._text_kinds()
RETURNS json
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN $kinds${
    "text": {
        "family": "text", "types": ["text", "character varying", "tsvector"], "options": ["language"],
        "value": "%I", "in_index": "(%I IS NULL)", "argument": "boolean", "scale": 0.5, "is_listed": true,
        "query": "a text, or a list of lexemes",
        "tsvector": {"as_query": "pg_catalog.tsvector_to_array(%I)"}}
}$kinds$::json;

-- A tsvector counts only 16,383 positions and holds only 1 MB, so a long text becomes several.
CREATE OR REPLACE FUNCTION cdr._long_passages(x text, language regconfig, most integer)
RETURNS tsvector[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 1 AS $$
DECLARE
    passage text COLLATE "C";
    passages tsvector[];
BEGIN
    WHILE x <> '' LOOP
        passage := left(x, most);
        IF octet_length(passage) < octet_length(x) THEN
            passage := left(passage, most + 1 - greatest(1, regexp_instr(reverse(passage), '[[:space:],;]')));
        END IF;
        passages := passages || to_tsvector(language, passage);
        x := substr(x, length(passage) + 1);
    END LOOP;
    RETURN passages;
END $$;

CREATE OR REPLACE FUNCTION cdr._passages(x text, language regconfig)
RETURNS tsvector[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN octet_length(x) <= 30000 THEN ARRAY[to_tsvector(language, x)]
    ELSE cdr._long_passages(x, language, 30000)
END;

CREATE OR REPLACE FUNCTION cdr._passages(x tsvector, language regconfig)
RETURNS tsvector[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN x IS NOT NULL THEN ARRAY[x] END;

-- For indexes: see cdr._refuse_type.
CREATE OR REPLACE FUNCTION cdr._passages(x anyelement, language regconfig) RETURNS tsvector[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT CASE WHEN cdr._refuse_type('text') THEN NULL::tsvector[] END $$;
CREATE OR REPLACE FUNCTION cdr._passages_of(x anyelement, language regconfig) RETURNS tsvector[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT cdr._passages(x, language) $$;

-- The name of the field's text search configuration, which reads the same on any search_path.
CREATE OR REPLACE FUNCTION cdr._language(field cdr._field)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN (pg_identify_object(
        'pg_ts_config'::regclass, coalesce(field.options ->> 'language', 'simple')::regconfig, 0)).identity;
END $$;

-- A text's distinct words, each with the length of the whole text. A word without positions counts once.
CREATE OR REPLACE FUNCTION cdr._word_counts(passages tsvector[])
RETURNS TABLE (word text, times double precision, length double precision)
LANGUAGE sql IMMUTABLE PARALLEL SAFE ROWS 30
BEGIN ATOMIC
    SELECT lexeme COLLATE "C", sum(times), sum(sum(times)) OVER ()
    FROM unnest(passages) AS passage, unnest(passage) AS own,
        LATERAL (SELECT coalesce(cardinality(own.positions), 1)::double precision) AS counted (times)
    GROUP BY 1;
END;

-- With k₁ = 1.2 and b = 0.75.
CREATE OR REPLACE FUNCTION cdr._strength(times double precision, length double precision, mean_length double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN times / (times + '0.3' + length * ('0.9' / mean_length));

CREATE OR REPLACE FUNCTION cdr._idf(rows_with_word double precision, rows double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ln((rows + 1) / (rows_with_word + '0.5'));

-- The strengths at which the levels of the index begin, and the end of the last.
CREATE OR REPLACE FUNCTION cdr._levels()
RETURNS double precision[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN '{0, 0.4, 0.48, 0.56, 0.63, 0.7, 0.76, 0.82, 0.88, 0.94, 1}'::double precision[];

-- The key of the rows in which a word reaches a level. Words that share a key only make lists longer.
CREATE OR REPLACE FUNCTION cdr._word_key(word text, level integer)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN chr(64 + level) || to_hex(cdr._label_key(word, 0) & 4294967295);

-- A row's keys. One with more than a tsvector holds has only the key Z, which every list includes.
CREATE OR REPLACE FUNCTION cdr._word_keys(passages tsvector[], mean_length double precision)
RETURNS tsvector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 5000 AS $$
BEGIN
    RETURN (
        SELECT array_to_tsvector(CASE WHEN count(*) <= 100000 THEN array_agg(cdr._word_key(word, level)) ELSE '{Z}' END)
        FROM cdr._word_counts(passages),
            generate_series(1, width_bucket(cdr._strength(times, length, mean_length), cdr._levels())) AS level);
END $$;

-- Without a fit the keys are NULL, and the index is empty.
CREATE OR REPLACE FUNCTION cdr._word_keys_sql(field cdr._field)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format(
        'cdr._word_keys(cdr._passages_of(%I, %L), %L)', field.columns[1], cdr._language(field), (field.fit).mean);
END $$;

-- In the fit, a word is the upper 36 bits of its hash, and the lower 28 count the rows that have it.
CREATE OR REPLACE FUNCTION cdr._count_bits()
RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (1 << 28) - 1;

-- A word that the fit does not list counts as if one row had it.
CREATE OR REPLACE FUNCTION cdr._rows_with(hash bigint, words bigint[])
RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN words[width_bucket(hash | cdr._count_bits(), words)] | cdr._count_bits() = hash | cdr._count_bits()
        THEN words[width_bucket(hash | cdr._count_bits(), words)] & cdr._count_bits()
    ELSE 1
END;

-- `label_keys` are the words of two rows or more, in order. `mean` is the mean length, and `frequencies` says
-- for each level how often a word of a row reaches it.
CREATE OR REPLACE FUNCTION cdr._measure_text(table_name regclass, field cdr._field)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    -- Every search reads the fit, in which this many take 2 MB.
    most_words CONSTANT integer := 250000;
    source text := cdr._values_of(table_name, field.value_sql);
    fit cdr._field_fit;
BEGIN
    EXECUTE 'SELECT count(value) FROM ' || source INTO fit.row_count;
    EXECUTE format($measure$
        WITH counted AS MATERIALIZED (
            SELECT word, times, length, count(*) AS rows FROM %s, cdr._word_counts(cdr._passages(value, $1))
            GROUP BY GROUPING SETS ((word), (times, length))
        ), lengths AS (
            SELECT sum(times * rows) / nullif($2, 0) AS mean FROM counted WHERE word IS NULL
        )
        SELECT coalesce(mean, 1), CASE WHEN mean > 0 THEN 0.5 ELSE 0 END,
            ARRAY(
                SELECT cdr._label_key(word, 0) & ~cdr._count_bits() | least(rows, cdr._count_bits())
                FROM (SELECT * FROM counted WHERE word IS NOT NULL AND rows > 1 ORDER BY rows DESC, word LIMIT $3) AS kept
                ORDER BY 1),
            ARRAY(
                SELECT sum(rows * (cdr._strength(times, length, mean) >= level)::integer) / sum(rows)
                FROM counted, unnest(cdr._levels()) AS level WHERE word IS NULL GROUP BY level ORDER BY level)
        FROM lengths
        $measure$, source)
    INTO fit.mean, fit.variance, fit.label_keys, fit.frequencies
    USING cdr._language(field)::regconfig, fit.row_count, most_words;
    RETURN fit;
END $$;

-- It is 1 once the mean length has doubled or halved, or the idf of today's words is typically off by 1.
CREATE OR REPLACE FUNCTION cdr._shift_of_words(before cdr._field_fit, today cdr._field_fit)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    -- In fewer rows, a word's idf is mostly chance.
    fewest_rows CONSTANT integer := 5;
    fitted bigint[] := before.label_keys;
BEGIN
    RETURN (
        SELECT greatest(abs(ln(today.mean / before.mean)) / ln(2), sqrt(
            sum(rows * (cdr._idf(rows, today.row_count) - cdr._idf(cdr._rows_with(word, fitted), before.row_count)) ^ 2)
            / sum(rows)))
        FROM unnest(today.label_keys) AS word, LATERAL (SELECT word & cdr._count_bits()) AS counted (rows)
        WHERE rows >= fewest_rows);
END $$;

-- ts_rank_cd counts a word's positions. ts_rank can divide by the number of all positions, which gives that away.
CREATE OR REPLACE FUNCTION cdr._text_gap(
    passages tsvector[], words tsquery[], shares double precision[], mean_length double precision)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 100 AS $$
DECLARE
    passage tsvector := passages[1];
    word tsquery;
    place integer := 0;
    length double precision;
    score double precision := 0;
BEGIN
    IF cardinality(passages) > 1 THEN
        length := (SELECT counts.length FROM cdr._word_counts(passages) AS counts LIMIT 1);
        RETURN (
            SELECT sqrt(1 - coalesce(sum(share * cdr._strength(times, length, mean_length)), 0))
            FROM unnest(words, shares) AS asked (one, share),
                LATERAL (SELECT sum(ts_rank_cd('{1, 1, 1, 1}', own, one)) FROM unnest(passages) AS own) AS counted (times));
    END IF;
    FOREACH word IN ARRAY words LOOP
        place := place + 1;
        CONTINUE WHEN NOT passage @@ word;
        length := coalesce(length, round(ts_rank(passage, word)::double precision / ts_rank(passage, word, 2)));
        score := score + shares[place] * cdr._strength(
            greatest(ts_rank_cd('{1, 1, 1, 1}', passage, word), 1), length, mean_length);
    END LOOP;
    RETURN sqrt(1 - score);
END $$;

-- The distinct words of a query's value, the rarest first. Those of a list are taken as they are.
CREATE OR REPLACE FUNCTION cdr._query_words(
    field cdr._field, given jsonb, OUT words text[], OUT counts double precision[], OUT shares double precision[])
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    fitted bigint[] := (field.fit).label_keys;
    total double precision := greatest((field.fit).row_count, 1);
    passage tsvector;
BEGIN
    IF jsonb_typeof(given) = 'array' THEN
        words := cdr._tags_value(given);
    ELSIF given IS NOT NULL THEN
        FOREACH passage IN ARRAY cdr._passages(given #>> '{}', cdr._language(field)::regconfig) LOOP
            words := words || tsvector_to_array(passage);
        END LOOP;
    END IF;
    SELECT array_agg(word), array_agg(rows), array_agg(share) INTO words, counts, shares FROM (
        SELECT word, rows, cdr._idf(rows, total) / sum(cdr._idf(rows, total)) OVER ()
        FROM (
            SELECT DISTINCT word COLLATE "C", cdr._rows_with(cdr._label_key(word, 0), fitted)
            FROM unnest(words) AS word WHERE octet_length(word) BETWEEN 1 AND 2046
        ) AS counted (word, rows) ORDER BY rows, word
    ) AS weighed (word, rows, share);
END $$;

CREATE OR REPLACE FUNCTION cdr._read_text(field cdr._field, given jsonb)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    own record;
    word text;
    matches text[];
    asked cdr._field_query;
BEGIN
    IF jsonb_typeof(given) = 'object' OR given @? 'strict $[*] ? (@.type() != "string")' THEN
        RETURN asked;
    END IF;
    own := cdr._query_words(field, given);
    IF own.words IS NULL THEN
        asked.is_blank := true;
        RETURN asked;
    END IF;
    PERFORM cdr._check_label_count(field.name, 'different words', cardinality(own.words));
    FOREACH word IN ARRAY own.words LOOP
        matches := matches || array_to_tsvector(ARRAY[word])::text;
    END LOOP;
    asked.gap := format(
        'cdr._text_gap(cdr._passages(%s, %L), %L, %L, %L)',
        field.value_sql, cdr._language(field), matches, own.shares, coalesce((field.fit).mean, 1));
    asked.mean_square := 1;
    asked.cost := 1.5 + 0.3 * cardinality(matches) + 0.5 * (field.fit).mean * (field.value_type <> 'tsvector')::integer;
    asked.list := ROW(
        cdr._word_keys_sql(field), own.words, own.counts, own.shares, (field.fit).row_count, (field.fit).frequencies,
        NULL, NULL);
    RETURN asked;
END $$;

-- A tsquery on the keys that every row meets in which these words score `need` or more. It is NULL if no row can,
-- and '' if all may. `rest` is the sum of the shares, and `rates` are the parts of all rows that have each word.
-- About `rows` rows get this far, and a few are cheaper to score than to tell apart.
CREATE OR REPLACE FUNCTION cdr._reaching(
    words text[], rates double precision[], shares double precision[], frequencies double precision[],
    rest double precision, need double precision, rows double precision)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    few CONSTANT integer := 10;
    others text;
    before text;
    reaching text;
    closing text := '';
BEGIN
    IF need > rest OR words = '{}' AND need > 0 THEN
        RETURN NULL;
    ELSIF need <= 0 OR rows < few THEN
        RETURN '';
    END IF;
    rest := rest - shares[1];
    -- Level 0 is the absence of the word. The higher its level, the less the others must add.
    FOR level IN 0 .. cardinality(cdr._levels()) - 1 LOOP
        CONTINUE WHEN need - shares[1] * (cdr._levels())[level + 1] > greatest(rest, 0);
        others := cdr._reaching(
            words[2:], rates[2:], shares[2:], frequencies, rest, need - shares[1] * (cdr._levels())[level + 1],
            rows * CASE level WHEN 0 THEN 1 - rates[1] ELSE rates[1] * frequencies[level] END);
        IF others = '' THEN
            RETURN CASE level WHEN 0 THEN '' ELSE concat(reaching, cdr._word_key(words[1], level), closing) END;
        ELSIF level = 0 THEN
            reaching := others || '|';
        ELSIF others IS DISTINCT FROM before THEN
            reaching := concat(reaching, cdr._word_key(words[1], level), '&(', others, '|');
            closing := closing || ')';
        END IF;
        before := others;
    END LOOP;
    RETURN left(reaching, -1) || closing;
END $$;

-- About the score that this part of all rows reaches, by Chernoff's bound for independent words.
CREATE OR REPLACE FUNCTION cdr._likely_score(
    rates double precision[], shares double precision[], frequencies double precision[], depth_rate double precision)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    -- For a few words the bound is about ten times too high. Many come from a sentence, and tend to go together.
    slack double precision := least(10, 100.0 / cardinality(rates) ^ 2);
BEGIN
    RETURN (
        SELECT min(score) FROM (
            SELECT (sum(ln(1 - rate + rate * (
                SELECT sum((frequencies[level] - frequencies[level + 1]) * exp(tilt * share * (cdr._levels())[level]))
                FROM generate_series(1, cardinality(frequencies) - 1) AS level))) - ln(least(slack * depth_rate, 1))) / tilt
            FROM unnest('{3, 5, 8, 13, 22, 40, 90}'::double precision[]) AS step, LATERAL (SELECT step / shares[1]) AS t (tilt),
                unnest(rates, shares) AS word (rate, share)
            GROUP BY tilt) AS bounds (score));
END $$;

-- The rows whose score, 1 − d², is above `unlisted`, and some others. That is the score `wanted` if one is
-- given, and otherwise such that about `depth` rows are listed.
CREATE OR REPLACE FUNCTION cdr._listed_by_words(
    list cdr._word_list, depth integer, wanted double precision,
    OUT condition text, OUT unlisted double precision)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    -- The tsquery grows quickly with its words. The commoner ones are taken to be in every row, at full strength.
    most_words CONSTANT integer := 16;
    rates double precision[];
    taken integer := least(cardinality(list.words), most_words);
    rare integer := 0;
    rows double precision := 0;
    said double precision := 0;
    need double precision;
    reaching text;
BEGIN
    FOR place IN 1 .. taken LOOP
        rates[place] := list.counts[place] / list.rows;
        said := said + list.shares[place];
        rows := rows + list.counts[place];
        rare := CASE WHEN rows <= depth THEN place ELSE rare END;
    END LOOP;
    unlisted := CASE WHEN taken < cardinality(list.words) THEN 1 - said ELSE 0 END;
    -- The rarest words cannot fill the list, so the others set the score.
    need := CASE
        WHEN wanted IS NOT NULL THEN wanted - unlisted
        WHEN rare < taken THEN cdr._likely_score(
            rates[rare + 1:], list.shares[rare + 1:taken], list.frequencies, depth / list.rows)
    END;
    IF need > 1e-9 THEN
        unlisted := least(unlisted + need, 1);
        reaching := cdr._reaching(
            list.words[:taken], rates, list.shares[:taken], list.frequencies, said, need - 1e-12, list.rows);
    END IF;
    IF (need > 1e-9) IS NOT TRUE OR reaching = '' THEN
        IF wanted IS NOT NULL OR (SELECT sum(count) FROM unnest(list.counts) AS count) <= depth THEN
            taken := cardinality(list.words);
            unlisted := 0;
        END IF;
        reaching := (SELECT string_agg(cdr._word_key(word, 1), '|') FROM unnest(list.words[:taken]) AS word);
    END IF;
    condition := format('%s OPERATOR(pg_catalog.@@) %L::pg_catalog.tsquery', list.keys, concat_ws('|', 'Z', reaching));
END $$;

-- A word's coordinate grows with its share. Texts without a common word are then about as far apart as the d of
-- a text that has none of a query's words is from that of one that has all.
CREATE OR REPLACE FUNCTION cdr._text_examples(examples cdr._examples, field cdr._field)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN cdr._label_examples(examples, ARRAY(
        SELECT (SELECT jsonb_object_agg(word, sqrt(share) / 2) FROM unnest(own.words, own.shares) AS weighed (word, share))
        FROM unnest(examples.spellings) AS given, cdr._query_words(field, given) AS own));
END $$;

-- A query cannot weigh its words, so it gets only the few that are at least half as heavy as the heaviest.
CREATE OR REPLACE FUNCTION cdr._text_at(examples cdr._examples, value vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    most_words CONSTANT integer := 12;
    heaviest real := (SELECT max(height) FROM unnest(value::real[]) AS height);
BEGIN
    RETURN to_jsonb(ARRAY(
        SELECT word FROM unnest(examples.labels, value::real[]) AS own (word, height)
        WHERE 2 * height >= heaviest ORDER BY height DESC, word LIMIT most_words));
END $$;
