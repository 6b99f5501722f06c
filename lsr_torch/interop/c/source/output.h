/* Writing a finished row of cells as SCALE rows of bytes. */

enum { GREY_WORDS = (SCALE + 3) / 4 }; /* The words that hold a row of a cell's grey pixels. */

/* Store `count` items of `size` bytes, each of which starts a word. */
INLINE void store_packed(uint8_t *restrict to, const uint32_t *restrict from, ptrdiff_t count, int size) {
    ptrdiff_t at = 0;
    for (; size <= 4 && at * size + 4 * LANES <= count * size; at += LANES)
        store_words(to + at * size, leading_bytes(load_words(from + at), size));
    for (; at < count; at++) copy_bytes(to + at * size, from + at * ((size + 3) / 4), (size_t)size);
}

OUTLINE void write_grey(const struct state *state, int y, uint32_t *spare, uint8_t *out, ptrdiff_t stride) {
    const sample *blocks = blocks_of(state, y);
    const ptrdiff_t width = state->width, line = state->stride;
    UNROLLED for (int row = 0; row < SCALE; row++) {
        for (ptrdiff_t x = 0; x < width; x += LANES) {
            words packed[GREY_WORDS] = {0};
            UNROLLED for (int column = 0; column < SCALE; column++) {
                const floats value = load_phase(blocks + x * CHANNELS, line, row * SCALE + column) * WHITE + FIXED_ONE / 2;
                const floats level = least(most(value * (1 / FIXED_ONE), every(0)), every(WHITE));
                packed[column / 4] |= truncated(level) << byte_shift(column % 4);
            }
            store_in_turn(spare + x * GREY_WORDS, packed, GREY_WORDS);
        }
        store_packed(out + row * stride, spare, width, SCALE);
    }
}

/* What writing RGB needs. */
struct colour {
    struct chroma chroma;
    struct ring luma, lines, pixels;
};

static void take_colour(struct colour *colour, struct arena *arena, struct image image) {
    take_chroma(&colour->chroma, arena, image);
    colour->luma = take_ring(arena, 1, PHASES, image.width, sizeof(float));
    colour->lines = take_ring(arena, 1, LINE_PLANES, image.width, sizeof(float));
    colour->pixels = take_ring(arena, 1, SCALE, image.width, sizeof(uint32_t));
}

/* Clamp to [0, 1]. NaN becomes 0. */
INLINE floats clamped(floats value) { return least(most(value, every(0)), every(1)); }

/* Red, green and blue in a word's first three bytes. */
INLINE words to_rgb(floats luma, const floats *lines) {
    floats level = (luma - LUMA_FLOOR) * (1 / LUMA_SPAN), cb = lines[CB], cr = lines[CR], share = every(1);
#if CHROMA_STEPS
    level = clamped(level);
    cb += lines[CB_SLOPE] * level;
    cr += lines[CR_SLOPE] * level;
#endif
    const floats tint[3] = {cr * CR_TO_RED, cb * -CB_FROM_GREEN - cr * CR_FROM_GREEN, cb * CB_TO_BLUE};
#if CHROMA_FADES /* A colour that RGB cannot hold fades toward grey until it fits, which keeps its luma. */
    const floats above = most(most(tint[0], tint[1]), most(tint[2], every(TINY)));
    const floats below = -least(least(tint[0], tint[1]), least(tint[2], every(-TINY)));
    share = least(least((1.0f - level) / above, level / below), share);
#endif
    words packed = {0};
    UNROLLED for (int channel = 0; channel < 3; channel++)
        packed |= truncated(clamped(level + tint[channel] * share) * WHITE + 0.5f) << byte_shift(channel);
    return packed;
}

/* The bicubic enlargement of the lines reads CUBIC_TAPS pixels, which start this far from the cell's. */
INLINE int first_tap(int phase) { return (2 * phase + 1 >= SCALE) - CUBIC_REACH; }

static void enlarge_down(const struct ring *lines, const struct image *image, int y, int row, float *out) {
    const ptrdiff_t width = image->width, line = line_length(image->width);
    const float *rows[CUBIC_TAPS];
    for (int tap = 0; tap < CUBIC_TAPS; tap++)
        rows[tap] = row_of(lines, mirrored(y + first_tap(row) + tap, image->height));
    for (ptrdiff_t start = 0; start < LINE_PLANES * line; start += line) {
        for (ptrdiff_t x = start; x < start + width; x += LANES) {
            floats sum = every(0);
            UNROLLED for (int tap = 0; tap < CUBIC_TAPS; tap++) sum += cubic[row][tap] * load(rows[tap] + x);
            store(out + x, sum);
        }
        mirror_ends(out + start, image->width, CUBIC_REACH);
    }
}

/* Write the cells of row `y` of the state, after `done` earlier rows. The chroma is cropped differently, so it counts
 * rows from its own first one. */
OUTLINE void write_rgb(struct colour *colour, const struct state *state, int y, int done, uint8_t *out,
                       ptrdiff_t stride) {
    const int chroma_y = colour->chroma.image.first + done;
    const struct ring *fitted = fit_lines(&colour->chroma, chroma_y + CUBIC_REACH);
    const ptrdiff_t width = state->width, line = line_length(state->width);
    float *luma = row_of(&colour->luma, 0), *lines = row_of(&colour->lines, 0);
    uint32_t *pixels = row_of(&colour->pixels, 0);
    read_estimate(state, y, 0, luma);
    for (int row = 0; row < SCALE; row++) {
        enlarge_down(fitted, &colour->chroma.image, chroma_y, row, lines);
        for (ptrdiff_t x = 0; x < width; x += LANES) {
            words cells[SCALE];
            UNROLLED for (int column = 0; column < SCALE; column++) {
                const float *taps = lines + first_tap(column) + x;
                floats enlarged[LINE_PLANES];
                UNROLLED for (int plane = 0; plane < LINE_PLANES; plane++) {
                    enlarged[plane] = every(0);
                    UNROLLED for (int tap = 0; tap < CUBIC_TAPS; tap++)
                        enlarged[plane] += cubic[column][tap] * load(taps + plane * line + tap);
                }
                cells[column] = to_rgb(load(luma + (row * SCALE + column) * line + x), enlarged);
            }
            store_in_turn(pixels + x * SCALE, cells, SCALE);
        }
        store_packed(out + row * stride, pixels, width * SCALE, 3);
    }
}
