"""The same as `lsr upscale`."""

import sys

from lsr_torch.cli import main

if __name__ == "__main__":
    main(["upscale", *sys.argv[1:]])
