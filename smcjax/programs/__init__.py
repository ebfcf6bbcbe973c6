"""Users' functions as traced programs, and the compilation of runs."""

from ._code import Seen
from ._compiling import Compiled, Options, compile_together, compiled, quick_options
from ._jaxprs import working_bytes
from ._program import Form, Program, full_precision, is_data, settings
from ._sameness import Fixed, Identity, fixed, key_of
