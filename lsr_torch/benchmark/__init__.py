"""The benchmark behind `lsr bench`."""
