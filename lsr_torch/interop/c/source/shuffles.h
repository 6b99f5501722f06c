/* Moving values between lanes. A vector is one or two parts of 16 bytes, and most moves stay within a part. */

/* Four words for each of LANES cells, which have a lane each. */
struct quad {
    words word[4];
};

#if LANES == 1
/* The cells' words lie side by side in memory, and the cells are `pitch` bytes apart. */
INLINE struct quad load_quads(const void *from, ptrdiff_t pitch) {
    struct quad quad;
    copy_bytes(&quad, from, sizeof quad);
    return (void)pitch, quad;
}
INLINE void store_quads(void *to, ptrdiff_t pitch, struct quad quad) {
    (void)pitch;
    copy_bytes(to, &quad, sizeof quad);
}
/* Pair the first LANES 16-bit values with the last. */
INLINE words paired(words halves) { return halves; }
/* Move the first `size` bytes of each word to the front. */
INLINE words leading_bytes(words all, int size) { return (void)size, all; }
/* Store the first lane of each vector, then the second of each, and so on. */
INLINE void store_in_turn(uint32_t *to, const words *vectors, int count) {
    for (int index = 0; index < count; index++) to[index] = vectors[index];
}

#else /* The same functions for real vectors, and their helpers. */
typedef uint8_t bytes __attribute__((vector_size(4 * LANES)));

/* Number the lanes of `a` and then those of `b`, and take the ones that are listed. */
#if defined(__clang__)
#define SHUFFLE(type, a, b, ...) __builtin_shufflevector((type)(a), (type)(b), __VA_ARGS__)
#else
#define SHUFFLE(type, a, b, ...) __builtin_shuffle((type)(a), (type)(b), (type){__VA_ARGS__})
#endif

/* List lanes from `first` on, each beside the lane that is `other` further. */
#define ZIP_2(first, other) first, first + other, first + 1, first + 1 + other
#define ZIP_4(first, other) ZIP_2(first, other), ZIP_2(first + 2, other)
#define ZIP_8(first, other) ZIP_4(first, other), ZIP_4(first + 4, other)

#if LANES == 8
#define ZIP_BYTES(first) ZIP_8(first, 32), ZIP_8(first + 16, 32)
#define ZIP_WORDS(first) ZIP_2(first, 8), ZIP_2(first + 4, 8)
#define ZIP_DOUBLES(first) first, first + 1, first + 8, first + 9, first + 4, first + 5, first + 12, first + 13
#define ZIP_ACROSS(first) ZIP_4(first, 8)
#define PAIRED ZIP_8(0, 8)

/* The parts lie `apart` bytes apart in memory. */
INLINE bytes load_parts(const uint8_t *from, ptrdiff_t apart) {
    const __m256i first = _mm256_castsi128_si256(_mm_loadu_si128((const void *)from));
    return (bytes)_mm256_inserti128_si256(first, _mm_loadu_si128((const void *)(from + apart)), 1);
}
INLINE void store_parts(uint8_t *to, ptrdiff_t apart, bytes value) {
    _mm_storeu_si128((void *)to, _mm256_castsi256_si128((__m256i)value));
    _mm_storeu_si128((void *)(to + apart), _mm256_extracti128_si256((__m256i)value, 1));
}
#else
#define ZIP_BYTES(first) ZIP_8(first, 16)
#define ZIP_WORDS(first) ZIP_2(first, 4)
#define ZIP_DOUBLES(first) first, first + 1, first + 4, first + 5
#define ZIP_ACROSS(first) ZIP_2(first, 4)
#define PAIRED ZIP_4(0, 4)

INLINE bytes load_parts(const uint8_t *from, ptrdiff_t apart) { return (void)apart, (bytes)load_words(from); }
INLINE void store_parts(uint8_t *to, ptrdiff_t apart, bytes value) { (void)apart, store_words(to, (words)value); }
#endif

INLINE struct quad transposed(struct quad rows) {
    const words a = SHUFFLE(words, rows.word[0], rows.word[1], ZIP_WORDS(0));
    const words b = SHUFFLE(words, rows.word[2], rows.word[3], ZIP_WORDS(0));
    const words c = SHUFFLE(words, rows.word[0], rows.word[1], ZIP_WORDS(2));
    const words d = SHUFFLE(words, rows.word[2], rows.word[3], ZIP_WORDS(2));
    return (struct quad){{SHUFFLE(words, a, b, ZIP_DOUBLES(0)), SHUFFLE(words, a, b, ZIP_DOUBLES(2)),
                          SHUFFLE(words, c, d, ZIP_DOUBLES(0)), SHUFFLE(words, c, d, ZIP_DOUBLES(2))}};
}

INLINE struct quad load_quads(const void *from, ptrdiff_t pitch) {
    struct quad rows;
    UNROLLED for (int row = 0; row < 4; row++)
        rows.word[row] = (words)load_parts((const uint8_t *)from + row * pitch, 4 * pitch);
    return transposed(rows);
}

INLINE void store_quads(void *to, ptrdiff_t pitch, struct quad quad) {
    const struct quad rows = transposed(quad);
    UNROLLED for (int row = 0; row < 4; row++)
        store_parts((uint8_t *)to + row * pitch, 4 * pitch, (bytes)rows.word[row]);
}

INLINE words paired(words halves) { return (words)SHUFFLE(shorts, halves, halves, PAIRED); }

#define FIRST_TWO 0, 1, 4, 5, 8, 9, 12, 13, 0, 1, 4, 5, 8, 9, 12, 13
#define FIRST_THREE 0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0

INLINE words leading_bytes(words all, int size) {
    if (size == 4) return all;
#if LANES == 8
    const bytes order = size == 2 ? (bytes){FIRST_TWO, FIRST_TWO} : (bytes){FIRST_THREE, FIRST_THREE};
    const words parts = (words)_mm256_shuffle_epi8((__m256i)all, (__m256i)order);
    if (size == 2) return SHUFFLE(words, parts, parts, 0, 1, 4, 5, 0, 1, 4, 5);
    return SHUFFLE(words, parts, parts, 0, 1, 2, 4, 5, 6, 7, 7);
#else
    return (words)(size == 2 ? SHUFFLE(bytes, all, all, FIRST_TWO) : SHUFFLE(bytes, all, all, FIRST_THREE));
#endif
}

/* This may write up to three words past the end. */
INLINE void store_in_turn(uint32_t *to, const words *vectors, int count) {
    if (count == 1) {
        store_words(to, vectors[0]);
    } else if (count == 2) {
        store_words(to, SHUFFLE(words, vectors[0], vectors[1], ZIP_ACROSS(0)));
        store_words(to + LANES, SHUFFLE(words, vectors[0], vectors[1], ZIP_ACROSS(LANES / 2)));
    } else { /* The last quad is stored first, since it may overwrite the start of the next lane's words. */
        UNROLLED for (int first = (count - 1) / 4 * 4; first >= 0; first -= 4) {
            struct quad quad;
            UNROLLED for (int word = 0; word < 4; word++) quad.word[word] = vectors[lesser(first + word, count - 1)];
            quad = transposed(quad);
            UNROLLED for (int lane = 0; lane < LANES; lane++)
                copy_bytes(to + lane * count + first, (const uint8_t *)&quad.word[lane % 4] + lane / 4 * 16, 16);
        }
    }
}
#endif

/* `look_up` gives the entry of a table of 16 for each byte, which must be below 16. `choose` takes `then` where a byte
 * of the mask is 255, and `otherwise` where it is 0. SSE2 has no such look-up.
 */
#if LANES == 8
#define HAS_LOOK_UP 1
INLINE bytes look_up(const uint8_t *table, bytes at) {
    return (bytes)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)table)), (__m256i)at);
}
INLINE bytes choose(bytes mask, bytes then, bytes otherwise) {
    return (bytes)_mm256_blendv_epi8((__m256i)otherwise, (__m256i)then, (__m256i)mask);
}
#elif LANES == 4 && !defined(__SSE2__)
#define HAS_LOOK_UP 1
#if defined(__ARM_NEON)
INLINE bytes look_up(const uint8_t *table, bytes at) { return (bytes)vqtbl1q_u8(vld1q_u8(table), (uint8x16_t)at); }
INLINE bytes choose(bytes mask, bytes then, bytes otherwise) {
    return (bytes)vbslq_u8((uint8x16_t)mask, (uint8x16_t)then, (uint8x16_t)otherwise);
}
#else
INLINE bytes look_up(const uint8_t *table, bytes at) {
    return (bytes)wasm_i8x16_swizzle(wasm_v128_load(table), (v128_t)at);
}
INLINE bytes choose(bytes mask, bytes then, bytes otherwise) {
    return (bytes)wasm_v128_bitselect((v128_t)then, (v128_t)otherwise, (v128_t)mask);
}
#endif
#else
#define HAS_LOOK_UP 0
#endif
