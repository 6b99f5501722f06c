# `fast` at scale 4. A cell has more pixels here than in fast.yaml, so windows and leaves are larger.
# Shipped as trained on T91, General100 and DIV2K-crops.
family: cascade
scale: 4
seed: 0
sizes: [1, 0.7, 0.5]
pilot_samples: 4e5
stages: 2
trees: 4
depth: 8
context: 4
overlap: 2
coefficients: 32
components: 16
flat: 4
samples: 3e6
partition_samples: 6e5
shrinkage: 0.6
ridge: 3e4
feature_share: 0.3
