"""Safe use of the disk: atomic replacement, and the NetCDF library under one lock."""

# Every kind of file that xmmda stores states its format under this name.
VERSION_ATTRIBUTE = "xmmda_format_version"
