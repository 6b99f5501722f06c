"""The GPU kernels. They use no atomics and sum in a fixed order, so a pixel's value does not depend on its tile."""
