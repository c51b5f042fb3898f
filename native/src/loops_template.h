/*
 * The loops for one instruction set, written with the vector types of GCC and Clang.
 *
 * loops.c includes this once for each set, after defining:
 *
 *   NAME(name)               a name of its own for each thing
 *   TARGET                   the attribute that allows the set
 *   LANES                    the floats in a vector
 *   MUL_ADD, MUL_ADD_DOUBLES a * b + c
 *   REPEAT_BLOCK             a vector filled with copies of a code's block
 *
 * and, where the set has an instruction for it, LOAD_HALVES, LOAD_WIDENED, LOAD_WIDENED_HALVES,
 * LESSER, GREATER and LOOK_UP.
 *
 * Rows are summed in doubles, which cannot overflow. Runs are summed in floats, and the caller
 * checks the result.
 */

#define Floats NAME(Floats)
#define Words NAME(Words)
#define Ints NAME(Ints)
#define Doubles NAME(Doubles)
#define Longs NAME(Longs)
#define DOUBLE_LANES (LANES / 2)
#define BLOCK_VECTORS (BLOCK_DIM / LANES)
#define VECTOR_TYPE __attribute__((vector_size(LANES * 4), aligned(4), may_alias))
#define UNROLLED_FOR _Pragma("GCC unroll 8") for

typedef float Floats VECTOR_TYPE;
typedef uint32 Words VECTOR_TYPE;
typedef int32 Ints VECTOR_TYPE;
typedef double Doubles VECTOR_TYPE;
typedef int64 Longs VECTOR_TYPE;

/* Lanes are combined 128 bits at a time, which is far quicker than one by one */
#define QUADS (LANES / 4)
#define QUAD(vector, n) (((NAME(Quads)){.whole = (vector)}).parts[n])

typedef union
{
	Floats whole;
	Quad parts[QUADS];
} NAME(Quads);

#define ALL(value) ((value) - (Floats){0})

#ifndef LOAD_HALVES
#define LOAD_HALVES(h) \
	((Floats) HALF_AS_FLOAT_BITS(((Words){(h)[0], (h)[1], (h)[2], (h)[3]})) * HALF_EXPONENT_SHIFT)
#define LOAD_WIDENED(f) ((Doubles){(f)[0], (f)[1]})
#define LESSER LesserQuad
#define GREATER GreaterQuad
#endif

TARGET INLINE Floats
NAME(Load)(const char *values, bool half, int i)
{
	if (half)
		return LOAD_HALVES((const uint16 *) values + i);
	return *(const Floats *) ((const float *) values + i);
}

/*
 * The nth half of what Load gives
 */
TARGET INLINE Doubles
NAME(LoadWidened)(const char *values, bool half, int i, int n)
{
	if (!half)
		return LOAD_WIDENED((const float *) values + i + n * DOUBLE_LANES);
#ifdef LOAD_WIDENED_HALVES
	return LOAD_WIDENED_HALVES((const uint16 *) values + i + n * DOUBLE_LANES);
#else
	return (Doubles){NAME(Load)(values, true, i)[2 * n], NAME(Load)(values, true, i)[2 * n + 1]};
#endif
}

TARGET INLINE double
NAME(Total)(Floats sums)
{
	Quad total = QUAD(sums, 0);

	UNROLLED_FOR (int n = 1; n < QUADS; n++)
		total += QUAD(sums, n);
	return (total[0] + total[1]) + (total[2] + total[3]);
}

TARGET INLINE double
NAME(TotalOfDoubles)(Doubles sums)
{
	Pair total = (Pair) QUAD((Floats) sums, 0);

	UNROLLED_FOR (int n = 1; n < QUADS; n++)
		total += (Pair) QUAD((Floats) sums, n);
	return total[0] + total[1];
}

TARGET INLINE Words
NAME(LaneNumbers)(void)
{
	static const uint32 numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

	return *(const Words *) numbers;
}

/*
 * Where each lane's level lies in its word, for the nth vector of a block
 */
TARGET INLINE Words
NAME(Shifts)(int n)
{
	return (NAME(LaneNumbers)() + n * LANES) / 4 * 4;
}

/*
 * The nth vector of a block's coordinates
 */
TARGET INLINE Floats
NAME(Decode)(const Run *run, int block, int n)
{
	Words words = REPEAT_BLOCK(run->blocks[block]) >> NAME(Shifts)(n);
	Floats low = ALL(RunLow(run));
	Floats step = ALL(RunStep(run));

#ifdef LOOK_UP
	return LOOK_UP(MUL_ADD(__builtin_convertvector(NAME(LaneNumbers)(), Floats), step, low), words);
#else
	return MUL_ADD(__builtin_convertvector((Ints) (words & TOP_LEVEL), Floats), step, low);
#endif
}

/*
 * Add the terms of "count" values, which are the coordinates from "from" on
 */
TARGET INLINE void
NAME(AddValues)(Sums *sums, Metric metric, const WeightedQuery *query, const char *values,
				bool half, int from, int count)
{
	const float *point = QueryPoint(query) + from;
	const double *weights = query->weights + from;
	Doubles terms[2] = {{0}};
	Doubles squares[2] = {{0}};
	int i = 0;

	for (; i + LANES <= count; i += LANES)
	{
		UNROLLED_FOR (int n = 0; n < 2; n++)
		{
			Doubles x = NAME(LoadWidened)(values, half, i, n);
			Doubles q = LOAD_WIDENED(point + i + n * DOUBLE_LANES);
			Doubles w = *(const Doubles *) (weights + i + n * DOUBLE_LANES);
			Doubles gap = w * (x - q);

			if (metric == METRIC_L2)
				terms[n] = MUL_ADD_DOUBLES(gap, gap, terms[n]);
			else if (metric == METRIC_L1)
				terms[n] += (Doubles) ((Longs) gap & PG_INT64_MAX);
			else
				terms[n] = MUL_ADD_DOUBLES(w * x, w * q, terms[n]);
			if (metric == METRIC_COSINE)
				squares[n] = MUL_ADD_DOUBLES(w * x, w * x, squares[n]);
		}
	}
	if (i > 0)
	{
		sums->terms += NAME(TotalOfDoubles)(terms[0] + terms[1]);
		sums->squares += NAME(TotalOfDoubles)(squares[0] + squares[1]);
	}

	for (; i < count; i++)
	{
		double x = RowValue(values, half, i);
		double w = weights[i];
		double gap = w * (x - point[i]);

		if (metric == METRIC_L2)
			sums->terms += gap * gap;
		else if (metric == METRIC_L1)
			sums->terms += fabs(gap);
		else
			sums->terms += (w * x) * (w * point[i]);
		if (metric == METRIC_COSINE)
			sums->squares += (w * x) * (w * x);
	}
}

TARGET INLINE Sums
NAME(RowSums)(Metric metric, const WeightedQuery *query, const Row *row)
{
	int from = query->from;
	int count = query->to - from;
	Sums sums = {0};

	if (RowIsHalf(row))
		NAME(AddValues)
	(&sums, metric, query, row->values + from * sizeof(uint16), true, from, count);
	else NAME(AddValues)(&sums, metric, query, row->values + from * sizeof(float), false, from,
						 count);
	return sums;
}

TARGET INLINE Sums
NAME(CodeSums)(Metric metric, const WeightedQuery *query, const Code *code)
{
	const float *point = QueryPoint(query);
	const float *weights = QueryRelativeWeights(query);
	const char *data = CodeData(code);
	Floats terms[2] = {{0}};
	Floats squares[2] = {{0}};
	Sums sums = {0};
	int at = 0;

	for (int field = 0; field < code->fields && at < query->to; field++)
	{
		int runs_end = at + CODED_DIM(code->sizes[field]);
		int end = at + code->sizes[field];

		while (at < runs_end)
		{
			int dim = Min(runs_end - at, RUN_DIM);

			if (at + dim > query->from && at < query->to)
				for (int block = 0; block < dim / BLOCK_DIM; block++)
				{
					UNROLLED_FOR (int n = 0; n < BLOCK_VECTORS; n++)
					{
						int i = at + block * BLOCK_DIM + n * LANES;
						Floats x = NAME(Decode)((const Run *) data, block, n);
						Floats q = *(const Floats *) (point + i);
						Floats w = *(const Floats *) (weights + i);
						Floats gap = w * (x - q);

						if (metric == METRIC_L2)
							terms[n % 2] = MUL_ADD(gap, gap, terms[n % 2]);
						else if (metric == METRIC_L1)
							terms[n % 2] += (Floats) ((Ints) gap & PG_INT32_MAX);
						else
							terms[n % 2] = MUL_ADD(w * x, w * q, terms[n % 2]);
						if (metric == METRIC_COSINE)
							squares[n % 2] = MUL_ADD(w * x, w * x, squares[n % 2]);
					}
				}
			data += RUN_SIZE(dim);
			at += dim;
		}
		NAME(AddValues)(&sums, metric, query, data, false, at, end - at);
		data += (end - at) * sizeof(float);
		at = end;
	}

	sums.terms += NAME(Total)(terms[0] + terms[1]) * TermScale(query);
	if (metric == METRIC_COSINE)
		sums.squares += NAME(Total)(squares[0] + squares[1]) * TermScale(query);
	return sums;
}

/* Calls a function with the metric as a constant, so that each metric gets a loop of its own */
#define WITH_METRIC(function, query, stored) \
	((query)->metric == METRIC_L2	? function(METRIC_L2, query, stored) \
	 : (query)->metric == METRIC_L1 ? function(METRIC_L1, query, stored) \
	 : (query)->metric == METRIC_IP ? function(METRIC_IP, query, stored) \
									: function(METRIC_COSINE, query, stored))

TARGET static Sums
NAME(QueryToRow)(const WeightedQuery *query, const Row *row)
{
	return WITH_METRIC(NAME(RowSums), query, row);
}

TARGET static Sums
NAME(QueryToCode)(const WeightedQuery *query, const Code *code)
{
	return WITH_METRIC(NAME(CodeSums), query, code);
}

TARGET INLINE double
NAME(SquaredDistance)(const char *a, const char *b, bool half, int from, int to)
{
	Doubles sums[2] = {{0}};
	double total;
	int i = from;

	for (; i + LANES <= to; i += LANES)
	{
		UNROLLED_FOR (int n = 0; n < 2; n++)
		{
			Doubles gap = NAME(LoadWidened)(a, half, i, n) - NAME(LoadWidened)(b, half, i, n);

			sums[n] = MUL_ADD_DOUBLES(gap, gap, sums[n]);
		}
	}
	total = i > from ? NAME(TotalOfDoubles)(sums[0] + sums[1]) : 0;

	for (; i < to; i++)
	{
		double gap = (double) RowValue(a, half, i) - RowValue(b, half, i);

		total += gap * gap;
	}
	return total;
}

TARGET static double
NAME(RowToRow)(const Row *a, const Row *b, int from, int to)
{
	if (RowIsHalf(a))
		return NAME(SquaredDistance)(a->values, b->values, true, from, to);
	return NAME(SquaredDistance)(a->values, b->values, false, from, to);
}

TARGET static Split
NAME(CodeToCode)(const Code *a, const Code *b)
{
	const char *x = CodeData(a);
	const char *y = CodeData(b);
	Floats favoured = {0};
	Floats others = {0};
	Split split = {0};
	int at = 0;

	for (int field = 0; field < a->fields; field++)
	{
		int runs_end = at + CODED_DIM(a->sizes[field]);
		int end = at + a->sizes[field];
		double rest;

		while (at < runs_end)
		{
			int dim = Min(runs_end - at, RUN_DIM);
			Floats sum = {0};

			for (int block = 0; block < dim / BLOCK_DIM; block++)
			{
				UNROLLED_FOR (int n = 0; n < BLOCK_VECTORS; n++)
				{
					Floats gap = NAME(Decode)((const Run *) x, block, n) -
								 NAME(Decode)((const Run *) y, block, n);

					sum = MUL_ADD(gap, gap, sum);
				}
			}
			if (at >= a->favoured_from && at < a->favoured_to)
				favoured += sum;
			else
				others += sum;
			x += RUN_SIZE(dim);
			y += RUN_SIZE(dim);
			at += dim;
		}

		rest = NAME(SquaredDistance)(x, y, false, 0, end - at);
		if (at >= a->favoured_from && at < a->favoured_to)
			split.favoured += rest;
		else
			split.others += rest;
		x += (end - at) * sizeof(float);
		y += (end - at) * sizeof(float);
		at = end;
	}

	split.favoured += NAME(Total)(favoured);
	split.others += NAME(Total)(others);
	return split;
}

/*
 * Fill a zeroed run. Each operation rounds alike in every instruction set.
 */
TARGET INLINE void
NAME(EncodeRun)(Run *run, const char *values, bool half, int from, int dim)
{
	Floats least = NAME(Load)(values, half, from);
	Floats most = least;
	Quad low;
	Quad high;

	for (int i = LANES; i < dim; i += LANES)
	{
		Floats x = NAME(Load)(values, half, from + i);

		least = LESSER(least, x);
		most = GREATER(most, x);
	}
	low = QUAD(least, 0);
	high = QUAD(most, 0);
	UNROLLED_FOR (int n = 1; n < QUADS; n++)
	{
		low = LesserQuad(low, QUAD(least, n));
		high = GreaterQuad(high, QUAD(most, n));
	}
	ChooseLevels(run, Min(Min(low[0], low[1]), Min(low[2], low[3])),
				 Max(Max(high[0], high[1]), Max(high[2], high[3])));
	if (run->step == 0)
		return;

	for (int block = 0; block < dim / BLOCK_DIM; block++)
	{
		Words words = {0};
		QuadWords packed = {0};

		UNROLLED_FOR (int n = 0; n < BLOCK_VECTORS; n++)
		{
			/* Halved, since the difference of two floats can overflow */
			Floats x = NAME(Load)(values, half, from + block * BLOCK_DIM + n * LANES);
			Floats level = (x * 0.5f - RunLow(run) * 0.5f) / (RunStep(run) * 0.5f) + 0.5f;

			level = GREATER(level, ALL(0.0f));
			level = LESSER(level, ALL((float) TOP_LEVEL));
			words |= (Words) __builtin_convertvector(level, Ints) << NAME(Shifts)(n);
		}
		UNROLLED_FOR (int n = 0; n < QUADS; n++)
			packed |= (QuadWords) QUAD((Floats) words, n);
		memcpy(run->blocks[block], &packed, sizeof(CodeBlock));
	}
}

TARGET static void
NAME(Encode)(const Row *row, Code *code)
{
	bool half = RowIsHalf(row);
	char *data = CodeData(code);
	int at = 0;

	for (int field = 0; field < code->fields; field++)
	{
		int runs_end = at + CODED_DIM(code->sizes[field]);
		int end = at + code->sizes[field];

		while (at < runs_end)
		{
			int dim = Min(runs_end - at, RUN_DIM);

			NAME(EncodeRun)((Run *) data, row->values, half, at, dim);
			data += RUN_SIZE(dim);
			at += dim;
		}
		for (; at < end; at++, data += sizeof(float))
			*(float *) data = RowValue(row->values, half, at);
	}
}

static const Loops NAME(loops) = {NAME(QueryToRow), NAME(QueryToCode), NAME(RowToRow),
								  NAME(CodeToCode), NAME(Encode)};

#undef NAME
#undef TARGET
#undef LANES
#undef MUL_ADD
#undef MUL_ADD_DOUBLES
#undef REPEAT_BLOCK
#undef LOAD_HALVES
#undef LOAD_WIDENED
#undef LOAD_WIDENED_HALVES
#undef LESSER
#undef GREATER
#undef LOOK_UP
