# For compressed pictures. Change `degradation` to match your camera or scanner. docs/config.md explains every key.
# Shipped as trained on CID22 and CLIC.
family: cascade
scale: 2
seed: 0
sizes: [1, 0.7, 0.5]
degradation:
  as_colour: true
  # Relative weights. A sensor's pixels average as box does, and most programs shrink by bicubic or Lanczos.
  kernels: {bicubic: 6, box: 2, bilinear: 0.5, lanczos: 1.5, aliased_bicubic: 0.2, aliased_bilinear: 0.2, nearest: 0.1}
  # Taking a clean picture for box's never sharpens it too much.
  lossless_kernels: {bicubic: 1, box: 8, bilinear: 0.2, lanczos: 0.5, aliased_bicubic: 0.3, aliased_bilinear: 0.3, nearest: 0.1}
  blur_share: 0.04
  blur_sigma: [0.1, 0.35]  # In LR pixels.
  defocus_share: 0.03
  linear_light_share: 0.03
  sensor_share: 0.08
  sensor_sigma: [0.5, 4]   # In 8-bit levels.
  sharpen_share: 0.04
  jpeg_share: 0.48
  jpeg_quality: [30, 95]
  webp_share: 0.07
stages: 10
trees: 2
depth: 9
context: 1
overlap: 1
lr_window: 3
carry: 1
coefficients: 16
components: 8
flat: 1
shared_structure: true
int16: true
pilot_samples: 2e5
samples: 2e6
partition_samples: 5e5
shrinkage: 0.8
ridge: 3e4
feature_share: 0.3
tuning: {steps: 30000, rate: 2e-3, leaf_rate: 3e-4, threshold_rate: 0.05, error_floor: 2}
chroma: {spacings: [5, 2, 1], crops: 2500, updates: 2000, rate: 0.05}
