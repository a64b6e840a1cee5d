/* What takes the time in writing shards. Rows that lie anywhere are asked for well ahead. */

#define AHEAD_BYTES 4096

static TARGET void take_rows(const char *rows, ptrdiff_t row_bytes, const int64_t *numbers,
                             ptrdiff_t count, char *out)
{
    const ptrdiff_t ahead = smaller(AHEAD_BYTES / row_bytes + 1, 32);
    for (ptrdiff_t i = 0; i < count; i++, out += row_bytes) {
        const char *row = rows + numbers[i] * row_bytes;
        const char *next = rows + numbers[smaller(i + ahead, count - 1)] * row_bytes;
        ptrdiff_t done = 0;
        for (; done + CACHE_LINE <= row_bytes; done += CACHE_LINE) {
            __builtin_prefetch(next + done, 0, 2);
            memcpy(out + done, row + done, CACHE_LINE);
        }
        __builtin_prefetch(next + row_bytes - 1, 0, 2);
        if (row_bytes - done == 8)
            memcpy(out + done, row + done, 8);
        else if (row_bytes > done)
            memcpy(out + done, row + done, row_bytes - done);
    }
}

INLINE void add_typed_rows(const Scatter *s, Storage type)
{
    const ptrdiff_t row_bytes = s->width * item_size(type), whole = s->width / LANES * LANES;
    for (ptrdiff_t e = 0; e < s->count; e++) {
        const char *row = s->values + s->sources[e] * row_bytes;
        const char *next = s->values + s->sources[smaller(e + 1, s->count - 1)] * row_bytes;
        double *out = s->out + s->targets[e] * (s->width + 1);
        const double factor = s->factors[e];
        *out++ += factor;
        for (ptrdiff_t j = 0; j < whole; j += LANES) {
            __builtin_prefetch(next + j * item_size(type), 0, 2);
            store(out + j, load(out + j) + factor * widen(row, j, type));
        }
        for (ptrdiff_t j = whole; j < s->width; j++)
            out[j] += factor * widen_one(row, j, type);
    }
}

static TARGET void add_rows(const Scatter *scatter)
{
    scatter->storage == UINT8     ? add_typed_rows(scatter, UINT8)
    : scatter->storage == FLOAT32 ? add_typed_rows(scatter, FLOAT32)
                                  : add_typed_rows(scatter, FLOAT64);
}

/* HDF5's Fletcher-32, whose own loop takes one word at a time. Here each lane sums every 32nd. */
static TARGET uint32_t fletcher32(const uint8_t *data, ptrdiff_t bytes)
{
    enum { WORDS = 32, MOST_STEPS = 256 }; /* after which a lane could overflow */
    uint64_t sum = 0, weighted = 0, any = 0;
    while (bytes >= 2 * WORDS) {
        const ptrdiff_t steps = smaller(bytes / (2 * WORDS), MOST_STEPS);
        uint32_t sums[WORDS] = {0}, weighteds[WORDS] = {0};
        for (ptrdiff_t step = 0; step < steps; step++, data += 2 * WORDS) {
            uint16_t words[WORDS];
            __builtin_prefetch(data + AHEAD_BYTES, 0, 2);
            memcpy(words, data, sizeof words);
            for (int lane = 0; lane < WORDS; lane++)
                weighteds[lane] += sums[lane] += words[lane];
        }
        /* The words are big-endian, and swapping bytes multiplies by 256 modulo 65535. */
        const uint64_t swap = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? 256 : 1;
        weighted += sum * steps * WORDS;
        for (uint64_t lane = 0; lane < WORDS; lane++) {
            sum += swap * sums[lane];
            weighted += swap * (WORDS * (uint64_t)weighteds[lane] - lane * sums[lane]);
        }
        any |= sum;
        sum %= 65535, weighted %= 65535, bytes -= 2 * WORDS * steps;
    }
    for (ptrdiff_t i = 0; i < bytes; i += 2)
        weighted += sum += data[i] << 8 | (i + 1 < bytes ? data[i + 1] : 0);
    /* Only all zeros sum to 0; any other multiple of 65535 stands as 65535. */
    return any | sum ? ((weighted + 65534) % 65535 + 1) << 16 | ((sum + 65534) % 65535 + 1) : 0;
}
