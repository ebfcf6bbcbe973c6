"""The file format and its migrations."""

from . import _archive as archive
from ._archive import FilePath, local_path
from ._journal import Journal
from ._records import describe, named_leaves
from ._results import load, save
