# The lightest model for compressed clips, made to keep up with them as they play.
# Shipped as trained on CID22 and CLIC.
base: video
stages:
  - {lattice: quarters, flat: 6}
tuning: {steps: 10000}
chroma: {spacings: [], updates: 1200}
