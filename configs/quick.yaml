# The paper's model at a small budget, to try training out. docs/reference/config.md explains every key.
family: paper
scale: 2
pilot_samples: 1e5       # The samples that fit the filter banks, RFT and the clusters.

easy:
  trees: 30
  samples: 2e5
  learning_rate: 0.35

hard:
  features: 64           # Fewer features and trees than v2, with longer steps.
  trees: 120
  samples: 8e5
  learning_rate: 0.25
