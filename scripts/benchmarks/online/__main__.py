"""Does the online model find communities, learn its parameters and forecast births?"""

from benchmarks.online import births, communities, parameters
from benchmarks.streams import run_parts

PARTS = {
    "departments": communities.departments,
    "planted": lambda _: communities.report_planted(),
    "parameters": lambda _: parameters.run(),
    "births": births.run,
}
run_parts("online", __doc__, PARTS)
