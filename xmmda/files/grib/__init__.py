"""GRIB files, read message by message and put together by what each message says that it is."""
