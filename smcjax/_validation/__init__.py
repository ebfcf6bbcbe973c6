"""Cross-validation of a finished run."""

from ._api import cross_validate
