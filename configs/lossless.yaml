# For pictures that no codec has touched, however they were shrunk. docs/reference/config.md explains every key.
# Shipped as trained on CID22 and CLIC.
base: balanced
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
stages: 10
flat: 1
ridge: 3e4
tuning: {steps: 30000, error_floor: 1}
chroma: {spacings: [2, 1], crops: 2500, updates: 2000, rate: 0.03}
