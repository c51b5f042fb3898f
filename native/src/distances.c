/*
 * The operator <@>, and the functions that HNSW calls.
 */
#include "postgres.h"

#include <math.h>

#include "utils/float.h"

#include "cdr_native.h"

PG_MODULE_MAGIC;

/* Codes are summed in floats. A smaller sum may have lost terms that underflowed. */
#define MIN_FLOAT_SUM 1e-30

/* What the other coordinates count for, in the squared distance of a row that favours some */
#define UNFAVOURED_WEIGHT 0.05

#define CACHE_LINE 64

static bool
FitsFloat(double sum)
{
	return isfinite(sum) && fabs(sum) >= MIN_FLOAT_SUM;
}

/*
 * A walk jumps about in memory, and waits for it far longer than it computes. Asking for a whole
 * code at once, before even its header is read, lets those waits overlap.
 */
static void
Prefetch(Datum code, Size size)
{
	for (Size at = 0; at < size + CACHE_LINE - 1; at += CACHE_LINE)
		__builtin_prefetch(DatumGetPointer(code) + at);
}

static void
CheckWidth(const WeightedQuery *query, int dim)
{
	if (query->dim != dim)
		REFUSE("the query has %d dimensions, but the vector has %d", query->dim, dim);
}

/*
 * The value that pgvector's operator for the metric gives on the weighted row and point
 */
static double
DistanceFromSums(const WeightedQuery *query, Sums sums)
{
	double cosine;

	switch ((Metric) query->metric)
	{
		case METRIC_L2:
			return sqrt(sums.terms);
		case METRIC_L1:
			return sums.terms;
		case METRIC_IP:
			return -sums.terms;
		case METRIC_COSINE:
			break;
	}
	if (sums.squares == 0 || query->norm == 0)
		return get_float8_nan();
	cosine = sums.terms / (sqrt(sums.squares) * query->norm);
	return 1 - Max(-1, Min(cosine, 1));
}

static double
QueryToRow(const WeightedQuery *query, const Row *row)
{
	CheckWidth(query, row->dim);
	return DistanceFromSums(query, loops->query_to_row(query, row));
}

static double
QueryToCode(const WeightedQuery *query, const Code *code)
{
	Sums sums;
	Row *row;

	CheckWidth(query, code->dim);
	sums = loops->query_to_code(query, code);
	if (FitsFloat(sums.terms / TermScale(query)) &&
		(query->metric != METRIC_COSINE || FitsFloat(sums.squares / TermScale(query))))
		return DistanceFromSums(query, sums);

	row = DecodeRow(code);
	sums = loops->query_to_row(query, row);
	pfree(row);
	return DistanceFromSums(query, sums);
}

static double
CodeToCode(const Code *a, const Code *b)
{
	Split split;
	double share;

	if (a->fields != b->fields || memcmp(a->sizes, b->sizes, a->fields * sizeof(uint16)) != 0)
		REFUSE("the compact codes in one index must have the same field sizes");

	split = loops->code_to_code(a, b);
	if (!FitsFloat(split.favoured + split.others))
	{
		Row *x;
		Row *y;

		/* Some tables hold one vector very often */
		if (memcmp(a, b, VARSIZE(a)) == 0)
			return 0;
		x = DecodeRow(a);
		y = DecodeRow(b);
		split.favoured = loops->row_to_row(x, y, a->favoured_from, a->favoured_to);
		split.others = loops->row_to_row(x, y, 0, a->favoured_from) +
					   loops->row_to_row(x, y, a->favoured_to, a->dim);
		pfree(x);
		pfree(y);
	}
	if (a->favoured_from == a->favoured_to)
		return sqrt(split.others);

	/* HNSW compares this with plain distances, so the weights average 1 */
	share = a->fields > 1 ? 1.0 / a->fields : (double) (a->favoured_to - a->favoured_from) / a->dim;
	return sqrt((split.favoured + UNFAVOURED_WEIGHT * split.others) /
				(share + UNFAVOURED_WEIGHT * (1 - share)));
}

/*
 * The cosine of a zero vector is NaN. ORDER BY puts that last, but a walk cannot compare it.
 */
static double
Comparable(double distance)
{
	return isnan(distance) ? get_float8_infinity() : distance;
}

PG_FUNCTION_INFO_V1(weighted_row_distance);
Datum
weighted_row_distance(PG_FUNCTION_ARGS)
{
	PG_RETURN_FLOAT8(
		QueryToRow(DatumGetWeightedQuery(PG_GETARG_DATUM(1)), DatumGetRow(PG_GETARG_DATUM(0))));
}

PG_FUNCTION_INFO_V1(weighted_code_distance);
Datum
weighted_code_distance(PG_FUNCTION_ARGS)
{
	const Code *code = DatumGetCode(PG_GETARG_DATUM(0));
	const WeightedQuery *query = DatumGetWeightedQuery(PG_GETARG_DATUM(1));

	/* Only some versions of pgvector need this, but a statement should work on all or on none */
	CheckWidth(query, code->dim);
	if (query->bits != code->bit_len)
		ereport(ERROR, (errcode(ERRCODE_DATA_EXCEPTION),
						errmsg("the query was not made for codes of %d bits", code->bit_len),
						errhint("Write compact_query(weighted(...), %d).", code->bit_len)));
	PG_RETURN_FLOAT8(QueryToCode(query, code));
}

/*
 * HNSW's distance to a stored row: from a query while it searches, and from a row while it builds
 */
PG_FUNCTION_INFO_V1(weighted_hnsw_distance);
Datum
weighted_hnsw_distance(PG_FUNCTION_ARGS)
{
	struct varlena *from = Detoasted(PG_GETARG_DATUM(0));
	const Row *stored = DatumGetRow(PG_GETARG_DATUM(1));
	const Row *row;

	if (IsWeightedQuery(from))
		PG_RETURN_FLOAT8(
			Comparable(QueryToRow(DatumGetWeightedQuery(PointerGetDatum(from)), stored)));

	row = DatumGetRow(PointerGetDatum(from));
	if (row->dim != stored->dim || VARSIZE(row) != VARSIZE(stored))
		REFUSE("different vector dimensions %d and %d", row->dim, stored->dim);
	PG_RETURN_FLOAT8(sqrt(loops->row_to_row(row, stored, 0, row->dim)));
}

/*
 * The same for a stored code
 */
PG_FUNCTION_INFO_V1(compact_hnsw_distance);
Datum
compact_hnsw_distance(PG_FUNCTION_ARGS)
{
	struct varlena *from = Detoasted(PG_GETARG_DATUM(0));
	Datum stored = PG_GETARG_DATUM(1);

	if (IsWeightedQuery(from))
	{
		const WeightedQuery *query = DatumGetWeightedQuery(PointerGetDatum(from));

		Prefetch(stored, (query->to / RUN_DIM + 1) * RUN_SIZE(RUN_DIM));
		PG_RETURN_FLOAT8(Comparable(QueryToCode(query, DatumGetCode(stored))));
	}
	Prefetch(stored, VARSIZE(from));
	PG_RETURN_FLOAT8(CodeToCode(DatumGetCode(PointerGetDatum(from)), DatumGetCode(stored)));
}
