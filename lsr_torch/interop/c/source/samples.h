/* The numbers that the stages work in: 16-bit integers if the model is defined in them, and otherwise floats.
 *
 * A `run` is RUN neighbouring samples. As weights, it holds two for each of LANES sums, to multiply a pair.
 */

enum { RUN = 2 * LANES, WORD_SAMPLES = sizeof(uint32_t) / sizeof(sample) };

#if SHORT_SAMPLES
typedef words sums, run;

/* Where in a run the first or the second value of a lane lies. */
INLINE int in_run(int lane, int which) { return 2 * lane + which; }
INLINE run to_run(floats low, floats high) { return to_shorts(low, high); }
INLINE run load_run(const sample *from) { return load_words(from); }
INLINE void store_run(sample *to, run values) { store_words(to, values); }
INLINE run leaf_weights(words summed) { return summed; }
INLINE floats from_sums(sums total) { return to_floats(total); }

INLINE sums add_weighted(sums total, run weights, run pair) {
    total = add_products(total, weights, pair);
    IN_REGISTER(total);
    return total;
}

/* Keep a run in registers, because it is used several times. */
INLINE run kept(run values) {
    IN_REGISTER(values);
    return values;
}

/* Two neighbouring values, in every lane. */
INLINE run load_pair(const sample *from) {
    uint32_t pair;
    copy_bytes(&pair, from, sizeof pair);
    return pair + (words){0};
}

/* The pairs that start at each of the samples `in_run(lane, which)`. */
INLINE run load_pairs(const sample *from, int which) { return load_words(from + which); }

/* A decoder's sums have WEIGHT_BITS of fraction, and ties go up. */
INLINE run add_decoded(run old, sums first, sums second) {
    const uint32_t tie = 1u << (WEIGHT_BITS - 1);
    return add_saturating(old, low_and_high((first + tie) >> WEIGHT_BITS, (second + tie) << (16 - WEIGHT_BITS)));
}

/* Pack one vector per sample into words, or unpack one of those vectors. */
INLINE words to_word(const floats *values) { return paired(to_shorts(values[0], values[1])); }
INLINE floats from_word(words word, int which) { return to_floats(half_of(word, which)); }

INLINE floats load_samples(const sample *from) {
    int32_t values[LANES];
    UNROLLED for (int lane = 0; lane < LANES; lane++) values[lane] = from[lane];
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

/* The weights are converted from the upper half of a word, which multiplies them by 65536. */
INLINE run leaf_weights(words summed) {
    const floats lower = to_floats(summed << 16), upper = to_floats(summed & 0xffff0000u);
    return byte_shift(0) ? (run){upper, lower} : (run){lower, upper};
}

INLINE sums add_weighted(sums total, run weights, run pair) {
    total += weights.first * pair.first;
    return total + weights.second * pair.second;
}

INLINE run kept(run values) {
    IN_REGISTER(values.first);
    IN_REGISTER(values.second);
    return values;
}

INLINE run load_pairs(const sample *from, int which) {
    return (run){load(from + which * LANES), load(from + which * LANES + 1)};
}

INLINE words to_word(const floats *values) { return load_words(values); }

INLINE floats from_word(words word, int which) {
    floats value;
    copy_bytes(&value, &word, sizeof value);
    return (void)which, value;
}

INLINE floats load_samples(const sample *from) { return load(from); }
#endif

/* A feature's code, from 0 to 2 * MIDDLE_CODE. */
INLINE words code_of(floats value, floats centre, floats spread) {
    return truncated((value - centre) / (magnitude(value - centre) + spread) * MIDDLE_CODE + (MIDDLE_CODE + 0.5f));
}
