/*
 * How vector_compact_ops and halfvec_compact_ops get HNSW to store a code in place of a row.
 *
 * If a class has a norm, HNSW normalizes each row and query with a function that it finds in a
 * struct, HnswTypeInfo. Ours encodes the row. That struct is private to pgvector, and only this
 * file depends on it.
 */
#include "postgres.h"

#include <dlfcn.h>

#include "access/htup_details.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "utils/builtins.h"
#include "utils/catcache.h"
#include "utils/syscache.h"

#include "cdr_native.h"

/* What fits a page, beside the headers of the page, the tuple and the code */
#define MAX_COMPACT_DIM ((BLCKSZ - 272) / RUN_SIZE(RUN_DIM) * RUN_DIM)

/* pgvector's own limit for halfvec */
#define MAX_HALFVEC_HNSW_DIM 4000

/*
 * HnswTypeInfo has had two layouts, which both fit this:
 *
 *   0.7.0 to 0.8.6   maxDimensions, normalize, checkValue
 *   0.8.7            maxDimensions, dimensions, normalize, checkValue
 *
 * We have no checkValue. The spare NULLs serve any optional function that is added at the end.
 */
typedef struct TypeInfo
{
	int max_dim;
	PGFunction functions[8];
} TypeInfo;

static Datum
EncodeUnlessQuery(PG_FUNCTION_ARGS)
{
	struct varlena *value = Detoasted(PG_GETARG_DATUM(0));
	const Row *row;

	if (IsWeightedQuery(value))
		PG_RETURN_POINTER(value);
	row = DatumGetRow(PointerGetDatum(value));
	PG_RETURN_POINTER(MakeCode(row, &(int32){row->dim}, 1, false));
}

static Datum
DimOfQueryOrCode(PG_FUNCTION_ARGS)
{
	Datum value = PointerGetDatum(Detoasted(PG_GETARG_DATUM(0)));

	if (IsWeightedQuery((struct varlena *) DatumGetPointer(value)))
		PG_RETURN_INT32(DatumGetWeightedQuery(value)->dim);
	PG_RETURN_INT32(DatumGetCode(value)->dim);
}

/*
 * Whether pgvector's structs have a function after their first few. What follows one struct can
 * be anything, but two of them do not both lie before a pointer by chance.
 */
static bool
HasMoreThan(int functions, const TypeInfo *for_halfvec, const TypeInfo *for_bit)
{
	Dl_info found;

	return dladdr((void *) for_halfvec->functions[functions], &found) &&
		   dladdr((void *) for_bit->functions[functions], &found);
}

/*
 * Our struct in the layout of the one that pgvector has for halfvec, or NULL if that is unknown
 */
static const TypeInfo *
InLayoutOf(const TypeInfo *theirs, const char *library)
{
	static const TypeInfo first = {MAX_COMPACT_DIM, {EncodeUnlessQuery}};
	static const TypeInfo second = {MAX_COMPACT_DIM, {DimOfQueryOrCode, EncodeUnlessQuery}};
	PGFunction dim = load_external_function(library, "halfvec_vector_dims", false, NULL);
	PGFunction normalize = load_external_function(library, "halfvec_l2_normalize", false, NULL);
	PGFunction bit_support = load_external_function(library, "hnsw_bit_support", false, NULL);
	const PGFunction *at = theirs->functions;
	const TypeInfo *for_bit;

	if (normalize == NULL || bit_support == NULL || theirs->max_dim < MAX_HALFVEC_HNSW_DIM)
		return NULL;
	for_bit = (const TypeInfo *) DatumGetPointer(DirectFunctionCall1(bit_support, 0));

	if (at[0] == normalize && at[1] == NULL && !HasMoreThan(2, theirs, for_bit))
		return &first;
	if (at[0] == dim && at[1] == normalize && at[2] == NULL && !HasMoreThan(3, theirs, for_bit))
		return &second;
	return NULL;
}

static const TypeInfo *
MatchPgvector(void)
{
	CatCList *found = SearchSysCacheList1(PROCNAMEARGSNSP, CStringGetDatum("hnsw_halfvec_support"));
	const TypeInfo *info = NULL;

	/* It may be in any schema. Only a superuser can declare a function in C. */
	for (int i = 0; i < found->n_members && info == NULL; i++)
	{
		HeapTuple tuple = &found->members[i]->tuple;
		Form_pg_proc function = (Form_pg_proc) GETSTRUCT(tuple);
		bool isnull;
		Datum library = SysCacheGetAttr(PROCOID, tuple, Anum_pg_proc_probin, &isnull);

		if (function->prolang == ClanguageId && !isnull)
			info = InLayoutOf((TypeInfo *) DatumGetPointer(OidFunctionCall0(function->oid)),
							  TextDatumGetCString(library));
	}
	ReleaseSysCacheList(found);
	return info;
}

/*
 * HNSW leaves out a row whose norm is 0, so every row has the norm 1
 */
PG_FUNCTION_INFO_V1(compact_hnsw_norm);
Datum
compact_hnsw_norm(PG_FUNCTION_ARGS)
{
	PG_RETURN_FLOAT8(1);
}

PG_FUNCTION_INFO_V1(compact_hnsw_support);
Datum
compact_hnsw_support(PG_FUNCTION_ARGS)
{
	static const TypeInfo *info = NULL;

	if (info == NULL && (info = MatchPgvector()) == NULL)
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("vector_compact_ops and halfvec_compact_ops do not work with this version "
						"of pgvector"),
				 errdetail("Its struct HnswTypeInfo has a layout that cdr_native does not know."),
				 errhint("Install a newer cdr_native. Or drop the index, and make it again with "
						 "vector_weighted_ops, halfvec_weighted_ops or cdr.create_index.")));
	PG_RETURN_POINTER(info);
}
