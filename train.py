"""The same as `lsr train`."""

import sys

from lsr_torch.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
