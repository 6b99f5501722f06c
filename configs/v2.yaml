# The paper's V2: hard pixels use representation type 5 alone. docs/reference/config.md explains every key.
family: paper
scale: 2
seed: 0
variance_threshold: 180  # A 15x15 ILR patch that varies more than this, on the 0-255 scale, is hard.
hog_cell: 3              # Clusters follow the gradients of the central 5x5 pixels.

easy:
  types: [1, 3]          # 1 pixels, 2 central Saab, 3 ring-wise Saab, 4 Haar and PCA, 5 Laws and PCA.
  features: 105          # How many RFT keeps. "elbow" lets the loss curve decide.
  clusters: 1
  fusion: 1              # Poses averaged at inference: 1, 2, 4 or 8.
  trees: 50
  depth: 6
  samples: 2e6
  learning_rate: 0.35    # Fifty trees need long steps.

hard:
  types: [5]
  features: 135
  clusters: 8            # With fusion 2, this is the paper's third decision scheme.
  fusion: 2
  trees: 500
  depth: 6
  samples: 6e6           # Shared among the clusters. Time and memory grow with it.
  learning_rate: 0.15
  feature_share: 0.5     # The share of the features that each tree may use.
