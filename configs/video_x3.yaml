# `video` at scale 3. A cell has more pixels here than in video.yaml, so windows and leaves are larger.
# Shipped as trained on CID22 and CLIC.
family: cascade
scale: 3
seed: 0
sizes: [1, 0.7, 0.5]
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
stages: 3
trees: 2
depth: 8
context: 2
overlap: 2
lr_window: 3
carry: 1
coefficients: 16
components: 16
flat: 4
shared_structure: true
int16: true
pilot_samples: 2e5
samples: 2e6
partition_samples: 5e5
shrinkage: 0.8
ridge: 3e4
feature_share: 0.3
tuning: {steps: 16000, rate: 3e-3, leaf_rate: 4e-4, threshold_rate: 0.05, repeats: 4, weighting: 0.5}
chroma: {spacings: [3, 1], crops: 1500, updates: 1200}
