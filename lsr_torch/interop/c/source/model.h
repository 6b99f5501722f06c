/* The model: its sizes and its tables. */

#include "sizes.h"

#if SHORT_SAMPLES
typedef int16_t sample;
#else
typedef float sample;
#endif

struct stage {
    /* A bit for each cell of a 2x2 square, row by row. The stage visits only cells whose bit is set. */
    int lattice;
    float least_contrast; /* The stage skips cells whose contrast is at most this. */
    int reach;            /* How many cells away an earlier stage's visit can change what it reads. */
    int reads_own_writes; /* Whether one of its cells may read what another corrects. */
    int trees, depth;
    uint32_t first_leaf; /* Where its trees start in `leaves`, `node_features` and `node_thresholds`. */
    /* The basis and the decoder have a row for each pixel of a posed window, then one of zeros. */
    sample basis[READ_PIXELS + 1][COEFFICIENTS];
    float to_value[COEFFICIENTS];
    float centres[COEFFICIENTS + TERMS], spreads[COEFFICIENTS + TERMS];
    sample decoder[WRITTEN_PIXELS + 1][COMPONENTS];
};

/* Leaves are written as strings, which compile many times faster than numbers. They have no room for a terminator. */
#if defined(__has_warning)
#if __has_warning("-Wunterminated-string-initialization")
#pragma clang diagnostic ignored "-Wunterminated-string-initialization"
#endif
#elif __GNUC__ >= 15
#pragma GCC diagnostic ignored "-Wunterminated-string-initialization"
#endif

#include "tables.h"
