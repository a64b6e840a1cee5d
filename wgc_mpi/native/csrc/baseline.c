/* Two lanes: SSE2 on x86-64, NEON on ARM, and whatever the compiler has elsewhere. */
#define LANES 2
#define TARGET
#include "vector.h"

INLINE Vector widen_uint8(const uint8_t *p) { return (Vector){p[0], p[1]}; }
INLINE Vector widen_float32(const float *p) { return (Vector){p[0], p[1]}; }

INLINE Vector sum_each(const Vector *v) { return (Vector){v[0][0] + v[0][1], v[1][0] + v[1][1]}; }

#include "pass.h"
#include "survey.h"
#include "copying.h"
#include "curvature.h"

const InstructionSet baseline = {"baseline", EVERY_LOOP};
