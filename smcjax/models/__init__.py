"""What users define, and the flat unconstrained form in which samplers see it."""
