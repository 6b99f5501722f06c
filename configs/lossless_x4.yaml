# `lossless` at scale 4. A cell has more pixels here than in lossless.yaml, so windows and leaves are larger.
# Shipped as trained on CID22 and CLIC.
family: cascade
scale: 4
seed: 0
sizes: [1, 0.7, 0.5]
degradation:
  # Without these, a model sharpens what was always soft, and takes faint detail for noise.
  soft_share: 0.16
  faint_share: 0.08
  as_colour: true
  # Relative weights. Taking a picture for box's never sharpens it too much.
  kernels: {bicubic: 1.5, box: 8, bilinear: 0.2, lanczos: 0.5, aliased_bicubic: 0.3, aliased_bilinear: 0.3, nearest: 0.15}
  linear_light_share: 0.03
  sensor_share: 0.06
  sensor_sigma: [0.5, 4]   # In 8-bit levels.
  sharpen_share: 0.03
stages: 8
trees: 2
depth: 9
context: 2
overlap: 2
lr_window: 3
carry: 2
coefficients: 16
components: 16
flat: 1
shared_structure: true
int16: true
pilot_samples: 2e5
samples: 2e6
partition_samples: 5e5
shrinkage: 0.8
ridge: 3e4
feature_share: 0.3
tuning: {steps: 14000, rate: 2e-3, leaf_rate: 3e-4, threshold_rate: 0.05, error_floor: 1}
chroma: {spacings: [2, 1], crops: 2500, updates: 2000, rate: 0.03}
