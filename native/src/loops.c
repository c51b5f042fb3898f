/*
 * The loops, compiled once for each instruction set, and the choice among them at run time.
 */
#include "postgres.h"

#include <math.h>

#include "utils/guc.h"

#include "cdr_native.h"

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))

typedef float Quad __attribute__((vector_size(16)));
typedef int32 QuadWords __attribute__((vector_size(16)));
typedef double Pair __attribute__((vector_size(16)));

INLINE Quad
Pick(QuadWords mask, Quad a, Quad b)
{
	return (Quad) ((mask & (QuadWords) a) | (~mask & (QuadWords) b));
}

INLINE Quad
LesserQuad(Quad a, Quad b)
{
	return Pick(a < b, a, b);
}

INLINE Quad
GreaterQuad(Quad a, Quad b)
{
	return Pick(a > b, a, b);
}

/* 128-bit vectors, which the compiler turns into whatever every CPU of the platform has */
#define NAME(name) name##Portable
#define TARGET
#define LANES 4
#define MUL_ADD(a, b, c) ((a) * (b) + (c))
#define MUL_ADD_DOUBLES(a, b, c) ((a) * (b) + (c))
#define REPEAT_BLOCK(block) (*(const Words *) (block))
#include "loops_template.h"

#ifdef __x86_64__
#define NAME(name) name##Avx2
#define TARGET __attribute__((target("avx2,fma,f16c")))
#define LANES 8
#define MUL_ADD _mm256_fmadd_ps
#define MUL_ADD_DOUBLES _mm256_fmadd_pd
#define REPEAT_BLOCK(block) (Words) _mm256_broadcastsi128_si256(_mm_loadu_si128((void *) (block)))
#define LOAD_HALVES(halves) _mm256_cvtph_ps(_mm_loadu_si128((void *) (halves)))
#define LOAD_WIDENED(floats) _mm256_cvtps_pd(_mm_loadu_ps(floats))
#define LOAD_WIDENED_HALVES(halves) \
	_mm256_cvtps_pd(_mm_cvtph_ps(_mm_loadl_epi64((void *) (halves))))
#define LESSER _mm256_min_ps
#define GREATER _mm256_max_ps
#include "loops_template.h"

#define NAME(name) name##Avx512
#define TARGET __attribute__((target("avx512f,avx2,fma,f16c")))
#define LANES 16
#define MUL_ADD _mm512_fmadd_ps
#define MUL_ADD_DOUBLES _mm512_fmadd_pd
#define REPEAT_BLOCK(block) (Words) _mm512_broadcast_i32x4(_mm_loadu_si128((void *) (block)))
#define LOAD_HALVES(halves) _mm512_cvtph_ps(_mm256_loadu_si256((void *) (halves)))
#define LOAD_WIDENED(floats) _mm512_cvtps_pd(_mm256_loadu_ps(floats))
#define LOAD_WIDENED_HALVES(halves) \
	_mm512_cvtps_pd(_mm256_cvtph_ps(_mm_loadu_si128((void *) (halves))))
#define LESSER _mm512_min_ps
#define GREATER _mm512_max_ps
#define LOOK_UP(table, words) _mm512_permutexvar_ps((__m512i) (words), table)
#include "loops_template.h"
#endif

typedef enum InstructionSet
{
	SET_PORTABLE,
	SET_AVX2,
	SET_AVX512
} InstructionSet;

static const struct config_enum_entry set_names[] = {
	{"portable", SET_PORTABLE}, {"avx2", SET_AVX2}, {"avx512", SET_AVX512}, {NULL}};

static int chosen_set;

const Loops *loops = &loopsPortable;

static InstructionSet
WidestSet(void)
{
#ifdef __x86_64__
	unsigned int eax, ebx, ecx, edx;

	/* These also ask whether the operating system saves the registers */
	if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
		__get_cpuid(1, &eax, &ebx, &ecx, &edx) && (ecx & bit_F16C))
		return __builtin_cpu_supports("avx512f") ? SET_AVX512 : SET_AVX2;
#endif
	return SET_PORTABLE;
}

static bool
CheckSet(int *set, void **extra, GucSource source)
{
	if (*set <= WidestSet())
		return true;
	GUC_check_errdetail("This CPU has nothing wider than \"%s\".", set_names[WidestSet()].name);
	return false;
}

static void
AssignSet(int set, void *extra)
{
#ifdef __x86_64__
	loops = set == SET_AVX512 ? &loopsAvx512 : set == SET_AVX2 ? &loopsAvx2 : &loopsPortable;
#endif
}

PGDLLEXPORT void _PG_init(void);
void
_PG_init(void)
{
	DefineCustomEnumVariable("cdr_native.loops", "Sets the instructions that distances use.",
							 "The default is the widest that the CPU has.", &chosen_set,
							 WidestSet(), set_names, PGC_USERSET, 0, CheckSet, AssignSet, NULL);
	MarkGUCPrefixReserved("cdr_native");
}
