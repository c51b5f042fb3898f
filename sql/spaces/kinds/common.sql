-- What the families of kinds share.

-- ALTER COLUMN … TYPE parses an index's expression again, with any cast that PostgreSQL had added to it,
-- and such a cast could then make writes fail. So an index reads a column through a function that takes
-- any type and needs no cast, such as cdr._number_of. The planner replaces it by the value function for
-- the column's type, and for a type that has none it comes here, even if the table is empty.
CREATE OR REPLACE FUNCTION cdr._refuse_type(read_as text)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RAISE datatype_mismatch USING MESSAGE = format(
        'the index of a space reads this column as %s, which its new type is not; call cdr.drop_space, '
        'change the column, and create the space again', read_as);
END $$;

-- The run of a missing value, where runs are centred: the mean, and then the standard deviation.
CREATE OR REPLACE FUNCTION cdr._missing_run(fit cdr._field_fit, unit double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (array_fill(0::double precision, ARRAY[coalesce(vector_dims(fit.center), 1)])
    || cdr._coordinate(sqrt(fit.variance), unit))::vector;

-- The same for codes of labels, which are not centred, and have this squared length.
CREATE OR REPLACE FUNCTION cdr._missing_code(fit cdr._field_fit, unit double precision, square double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ARRAY(
    SELECT cdr._coordinate(mean, greatest(unit, 1e-15))
    FROM unnest(fit.center::real[]::double precision[] || sqrt(greatest(0, square - vector_norm(fit.center) ^ 2)))
        AS mean)::vector;

-- Stands for a label in the stored frequencies, and in an index.
CREATE OR REPLACE FUNCTION cdr._label_key(label text, seed integer)
RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN hashtextextended(label COLLATE "C", seed);

-- A label that the fit does not list counts as unseen.
CREATE OR REPLACE FUNCTION cdr._frequency(fit cdr._field_fit, label text)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce((fit.frequencies)[array_position(fit.label_keys, cdr._label_key(label, 0))], 0);

-- How many labels a fit lists. Leaving out the others changes a mean d² by about 1 in 1,000 at most.
CREATE OR REPLACE FUNCTION cdr._most_labels()
RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 1000;
