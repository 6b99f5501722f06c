# `best` at scale 4. A cell has more pixels here than in best.yaml, so windows and leaves are larger.
# Shipped as trained on T91, General100 and DIV2K-crops.
family: cascade
scale: 4
seed: 0
sizes: [1, 0.7, 0.5]
pilot_samples: 4e5
stages: 5
trees: 8
depth: 9
context: 4
overlap: 2
coefficients: 32
components: 16
flat: 3
samples: 6e6
partition_samples: 1e6
shrinkage: 0.3
ridge: 3e4
feature_share: 0.3
