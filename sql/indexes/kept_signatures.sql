-- The signatures of earlier releases, for the views and functions that users built on them.

CREATE OR REPLACE FUNCTION cdr._index_statements_v1(
    table_name regclass, column_name text, rebuild boolean DEFAULT false, m integer DEFAULT 16,
    ef_construction integer DEFAULT 64, concurrent boolean DEFAULT true
) RETURNS SETOF text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    RETURN QUERY SELECT cdr.index_statements(table_name, column_name, rebuild, m, ef_construction, concurrent);
END $$;

CREATE OR REPLACE FUNCTION cdr._create_index_v1(
    table_name regclass, column_name text, rebuild boolean DEFAULT false, m integer DEFAULT 16,
    ef_construction integer DEFAULT 64
) RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM cdr.create_index(table_name, column_name, rebuild, m, ef_construction);
END $$;

CREATE OR REPLACE FUNCTION cdr._index_statements_v2(
    table_name regclass, column_name text, rebuild boolean DEFAULT false, m integer DEFAULT NULL,
    ef_construction integer DEFAULT NULL, concurrent boolean DEFAULT true, fields json DEFAULT NULL,
    source text DEFAULT NULL, field_graphs boolean DEFAULT NULL, dims integer DEFAULT NULL
) RETURNS SETOF text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    RETURN QUERY SELECT cdr.index_statements(
        table_name, column_name, rebuild, m, ef_construction, concurrent, fields, source, field_graphs, dims);
END $$;

CREATE OR REPLACE FUNCTION cdr._create_index_v2(
    table_name regclass, column_name text, rebuild boolean DEFAULT false, m integer DEFAULT NULL,
    ef_construction integer DEFAULT NULL, fields json DEFAULT NULL, source text DEFAULT NULL,
    field_graphs boolean DEFAULT NULL, dims integer DEFAULT NULL
) RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM cdr.create_index(table_name, column_name, rebuild, m, ef_construction, fields, source, field_graphs, dims);
END $$;
