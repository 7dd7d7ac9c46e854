"""Read what users bring, and write CF. All knowledge of dialects stops here."""

from xmmda.disk.atomic import atomic_path
from xmmda.files.assembling import Ensembles, as_dataset, ensembles, standardise
from xmmda.files.describing import describe
from xmmda.files.forecasts import open_ensembles
from xmmda.files.labels import restore_labels
from xmmda.files.meeting import in_units_of, match_variables
from xmmda.files.observations import open_observations, standardise_observations
from xmmda.files.output.writing import write
from xmmda.files.quantities.quality import flagged, observed_variables, standard_error
from xmmda.files.reading import open_file, open_lazily
from xmmda.files.time.calendars import as_seconds, year_fraction
from xmmda.files.time.matching import averaging_overhang, match_times, start_times, valid_times

__all__ = [
    "Ensembles",
    "as_dataset",
    "as_seconds",
    "atomic_path",
    "averaging_overhang",
    "describe",
    "ensembles",
    "flagged",
    "in_units_of",
    "match_times",
    "match_variables",
    "observed_variables",
    "open_ensembles",
    "open_file",
    "open_lazily",
    "open_observations",
    "restore_labels",
    "standard_error",
    "standardise",
    "standardise_observations",
    "start_times",
    "valid_times",
    "write",
    "year_fraction",
]
