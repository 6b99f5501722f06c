/* The caller's images, and scratch memory as rings that hold a plane's latest rows. */

enum {
    ALIGNMENT = 64,
    MARGIN = 16, /* Values that a ring keeps on either side of a row. */
    SLACK = 16,  /* Vectors and groups of cells run this far past the end of a row or a list. */
};

/* Fold any position into [0, size): the edge pixel is repeated, then the image runs backwards. */
static int mirrored(int index, int size) {
    const int folded = (index < 0 ? -1 - index : index) % (2 * size);
    return lesser(folded, 2 * size - 1 - folded);
}

/* Some rows of the input, taken as an image of their own. Those from `first` to before `last` are to be enlarged. */
struct image {
    const uint8_t *pixels;
    ptrdiff_t stride;
    int width, height, channels, first, last;
};

/* Keep only the rows from `top` to before `bottom`, as far as the image has them. */
static struct image cropped(struct image image, int top, int bottom) {
    top = greater(top, 0);
    image.pixels += top * image.stride;
    image.height = lesser(bottom, image.height) - top;
    image.first -= top;
    image.last -= top;
    return image;
}

/* Hands out scratch memory. If `memory` is null, it only adds up the sizes. */
struct arena {
    unsigned char *memory;
    uint64_t used;
};

static void *take(struct arena *arena, uint64_t count, uint64_t size) {
    void *taken = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += (count * size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    return taken;
}

/* A row of a ring holds one line of each of its planes, `line_length(width)` values apart. */
struct ring {
    unsigned char *memory;
    size_t row_bytes, margin_bytes;
    int rows;
};

INLINE ptrdiff_t line_length(int width) { return (width + 2 * MARGIN + 2 * SLACK - 1) / SLACK * SLACK; }

static struct ring take_ring(struct arena *arena, int rows, int planes, int width, size_t value_bytes) {
    const uint64_t row_bytes = (uint64_t)planes * (uint64_t)line_length(width) * value_bytes;
    return (struct ring){take(arena, (uint64_t)rows, row_bytes), (size_t)row_bytes, MARGIN * value_bytes, rows};
}

/* Column 0 of row `y`, which may lie up to MARGIN rows above the image. */
INLINE void *row_of(const struct ring *ring, int y) {
    return ring->memory + (size_t)((y + MARGIN) % ring->rows) * ring->row_bytes + ring->margin_bytes;
}

static void mirror_ends(float *line, int width, int depth) {
    for (int x = 0; x < depth; x++) {
        line[-1 - x] = line[mirrored(x, width)];
        line[width + x] = line[mirrored(width + x, width)];
    }
}
