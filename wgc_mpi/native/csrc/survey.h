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
            weight[r] = i + r >= sums->rows ? 0 : sums->weights ? sums->weights[i + r] : 1;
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

/* See dataset/digest.py, which has the same sum in NumPy. */
INLINE uint64_t typed_digest(const char *values, ptrdiff_t count, uint64_t first, Storage type)
{
    const uint64_t golden = 0x9E3779B97F4A7C15;
    uint64_t sum = 0, key = (first + 1) * golden;
    for (ptrdiff_t e = 0; e < count; e++, key += golden) {
        const uint64_t bits = type == UINT8     ? ((const uint8_t *)values)[e]
                              : type == FLOAT32 ? ((const uint32_t *)values)[e]
                                                : ((const uint64_t *)values)[e];
        const uint64_t keyed = bits + key;
        sum += (uint64_t)(uint32_t)keyed * (uint32_t)(keyed >> 32) + keyed;
    }
    return sum;
}

static TARGET uint64_t digest(const char *values, Storage storage, ptrdiff_t count, uint64_t first)
{
    return storage == UINT8     ? typed_digest(values, count, first, UINT8)
           : storage == FLOAT32 ? typed_digest(values, count, first, FLOAT32)
                                : typed_digest(values, count, first, FLOAT64);
}
