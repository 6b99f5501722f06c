# `best` at scale 4. A cell has more pixels here than in best.yaml, so windows and leaves are larger.
# Shipped as trained on T91, General100, DIV2K-crops, CID22 and CLIC.
family: cascade
scale: 4
seed: 0
sizes: [1, 0.7, 0.5]
stages: 12
trees: 2
depth: 9
context: 2
overlap: 2
lr_window: 3
carry: 2
coefficients: 16
components: 16
flat: 3
shared_structure: true
int16: true
pilot_samples: 2e5
samples: 2e6
partition_samples: 5e5
shrinkage: 0.8
ridge: 1e4
feature_share: 0.3
tuning: {steps: 26000, rate: 1.5e-3, leaf_rate: 2e-4, threshold_rate: 0.05}
chroma: {spacings: [1], updates: 1000}
