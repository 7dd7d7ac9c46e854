"""Safe use of the disk: atomic replacement, one writer at a time, and the NetCDF library under one lock."""

# Every kind of file that xmmda stores states its format under this name.
VERSION_ATTRIBUTE = "xmmda_format_version"
# Only an errors file, or a checkpoint, has this attribute, and its format has its own numbers.
ERRORS_ATTRIBUTE, ERRORS_VERSION = "state", 3
# The state of a step is an errors file with more in it, which has its own numbers too.
STEP_ATTRIBUTE, STEP_VERSION = "xmmda_step_version", 1
# Much of a large errors file is sums at places that were never observed.
ERRORS_ENCODING = {"zlib": True, "complevel": 1, "shuffle": True}
