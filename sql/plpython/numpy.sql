-- The arithmetic in NumPy. Checks and layouts are those of the cdr schema, so results are equal.
-- Arrays travel in binary, since a Python list would cost more than the work. No function here
-- runs a query: that needs a subtransaction, which a parallel worker cannot have.

-- NULL when the matrix is not cached and `slots` is not given.
CREATE OR REPLACE FUNCTION cdr_py._bincount(checksum text, shape integer[], slots bytea, x bytea)
RETURNS double precision[]
LANGUAGE plpython3u IMMUTABLE PARALLEL SAFE AS $$
import hashlib

import numpy as np

dims, blocks, rows, _ = shape
reach = 2 * blocks * rows
key = checksum, tuple(shape)
if key not in SD:
    if slots is None:
        return None
    entries = np.frombuffer(slots, [("length", ">i4"), ("value", ">i2")], offset=20)["value"]
    if hashlib.sha256(np.append(shape, entries).astype(">i4")).hexdigest() != checksum:
        plpy.error("the checksum of a matrix does not match its entries", sqlstate="XX001")
    if len(SD) >= 4:
        del SD[next(iter(SD))]
    SD[key] = (entries.astype(np.int32) + reach).reshape(rows, dims)

values = np.frombuffer(x, [("length", ">i4"), ("value", ">f8")], offset=20)["value"].astype(float)
totals = np.zeros(2 * reach + 1)
step = max(1, 2**18 // dims)
for start in range(0, rows, step):
    part = SD[key][start : start + step]
    totals += np.bincount(part.ravel(), np.tile(values, len(part)), len(totals))
return totals.tolist()
$$;

CREATE OR REPLACE FUNCTION cdr_py._totals(m cdr._matrices, x double precision[])
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    shape integer[] := ARRAY[m.dims, m.blocks, m.rows_per_block, m.lossless::integer];
BEGIN
    RETURN coalesce(
        cdr_py._bincount(m.checksum, shape, NULL, array_send(x)),
        cdr_py._bincount(m.checksum, shape, array_send(m.slots), array_send(x)));
END $$;

CREATE OR REPLACE FUNCTION cdr_py.sketch(matrix text, vector anycompatible)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 5000 SET cdr.numpy = on AS $$
BEGIN
    RETURN cdr.sketch(matrix, vector);
END $$;
COMMENT ON FUNCTION cdr_py.sketch IS 'cdr.sketch, always in NumPy.';

CREATE OR REPLACE FUNCTION cdr_py.probe(
    matrix text, query anyelement, weights anycompatible DEFAULT NULL::text)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 20000 SET cdr.numpy = on AS $$
BEGIN
    RETURN cdr.probe(matrix, query, weights);
END $$;
COMMENT ON FUNCTION cdr_py.probe(text, anyelement, anycompatible) IS 'cdr.probe, always in NumPy.';

CREATE OR REPLACE FUNCTION cdr_py.probe(
    matrix text, query text, weights anycompatible DEFAULT NULL::text)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 20000 SET cdr.numpy = on AS $$
BEGIN
    RETURN cdr.probe(matrix, query, weights);
END $$;
COMMENT ON FUNCTION cdr_py.probe(text, text, anycompatible) IS 'cdr.probe, always in NumPy.';

CREATE OR REPLACE FUNCTION cdr_py._weighted_sum(x bytea, y bytea, coefficients bytea)
RETURNS double precision
LANGUAGE plpython3u IMMUTABLE STRICT PARALLEL SAFE AS $$
import numpy as np

a, b = (np.frombuffer(data, ">f4", offset=20)[1::2].astype(float) for data in (x, y))
c = np.frombuffer(coefficients, [("length", ">i4"), ("value", ">f8")], offset=20)["value"]
if len(a) != len(b):
    plpy.error(f"different vector dimensions {len(a) // 2} and {len(b) // 2}", sqlstate="22000")
return float((a - b) ** 2 @ c)
$$;

CREATE OR REPLACE FUNCTION cdr_py.rho(re vector, im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * p.cdr_scale * cdr_py._weighted_sum(
    array_send(cdr._flat(re, im)), array_send(cdr._flat(p.cdr_re, p.cdr_im)), array_send(p.cdr_rho));
COMMENT ON FUNCTION cdr_py.rho IS 'cdr.rho in NumPy and float64. It is slower than cdr.rho.';
