# For compressed clips, at scale 3, in the shape of `fast` at that scale.
# Shipped as trained on CID22 and CLIC.
base: fast_x3
degradation:
  as_colour: true
  kernels: {bicubic: 6, box: 2, bilinear: 0.5, lanczos: 1.5}
  blur_share: 0.05
  blur_sigma: [0.1, 0.3]
  sensor_share: 0.15
  sensor_sigma: [0.5, 3]
  video_share: 0.95        # Needs the video extra.
  video_codecs: {h264: 7, hevc: 1.2, vp9: 1.8}
  video_crf: [18, 32]
ridge: 3e4
tuning: {repeats: 4, weighting: 0.5}
chroma: {spacings: [3, 1], crops: 1500, updates: 1200}
