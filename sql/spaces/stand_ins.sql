-- An index can follow only Euclidean distances. A query with caps or bounds is therefore replaced by several
-- Euclidean ones, its stand-ins. A search walks the index for each, and scores all their rows exactly.
--
-- A capped term is the lesser of the plain term and a constant. So the nearest rows are among the nearest
-- with the field and the nearest without it.
--
-- A bound's term is flat on the allowed side. Where most rows are allowed, the nearest without the field
-- will do. Where few are, a parabola draws the walk to them: as steep as the true term if the allowed
-- values lie close together, and gentler the wider they lie, so that it costs none of them much.

-- The centre of that parabola, and its gain. `tolerance` is the term that a walk hardly notices.
CREATE OR REPLACE FUNCTION cdr._parabola(
    bend cdr._bend, true_gain double precision, tolerance double precision,
    OUT center double precision, OUT gain double precision)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    -- Allowed rows are expected within two standard deviations of the mean, or one of a bound beyond that.
    low double precision := greatest(bend.at_least, least(-2 * bend.deviation, bend.at_most - bend.deviation));
    high double precision := least(bend.at_most, greatest(2 * bend.deviation, bend.at_least + bend.deviation));
BEGIN
    center := coalesce(cdr._folded((low + high) / 2, 0, bend.fold_reach), (low + high) / 2);
    gain := least(true_gain, sqrt(tolerance) / nullif((high - low) / 2, 0));
END $$;

CREATE OR REPLACE FUNCTION cdr._with_gain(gains double precision[], bend cdr._bend, gain double precision)
RETURNS double precision[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN gains[:bend.first - 1] || array_fill(gain, ARRAY[bend.size]) || gains[bend.first + bend.size:];

-- Whether float32 can square the largest of these gains.
CREATE OR REPLACE FUNCTION cdr._fits_walk(gains double precision[])
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN '1e18' >= ALL (gains) AND '1e-18' <= ANY (gains);

-- NULL where there would be too many, or none with any weight.
CREATE OR REPLACE FUNCTION cdr._stand_ins(
    point real[], plain_gains double precision[], bends cdr._bend[], typical double precision,
    OUT points vector[], OUT gains vector[])
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Each doubles the number of walks.
    most_choices CONSTANT integer := 4;
    -- As a part of a typical row's squared distance. From 0.02 to 0.1 gave about the same recall.
    tolerance CONSTANT double precision := 0.05;
    bend cdr._bend;
    parabola record;
    -- Which choice leaves out each bend. The bounds without a cap share the first.
    choices integer[];
    choice_count integer := 1;
    chosen double precision[];
BEGIN
    FOREACH bend IN ARRAY bends LOOP
        IF coalesce(bend.at_least, bend.at_most) IS NOT NULL THEN
            parabola := cdr._parabola(bend, plain_gains[bend.first], tolerance * coalesce(typical, 0));
            point[bend.first] := parabola.center;
            plain_gains := cdr._with_gain(plain_gains, bend, parabola.gain);
        END IF;
        choice_count := choice_count + bend.is_capped::integer;
        choices := choices || CASE WHEN bend.is_capped THEN choice_count ELSE 1 END;
    END LOOP;
    IF choice_count - (1 <> ALL (choices))::integer > most_choices OR NOT cdr._fits_walk(plain_gains) THEN
        RETURN;
    END IF;

    FOR left_out IN 0 .. (1 << choice_count) - 1 LOOP
        chosen := plain_gains;
        FOR place IN 1 .. cardinality(bends) LOOP
            IF left_out & (1 << choices[place] - 1) > 0 THEN
                chosen := cdr._with_gain(chosen, bends[place], 0);
            END IF;
        END LOOP;
        IF cdr._fits_walk(chosen) AND array_position(gains, chosen::vector) IS NULL THEN
            points := array_append(points, point::vector);
            gains := array_append(gains, chosen::vector);
        END IF;
    END LOOP;
END $$;
