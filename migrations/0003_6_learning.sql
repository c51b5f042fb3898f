-- Format version 3: what the functions behind cdr.learn exchange. Nothing is stored.

-- The query and the marked rows in one field of a space, or in a whole vector column. Every array has
-- the query first, and then one element for each row.
CREATE TYPE cdr._examples AS (
    name text,                              -- this and the kind are NULL for a vector column
    kind text,
    points vector[],                        -- (value − origin) / unit; NULL where the value is missing
    origin vector,                          -- the first value, which is the query's if it has one
    unit double precision,                  -- the length of the longest difference from the origin
    scale double precision,                 -- the field's, in the units of the origin
    cap double precision,                   -- likewise
    is_fixed boolean,                       -- whether the query gave a bound, which marks do not move
    spellings jsonb[],                      -- the values as a query would give them, but for embeddings
    labels text[],                          -- for a category or tags, what each coordinate stands for
    number_origin double precision,         -- for a kind of number, what was subtracted in float64,
    number_unit double precision            -- and what the difference was then divided by
);

CREATE TYPE cdr.taste AS (query jsonb, weights jsonb, others jsonb);
COMMENT ON TYPE cdr.taste IS 'What cdr.learn returns: a query and its weights, and those of any further groups.';
