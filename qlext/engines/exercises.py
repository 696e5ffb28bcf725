"""From QuantLib's exercises to plain terms."""

from typing import Any

import numpy as np
import QuantLib as ql

from qlext.montecarlo.exercise.dates import Exercise
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.terms import pays_at_expiry


def read_exercise(exercise: Any, curves: Curves) -> tuple[ql.Date, Exercise | None]:
    """The expiry, and what is left from today on of a right to exercise early, if it is one."""
    deferred, dates = pays_at_expiry(exercise), list(exercise.dates())
    if deferred is None:
        return dates[-1], None
    american = exercise.type() == ql.Exercise.American
    if american and dates[0] <= curves.today:  # As in QuantLib, it is open from time zero, whatever date that is.
        times = [0.0, curves.time(dates[-1])]
    else:
        times = curves.times(date for date in dates if date >= curves.today).tolist()
    return dates[-1], Exercise(np.unique(times), american, deferred)
