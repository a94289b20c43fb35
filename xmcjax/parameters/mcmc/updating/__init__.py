"""A posterior that follows the data: `xj.sample_posterior(resume=)` with new or revised values."""
