/* What is learnt from rows as they are loaded. The loops are plain, for the compiler to widen. */

INLINE void sum_typed_columns(const ColumnSums *sums, Storage type)
{
    const ptrdiff_t width = sums->width;
    const double *restrict origin = sums->origin;
    double *restrict first = sums->first, *restrict second = sums->second;
    /* Four rows at once, as storing the sums would cost more than making them. */
    for (ptrdiff_t i = 0; i < sums->rows; i += 4) {
        const char *row[4];
        double weight[4];
        for (int r = 0; r < 4; r++) {
            row[r] = sums->values + smaller(i + r, sums->rows - 1) * width * item_size(type);
            weight[r] = i + r >= sums->rows ? 0 : sums->weights[i + r];
        }
        _Pragma("GCC ivdep") for (ptrdiff_t j = 0; j < width; j++) {
            double sum = 0, squares = 0;
            UNROLL for (int r = 0; r < 4; r++) {
                const double offset = widen_one(row[r], j, type) - origin[j];
                sum += weight[r] * offset;
                squares += weight[r] * offset * offset;
            }
            first[j] += sum;
            second[j] += squares;
        }
    }
}

static TARGET void sum_columns(const ColumnSums *sums)
{
    sums->storage == UINT8     ? sum_typed_columns(sums, UINT8)
    : sums->storage == FLOAT32 ? sum_typed_columns(sums, FLOAT32)
                               : sum_typed_columns(sums, FLOAT64);
}

static TARGET void sum_sparse_columns(const Standardized *s, const double *weights, double *out)
{
    const int64_t last = s->indptr[s->rows] - 1;
    for (ptrdiff_t i = 0; i < s->rows; i++)
        for (int64_t e = s->indptr[i]; e < s->indptr[i + 1]; e++) {
            const ptrdiff_t j = s->indices[e], next = s->indices[smaller(e + 64, last)];
            __builtin_prefetch(out + 3 * next, 0, 2);
            __builtin_prefetch(s->shift + next, 0, 2);
            const double offset = widen_one(s->values, e, s->storage) - s->shift[j];
            out[3 * j] += weights[i];
            out[3 * j + 1] += weights[i] * offset;
            out[3 * j + 2] += weights[i] * offset * offset;
        }
}

enum { STRETCH = 128, FETCHED_AHEAD = 8192 };

INLINE void fetch_stretch(const char *values, Storage type)
{
    UNROLL for (ptrdiff_t line = 0; line < STRETCH * item_size(type); line += CACHE_LINE)
        __builtin_prefetch(values + FETCHED_AHEAD + line, 0, 2);
}

/* Values in a mapped file may lie at any address. */
INLINE uint64_t bits_of(const char *values, ptrdiff_t e, Storage type)
{
    typedef uint32_t __attribute__((aligned(1))) Single;
    typedef uint64_t __attribute__((aligned(1))) Double;
    return type == UINT8     ? ((const uint8_t *)values)[e]
           : type == FLOAT32 ? ((const Single *)values)[e]
                             : ((const Double *)values)[e];
}

/* One more in the exponent carries into the sign's place only for infinity and NaN. */
INLINE int are_typed_finite(const char *values, ptrdiff_t count, Storage type)
{
    const uint64_t one = type == FLOAT32 ? 1ull << 23 : 1ull << 52;
    const uint64_t sign = type == FLOAT32 ? 1ull << 31 : 1ull << 63;
    uint64_t carries = 0;
    for (ptrdiff_t start = 0; start < count; start += STRETCH) {
        fetch_stretch(values + start * item_size(type), type);
        for (ptrdiff_t e = start, end = smaller(start + STRETCH, count); e < end; e++)
            carries |= (bits_of(values, e, type) & (sign - one)) + one;
    }
    return !(carries & sign);
}

static TARGET int are_finite(const char *values, Storage storage, ptrdiff_t count)
{
    return storage == FLOAT32 ? are_typed_finite(values, count, FLOAT32)
                              : storage == UINT8 || are_typed_finite(values, count, FLOAT64);
}

/* See dataset/digest.py, which has the same sum in NumPy. */
INLINE uint64_t typed_digest(const char *values, ptrdiff_t count, uint64_t first, Storage type)
{
    const uint64_t golden = 0x9E3779B97F4A7C15;
    uint64_t sum = 0, key = (first + 1) * golden;
    for (ptrdiff_t start = 0; start < count; start += STRETCH) {
        fetch_stretch(values + start * item_size(type), type);
        for (ptrdiff_t e = start, end = smaller(start + STRETCH, count); e < end; e++) {
            const uint64_t keyed = bits_of(values, e, type) + key;
            sum += (uint64_t)(uint32_t)keyed * (uint32_t)(keyed >> 32) + keyed;
            key += golden;
        }
    }
    return sum;
}

static TARGET uint64_t digest(const char *values, Storage storage, ptrdiff_t count, uint64_t first)
{
    return storage == UINT8     ? typed_digest(values, count, first, UINT8)
           : storage == FLOAT32 ? typed_digest(values, count, first, FLOAT32)
                                : typed_digest(values, count, first, FLOAT64);
}
