"""Does the online model find communities, learn its parameters, gain by ATTAS and forecast births?

Without --data, only the parts on simulated streams run.
"""

from benchmarks.online import attention, births, communities, departures, parameters
from benchmarks.streams import run_parts

SIMULATED = {
    "planted": lambda _: communities.report_planted(),
    "parameters": lambda _: parameters.run(),
    "attas": lambda _: attention.report_online(),
    "attas-batch": lambda _: attention.report_batch(),
}
REAL = {
    "departments": communities.departments,
    "step-variance": parameters.from_two_starts,
    "births": births.run,
    "departures": departures.run,
}
run_parts("online", __doc__, SIMULATED | REAL, without_data=SIMULATED)
