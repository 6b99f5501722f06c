/* Vectors of LANES values: with shuffles.h, all that differs between processors.
 *
 * `floats` and `words` take C's operators, with each other and with scalars. In the plain fallback they are scalars.
 * A word is a 32-bit sum or a pair of 16-bit values. It is unsigned so that sums may wrap.
 */

#if defined(LSR_PLAIN) || !(defined(__clang__) || __GNUC__ >= 9)
#define LANES 1
#elif defined(__AVX2__)
#include <immintrin.h>
#define LANES 8
#elif defined(__SSE2__)
#include <emmintrin.h>
#define LANES 4
#elif defined(__AARCH64EL__) && defined(__ARM_NEON)
#include <arm_neon.h>
#define LANES 4
#elif defined(__wasm_simd128__)
#include <wasm_simd128.h>
#define LANES 4
#else
#define LANES 1
#endif

#if defined(__clang__) || __GNUC__ >= 9
#if defined(__OPTIMIZE__)
#define INLINE static inline __attribute__((always_inline, unused))
#else
#define INLINE static inline __attribute__((unused))
#endif
#if defined(__clang__)
#define OUTLINE static __attribute__((noinline))
#else /* With analysis across functions, gcc 12 can mistake an address in a loop for null, and drop the call. */
#define OUTLINE static __attribute__((noipa))
#endif
#define copy_bytes __builtin_memcpy
#define fill_bytes __builtin_memset
#define prefetch __builtin_prefetch
#else
#include <string.h>
#define INLINE static inline
#define OUTLINE static
#define copy_bytes memcpy
#define fill_bytes memset
#define prefetch(address) (void)(address)
#endif

/* Marks a short loop whose arrays must become registers, even at -O2. */
#if LANES == 1
#define UNROLLED
#elif defined(__clang__)
#define UNROLLED _Pragma("unroll 16")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif

/* Makes gcc work out a vector here and keep it in a register. It would otherwise load it again for each use, and
 * reorder sums until they no longer fit in the registers.
 */
#if LANES > 1 && defined(__SSE2__) && !defined(__clang__)
#define IN_REGISTER(vector) __asm__("" : "+x"(vector))
#else
#define IN_REGISTER(vector) (void)(vector)
#endif

#if LANES == 1
#include <math.h>

typedef float floats;
typedef uint32_t words;
typedef union {
    uint32_t word;
    int32_t sum;
    int16_t half[2];
} word_parts;

INLINE words joined(int first, int second) { return (word_parts){.half = {(int16_t)first, (int16_t)second}}.word; }
INLINE int half(words pair, int which) { return (word_parts){pair}.half[which]; }
INLINE int held(int value) { return value < INT16_MIN ? INT16_MIN : value > INT16_MAX ? INT16_MAX : value; }
INLINE int nearest(float value) {
    return value <= INT16_MIN ? INT16_MIN : value >= INT16_MAX ? INT16_MAX : (int)lrintf(value);
}

/* Add to each sum the two products of its pair of weights with a pair of values, which is the same in every lane. */
INLINE words add_products(words sums, words weights, words pair) {
    return sums + (words)(half(weights, 0) * half(pair, 0)) + (words)(half(weights, 1) * half(pair, 1));
}
/* Add 16-bit values. The first function is for sums that cannot overflow, and the second saturates. */
INLINE words add_shorts(words a, words b) { return joined(half(a, 0) + half(b, 0), half(a, 1) + half(b, 1)); }
INLINE words add_saturating(words a, words b) { return joined(held(half(a, 0) + half(b, 0)), held(half(a, 1) + half(b, 1))); }
/* 2 * LANES bytes as 16-bit values. */
INLINE words load_widened(const int8_t *from) { return joined(from[0], from[1]); }
/* Pairs of the lower 16 bits of `even` and the upper 16 bits of `odd`. */
INLINE words low_and_high(words even, words odd) { return joined((int16_t)even, (word_parts){odd}.sum >> 16); }
/* Store the lanes of `a`, then those of `b`, as bytes. None may be above 255. */
INLINE void store_narrowed(uint8_t *to, words a, words b) { to[0] = (uint8_t)a, to[1] = (uint8_t)b; }
/* The first or the second 16-bit value of each word, with its sign. */
INLINE words half_of(words pairs, int which) { return (words)half(pairs, which); }
/* The nearest 16-bit values to the lanes of `a`, then to those of `b`. Ties go to the even one. */
INLINE words to_shorts(floats a, floats b) { return joined(nearest(a), nearest(b)); }
INLINE floats root(floats value) { return sqrtf(value); }
INLINE floats magnitude(floats value) { return fabsf(value); }
INLINE floats to_floats(words sums) { return (float)(word_parts){sums}.sum; }
INLINE words truncated(floats value) { return (words)value; }
INLINE floats where_less(floats a, floats b, floats then, floats otherwise) { return a < b ? then : otherwise; }

#else
typedef float floats __attribute__((vector_size(4 * LANES)));
typedef uint32_t words __attribute__((vector_size(4 * LANES)));
typedef int32_t signed_words __attribute__((vector_size(4 * LANES)));
typedef uint16_t shorts __attribute__((vector_size(4 * LANES)));

INLINE words add_shorts(words a, words b) { return (words)((shorts)a + (shorts)b); }
INLINE words half_of(words pairs, int which) { return (words)((signed_words)(which ? pairs : pairs << 16) >> 16); }
INLINE floats magnitude(floats value) { return (floats)((words)value & 0x7fffffffu); }
INLINE floats to_floats(words sums) { return __builtin_convertvector((signed_words)sums, floats); }
INLINE words truncated(floats value) { return (words)__builtin_convertvector(value, signed_words); }
INLINE floats where_less(floats a, floats b, floats then, floats otherwise) {
    const words less = (words)(a < b);
#if LANES == 8
    return _mm256_blendv_ps(otherwise, then, (__m256)less);
#else
    return (floats)((less & (words)then) | (~less & (words)otherwise));
#endif
}

#if defined(__AVX2__)
INLINE words add_products(words sums, words weights, words pair) {
    return sums + (words)_mm256_madd_epi16((__m256i)weights, (__m256i)pair);
}
INLINE words add_saturating(words a, words b) { return (words)_mm256_adds_epi16((__m256i)a, (__m256i)b); }
INLINE words load_widened(const int8_t *from) {
    return (words)_mm256_cvtepi8_epi16(_mm_loadu_si128((const void *)from));
}
INLINE words low_and_high(words even, words odd) {
    return (words)_mm256_blend_epi16((__m256i)even, (__m256i)odd, 0xaa);
}
INLINE void store_narrowed(uint8_t *to, words a, words b) {
    const __m256i both = _mm256_packs_epi32((__m256i)a, (__m256i)b), order = _mm256_setr_epi32(0, 4, 1, 5, 0, 4, 1, 5);
    const __m256i narrowed = _mm256_permutevar8x32_epi32(_mm256_packus_epi16(both, both), order);
    _mm_storeu_si128((void *)to, _mm256_castsi256_si128(narrowed));
}
INLINE words to_shorts(floats a, floats b) {
    const __m256 most = _mm256_set1_ps(INT16_MAX); /* A larger value could overflow, and would convert to INT32_MIN. */
    const __m256i low = _mm256_cvtps_epi32(_mm256_min_ps(a, most)), high = _mm256_cvtps_epi32(_mm256_min_ps(b, most));
    return (words)_mm256_permute4x64_epi64(_mm256_packs_epi32(low, high), 0xd8);
}
INLINE floats root(floats value) { return _mm256_sqrt_ps(value); }

#elif defined(__SSE2__)
INLINE words add_products(words sums, words weights, words pair) {
    return sums + (words)_mm_madd_epi16((__m128i)weights, (__m128i)pair);
}
INLINE words add_saturating(words a, words b) { return (words)_mm_adds_epi16((__m128i)a, (__m128i)b); }
INLINE words load_widened(const int8_t *from) {
    const __m128i bytes = _mm_loadl_epi64((const void *)from);
    return (words)_mm_srai_epi16(_mm_unpacklo_epi8(bytes, bytes), 8);
}
INLINE words low_and_high(words even, words odd) { return (even & 0xffffu) | (odd & 0xffff0000u); }
INLINE void store_narrowed(uint8_t *to, words a, words b) {
    const __m128i both = _mm_packs_epi32((__m128i)a, (__m128i)b);
    _mm_storel_epi64((void *)to, _mm_packus_epi16(both, both));
}
INLINE words to_shorts(floats a, floats b) {
    const __m128 most = _mm_set1_ps(INT16_MAX);
    return (words)_mm_packs_epi32(_mm_cvtps_epi32(_mm_min_ps(a, most)), _mm_cvtps_epi32(_mm_min_ps(b, most)));
}
INLINE floats root(floats value) { return _mm_sqrt_ps(value); }

#elif defined(__ARM_NEON)
INLINE words add_products(words sums, words weights, words pair) {
    const int16x8x2_t apart = vuzpq_s16((int16x8_t)weights, (int16x8_t)weights);
    const int32x4_t first = vmlal_laneq_s16((int32x4_t)sums, vget_low_s16(apart.val[0]), (int16x8_t)pair, 0);
    return (words)vmlal_laneq_s16(first, vget_low_s16(apart.val[1]), (int16x8_t)pair, 1);
}
INLINE words add_saturating(words a, words b) { return (words)vqaddq_s16((int16x8_t)a, (int16x8_t)b); }
INLINE words load_widened(const int8_t *from) { return (words)vmovl_s8(vld1_s8(from)); }
INLINE words low_and_high(words even, words odd) { return (even & 0xffffu) | (odd & 0xffff0000u); }
INLINE void store_narrowed(uint8_t *to, words a, words b) {
    vst1_u8(to, vmovn_u16(vuzp1q_u16((uint16x8_t)a, (uint16x8_t)b)));
}
INLINE words to_shorts(floats a, floats b) {
    return (words)vqmovn_high_s32(vqmovn_s32(vcvtnq_s32_f32((float32x4_t)a)), vcvtnq_s32_f32((float32x4_t)b));
}
INLINE floats root(floats value) { return (floats)vsqrtq_f32((float32x4_t)value); }

#else
INLINE words add_products(words sums, words weights, words pair) {
    return sums + (words)wasm_i32x4_dot_i16x8((v128_t)weights, (v128_t)pair);
}
INLINE words add_saturating(words a, words b) { return (words)wasm_i16x8_add_sat((v128_t)a, (v128_t)b); }
INLINE words load_widened(const int8_t *from) { return (words)wasm_i16x8_load8x8(from); }
INLINE words low_and_high(words even, words odd) { return (even & 0xffffu) | (odd & 0xffff0000u); }
INLINE void store_narrowed(uint8_t *to, words a, words b) {
    const v128_t both = wasm_i16x8_narrow_i32x4((v128_t)a, (v128_t)b), narrowed = wasm_u8x16_narrow_i16x8(both, both);
    copy_bytes(to, &narrowed, 2 * LANES);
}
INLINE v128_t nearest(floats value) { return wasm_i32x4_trunc_sat_f32x4(wasm_f32x4_nearest((v128_t)value)); }
INLINE words to_shorts(floats a, floats b) { return (words)wasm_i16x8_narrow_i32x4(nearest(a), nearest(b)); }
INLINE floats root(floats value) { return (floats)wasm_f32x4_sqrt((v128_t)value); }
#endif
#endif

INLINE int lesser(int a, int b) { return a < b ? a : b; }
INLINE int greater(int a, int b) { return a > b ? a : b; }
INLINE floats every(float value) { return value - (floats){0}; }

/* Both give `b` if either is NaN. */
#if LANES == 8
INLINE floats least(floats a, floats b) { return _mm256_min_ps(a, b); }
INLINE floats most(floats a, floats b) { return _mm256_max_ps(a, b); }
#else
INLINE floats least(floats a, floats b) { return where_less(a, b, a, b); }
INLINE floats most(floats a, floats b) { return where_less(b, a, a, b); }
#endif

INLINE floats load(const float *from) {
    floats value;
    copy_bytes(&value, from, sizeof value);
    return value;
}

INLINE words load_words(const void *from) {
    words value;
    copy_bytes(&value, from, sizeof value);
    return value;
}

INLINE void store(float *to, floats value) { copy_bytes(to, &value, sizeof value); }
INLINE void store_words(void *to, words value) { copy_bytes(to, &value, sizeof value); }

/* The shift that puts a value in a word's byte of this index, whatever the byte order. */
INLINE int byte_shift(int index) {
    const uint32_t shifts = 0x18100800;
    return ((const uint8_t *)&shifts)[index];
}
