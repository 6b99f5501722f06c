/* Written by `lsr export`. Enlarges 8-bit grey or RGB images.
 *
 * Channels are interleaved. The input and the output must not overlap. Nothing here keeps any state, so any number of
 * threads may call at once.
 */
#ifndef LSR_H
#define LSR_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define LSR_SCALE $scale
#define LSR_MAX_SIDE 16777216

/* What the functions return. After an error, the output is untouched. */
enum {
    LSR_OK = 0,
    LSR_BAD_ARGUMENT = 1, /* A null pointer, a size below 1, channels not 1 or 3, a short stride, or rows outside. */
    LSR_TOO_LARGE = 2,    /* A side above LSR_MAX_SIDE, or more bytes than a pointer can span. */
    LSR_NO_MEMORY = 3     /* malloc failed, or the scratch memory is too small. */
};

/* Enlarge a whole image, whose rows are packed. `out` holds width * height * channels * LSR_SCALE * LSR_SCALE bytes.
 * A freestanding build, which has no malloc, leaves this function out.
 */
int lsr_upscale(const uint8_t *in, int width, int height, int channels, uint8_t *out);

/* The bytes of scratch memory that lsr_upscale_rows needs, at any height. It is 0 for sizes that it would refuse. */
size_t lsr_scratch_size(int width, int channels);

/* Enlarge `rows` rows of the input from `first_row`, to the same bytes that lsr_upscale gives. Allocates nothing.
 *
 * `in` is row 0 of the whole image, since rows around the range are read too. `out` is where the first of the
 * rows * LSR_SCALE enlarged rows goes. Strides count bytes, and may be negative. `scratch` needs no alignment and no
 * contents, and serves one call at a time.
 */
int lsr_upscale_rows(const uint8_t *in, ptrdiff_t in_stride, int width, int height, int channels, int first_row,
                     int rows, uint8_t *out, ptrdiff_t out_stride, void *scratch, size_t scratch_size);

#ifdef __cplusplus
}
#endif

#endif
