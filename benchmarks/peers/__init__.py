"""The same jobs, done by other libraries."""
