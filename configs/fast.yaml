# The small cascade: two light stages. docs/config.md explains every key.
# Shipped as trained on T91, General100 and DIV2K-crops.
family: cascade
scale: 2
seed: 0
sizes: [1, 0.7, 0.5]     # Smaller copies of the images add sharp samples.
stages: 2
trees: 3
depth: 9
context: 2               # A stage sees 6x6 pixels of the estimate,
overlap: 1               # and corrects 4x4.
coefficients: 16         # Half of what `best` has, which saves a third of the time.
components: 8
flat: 5                  # Cells with a gradient below this many levels are skipped.
samples: 6e6
partition_samples: 1.5e6
shrinkage: 0.8
ridge: 1e4
feature_share: 0.3
