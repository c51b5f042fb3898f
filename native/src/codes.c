/*
 * Codes: rows at about four bits a coordinate. Nothing is fitted, so a code depends on its row
 * alone, and is the same on every CPU.
 */
#include "postgres.h"

#include <float.h>
#include <math.h>

#include "common/hashfn.h"
#include "utils/array.h"
#include "utils/varbit.h"

#include "cdr_native.h"

/* The largest finite high half of a float, without its sign */
#define MAX_HIGH_HALF 0x7F7F

/* Without fields, a row favours this part of the coordinates */
#define PARTS_WITHOUT_FIELDS 4

static Size
FieldSize(int size)
{
	int coded = CODED_DIM(size);

	return (coded + RUN_DIM - 1) / RUN_DIM * RUN_SIZE(0) + coded / BLOCK_DIM * sizeof(CodeBlock) +
		   (size - coded) * sizeof(float);
}

/*
 * Get a code. It may be any bit string, so nothing in it is trusted.
 */
const Code *
DatumGetCode(Datum datum)
{
	const Code *code = (const Code *) Detoasted(datum);
	Size size;
	int dim = 0;

	if (VARSIZE(code) < CODE_HEADER_SIZE(1) || code->version != CODE_VERSION)
		REFUSE("bit string is not a compact code of a version that this cdr_native knows");

	size = CODE_HEADER_SIZE(code->fields);
	if (size <= VARSIZE(code))
		for (int field = 0; field < code->fields && dim <= MAX_DIM; field++)
		{
			dim += code->sizes[field];
			size += FieldSize(code->sizes[field]);
		}
	if (size != VARSIZE(code) || VARBITPAD(code) != 0 || dim != code->dim || dim < 1 ||
		dim > MAX_DIM || code->favoured_from > code->favoured_to || code->favoured_to > dim)
		ereport(ERROR, (errcode(ERRCODE_DATA_EXCEPTION),
						errmsg("compact code of %d bits does not match its header", code->bit_len),
						errhint("Cast a code to bit(n) only with n = length(compact_code(...)).")));
	return code;
}

/*
 * Round a float to its high half, away from zero or towards it
 */
static uint16
HighHalf(float value, bool away)
{
	uint32 bits;
	uint32 magnitude;

	memcpy(&bits, &value, sizeof(bits));
	magnitude = ((bits & 0x7FFFFFFF) + (away ? 0xFFFF : 0)) >> 16;
	return (value < 0 ? 0x8000 : 0) | Min(magnitude, MAX_HIGH_HALF);
}

/*
 * Choose levels that span a run's values.
 */
void
ChooseLevels(Run *run, float least, float most)
{
	double span;

	run->low = HighHalf(least, least < 0);
	span = (double) most - RunLow(run);
	run->step = span > 0 ? Max(HighHalf(span * (1.0 / TOP_LEVEL), true), 1) : 0;
}

/*
 * Mixed edges: half of the rows, picked by a hash, choose their neighbours mostly by one field. A
 * query for that field then finds edges that lead its way.
 */
static void
ChooseFavoured(Code *code)
{
	uint32 hash = hash_bytes((unsigned char *) CodeData(code),
							 VARSIZE(code) - CODE_HEADER_SIZE(code->fields));

	if (hash % 2 == 0)
		return;
	hash /= 2;

	if (code->fields > 1)
	{
		int chosen = hash % code->fields;

		for (int field = 0; field < chosen; field++)
			code->favoured_from += code->sizes[field];
		code->favoured_to = code->favoured_from + code->sizes[chosen];
	}
	else if (code->dim >= PARTS_WITHOUT_FIELDS * RUN_DIM)
	{
		int part = hash % PARTS_WITHOUT_FIELDS;

		code->favoured_from = code->dim * part / PARTS_WITHOUT_FIELDS;
		code->favoured_to = code->dim * (part + 1) / PARTS_WITHOUT_FIELDS;
	}
}

Code *
MakeCode(const Row *row, const int32 *sizes, int fields, bool mixed)
{
	Size size = CODE_HEADER_SIZE(fields);
	int64 dim = 0;
	Code *code;

	for (int field = 0; field < fields; field++)
	{
		if (sizes[field] < 1 || sizes[field] > MAX_DIM)
			REFUSE("field %d has size %d, but must have from 1 to %d", field + 1, sizes[field],
				   MAX_DIM);
		dim += sizes[field];
		size += FieldSize(sizes[field]);
	}
	if (dim != row->dim)
		REFUSE("field sizes add up to %lld, but the vector has %d dimensions", (long long) dim,
			   row->dim);

	code = palloc0(size);
	SET_VARSIZE(code, size);
	code->bit_len = VARBITBYTES(code) * BITS_PER_BYTE;
	code->version = CODE_VERSION;
	code->dim = dim;
	code->fields = fields;
	for (int field = 0; field < fields; field++)
		code->sizes[field] = sizes[field];

	loops->encode(row, code);
	if (mixed)
		ChooseFavoured(code);
	return code;
}

/*
 * The vector that a code stands for. This is slow, and serves where sums leave a float's range.
 */
Row *
DecodeRow(const Code *code)
{
	Row *row = palloc0(ROW_SIZE(code->dim, float));
	float *values = (float *) row->values;
	const char *data = CodeData(code);

	SET_VARSIZE(row, ROW_SIZE(code->dim, float));
	row->dim = code->dim;

	for (int field = 0; field < code->fields; field++)
	{
		int size = code->sizes[field];
		int coded = CODED_DIM(size);

		for (int i = 0; i < coded; i++)
		{
			const Run *run = (const Run *) (data + i / RUN_DIM * RUN_SIZE(RUN_DIM));
			uint32 word = run->blocks[i % RUN_DIM / BLOCK_DIM][i % 4];
			int level = (word >> (i % BLOCK_DIM / 4 * 4)) & TOP_LEVEL;
			double value = RunLow(run) + (double) RunStep(run) * level;

			values[i] = Min(value, FLT_MAX);
		}
		memcpy(values + coded, data + FieldSize(coded), (size - coded) * sizeof(float));
		data += FieldSize(size);
		values += size;
	}

	for (int i = 0; i < row->dim; i++)
		if (!isfinite(RowValue(row->values, false, i)))
			REFUSE("compact code holds a value that is not finite");
	return row;
}

/*
 * compact_code(x, field_sizes, mixed)
 */
PG_FUNCTION_INFO_V1(compact_code);
Datum
compact_code(PG_FUNCTION_ARGS)
{
	bool mixed = !PG_ARGISNULL(2) && PG_GETARG_BOOL(2);
	const Row *row;
	ArrayType *sizes;

	if (PG_ARGISNULL(0))
		PG_RETURN_NULL();
	row = DatumGetRow(PG_GETARG_DATUM(0));
	if (PG_ARGISNULL(1))
		PG_RETURN_POINTER(MakeCode(row, &(int32){row->dim}, 1, mixed));

	sizes = PG_GETARG_ARRAYTYPE_P(1);
	if (ARR_NDIM(sizes) != 1 || array_contains_nulls(sizes))
		REFUSE("field sizes must be a flat array that is not empty and has no NULLs");
	PG_RETURN_POINTER(MakeCode(row, (int32 *) ARR_DATA_PTR(sizes), ARR_DIMS(sizes)[0], mixed));
}
