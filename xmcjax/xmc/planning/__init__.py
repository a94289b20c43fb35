"""The pilot simulation, and the rules that turn it and the options into a plan."""
