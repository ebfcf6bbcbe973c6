"""Scripts that keep the project's generated files current, and check its installs."""
