\echo Use "CREATE EXTENSION cdr_native" to load this file. \quit

-- A query: a point, a weight for each of its coordinates, and a metric

CREATE TYPE weighted_query;

CREATE FUNCTION weighted_query_in(cstring) RETURNS weighted_query
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE FUNCTION weighted_query_out(weighted_query) RETURNS cstring
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE FUNCTION weighted_query_recv(internal) RETURNS weighted_query
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE FUNCTION weighted_query_send(weighted_query) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE TYPE weighted_query (
    INPUT = weighted_query_in,
    OUTPUT = weighted_query_out,
    RECEIVE = weighted_query_recv,
    SEND = weighted_query_send,
    ALIGNMENT = double,
    STORAGE = external
);

-- PostgreSQL takes a literal or a parameter without a type for text, if a function accepts that.
-- Without the forms on text, it could not choose among the others.

CREATE FUNCTION weighted(query vector, weights vector, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query vector, weights halfvec, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query vector, weights anyarray, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query vector, weights text DEFAULT NULL, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query halfvec, weights vector, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query halfvec, weights halfvec, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query halfvec, weights anyarray, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query halfvec, weights text DEFAULT NULL, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query text, weights vector, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query text, weights halfvec, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query text, weights anyarray, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION weighted(query text, weights text DEFAULT NULL, metric text DEFAULT 'l2')
    RETURNS weighted_query AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

-- Codes of about four bits a coordinate

CREATE FUNCTION compact_code(x vector, field_sizes integer[] DEFAULT NULL,
                             mixed boolean DEFAULT false)
    RETURNS bit varying AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION compact_code(x halfvec, field_sizes integer[] DEFAULT NULL,
                             mixed boolean DEFAULT false)
    RETURNS bit varying AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE PARALLEL SAFE;

CREATE FUNCTION compact_query(query weighted_query, bits integer) RETURNS weighted_query
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

-- The distance from a query: exact to a vector, and approximate to a code

CREATE FUNCTION weighted_distance(vector, weighted_query) RETURNS float8
    AS 'MODULE_PATHNAME', 'weighted_row_distance' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE FUNCTION weighted_distance(halfvec, weighted_query) RETURNS float8
    AS 'MODULE_PATHNAME', 'weighted_row_distance' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE FUNCTION weighted_distance(bit, weighted_query) RETURNS float8
    AS 'MODULE_PATHNAME', 'weighted_code_distance' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE OPERATOR <@> (LEFTARG = vector, RIGHTARG = weighted_query, FUNCTION = weighted_distance);
CREATE OPERATOR <@> (LEFTARG = halfvec, RIGHTARG = weighted_query, FUNCTION = weighted_distance);
CREATE OPERATOR <@> (LEFTARG = bit, RIGHTARG = weighted_query, FUNCTION = weighted_distance);

-- What HNSW calls. Arguments of type internal keep these from being called in SQL.

CREATE FUNCTION weighted_hnsw_distance(internal, internal) RETURNS float8
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE FUNCTION compact_hnsw_distance(internal, internal) RETURNS float8
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE FUNCTION compact_hnsw_norm(internal) RETURNS float8
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE FUNCTION compact_hnsw_support(internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE C;

CREATE OPERATOR CLASS vector_weighted_ops FOR TYPE vector USING hnsw AS
    OPERATOR 1 <@> (vector, weighted_query) FOR ORDER BY float_ops,
    FUNCTION 1 (vector, vector) weighted_hnsw_distance(internal, internal);

CREATE OPERATOR CLASS halfvec_weighted_ops FOR TYPE halfvec USING hnsw AS
    OPERATOR 1 <@> (halfvec, weighted_query) FOR ORDER BY float_ops,
    FUNCTION 1 (halfvec, halfvec) weighted_hnsw_distance(internal, internal),
    FUNCTION 3 (halfvec, halfvec) hnsw_halfvec_support(internal);

CREATE OPERATOR CLASS vector_compact_ops FOR TYPE vector USING hnsw AS
    OPERATOR 1 <@> (vector, weighted_query) FOR ORDER BY float_ops,
    FUNCTION 1 (vector, vector) compact_hnsw_distance(internal, internal),
    FUNCTION 2 (vector, vector) compact_hnsw_norm(internal),
    FUNCTION 3 (vector, vector) compact_hnsw_support(internal);

CREATE OPERATOR CLASS halfvec_compact_ops FOR TYPE halfvec USING hnsw AS
    OPERATOR 1 <@> (halfvec, weighted_query) FOR ORDER BY float_ops,
    FUNCTION 1 (halfvec, halfvec) compact_hnsw_distance(internal, internal),
    FUNCTION 2 (halfvec, halfvec) compact_hnsw_norm(internal),
    FUNCTION 3 (halfvec, halfvec) compact_hnsw_support(internal);

CREATE OPERATOR CLASS bit_compact_ops FOR TYPE bit USING hnsw AS
    OPERATOR 1 <@> (bit, weighted_query) FOR ORDER BY float_ops,
    FUNCTION 1 (bit, bit) compact_hnsw_distance(internal, internal),
    FUNCTION 3 (bit, bit) hnsw_bit_support(internal);
