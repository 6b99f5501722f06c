# The paper's V1: hard pixels choose from all five representation types. docs/reference/config.md explains every key.
base: v2

hard:
  types: [1, 2, 3, 4, 5]
  features: 374
  samples: 4.5e6
  feature_share: 0.3
  bins: 32               # With this many features, more bins would push XGBoost's histograms out of the cache.
