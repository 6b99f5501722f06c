"""`lsr doctor`: what is installed, whether it works on this machine, and what to do if not."""
