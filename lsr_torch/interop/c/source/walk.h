/* Finds the leaves that a batch of cells reach. A tree's root is node 1, and node n has the children 2n and 2n + 1. */

enum {
    BATCH = 192, /* This many cells go through the steps together, so that their values stay in the L1 cache. */
    WALKERS = 8, /* This many cells walk a tree together in scalar code, so that their loads overlap. */
    FEATURES = COEFFICIENTS + TERMS,
    FEATURE_BITS = FEATURES > 32 ? 6 : 5,
    /* The levels that are walked with vectors. A tenth level has more nodes than a byte can count. */
    VECTOR_LEVELS = !HAS_LOOK_UP ? 0 : MAX_DEPTH < 9 ? MAX_DEPTH : 9,
};

struct codes {
    uint8_t by_cell[BATCH][FEATURES];
#if HAS_LOOK_UP
    bytes by_feature[BATCH / sizeof(bytes)][1 << FEATURE_BITS];
#endif
};

#if HAS_LOOK_UP
/* Copy the codes from `by_cell` to `by_feature`, in squares of 16. */
OUTLINE void to_columns(struct codes *codes, int count) {
    for (int first = 0; first < count; first += (int)sizeof(bytes)) {
        for (int feature = 0; feature < FEATURES; feature += 16) {
            bytes rows[16], zipped[16];
            UNROLLED for (int row = 0; row < 16; row++)
                rows[row] = load_parts((uint8_t *)codes->by_cell + (first + row) * FEATURES + feature, 16 * FEATURES);
            /* Each round of interleaving moves one bit of the row's number into the column's. */
            UNROLLED for (int bit = 0; bit < 4; bit++) {
                UNROLLED for (int row = 0; row < 8; row++) {
                    zipped[2 * row] = SHUFFLE(bytes, rows[row], rows[row + 8], ZIP_BYTES(0));
                    zipped[2 * row + 1] = SHUFFLE(bytes, rows[row], rows[row + 8], ZIP_BYTES(8));
                }
                UNROLLED for (int row = 0; row < 16; row++) rows[row] = zipped[row];
            }
            UNROLLED for (int row = 0; row < 16; row++)
                codes->by_feature[first / (int)sizeof(bytes)][feature + row] = rows[row];
        }
    }
}

/* No processor has a gather instruction for bytes, so each cell's value is selected from all the candidates by the bits
 * of its index. `bits` holds a mask for each bit, highest first. Selecting depth first needs the fewest registers. */
#define CHOOSE_1(option, at, bits) choose((bits)[0], option(at + 1), option(at))
#define CHOOSE_2(option, at, bits) choose((bits)[0], CHOOSE_1(option, at + 2, bits + 1), CHOOSE_1(option, at, bits + 1))
#define CHOOSE_3(option, at, bits) choose((bits)[0], CHOOSE_2(option, at + 4, bits + 1), CHOOSE_2(option, at, bits + 1))
#define RETURN_CHOSEN(option, bits, count)                                                                             \
    if (count < 3) return count == 0 ? option(0) : count == 1 ? CHOOSE_1(option, 0, bits) : CHOOSE_2(option, 0, bits); \
    bytes chosen[8];                                                                                                   \
    const int eights = 1 << (count - 3);                                                                               \
    UNROLLED for (int at = 0; at < eights; at++) chosen[at] = CHOOSE_3(option, 8 * at, bits + count - 3);              \
    UNROLLED for (int bit = count - 4, pairs = eights / 2; bit >= 0; bit--, pairs /= 2)                                \
        UNROLLED for (int at = 0; at < pairs; at++)                                                                    \
            chosen[at] = choose(bits[bit], chosen[2 * at + 1], chosen[2 * at]);                                        \
    return chosen[0]

/* Each cell's entry in a level's table. `along` counts its node along the level, and `turns` are the bits of that. */
INLINE bytes entry_of(const uint8_t *table, int level, bytes along, const bytes *turns) {
    const int count = greater(level - 4, 0);
#define SIXTEEN(index) look_up(table + 16 * (index), along & 15)
    RETURN_CHOSEN(SIXTEEN, turns, count);
}

INLINE bytes code_by_node(const bytes *columns, const uint8_t *features, int level, const bytes *turns) {
#define OF_NODE(index) columns[features[index]]
    RETURN_CHOSEN(OF_NODE, turns, level);
}

/* This is cheaper than `code_by_node` on a level that has more nodes than there are features. */
INLINE bytes code_by_feature(const bytes *columns, bytes feature) {
    bytes bits[FEATURE_BITS];
    UNROLLED for (int bit = 0; bit < FEATURE_BITS; bit++) {
        const uint8_t value = (uint8_t)(1 << (FEATURE_BITS - 1 - bit));
        bits[bit] = (bytes)((feature & value) == value);
    }
#define OF_FEATURE(index) columns[index]
    RETURN_CHOSEN(OF_FEATURE, bits, FEATURE_BITS);
}

/* The path that a vector of cells has taken. A turn is a mask, which is set where a cell went to the second child. */
struct path {
    bytes turns[9], last_turn, along;
};

INLINE void step_down(const uint8_t *features, const uint8_t *thresholds, int level, const bytes *columns,
                      struct path *path) {
    const int first = 1 << level;
    const bytes along = path->along = path->along + path->along - path->last_turn;
    const bytes code = level <= FEATURE_BITS
                           ? code_by_node(columns, features + first, level, path->turns)
                           : code_by_feature(columns, entry_of(features + first, level, along, path->turns));
    path->last_turn = path->turns[level] = (bytes)(code >= entry_of(thresholds + first, level, along, path->turns));
}

/* Set each cell's node after `levels` levels, plus `offset`. */
INLINE void walk_together(const uint8_t *features, const uint8_t *thresholds, int levels, const bytes *columns,
                          uint32_t offset, uint32_t *restrict reached) {
    struct path path = {0};
    /* The levels are written out, since each one's choices unroll only if it is a constant. */
#define STEP(level) if (level < VECTOR_LEVELS && level < levels) step_down(features, thresholds, level, columns, &path)
    STEP(0);
    STEP(1);
    STEP(2);
    STEP(3);
    STEP(4);
    STEP(5);
    STEP(6);
    STEP(7);
    STEP(8);
    const bytes along = path.along, turn = path.last_turn;
    for (size_t cell = 0; cell < sizeof(bytes); cell++)
        reached[cell] = offset + (1u << levels) + 2u * along[cell] + (turn[cell] & 1u);
}
#else
INLINE void to_columns(struct codes *codes, int count) { (void)codes, (void)count; }
#endif

/* Set the index in `leaves` that each cell reaches, in the tree that starts at `first_leaf`. */
OUTLINE void walk(uint32_t first_leaf, int depth, const struct codes *codes, int count, uint32_t *reached) {
    const uint8_t *features = node_features + first_leaf, *thresholds = node_thresholds + first_leaf;
    const uint32_t offset = first_leaf - (1u << depth);
#if HAS_LOOK_UP
    for (int first = 0; first < count; first += (int)sizeof(bytes))
        walk_together(features, thresholds, lesser(depth, VECTOR_LEVELS), codes->by_feature[first / (int)sizeof(bytes)],
                      depth > VECTOR_LEVELS ? 0 : offset, reached + first);
    if (depth <= VECTOR_LEVELS) return;
    /* The cells that only pad a vector must end at a valid leaf too, since their leaves may be prefetched. */
    count = (count + (int)sizeof(bytes) - 1) / (int)sizeof(bytes) * (int)sizeof(bytes);
#endif
    for (int first = 0; first < count; first += WALKERS) {
        const uint8_t(*own)[FEATURES] = codes->by_cell + first;
        size_t at[WALKERS];
        UNROLLED for (int cell = 0; cell < WALKERS; cell++) at[cell] = HAS_LOOK_UP ? reached[first + cell] : 1;
        for (int level = VECTOR_LEVELS; level < depth; level++)
            UNROLLED for (int cell = 0; cell < WALKERS; cell++)
                at[cell] = 2 * at[cell] + (own[cell][features[at[cell]]] >= thresholds[at[cell]]);
        UNROLLED for (int cell = 0; cell < WALKERS; cell++) reached[first + cell] = offset + (uint32_t)at[cell];
    }
}
