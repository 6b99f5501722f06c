/* A finished row of cells as SCALE rows of bytes. */

OUTLINE void write_grey(const struct state *state, int y, uint8_t *out, ptrdiff_t stride) {
    const int steps = (int)STEPS, white = (int)WHITE, width = state->width;
    for (int row = 0; row < SCALE; row++) {
        const sample *restrict line = pixel_line(state, plane_of(0), y * SCALE + row);
        uint8_t *restrict bytes = out + row * stride;
        for (ptrdiff_t x = 0; x < width; x++) {
            UNROLLED for (int column = 0; column < SCALE; column++) {
                const int value = (int)(line[x * CHANNELS + pixel_at(plane_of(0), column)] * white + steps / 2);
                bytes[x * SCALE + column] = (uint8_t)((unsigned)lesser(greater(value, 0), white * steps) / steps);
            }
        }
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

/* Within [0, 1], even from NaN. */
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
#if CHROMA_STEPS /* A colour that RGB cannot hold fades toward grey, since clamping a channel would change the luma. */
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

/* The row is `y` in the state, and comes after `done` others. The chroma has a crop of its own. */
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
        for (int column = 0; column < SCALE; column++) {
            const float *taps = lines + first_tap(column), *phase = luma + (row * SCALE + column) * line;
            for (ptrdiff_t x = 0; x < width; x += LANES) {
                floats enlarged[LINE_PLANES];
                UNROLLED for (int plane = 0; plane < LINE_PLANES; plane++) {
                    enlarged[plane] = every(0);
                    UNROLLED for (int tap = 0; tap < CUBIC_TAPS; tap++)
                        enlarged[plane] += cubic[column][tap] * load(taps + plane * line + x + tap);
                }
                store_words(pixels + column * line + x, to_rgb(load(phase + x), enlarged));
            }
        }
        /* A whole word is quicker to move. The next pixel overwrites its last byte, so the last cell moves three. */
        uint8_t *to = out + row * stride;
        for (ptrdiff_t x = 0; x < width - 1; x++)
            UNROLLED for (int column = 0; column < SCALE; column++, to += 3)
                copy_bytes(to, pixels + column * line + x, 4);
        for (int column = 0; column < SCALE; column++, to += 3) copy_bytes(to, pixels + column * line + width - 1, 3);
    }
}
