#include "lsr.h"

/* A cascade of boosted trees whose leaves are linear filters, in C11. It uses AVX2, SSE2, NEON or WebAssembly SIMD if
 * the compiler may, and plain C otherwise or if LSR_PLAIN is defined.
 */

#if __STDC_HOSTED__
#include <stdlib.h>
#endif

#include "vectors.h"

#include "shuffles.h"

#include "model.h"

#include "samples.h"

#include "rows.h"

#include "state.h"

#include "start.h"

#include "structure.h"

#include "visits.h"

#include "walk.h"

#include "stage.h"

#include "cascade.h"

#include "chroma.h"

#include "output.h"

/* The entry points. */

struct job {
    struct cascade cascade;
    struct colour colour;
    uint32_t *grey;
};

static void take_job(struct job *job, struct arena *arena, struct image image) {
    take_cascade(&job->cascade, arena, image);
    if (image.channels == 1)
        job->grey = take(arena, (uint64_t)line_length(image.width), GREY_WORDS * sizeof *job->grey);
    else
        take_colour(&job->colour, arena, cropped(image, image.first - CHROMA_REACH, image.last + CHROMA_REACH));
}

static int check_sizes(int width, int height, int channels) {
    if (width < 1 || height < 1 || (channels != 1 && channels != 3)) return LSR_BAD_ARGUMENT;
    return width > LSR_MAX_SIDE || height > LSR_MAX_SIDE ? LSR_TOO_LARGE : LSR_OK;
}

static int check_stride(ptrdiff_t stride, int row_bytes, int rows) {
    const uint64_t step = stride < 0 ? 0 - (uint64_t)stride : (uint64_t)stride;
    if (step < (uint64_t)row_bytes) return LSR_BAD_ARGUMENT;
    return step > (uint64_t)PTRDIFF_MAX / (uint64_t)rows ? LSR_TOO_LARGE : LSR_OK;
}

size_t lsr_scratch_size(int width, int channels) {
    if (check_sizes(width, 1, channels)) return 0;
    static const uint8_t unread = 0;
    struct job job;
    struct arena arena = {NULL, ALIGNMENT};
    take_job(&job, &arena, (struct image){&unread, 0, width, 1, channels, 0, 1});
    return arena.used > (uint64_t)PTRDIFF_MAX ? 0 : (size_t)arena.used;
}

int lsr_upscale_rows(const uint8_t *in, ptrdiff_t in_stride, int width, int height, int channels, int first_row,
                     int rows, uint8_t *out, ptrdiff_t out_stride, void *scratch, size_t scratch_size) {
    int error = in && out && scratch ? check_sizes(width, height, channels) : LSR_BAD_ARGUMENT;
    if (!error && (first_row < 0 || rows < 0 || rows > height - first_row)) error = LSR_BAD_ARGUMENT;
    if (!error) error = check_stride(in_stride, width * channels, height);
    if (!error) error = check_stride(out_stride, width * channels * SCALE, greater(rows, 1) * SCALE);
    if (error || !rows) return error;
    const size_t needed = lsr_scratch_size(width, channels);
    if (!needed) return LSR_TOO_LARGE;
    if (scratch_size < needed) return LSR_NO_MEMORY;

    /* Zeroing the scratch means that reads past the end of a row or a list find valid indices and finite numbers. */
    fill_bytes(scratch, 0, needed);
    struct job job;
    struct arena arena = {scratch, ALIGNMENT - (uintptr_t)scratch % ALIGNMENT};
    take_job(&job, &arena, (struct image){in, in_stride, width, height, channels, first_row, first_row + rows});
    const int top = job.cascade.image.first;
    for (int done = 0; done < rows;) {
        for (const int finished = lesser(advance_cascade(&job.cascade) - top, rows); done < finished; done++) {
            uint8_t *to = out + done * SCALE * out_stride;
            if (channels == 1)
                write_grey(&job.cascade.state, top + done, job.grey, to, out_stride);
            else
                write_rgb(&job.colour, &job.cascade.state, top + done, done, to, out_stride);
        }
    }
    return LSR_OK;
}

#if __STDC_HOSTED__
int lsr_upscale(const uint8_t *in, int width, int height, int channels, uint8_t *out) {
    int error = in && out ? check_sizes(width, height, channels) : LSR_BAD_ARGUMENT;
    if (error) return error;
    const int row_bytes = width * channels;
    const size_t size = lsr_scratch_size(width, channels);
    if (!size || check_stride(row_bytes * SCALE, row_bytes * SCALE, height * SCALE)) return LSR_TOO_LARGE;
    void *scratch = malloc(size);
    if (!scratch) return LSR_NO_MEMORY;
    error = lsr_upscale_rows(in, row_bytes, width, height, channels, 0, height, out, row_bytes * SCALE, scratch, size);
    free(scratch);
    return error;
}
#endif
