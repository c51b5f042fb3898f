-- Spaces: the options that only some kinds of field have, and the kind text.

ALTER TYPE cdr._field
    ADD ATTRIBUTE options jsonb,            -- such as an embedding's model; NULL if there are none
    ADD ATTRIBUTE of_column text;           -- the text that an embedding was made from

-- A query's words in one text field, the rarest first, with what it takes to list their rows.
CREATE TYPE cdr._word_list AS (
    keys text,                              -- SQL for a row's keys, as the index has them
    words text[],
    counts double precision[],              -- the rows that had each word at the fit
    shares double precision[],
    rows double precision,                  -- this and the frequencies are the fit's
    frequencies double precision[],
    gain double precision,                  -- these two as in cdr._term
    most double precision
);

ALTER TYPE cdr._field_query
    ADD ATTRIBUTE is_blank boolean,         -- the value asks for nothing, as a text without words
    ADD ATTRIBUTE cost double precision,    -- about the microseconds that `gap` takes, if more than a number's
    ADD ATTRIBUTE list cdr._word_list;

-- These return other columns now.
DROP FUNCTION IF EXISTS cdr._prepare_query(regclass, text, jsonb, jsonb, jsonb, jsonb, boolean);
DROP FUNCTION IF EXISTS cdr._aim_in_space(regclass, text, jsonb, jsonb, jsonb, jsonb);
