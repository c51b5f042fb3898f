/*
 * The type weighted_query, and weighted(), which makes one.
 */
#include "postgres.h"

#include <float.h>
#include <math.h>

#include "catalog/pg_type.h"
#include "common/shortest_dec.h"
#include "libpq/pqformat.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "cdr_native.h"

/* Within these, no weighted sum over floats leaves the range of a double */
#define MIN_LARGEST_WEIGHT 1e-100
#define MAX_WEIGHT 1e100

#define BINARY_VERSION 1
#define BINARY_HEADER_SIZE 8
#define WEIGHTED_ARGS 3

static const char *const metric_names[] = {"l2", "l1", "cosine", "ip"};

typedef struct Numbers
{
	int count;
	double *values;
} Numbers;

/* The last call of weighted() at one place in a statement */
typedef struct LastCall
{
	struct varlena *args[WEIGHTED_ARGS];
	WeightedQuery *query;
	bool is_first;
} LastCall;

/*
 * Get a vector or a halfvec, whose size tells which it is
 */
const Row *
DatumGetRow(Datum datum)
{
	const Row *row = (const Row *) Detoasted(datum);

	if (VARSIZE(row) < ROW_SIZE(0, float) || row->dim < 1 || row->dim > MAX_DIM ||
		(VARSIZE(row) != ROW_SIZE(row->dim, float) && !RowIsHalf(row)))
		REFUSE("value is neither a vector nor a halfvec");
	return row;
}

bool
IsWeightedQuery(const struct varlena *value)
{
	const char *marker = (const char *) value + offsetof(WeightedQuery, marker);

	/* A row or a code may be too short for a query's header, and is less aligned */
	return VARSIZE(value) >= QUERY_SIZE(0) && *(const uint32 *) marker == QUERY_MARKER;
}

const WeightedQuery *
DatumGetWeightedQuery(Datum datum)
{
	const struct varlena *value = Detoasted(datum);
	const WeightedQuery *query = (const WeightedQuery *) value;

	if (!IsWeightedQuery(value) || VARSIZE(query) != QUERY_SIZE(query->dim) ||
		query->metric >= lengthof(metric_names) || query->from >= query->to ||
		query->to > query->dim)
		REFUSE("value is not a weighted query");
	return query;
}

static Metric
MetricFromName(const char *name)
{
	for (int metric = 0; metric < lengthof(metric_names); metric++)
		if (strcmp(name, metric_names[metric]) == 0)
			return metric;
	REFUSE("metric must be l2, l1, cosine or ip, not \"%s\"", name);
}

static Numbers
NewNumbers(int count, const char *what)
{
	if (count < 1 || count > MAX_DIM)
		REFUSE("%s has %d values, but must have from 1 to %d", what, count, MAX_DIM);
	return (Numbers){count, palloc(count * sizeof(double))};
}

static Numbers
NumbersFromRow(const Row *row, const char *what)
{
	Numbers numbers = NewNumbers(row->dim, what);
	bool half = RowIsHalf(row);

	for (int i = 0; i < row->dim; i++)
		numbers.values[i] = RowValue(row->values, half, i);
	return numbers;
}

static Numbers
NumbersFromArray(ArrayType *array, const char *what)
{
	Numbers numbers = NewNumbers(ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array)), what);
	Oid type = ARR_ELEMTYPE(array);
	Datum *items = NULL;

	if (ARR_NDIM(array) != 1 || array_contains_nulls(array))
		REFUSE("%s must be a flat array without NULLs", what);
	if (type == NUMERICOID)
		deconstruct_array(array, type, -1, false, TYPALIGN_INT, &items, NULL, &numbers.count);

	for (int i = 0; i < numbers.count; i++)
	{
		if (type == FLOAT8OID)
			numbers.values[i] = ((float8 *) ARR_DATA_PTR(array))[i];
		else if (type == FLOAT4OID)
			numbers.values[i] = ((float4 *) ARR_DATA_PTR(array))[i];
		else if (type == INT2OID)
			numbers.values[i] = ((int16 *) ARR_DATA_PTR(array))[i];
		else if (type == INT4OID)
			numbers.values[i] = ((int32 *) ARR_DATA_PTR(array))[i];
		else if (type == INT8OID)
			numbers.values[i] = ((int64 *) ARR_DATA_PTR(array))[i];
		else if (type == NUMERICOID)
			numbers.values[i] = DatumGetFloat8(DirectFunctionCall1(numeric_float8, items[i]));
		else
			REFUSE("%s must be an array of numbers, not of %s", what, format_type_be(type));
	}
	return numbers;
}

/*
 * Read "[1,2]" or "{1,2}" as numbers of a type. The text is overwritten.
 */
static Numbers
NumbersFromText(char *text, Oid type, const char *what)
{
	char *open = strchr(text, '[');
	char *close = strrchr(text, ']');

	if (strchr(text, '{') == NULL)
	{
		if (open == NULL || close == NULL)
			REFUSE("%s must be written as [1,2,3] or {1,2,3}", what);
		*open = '{';
		*close = '}';
	}
	return NumbersFromArray(DatumGetArrayTypeP(OidInputFunctionCall(F_ARRAY_IN, text, type, -1)),
							what);
}

static Numbers
NumbersFromArgument(FunctionCallInfo fcinfo, int n, Oid type_in_text, const char *what)
{
	Oid type = getBaseType(get_fn_expr_argtype(fcinfo->flinfo, n));

	if (type == TEXTOID)
		return NumbersFromText(TextDatumGetCString(PG_GETARG_DATUM(n)), type_in_text, what);
	if (type_is_array(type))
		return NumbersFromArray(PG_GETARG_ARRAYTYPE_P(n), what);
	return NumbersFromRow(DatumGetRow(PG_GETARG_DATUM(n)), what);
}

/*
 * Check the parts of a query, and work out what the loops need. Every query is made here.
 */
static WeightedQuery *
MakeQuery(Numbers point, const Numbers *weights, Metric metric)
{
	WeightedQuery *query = palloc0(QUERY_SIZE(point.count));
	double squares = 0;
	double largest = 0;

	if (weights != NULL && weights->count != point.count)
		REFUSE("weights has %d values, but the query has %d dimensions", weights->count,
			   point.count);

	SET_VARSIZE(query, QUERY_SIZE(point.count));
	query->disguise.row_dim = point.count;
	query->marker = QUERY_MARKER;
	query->dim = point.count;
	query->metric = metric;

	for (int i = 0; i < point.count; i++)
	{
		double value = point.values[i];
		double weight = weights != NULL ? weights->values[i] : 1;

		if (!isfinite(value))
			REFUSE("value %d of the query is %g, but must be finite", i + 1, value);
		if (!(weight >= 0 && weight <= MAX_WEIGHT))
			REFUSE("weight %d is %g, but must be from 0 to %g", i + 1, weight, MAX_WEIGHT);

		QueryPoint(query)[i] = value;
		query->weights[i] = weight;
		squares += (weight * value) * (weight * value);
		if (weight > 0)
		{
			if (largest == 0)
				query->from = i;
			query->to = i + 1;
			largest = Max(largest, weight);
		}
	}

	if (largest == 0)
		REFUSE("weights must not all be 0");
	if (largest < MIN_LARGEST_WEIGHT)
		REFUSE("the largest weight is %g, but must be at least %g", largest, MIN_LARGEST_WEIGHT);
	query->largest = largest;
	query->norm = sqrt(squares);

	for (int i = 0; i < point.count; i++)
	{
		double relative = query->weights[i] / largest;

		/* Subnormal floats are very slow on some CPUs */
		QueryRelativeWeights(query)[i] = relative < FLT_MIN ? 0 : relative;
	}
	return query;
}

static WeightedQuery *
ForCodes(WeightedQuery *query, int32 bits)
{
	if (bits < 0)
		REFUSE("the length of a code cannot be %d", bits);
	if (bits > 0)
		query->disguise.bit_len = query->bits = bits;
	return query;
}

static bool
IsSameValue(const struct varlena *a, const struct varlena *b)
{
	if (a == NULL || b == NULL)
		return a == b;
	return VARSIZE(a) == VARSIZE(b) && memcmp(a, b, VARSIZE(a)) == 0;
}

static void *
CopyValue(MemoryContext context, const void *value)
{
	if (value == NULL)
		return NULL;
	return memcpy(MemoryContextAlloc(context, VARSIZE(value)), value, VARSIZE(value));
}

static void
RememberCall(FmgrInfo *flinfo, struct varlena **args, const WeightedQuery *query)
{
	LastCall *before = flinfo->fn_extra;
	LastCall *call = MemoryContextAlloc(flinfo->fn_mcxt, sizeof(LastCall));

	for (int n = 0; n < WEIGHTED_ARGS; n++)
		call->args[n] = CopyValue(flinfo->fn_mcxt, args[n]);
	call->query = CopyValue(flinfo->fn_mcxt, query);
	call->is_first = before == NULL;
	flinfo->fn_extra = call;

	if (before == NULL || before->is_first)
		return;
	for (int n = 0; n < WEIGHTED_ARGS; n++)
		if (before->args[n] != NULL)
			pfree(before->args[n]);
	pfree(before->query);
	pfree(before);
}

/*
 * weighted(query, weights, metric)
 *
 * A generic plan or a join calls this for each row, with the same arguments, so the last result is
 * kept. The first is never freed, and can be handed out without a copy.
 */
PG_FUNCTION_INFO_V1(weighted);
Datum
weighted(PG_FUNCTION_ARGS)
{
	LastCall *last = fcinfo->flinfo->fn_extra;
	struct varlena *args[WEIGHTED_ARGS];
	bool same = last != NULL;
	Numbers point;
	Numbers weights;
	WeightedQuery *query;

	if (PG_ARGISNULL(0))
		PG_RETURN_NULL();
	if (PG_ARGISNULL(2))
		REFUSE("metric must be l2, l1, cosine or ip, not NULL");

	for (int n = 0; n < WEIGHTED_ARGS; n++)
	{
		args[n] = PG_ARGISNULL(n) ? NULL : Detoasted(PG_GETARG_DATUM(n));
		same = same && IsSameValue(args[n], last->args[n]);
	}
	if (same)
		PG_RETURN_POINTER(last->is_first ? last->query
										 : CopyValue(CurrentMemoryContext, last->query));

	point = NumbersFromArgument(fcinfo, 0, FLOAT4OID, "the query");
	if (!PG_ARGISNULL(1))
		weights = NumbersFromArgument(fcinfo, 1, FLOAT8OID, "weights");
	query = MakeQuery(point, PG_ARGISNULL(1) ? NULL : &weights,
					  MetricFromName(text_to_cstring(args[2])));
	RememberCall(fcinfo->flinfo, args, query);
	PG_RETURN_POINTER(query);
}

/*
 * compact_query(query, bits)
 */
PG_FUNCTION_INFO_V1(compact_query);
Datum
compact_query(PG_FUNCTION_ARGS)
{
	const WeightedQuery *query = DatumGetWeightedQuery(PG_GETARG_DATUM(0));

	PG_RETURN_POINTER(ForCodes(CopyValue(CurrentMemoryContext, query), PG_GETARG_INT32(1)));
}

/*
 * The text form is the point, the weights and the metric: [1,2];[0.5,1];l2
 *
 * A query for codes ends in a slash and their length.
 */
PG_FUNCTION_INFO_V1(weighted_query_in);
Datum
weighted_query_in(PG_FUNCTION_ARGS)
{
	char *text = pstrdup(PG_GETARG_CSTRING(0));
	char *first = strchr(text, ';');
	char *last = strrchr(text, ';');
	char *slash;
	int32 bits = 0;
	Numbers point;
	Numbers weights;

	if (first == last)
		ereport(ERROR, (errcode(ERRCODE_INVALID_TEXT_REPRESENTATION),
						errmsg("a weighted query must be written as [1,2];[0.5,1];l2"),
						errhint("Make one with weighted(query, weights, metric).")));
	*first = *last = '\0';
	if ((slash = strchr(last + 1, '/')) != NULL)
	{
		*slash = '\0';
		bits = pg_strtoint32(slash + 1);
	}
	point = NumbersFromText(text, FLOAT4OID, "the query");
	weights = NumbersFromText(first + 1, FLOAT8OID, "weights");
	PG_RETURN_POINTER(ForCodes(MakeQuery(point, &weights, MetricFromName(last + 1)), bits));
}

PG_FUNCTION_INFO_V1(weighted_query_out);
Datum
weighted_query_out(PG_FUNCTION_ARGS)
{
	const WeightedQuery *query = DatumGetWeightedQuery(PG_GETARG_DATUM(0));
	char number[DOUBLE_SHORTEST_DECIMAL_LEN];
	StringInfoData text;

	initStringInfo(&text);
	for (int i = 0; i < query->dim; i++)
	{
		float_to_shortest_decimal_buf(QueryPoint(query)[i], number);
		appendStringInfoString(&text, i == 0 ? "[" : ",");
		appendStringInfoString(&text, number);
	}
	for (int i = 0; i < query->dim; i++)
	{
		double_to_shortest_decimal_buf(query->weights[i], number);
		appendStringInfoString(&text, i == 0 ? "];[" : ",");
		appendStringInfoString(&text, number);
	}
	appendStringInfo(&text, "];%s", metric_names[query->metric]);
	if (query->bits > 0)
		appendStringInfo(&text, "/%d", query->bits);
	PG_RETURN_CSTRING(text.data);
}

/*
 * The binary form is a byte each for the version and the metric, four for the length of codes,
 * two for the width, then the point as floats and the weights as doubles.
 */
PG_FUNCTION_INFO_V1(weighted_query_recv);
Datum
weighted_query_recv(PG_FUNCTION_ARGS)
{
	StringInfo message = (StringInfo) PG_GETARG_POINTER(0);
	int version;
	int metric;
	int32 bits;
	Numbers point;
	Numbers weights;

	if (message->len - message->cursor < BINARY_HEADER_SIZE)
		REFUSE("weighted query is cut short");
	version = pq_getmsgbyte(message);
	metric = pq_getmsgbyte(message);
	bits = pq_getmsgint(message, sizeof(int32));
	if (version != BINARY_VERSION)
		REFUSE("weighted query has version %d, but must have %d", version, BINARY_VERSION);
	if (metric >= lengthof(metric_names))
		REFUSE("weighted query has the unknown metric %d", metric);

	point = NewNumbers(pq_getmsgint(message, sizeof(uint16)), "the query");
	weights = NewNumbers(point.count, "weights");
	if (message->len - message->cursor != point.count * (sizeof(float4) + sizeof(float8)))
		REFUSE("weighted query has %d bytes of values, which does not fit its %d dimensions",
			   message->len - message->cursor, point.count);

	for (int i = 0; i < point.count; i++)
		point.values[i] = pq_getmsgfloat4(message);
	for (int i = 0; i < point.count; i++)
		weights.values[i] = pq_getmsgfloat8(message);
	PG_RETURN_POINTER(ForCodes(MakeQuery(point, &weights, metric), bits));
}

PG_FUNCTION_INFO_V1(weighted_query_send);
Datum
weighted_query_send(PG_FUNCTION_ARGS)
{
	const WeightedQuery *query = DatumGetWeightedQuery(PG_GETARG_DATUM(0));
	StringInfoData message;

	pq_begintypsend(&message);
	pq_sendbyte(&message, BINARY_VERSION);
	pq_sendbyte(&message, query->metric);
	pq_sendint32(&message, query->bits);
	pq_sendint16(&message, query->dim);
	for (int i = 0; i < query->dim; i++)
		pq_sendfloat4(&message, QueryPoint(query)[i]);
	for (int i = 0; i < query->dim; i++)
		pq_sendfloat8(&message, query->weights[i]);
	PG_RETURN_BYTEA_P(pq_endtypsend(&message));
}
