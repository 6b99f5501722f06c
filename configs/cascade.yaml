# The settings that the shipped cascades share. docs/reference/config.md explains every key.
family: cascade
scale: 2
seed: 0
sizes: [1, 0.7, 0.5]     # Smaller copies of the images add sharp samples,
warp_share: 0.7          # and turning and stretching them adds new ones.
start_window: 5
start_weighting: 1
stages:                  # Each entry is a round, which skips cells whose gradient is below `flat` levels.
  - {lattice: chequerboard, flat: 4}
  - {lattice: chequerboard, flat: 8}
  - {lattice: chequerboard, flat: 12}
  - {lattice: chequerboard, flat: 20}
trees: 2
depth: 9
context: 1               # A stage sees 4x4 pixels of the estimate,
overlap: 1               # and corrects the same.
lr_window: 3
carry: 1
coefficients: 16
components: 8
shared_structure: true
int16: true
pilot_samples: 1e5
samples: 6e5             # For each round's greedy fit, which only gives tuning its start.
partition_samples: 2e5
shrinkage: 0.8
ridge: 1e4
feature_share: 0.3
tuning:
  steps: 10000           # Nearly all of the time.
  crops: 31
  patterns: 1
  consistency: 3
  first_depth: 3
  growth_samples: 6e5
  rate: 5e-3
  leaf_rate: 8e-4
  threshold_rate: 0.15
chroma: {spacings: [1], clip: true, patterns: 600, updates: 1000}
