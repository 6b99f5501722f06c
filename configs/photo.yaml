# For compressed pictures. Change `degradation` to match your camera or scanner. docs/reference/config.md explains every key.
# Shipped as trained on CID22 and CLIC.
base: balanced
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
flat: 1
ridge: 3e4
tuning: {steps: 30000, error_floor: 2}
chroma: {spacings: [5, 2, 1], crops: 2500, updates: 2000, rate: 0.05}
