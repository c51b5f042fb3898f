-- Whether a plan's outcome is the answer, and what to try next if it is not.

-- How far past the end of the results the walks went, as a part of that distance. It is 0 within the
-- index's resolution, where rounding may have set the order.
CREATE OR REPLACE FUNCTION cdr._margin_reached(plan cdr._plan, outcome cdr._outcome)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN outcome.frontier <= outcome.cut THEN 0
    WHEN plan.resolution > 0 AND outcome.frontier ^ 2 - outcome.cut ^ 2 <= plan.resolution ^ 2 THEN 0
    WHEN outcome.cut = 0 THEN float8 'Infinity'
    ELSE (outcome.frontier - outcome.cut) / abs(outcome.cut)
END;

-- The square of the tenth distance, over that of the query's distance from the centre. It is high for a query
-- that lies between the rows, as their mean does, where a graph offers no way down to its neighbours.
-- Under another metric than l2, only the query's side of it can be told.
CREATE OR REPLACE FUNCTION cdr._contrast(plan cdr._plan, outcome cdr._outcome, options cdr._options)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (CASE WHEN options.more ? 'metric' THEN 1 ELSE outcome.tenth END / (plan.remoteness + 1e-60)) ^ 2;

-- The width that a walk needs for the contrast that it has met. Up to the horizon, that is what was planned.
CREATE OR REPLACE FUNCTION cdr._width_for_contrast(plan cdr._plan, outcome cdr._outcome, options cdr._options)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    excess double precision := cdr._contrast(plan, outcome, options) / nullif(plan.horizon, 0);
BEGIN
    RETURN CASE WHEN excess > 1 THEN least(
        plan.least_rows * least(cdr._most_for_contrast(), least(excess, 10) ^ cdr._contrast_power()),
        greatest(cdr._widest_walk(), 2 * plan.least_rows)) ELSE 0 END;
END $$;

-- The one rule: an outcome is settled when no unread row is likely to lie before the end of its results.
--
-- Below a floor that is certain. A walk must have gone past the end by the plan's margin, which nine trials
-- in ten reached. It fails that if a filter, groups or earlier pages took its rows, if they tie or come in a poor
-- order, or if they are all about equally far, as they are from the wrong cluster. And it must have
-- been at least two thirds as wide as its contrast asks, unless its results stand clear of all else.
CREATE OR REPLACE FUNCTION cdr._is_settled(plan cdr._plan, outcome cdr._outcome, options cdr._options)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    IF plan.routes IS NULL OR plan.path = 'scan' THEN
        RETURN true;
    ELSIF (outcome.unread IS NULL OR outcome.cut < outcome.unread) IS NOT TRUE THEN
        RETURN false;
    ELSIF outcome.cut <= plan.floor THEN
        RETURN true;
    ELSIF plan.floor > 0 THEN
        -- Words add the floor to every unlisted row, so a walk need only go past what is left.
        outcome.cut := sqrt(outcome.cut ^ 2 - plan.floor ^ 2);
    END IF;
    RETURN coalesce(
        outcome.walked >= plan.walks * plan.least_rows / 2
        AND (1.5 * plan.width >= cdr._width_for_contrast(plan, outcome, options)
            OR cdr._margin_reached(plan, outcome) > cdr._clear_margin())
        AND (cdr._margin_reached(plan, outcome) > plan.margin
            -- Hardly more candidates than results leave no room to look past them.
            OR options.candidates < 2 * options.wanted AND outcome.frontier >= outcome.cut),
        false);
END $$;

-- The plan to follow one whose outcome is not settled.
CREATE OR REPLACE FUNCTION cdr._widened(
    plan cdr._plan, outcome cdr._outcome, target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._plan
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    reason text := CASE
        WHEN outcome.walked < plan.walks * plan.least_rows / 2 THEN format(
            'the index gave only %s of %s candidates, so the rows that qualify are quicker to scan',
            outcome.walked, plan.walks * plan.width)
        WHEN outcome.cut IS NULL THEN 'the results reach deeper than the index is quick to go'
        ELSE 'the index does not set the nearest rows apart from the next ones'
    END;
BEGIN
    IF outcome.cut = 0 AND cdr._is_first_page(request.options) AND request.metric IS NULL
        AND least(outcome.frontier, outcome.unread) = 0 AND outcome.walked NOT BETWEEN 1 AND cdr._many_matches()
    THEN
        plan := cdr._scan('many rows match the query exactly, so the first of them by key were taken');
        plan.routes := ARRAY[ROW('ties', request.score || ' <= 0', NULL, NULL)];
        plan.floor := 0;
        RETURN plan;
    ELSIF plan.width IS NULL AND outcome.cut < 0.8 * plan.floor THEN
        RETURN cdr._plan_box(target, index, request, outcome.cut);  -- the rows of an overfull box draw a smaller one
    ELSIF plan.width IS NULL THEN
        RETURN cdr._scan('the box around the query holds too much of the table');
    ELSIF plan.walks IS NOT NULL AND plan.margin IS NULL AND outcome.cut IS NOT NULL THEN
        RETURN cdr._plan_box(target, index, request, outcome.cut);
    END IF;

    plan.share := least(1, coalesce((outcome.walked + 0.5) / plan.walks / plan.width, plan.share));
    plan.width := least(1e9, greatest(plan.width::float8 * cdr._widening(), plan.least_rows / plan.share));
    -- A few rows past its widest walk, pgvector takes twice as long.
    IF plan.width BETWEEN cdr._widest_walk() AND 1.5 * cdr._widest_walk() THEN
        plan.width := cdr._widest_walk();
    END IF;
    IF request.lists IS NOT NULL THEN
        plan := cdr._with_lists(plan, target, request, CASE WHEN plan.walks IS NULL THEN outcome.cut END);
    END IF;
    RETURN cdr._if_worthwhile(
        plan, target, index, request, cdr._filtered_scan_cost(target, request, plan.share), reason);
END $$;
