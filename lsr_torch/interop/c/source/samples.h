/* The numbers that the stages work in: 16-bit integers if the model is defined in them, and otherwise floats.
 *
 * A `run` is RUN neighbouring samples. As weights, it holds two for each of LANES sums, to multiply a pair.
 */

enum { RUN = 2 * LANES };

#if SHORT_SAMPLES
typedef words sums, run;

/* Where in a run the first or the second value of a lane lies. */
INLINE int in_run(int lane, int which) { return 2 * lane + which; }
INLINE run to_run(floats low, floats high) { return to_shorts(low, high); }
INLINE run load_run(const sample *from) { return load_words(from); }
INLINE void store_run(sample *to, run values) { store_words(to, values); }
INLINE run leaf_weights(words summed) { return summed; }
INLINE sums add_weighted(sums total, run weights, run pair) { return add_products(total, weights, pair); }
INLINE floats from_sums(sums total) { return to_floats(total); }

/* Two neighbouring values, in every lane. */
INLINE run load_pair(const sample *from) {
    uint32_t pair;
    copy_bytes(&pair, from, sizeof pair);
    return pair + (words){0};
}

/* A decoder's sums have WEIGHT_BITS of fraction, and ties go up. */
INLINE run add_decoded(run old, sums first, sums second) {
    const int shift = 16 - WEIGHT_BITS;
    return add_held(old, high_halves((first << shift) + 0x8000u, (second << shift) + 0x8000u));
}

INLINE floats load_spaced(const sample *from, ptrdiff_t step) {
    int32_t values[LANES];
    UNROLLED for (int lane = 0; lane < LANES; lane++) values[lane] = from[lane * step];
    return to_floats(load_words(values));
}

#else
typedef floats sums;
typedef struct {
    floats first, second;
} run;

INLINE int in_run(int lane, int which) { return lane + which * LANES; }
INLINE run to_run(floats low, floats high) { return (run){low, high}; }
INLINE run load_run(const sample *from) { return (run){load(from), load(from + LANES)}; }
INLINE void store_run(sample *to, run values) { store(to, values.first), store(to + LANES, values.second); }
INLINE floats from_sums(sums total) { return total; }
INLINE run load_pair(const sample *from) { return (run){every(from[0]), every(from[1])}; }
INLINE run add_decoded(run old, sums first, sums second) { return (run){old.first + first, old.second + second}; }

/* Converted in the upper half of a word, which makes them 65536 times as large. */
INLINE run leaf_weights(words summed) {
    const floats lower = to_floats(summed << 16), upper = to_floats(summed & 0xffff0000u);
    return byte_shift(0) ? (run){upper, lower} : (run){lower, upper};
}

INLINE sums add_weighted(sums total, run weights, run pair) {
    total += weights.first * pair.first;
    return total + weights.second * pair.second;
}

INLINE floats load_spaced(const sample *from, ptrdiff_t step) {
    float values[LANES];
    UNROLLED for (int lane = 0; lane < LANES; lane++) values[lane] = from[lane * step];
    return load(values);
}
#endif

/* A feature's code, from 0 to 2 * MIDDLE_CODE. */
INLINE words code_of(floats value, floats centre, floats spread) {
    return truncated((value - centre) / (magnitude(value - centre) + spread) * MIDDLE_CODE + (MIDDLE_CODE + 0.5f));
}
