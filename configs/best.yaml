# The sharpest cascade. docs/reference/config.md explains every key.
# Shipped as trained on T91, General100, DIV2K-crops, CID22 and CLIC.
base: balanced
stages: 14               # More stages are sharper and slower. They gain more than more trees do.
tuning: {steps: 60000, rate: 1.5e-3, leaf_rate: 2e-4}
