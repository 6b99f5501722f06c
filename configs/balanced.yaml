# Between `fast` and `best`, and the base of every other shipped cascade. docs/reference/config.md explains every key.
# Shipped as trained on T91, General100, DIV2K-crops, CID22 and CLIC.
family: cascade
scale: 2
seed: 0
sizes: [1, 0.7, 0.5]     # Smaller copies of the images add sharp samples.
stages: 6
trees: 2
depth: 9
context: 1               # A stage sees 4x4 pixels of the estimate,
overlap: 1               # and corrects the same.
lr_window: 3
carry: 1
coefficients: 16
components: 8
flat: 3                  # Cells with a gradient below this many levels are skipped.
shared_structure: true
int16: true
pilot_samples: 2e5
samples: 2e6             # For each stage's greedy fit, which only gives tuning its start.
partition_samples: 5e5
shrinkage: 0.8
ridge: 1e4
feature_share: 0.3
tuning:
  steps: 36000           # Nearly all of the time.
  rate: 2e-3
  leaf_rate: 3e-4
  threshold_rate: 0.05
chroma: {spacings: [1], updates: 1000}
