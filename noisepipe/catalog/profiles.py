"""`profiles` is no SQL view: it is worked out for the first query that names it."""

from collections.abc import Sequence
from typing import Any

from noisepipe.catalog.arrow import as_table
from noisepipe.catalog.schema import PROFILE_COLUMNS
from noisepipe.pooling.course import course_of
from noisepipe.pooling.profiles import profile_of
from noisepipe.pooling.series import each_series


def profile_table(connection: Any, where: str = "true", parameters: Sequence[Any] = ()) -> Any:
    """Of the rows of `noise` for which `where` holds."""
    series = each_series(connection, where, parameters)
    return as_table([profile_of(course_of(one)) for one in series], PROFILE_COLUMNS)
