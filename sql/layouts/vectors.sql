-- The vector that an index is made from, whatever the type of its column.

-- Statements run on the caller's search_path, so they name pgvector's casts and functions by these.
-- After ALTER COLUMN … TYPE, PostgreSQL reads an index's expression anew. The forms for any type
-- then let the index follow its column, or hold nothing, so that writes go on.
CREATE OR REPLACE FUNCTION cdr._as_vector(x anyelement)
RETURNS vector LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS 'BEGIN RETURN NULL; END';
CREATE OR REPLACE FUNCTION cdr._as_vector(x vector)
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN x;
CREATE OR REPLACE FUNCTION cdr._as_vector(x halfvec)
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN x::vector;
CREATE OR REPLACE FUNCTION cdr._as_vector(x real[])
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN x::vector;
CREATE OR REPLACE FUNCTION cdr._as_vector(x double precision[])
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN x::vector;
CREATE OR REPLACE FUNCTION cdr._as_vector(x sparsevec)
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN x::vector;
CREATE OR REPLACE FUNCTION cdr._as_vector(re vector, im vector)
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN re || im;

CREATE OR REPLACE FUNCTION cdr._width(x anyelement)
RETURNS integer LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS 'BEGIN RETURN NULL; END';
CREATE OR REPLACE FUNCTION cdr._width(x vector)
RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN vector_dims(x);
CREATE OR REPLACE FUNCTION cdr._width(x halfvec)
RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN vector_dims(x);
CREATE OR REPLACE FUNCTION cdr._width(x real[])
RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN cardinality(x);
CREATE OR REPLACE FUNCTION cdr._width(x sparsevec)
RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN cdr._sparse_dims(x);

-- SQL for the vector that an index of this source is made from.
CREATE OR REPLACE FUNCTION cdr._point_of(target cdr._target, source text)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE source
    WHEN 'sketches' THEN 'cdr._as_vector(' || quote_ident(target.re) || ', ' || quote_ident(target.im) || ')'
    ELSE target.point
END;
