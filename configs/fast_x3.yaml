# `fast` at scale 3. A cell has more pixels here than in fast.yaml, so windows and leaves are larger.
# Shipped as trained on T91, General100 and DIV2K-crops.
family: cascade
scale: 3
seed: 0
sizes: [1, 0.7, 0.5]
pilot_samples: 4e5
stages: 2
trees: 4
depth: 8
context: 3
overlap: 1
coefficients: 32
components: 16
flat: 4
samples: 4e6
partition_samples: 6e5
shrinkage: 0.6
ridge: 3e4
feature_share: 0.3
