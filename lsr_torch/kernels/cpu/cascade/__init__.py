"""The cascade on the CPU. `forward` and `backward` show the order of the steps, and `grid` where things lie."""
