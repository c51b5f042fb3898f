-- Spaces: the options that only some kinds of field have.

ALTER TYPE cdr._field
    ADD ATTRIBUTE options jsonb,            -- such as an embedding's model; NULL if there are none
    ADD ATTRIBUTE of_column text;           -- the text that an embedding was made from
