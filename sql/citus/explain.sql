-- A search's statement with its probe and its aims written in place of $2 and $3. Citus explains
-- each part of a plan apart, and fails on a part that does not use a parameter of such a type.
CREATE OR REPLACE FUNCTION cdr._with_constants(statement text, probe cdr.query_probe, aims vector[])
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    -- Quoted strings and names are tokens of their own, so that a $2 inside one stays.
    RETURN (
        SELECT string_agg(
            CASE token[1]
                WHEN '$2' THEN format('(%L::cdr.query_probe)', probe)
                WHEN '$3' THEN format('(%L::%s.vector[])', aims, cdr._vector_schema())
                ELSE token[1]
            END, '' ORDER BY place)
        FROM regexp_matches(statement, $re$'[^']*'|"[^"]*"|\$\d+|\w[\w$]*|.$re$, 'g')
            WITH ORDINALITY AS tokens (token, place));
END $$;
