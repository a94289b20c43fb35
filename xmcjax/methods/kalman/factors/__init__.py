"""Dynamic factor models, with their structure used (Hauber, Schumacher and Zhang, 2019)."""
