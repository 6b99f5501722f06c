# For compressed clips. docs/reference/config.md explains every key.
# Shipped as trained on CID22 and CLIC.
base: cascade
degradation:
  as_colour: true
  kernels: {bicubic: 10, box: 1.5, bilinear: 0.3, lanczos: 1.5}
  blur_share: 0.03
  blur_sigma: [0.1, 0.3]
  soft_share: 0.13         # A film's frames are softer than photos.
  soft_sigma: [0.15, 0.4]
  sensor_share: 0.15
  sensor_sigma: [0.5, 3]
  video_share: 0.95        # Needs the video extra.
  video_codecs: {h264: 7, hevc: 1.2, vp9: 1.8}
  video_crf: [17, 32]
  video_frames: 8
stages:                    # A round of quarters is one pass of a shader.
  - {lattice: quarters, flat: 5}
  - {lattice: quarters, flat: 12}
  - {lattice: quarters, flat: 24}
depth: 8
ridge: 3e4
tuning: {steps: 18000, consistency: 5, repeats: 3, weighting: 0.3, rate: 6e-3, leaf_rate: 9e-4}
chroma: {spacings: [2], crops: 1500, updates: 1500}
