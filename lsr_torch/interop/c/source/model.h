/* The model: its sizes and its tables. */

#include "sizes.h"

#if SHORT_SAMPLES
typedef int16_t sample;
#else
typedef float sample;
#endif

/* The basis and the decoder have a row for each pixel of a posed window, then one of zeros. */
struct stage {
    sample basis[READ_PIXELS + 1][COEFFICIENTS];
    float to_value[COEFFICIENTS];
    float centres[COEFFICIENTS + TERMS], spreads[COEFFICIENTS + TERMS];
    uint8_t nodes[TREES][LEAVES][2];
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
