"""How new data moved a nowcast."""
