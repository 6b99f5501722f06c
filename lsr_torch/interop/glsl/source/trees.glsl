// Walking trees, and the rounding of a cascade with `int16`.

// Each element of `codes` has sixteen features: four in the lowest bytes of its words, and so on up.
// A node is its feature times 256 plus its threshold.
int goes_right(uvec4 codes[MAX_CODE_VECTORS], float node) {
    int feature = int(node) >> 8;
    uvec4 words = codes[0];
    for (int i = 1; i < MAX_CODE_VECTORS; i++) words = feature >> 4 == i ? codes[i] : words;
    uvec2 pair = (feature & 2) != 0 ? words.zw : words.xy;
    uint word = (feature & 1) != 0 ? pair.y : pair.x;
    return int(int((word >> (2 * (feature & 12))) & 255u) >= (int(node) & 255));
}

// Node 1 is the root, and the children of node n are 2n and 2n + 1. A `family` is a node and its two children.
int two_steps(uvec4 codes[MAX_CODE_VECTORS], int node, vec4 family) {
    int right = goes_right(codes, family.x);
    return 4 * node + 2 * right + goes_right(codes, right == 1 ? family.z : family.y);
}

vec4 as_int16(vec4 values) {
    return INT16 == 1 ? clamp(roundEven(values), -INT16_MAX - 1.0, INT16_MAX) : values;
}
