# The small cascade: three light stages, tuned together. docs/reference/config.md explains every key.
# Shipped as trained on T91, General100, DIV2K-crops, CID22 and CLIC.
base: balanced
stages: 3
depth: 7
lr_window: 1
flat: 4
tuning: {steps: 28000, rate: 3e-3, leaf_rate: 4e-4}
chroma: {spacings: [], crops: 1000, updates: 800}
