# For screenshots, text, charts and drawings. docs/reference/config.md explains every key.
# Shipped as trained on the sets in docs/reference/rendering.md, and CID22.
base: balanced
sizes: [1]
shifts: false            # The dense screens among the data have their lines on the LR grid.
degradation:
  as_colour: true
  kernels: {bicubic: 2, box: 6, bilinear: 0.5, lanczos: 1, aliased_bilinear: 0.3, nearest: 0.2}
  jpeg_share: 0.1
  jpeg_quality: [65, 95]
  webp_share: 0.03
  webp_quality: [70, 95]
stages: 8
flat: 1.5
tuning: {steps: 24000, weighting: 0.6}
chroma: {spacings: [1, 1], updates: 1200}
