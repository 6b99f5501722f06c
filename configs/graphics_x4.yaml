# `graphics` at scale 4.
# Shipped as trained on the sets in docs/reference/rendering.md, and CID22.
base: graphics_x3
scale: 4
carry: 2
tuning: {steps: 11500}
