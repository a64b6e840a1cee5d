#ifdef __x86_64__
#include <immintrin.h>

#define LANES 8
#define TARGET __attribute__((target("avx512f,avx512dq,fma")))
#include "vector.h"

INLINE Vector widen_uint8(const uint8_t *p)
{
    return _mm512_cvtepi64_pd(_mm512_cvtepu8_epi64(_mm_loadl_epi64((const __m128i *)p)));
}

INLINE Vector widen_float32(const float *p) { return _mm512_cvtps_pd(_mm256_loadu_ps(p)); }

INLINE Vector fold_pairs(Vector a, Vector b)
{
    return _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
}

INLINE Vector fold_quarters(Vector a, Vector b)
{
    return _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd);
}

INLINE Vector sum_each(const Vector *v)
{
    return fold_quarters(fold_quarters(fold_pairs(v[0], v[1]), fold_pairs(v[2], v[3])),
                         fold_quarters(fold_pairs(v[4], v[5]), fold_pairs(v[6], v[7])));
}

#include "pass.h"
#include "survey.h"
#include "copying.h"
#include "curvature.h"

const InstructionSet avx512 = {"avx512", EVERY_LOOP};
#endif
