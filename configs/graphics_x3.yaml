# `graphics` at scale 3. A cell has more pixels here than in graphics.yaml, so windows and leaves are larger.
# Shipped as trained on the sets in docs/rendering.md, and CID22.
family: cascade
scale: 3
seed: 0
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
trees: 2
depth: 9
context: 2
overlap: 2
lr_window: 3
carry: 1
coefficients: 16
components: 16
flat: 1.5
shared_structure: true
int16: true
pilot_samples: 2e5
samples: 2e6
partition_samples: 5e5
shrinkage: 0.8
ridge: 1e4
feature_share: 0.3
tuning: {steps: 13000, rate: 2e-3, leaf_rate: 3e-4, threshold_rate: 0.05, weighting: 0.6}
chroma: {spacings: [1, 1], updates: 1200}
