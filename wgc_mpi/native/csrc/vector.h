/* Vectors of LANES doubles, with exp and log1p good to a few units in the last place.
 *
 * The file of an instruction set defines LANES and TARGET and includes this one. It then
 * supplies widen_uint8, widen_float32 and sum_each (lane i is the sum of vector i) to pass.h. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLL _Pragma("GCC unroll 16")

typedef double Vector __attribute__((vector_size(8 * LANES)));
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));

/* Adding this rounds to a whole number, and leaves that number in the low bits. */
#define ROUNDER 0x1.8p52
/* ln 2 in two parts; the first is short, so that its products with exponents are exact. */
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33

INLINE Vector splat(double x) { return x - (Vector){0}; }

INLINE Vector load(const double *p)
{
    Vector v;
    memcpy(&v, p, sizeof v);
    return v;
}

INLINE void store(double *p, Vector v) { memcpy(p, &v, sizeof v); }

#define WHERE(test, yes, no) ((Vector)(((Bits)(test) & (Bits)(yes)) | (~(Bits)(test) & (Bits)(no))))

INLINE Vector larger(Vector a, Vector b) { return WHERE(a > b, a, b); }

INLINE double sum_lanes(Vector v)
{
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++)
        sum += v[lane];
    return sum;
}

/* exp(x) = 2^k exp(r) with |r| <= ln(2) / 2, and exp(r) by its Taylor series. */
INLINE Vector vector_exp(Vector x)
{
    static const double inverse_factorial[] = {
        1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
        1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    Vector rounded = x * M_LOG2E + ROUNDER, k = rounded - ROUNDER;
    Vector r = x - k * LN2_HIGH - k * LN2_LOW, square = r * r;
    Vector even = splat(inverse_factorial[12]), odd = splat(inverse_factorial[13]);
    UNROLL for (int i = 10; i >= 0; i -= 2) {
        even = even * square + inverse_factorial[i];
        odd = odd * square + inverse_factorial[i + 1];
    }
    Vector result = (even + odd * r) * (Vector)(((Bits)rounded + 1023) << 52);
    return WHERE(x < -708., splat(0), WHERE(x > 709., splat(INFINITY), result));
}

/* For u >= 0: log(1 + u) = k ln 2 + 2 atanh(s), where s = (1 + u - 2^k) / (1 + u + 2^k). */
INLINE Vector vector_log1p(Vector u)
{
    Bits exponent = (Bits)((1. + u) * M_SQRT2) >> 52;
    Vector power = (Vector)(exponent << 52);
    Vector k = (Vector)(exponent + (Bits)splat(ROUNDER)) - (ROUNDER + 1023);
    Vector s = (u + (1. - power)) / (u + (1. + power)), square = s * s;
    Vector series = splat(2. / 21);
    UNROLL for (int i = 19; i >= 1; i -= 2)
        series = series * square + 2. / i;
    return k * M_LN2 + s * series;
}
