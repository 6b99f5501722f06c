# The default model. docs/config.md explains every key.
# Shipped as trained on T91, General100 and DIV2K-crops.
family: cascade
scale: 2
seed: 0
sizes: [1, 0.7, 0.5]     # Smaller copies of the images add sharp samples.
pilot_samples: 6e5
stages: 5                # More stages are sharper and slower. Five keep it ahead of FSRCNN's time.
trees: 6
depth: 10
context: 2               # A stage sees 6x6 pixels of the estimate,
overlap: 1               # and corrects 4x4.
coefficients: 32
components: 8
flat: 3                  # Cells with a gradient below this many levels are skipped.
samples: 1.8e7           # For each stage. Time and memory grow with it.
partition_samples: 2e6
shrinkage: 0.5
ridge: 1.5e4
feature_share: 0.3
