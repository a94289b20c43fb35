"""What every fit does around its training: prepare, run the plan, and record its scope."""
