"""Models of many units: towns, patients and fields."""
