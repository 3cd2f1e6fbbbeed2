"""Reasons not to trust a result. Each stays on the result, in ``result.doubts``."""

from sbi_meta.core.doubts import *  # noqa: F403
