# `graphics` at scale 3. A cell has more pixels here than in graphics.yaml, so windows and leaves are larger.
# Shipped as trained on the sets in docs/reference/rendering.md, and CID22.
base: graphics
scale: 3
context: 2
overlap: 2
components: 16
tuning: {steps: 13000}
