/* What comes before the stages: the input's luma, and the first estimate. */

/* Compute luma with exactly the layer's rounding, since a deep cascade magnifies any difference. The table and the
 * separate second loop keep the compiler from fusing a product with a sum. */
OUTLINE void read_luma(const struct image *image, int y, float *restrict luma, sample *fixed) {
    const int width = image->width;
    const uint8_t *restrict pixels = image->pixels + mirrored(y, image->height) * image->stride;
    if (image->channels == 1) {
        for (ptrdiff_t x = 0; x < width; x++) luma[x] = pixels[x] / WHITE;
    } else {
        for (ptrdiff_t x = 0; x < width; x++) {
            const uint8_t *rgb = pixels + 3 * x;
            luma[x] = (luma_shares[0][rgb[0]] + luma_shares[1][rgb[1]] + luma_shares[2][rgb[2]]) * LUMA_SPAN;
        }
        for (ptrdiff_t x = 0; x < width; x += LANES) store(luma + x, load(luma + x) + LUMA_FLOOR);
    }
    mirror_ends(luma, width, PADDING);
    for (ptrdiff_t x = -PADDING; x < width + PADDING; x += RUN)
        store_run(fixed + x, to_run(load(luma + x) * FIXED_ONE, load(luma + x + LANES) * FIXED_ONE));
}

enum { FILTERED_AT_ONCE = PHASES % 4 ? SCALE : 4 };

/* Filter some values of RUN blocks, from their value `first` on. `luma` is at the first block's place. */
INLINE void filter_values(const sample *luma, ptrdiff_t stride, int first, floats values[2][CHANNELS]) {
    enum { REACH = START_WINDOW / 2 };
    sums totals[FILTERED_AT_ONCE][2];
    UNROLLED for (int index = 0; index < FILTERED_AT_ONCE; index++) totals[index][0] = totals[index][1] = (sums){0};
    for (int row = 0; row < START_WINDOW; row++) {
        UNROLLED for (int column = 0; column < START_WINDOW; column += 2) {
            UNROLLED for (int index = 0; index < FILTERED_AT_ONCE; index++) {
                /* The value's pixel, counted from the first of the cell above and to the left. */
                const int y = (first + index) / SCALE + SCALE - OVERLAP, x = (first + index) % SCALE + SCALE - OVERLAP;
                const int down = row + y / SCALE - 1 - REACH, along = column + x / SCALE - 1 - REACH;
                const run taps = load_pair(start_filter[row][y % SCALE * SCALE + x % SCALE] + column);
                UNROLLED for (int which = 0; which < 2; which++)
                    totals[index][which] =
                        add_weighted(totals[index][which], load_pairs(luma + down * stride + along, which), taps);
            }
        }
    }
    UNROLLED for (int index = 0; index < FILTERED_AT_ONCE; index++)
        UNROLLED for (int which = 0; which < 2; which++)
            values[which][first + index] = from_sums(totals[index][which]) * START_UNIT;
}

/* Fill a row of blocks with the first estimate, and with empty carry planes. */
OUTLINE void start_row(const struct state *state, int y) {
    const sample *luma = state->luma + place_of(state, y);
    sample *blocks = blocks_of(state, y);
    const ptrdiff_t width = state->width, stride = state->stride, pitch = in_run(1, 0) * CHANNELS * sizeof(sample);
    for (ptrdiff_t x = 0; x <= width; x += RUN) {
        floats values[2][CHANNELS];
        UNROLLED for (int first = 0; first < PHASES; first += FILTERED_AT_ONCE)
            filter_values(luma + x, stride, first, values);
        UNROLLED for (int which = 0; which < 2; which++) {
            if (PHASES % WORD_SAMPLES) values[which][PHASES % CHANNELS] = every(0); /* This pads the last word. */
            UNROLLED for (int first = 0; first < CHANNELS; first += QUAD_SAMPLES) {
                struct quad quad = {0};
                UNROLLED for (int word = 0; word < 4; word++)
                    if (first + word * WORD_SAMPLES < PHASES)
                        quad.word[word] = to_word(values[which] + first + word * WORD_SAMPLES);
                store_quads(blocks + (x + in_run(0, which)) * CHANNELS + first, pitch, quad);
            }
        }
    }
}
