# For real pictures, which were never shrunk by MATLAB. Change `degradation` to match your camera or scanner.
# docs/config.md explains every key. Shipped as trained on T91, General100 and DIV2K-crops.
family: cascade
scale: 2
seed: 0
sizes: [1, 0.7, 0.5]
degradation:
  kernels: {bicubic: 3, box: 4, bilinear: 1, lanczos: 1}  # Relative weights. A sensor's pixels average as box does.
  blur_share: 0.2
  blur_sigma: [0.1, 0.35]  # In LR pixels.
  noise_share: 0.2
  noise_sigma: [0.5, 3]    # In 8-bit levels.
  jpeg_share: 0.55
  jpeg_quality: [55, 95]
pilot_samples: 5e5
stages: 4
trees: 5
depth: 10
context: 2
overlap: 1
coefficients: 32
components: 8
flat: 1                  # Lower than in `best`, since JPEG's blocks show most where a picture is smooth.
samples: 8e6
partition_samples: 1e6
shrinkage: 0.5
ridge: 3e4
feature_share: 0.3
