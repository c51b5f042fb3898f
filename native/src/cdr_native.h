/*
 * Weighted distances for pgvector's HNSW.
 *
 * HNSW hands the right side of an ORDER BY to its operator class untouched, so a query can bring
 * its own weights. pgvector does the rest: pages, WAL, vacuum, builds and scans.
 */
#ifndef CDR_NATIVE_H
#define CDR_NATIVE_H

#include "fmgr.h"

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif

/* pgvector's limit on a vector or a halfvec */
#define MAX_DIM 16000

/* A vector or a halfvec, as pgvector stores them */
typedef struct Row
{
	int32 vl_len_;
	int16 dim;
	int16 unused;
	char values[FLEXIBLE_ARRAY_MEMBER];
} Row;

#define ROW_SIZE(dim, type) (offsetof(Row, values) + (dim) * sizeof(type))
#define RowIsHalf(row) (VARSIZE(row) == ROW_SIZE((row)->dim, uint16))

#define REFUSE(...) ereport(ERROR, (errcode(ERRCODE_DATA_EXCEPTION), errmsg(__VA_ARGS__)))

typedef enum Metric
{
	METRIC_L2,
	METRIC_L1,
	METRIC_COSINE,
	METRIC_IP
} Metric;

/*
 * A weighted_query. A table may hold one, so a new layout needs a new marker.
 *
 * From 0.8.7 on, pgvector checks the width of a query as if it had the indexed type. So a query
 * begins like a row, or like a bit string if compact_query() made it.
 */
typedef struct WeightedQuery
{
	int32 vl_len_;
	union
	{
		int16 row_dim;
		int32 bit_len;
	} disguise;
	uint32 marker; /* no row or code has this here: it is NaN as a float and as halves */
	int32 bits;	   /* the length of the codes that it is for, or 0 */
	uint16 dim;
	uint16 metric;
	uint16 from; /* weights before this, and from "to" on, are 0 */
	uint16 to;
	double largest; /* the largest weight */
	double norm;	/* the length of the weighted point */
	double weights[FLEXIBLE_ARRAY_MEMBER];
	/* Then, as floats: the point, and the weights divided by the largest */
} WeightedQuery;

#define QUERY_MARKER 0xFFFFFF01
#define QUERY_SIZE(dim) \
	(offsetof(WeightedQuery, weights) + (dim) * (sizeof(double) + 2 * sizeof(float)))
#define QueryPoint(query) ((float *) ((query)->weights + (query)->dim))
#define QueryRelativeWeights(query) (QueryPoint(query) + (query)->dim)

/* What turns a sum with the relative weights into one with the real weights */
#define TermScale(query) ((query)->largest * ((query)->metric == METRIC_L1 ? 1 : (query)->largest))

/*
 * A code, which is also a bit string. Indexes store it, so a new layout needs a new version.
 *
 * Each field is cut into blocks of 32 coordinates, and two blocks make a run, though the last run
 * may have only one. A run has 16 evenly spaced levels, and each coordinate takes the nearest.
 * What is left of the field, which is all of a narrow one, follows as floats.
 */
typedef struct Code
{
	int32 vl_len_;
	int32 bit_len;
	uint16 version;
	uint16 dim;
	uint16 favoured_from; /* the coordinates by which this row chooses its edges, if any */
	uint16 favoured_to;
	uint16 fields;
	uint16 sizes[FLEXIBLE_ARRAY_MEMBER];
	/* Then each field, from the next multiple of four bytes */
} Code;

#define CODE_VERSION 0xCD01
#define BLOCK_DIM 32
#define RUN_DIM 64
#define TOP_LEVEL 15

/* Coordinate i of a block is in word i % 4, at bit 4 * (i / 4) */
typedef uint32 CodeBlock[4];

typedef struct Run
{
	uint16 low; /* the lowest level and the step, each as the high half of a float */
	uint16 step;
	CodeBlock blocks[FLEXIBLE_ARRAY_MEMBER];
} Run;

#define RUN_SIZE(dim) (offsetof(Run, blocks) + (dim) / BLOCK_DIM * sizeof(CodeBlock))
#define CODE_HEADER_SIZE(fields) INTALIGN(offsetof(Code, sizes) + (fields) * sizeof(uint16))
#define CodeData(code) ((char *) (code) + CODE_HEADER_SIZE((code)->fields))

/* How many of a field's coordinates are in runs */
#define CODED_DIM(size) ((size) / BLOCK_DIM * BLOCK_DIM)

static inline float
FloatFromBits(uint32 bits)
{
	float value;

	memcpy(&value, &bits, sizeof(value));
	return value;
}

#define RunLow(run) FloatFromBits((uint32) (run)->low << 16)
#define RunStep(run) FloatFromBits((uint32) (run)->step << 16)

/* A half has a float's layout with a shorter exponent, and pgvector's are all finite */
#define HALF_AS_FLOAT_BITS(half) (((half) &0x8000) << 16 | ((half) &0x7FFF) << 13)
#define HALF_EXPONENT_SHIFT 0x1p112f

static inline float
RowValue(const char *values, bool half, int i)
{
	if (!half)
		return ((const float *) values)[i];
	return FloatFromBits(HALF_AS_FLOAT_BITS((uint32) ((const uint16 *) values)[i])) *
		   HALF_EXPONENT_SHIFT;
}

/* What a metric adds up over the coordinates */
typedef struct Sums
{
	double terms;
	double squares; /* of the weighted row, for the cosine */
} Sums;

/* The squared distance of two rows, over the favoured coordinates and over the others */
typedef struct Split
{
	double favoured;
	double others;
} Split;

/* The loops for one instruction set. They check nothing. */
typedef struct Loops
{
	Sums (*query_to_row)(const WeightedQuery *query, const Row *row);
	Sums (*query_to_code)(const WeightedQuery *query, const Code *code);
	double (*row_to_row)(const Row *a, const Row *b, int from, int to);
	Split (*code_to_code)(const Code *a, const Code *b);
	void (*encode)(const Row *row, Code *code);
} Loops;

/* loops.c */
extern const Loops *loops;

/* query.c */
extern const Row *DatumGetRow(Datum datum);
extern const WeightedQuery *DatumGetWeightedQuery(Datum datum);
extern bool IsWeightedQuery(const struct varlena *value);

/* codes.c */
extern Code *MakeCode(const Row *row, const int32 *sizes, int fields, bool mixed);
extern const Code *DatumGetCode(Datum datum);
extern void ChooseLevels(Run *run, float least, float most);
extern Row *DecodeRow(const Code *code);

/* PG_DETOAST_DATUM, without a call in the usual case */
static inline struct varlena *
Detoasted(Datum datum)
{
	struct varlena *value = (struct varlena *) DatumGetPointer(datum);

	return unlikely(VARATT_IS_EXTENDED(value)) ? pg_detoast_datum(value) : value;
}

#endif
