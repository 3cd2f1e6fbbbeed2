"""The limits on input, under their public name. Assign to one in order to change it."""

import sys

from sbi_meta.core import limits
from sbi_meta.core.limits import *  # noqa: F403

sys.modules[__name__] = limits  # One module, so that an assignment reaches the code that checks.
