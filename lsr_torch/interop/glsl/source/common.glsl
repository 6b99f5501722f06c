// What every pass shares. A cell is a luma pixel with its 2x2 enlarged pixels. A block is 2x2 enlarged pixels too, but
// lies one pixel further up and left, so that a cell's 4x4 window is four whole blocks. Brightness is in fixed point,
// where white is FIXED_ONE. The export repeats the body of each loop that is marked as unrolled.

#define THREAD int(gl_LocalInvocationIndex)
// The picture's size follows from the state's, since a decoder's texture can be larger than its picture.
#ifdef LSR_STATE_raw
#define SIZE (textureSize(LSR_STATE_raw, 0) / TEXELS_READ - 1)
#else
#define SIZE (imageSize(out_image) - 1)
#endif

bool within(ivec2 at, ivec2 size) {
    return all(lessThan(uvec2(at), uvec2(size)));
}

// The place of an item in a grid of this width. Floats divide faster than integers do.
ivec2 place_of(int item, int width) {
    int row = int((float(item) + 0.5) * (1.0 / float(width)));
    return ivec2(item - row * width, row);
}

// Outside the picture, the edge pixel is repeated and then the picture runs backwards.
ivec2 mirrored(ivec2 at, ivec2 size) {
    at -= 2 * size * ivec2(floor((vec2(at) + 0.5) / vec2(2 * size)));
    return min(at, 2 * size - 1 - at);
}

float luma_at(ivec2 pixel) {
    // mpv's --vo=gpu leaves it to the shader to turn a rotated clip. Elsewhere this changes nothing.
    ivec2 across = ivec2(LUMA_rot[0]), down = ivec2(LUMA_rot[1]);
    pixel = across * pixel.x + down * pixel.y - min(across, 0) * (SIZE.x - 1) - min(down, 0) * (SIZE.y - 1);
    return roundEven(clamp(texelFetch(LUMA_raw, pixel, 0).x * LUMA_mul, DARKEST, LIGHTEST) * FIXED_ONE);
}

// A player stores a pass's output in half floats, which have too few fractional bits. So a half float encodes an
// integer below NUMBERS, as its rank among the normal half floats. A driver need not preserve denormals, infinities or
// NaN.
const uint NUMBERS = 30u << 11;
const uint MIN_EXPONENT = 113u;

vec4 to_texel(uvec4 numbers) {
    return uintBitsToFloat(numbers << 31 | ((numbers >> 1) + (MIN_EXPONENT << 10)) << 13);
}

uvec4 from_texel(vec4 texel) {
    uvec4 bits = floatBitsToUint(texel);
    return ((bits << 1) >> 13 | bits >> 31) - (MIN_EXPONENT << 11);
}

// In shared memory, two samples share a word. Each has BIAS added, so adding to one never borrows from the other.
const uint BIAS = 32768u;
const uint UNSAVED = BIAS - NUMBERS / 2u;

vec2 biased_pair(uint word) {
    return vec2(ivec2(word & 0xFFFFu, word >> 16));
}

vec4 samples_to_texel(uvec4 samples) {
    return to_texel(clamp(samples, UNSAVED, UNSAVED + NUMBERS - 1u) - UNSAVED);
}

uvec4 samples_from_texel(vec4 texel) {
    return from_texel(texel) + UNSAVED;
}

// LSR_STATE holds the estimate and then the carry planes, if a stage has run. Each block has a texel for each plane.
ivec2 in_state(ivec2 block, int plane, ivec2 texels) {
    return block * texels + ivec2(plane & 1, plane >> 1);
}

// LSR_CELLS has three texels for each cell, from the ring around the picture on. A channel holds 15 bits of a `Cell`.
// The cells of a pair lie above each other, which keeps the texture narrower than the enlarged picture.
ivec2 in_cells(ivec2 cell, int part) {
    cell += 1;
    return ivec2(3 * (cell.x >> 1) + part, 2 * cell.y + (cell.x & 1));
}

struct Cell {
    uvec4 codes;  // Of the terms that trees split on.
    float contrast;
    uint pose;  // With NEGATED added if the cell is darker than its neighbours.
};

const uint NEGATED = uint(POSES);

// A tree sees a feature as a code of one byte.
uvec4 coded(vec4 features, vec4 centre, vec4 spread) {
    vec4 offset = features - centre;
    return uvec4(ivec4(offset / (abs(offset) + spread) * MIDDLE_CODE + (MIDDLE_CODE + 0.5)));
}
