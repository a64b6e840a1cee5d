#ifdef __x86_64__
#include <immintrin.h>

#define LANES 4
#define TARGET __attribute__((target("avx2,fma")))
#include "vector.h"

INLINE Vector widen_uint8(const uint8_t *p)
{
    int32_t bytes;
    memcpy(&bytes, p, sizeof bytes);
    return _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(_mm_cvtsi32_si128(bytes)));
}

INLINE Vector widen_float32(const float *p) { return _mm256_cvtps_pd(_mm_loadu_ps(p)); }

INLINE Vector sum_each(const Vector *v)
{
    Vector low = _mm256_hadd_pd(v[0], v[1]), high = _mm256_hadd_pd(v[2], v[3]);
    return _mm256_permute2f128_pd(low, high, 0x20) + _mm256_permute2f128_pd(low, high, 0x31);
}

#include "pass.h"
#include "survey.h"
#include "copying.h"
#include "curvature.h"

const InstructionSet avx2 = {"avx2", EVERY_LOOP};
#endif
