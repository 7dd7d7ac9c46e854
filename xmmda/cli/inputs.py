"""The files that a command names: opening them, and keeping them from being overwritten."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr

from xmmda import files
from xmmda.cli.flags import TABLES
from xmmda.cli.predictors import NamedPredictors
from xmmda.exceptions import InputError, LimitError, OptionError
from xmmda.files import Ensembles
from xmmda.files.forecasts import open_models
from xmmda.files.formats import file_format
from xmmda.files.output.writing import check_output
from xmmda.files.places.destinations import destination
from xmmda.files.predictors import open_predictors
from xmmda.files.quantities.variables import choose
from xmmda.files.reading import open_lazily
from xmmda.files.remote import is_url, local_path
from xmmda.files.sources import expand, locate
from xmmda.files.tables.columns import TableOptions
from xmmda.files.tables.headings import chosen_columns
from xmmda.products.sites import at

# Dask makes a set of tasks for each forecast, which costs more than it saves on data this small.
SMALL_BYTES = 100e6

Data = TypeVar("Data", bound=xr.DataArray | xr.Dataset | xr.DataTree)


@dataclass(frozen=True)
class Source:
    """A FORECAST argument."""

    name: str | None
    pattern: str

    @classmethod
    def parse(cls, text: str) -> Source:
        name, equals, pattern = text.partition("=")
        # Paths may hold an equals sign too, as in data/year=2020/a.nc.
        if not equals or "/" in name or Path(text).exists():
            return cls(None, text)
        if not name or not pattern:
            raise OptionError(f"{text!r} lacks a name or a path; give PATH or NAME=PATH")
        return cls(name, pattern)

    @property
    def is_combined(self) -> bool:
        """Whether it is a result of the filter, and so not one of the models to pool."""
        first = locate(self.pattern)[0]
        if file_format(first) in (None, "grib"):
            return False
        with open_lazily(first) as data:
            return "mmda_method" in data.attrs


class Inputs:
    """What the FORECAST arguments and the flags about input stand for."""

    def __init__(self, given: dict[str, Any], *, keep_lazy: bool = False) -> None:
        self.sources = [Source.parse(text) for text in given["forecast"]]
        self._given, self._keep_lazy = given, keep_lazy
        self._obs: Sequence[str] = given.get("obs", ())
        self._errors: str | None = given.get("errors")
        self.named = NamedPredictors.parse(given.get("predictors", ()))

    def forecast(self, sources: Sequence[Source] | None = None, absent: Collection[str] = ()) -> Ensembles:
        """The models of these sources, by default of all, as one multi-model ensemble."""
        data = self._on_own_grids(sources or self.sources, absent)
        if "at" in self._given:
            places = self._places
            with self.named_in_errors():
                data = at(data, places)
            data = files.ensembles(data) if isinstance(data, xr.DataTree) else data
        return self._loaded(data)

    @cached_property
    def _places(self) -> xr.Dataset:
        given = self._given
        options = TableOptions(
            decimal=given.get("decimal"),
            encoding=given.get("encoding"),
            columns=chosen_columns(given.get("columns")),
        )
        return destination(given["at"], options)

    def _on_own_grids(self, sources: Sequence[Source], absent: Collection[str]) -> Ensembles:
        variable = self._given.get("variable")
        if isinstance(variable, dict):
            variable = {model: name for model, name in variable.items() if model not in absent}
        if isinstance(variable, dict) and all(source.is_combined for source in sources):
            variable = None  # The mapping speaks of models, and a result is not one.
        plain = [source.pattern for source in sources if source.name is None]
        named = {s.name: [t.pattern for t in sources if t.name == s.name] for s in sources if s.name}
        further = self.named.variables
        if not (named and plain):
            if not further:
                return files.open_ensembles(named or plain, variable=variable)
            return files.ensembles(open_models(named or plain, variable, "auto", further=further)[0])
        models: dict[str, xr.Dataset] = {}
        for source in {s.name or s.pattern: s for s in sources}.values():
            own = source.pattern if source.name is None else {source.name: named[source.name]}
            for name, data in open_models(own, None, "auto")[0].items():
                if models.setdefault(name, data) is not data:
                    raise OptionError(f"{source.pattern}: two models are called {name!r}; give NAME=PATH")
        return files.ensembles(choose(models, variable, further))

    def predictors(self) -> list[str | xr.Dataset]:
        """As ``predictors=`` takes them."""
        sets = [data for pattern in self.named.patterns for data in self.predictor_set((pattern,))]
        return [*self.named.variables, *sets]

    def predictor_set(self, paths: Sequence[str | Path]) -> list[xr.Dataset]:
        given = self._given
        tables = TableOptions(
            dayfirst=given.get("dayfirst"),
            decimal=given.get("decimal"),
            encoding=given.get("encoding"),
            columns=chosen_columns(given.get("columns")),
            marks=given.get("missing", ()),
            of_predictors=True,
        )
        return [self._loaded(data) for data in open_predictors(paths, tables)]

    def observations(self) -> list[xr.Dataset]:
        return [self.observation_set(i, pattern) for i, pattern in enumerate(self._obs)]

    def observation_set(self, i: int, source: str | Path) -> xr.Dataset:
        """Some files, read as the flags say of the set with this number."""
        own = {key: self._for_each_set(key)[i] for key in ("error", "variable", "units")}
        try:
            return self._loaded(files.open_observations(source, **own, **TABLES.chosen(self._given)))
        except OptionError as error:
            # Here the reader's variable= is --obs-variable, not the forecasts' --variable.
            raise OptionError(f"{source}: {error}".replace(" variable=", " obs_variable=")) from error

    def errors(self) -> xr.Dataset | None:
        """In memory and closed again, so that ``fit`` can replace the file."""
        return None if self._errors is None else files.open_file(self._errors)

    def paths(self, *, with_errors: bool = True) -> list[Path]:
        """The files that are read."""
        errors = [Path(self._errors).expanduser()] if self._errors is not None and with_errors else []
        named = [*(source.pattern for source in self.sources), *self._obs, *self.named.patterns]
        local = filter(None, (local_path(each) if is_url(each) else each for each in named))
        return [*(path for each in local for path in expand(each)), *errors]

    def replaces_errors(self, output: Path) -> bool:
        errors = None if self._errors is None else Path(self._errors).expanduser()
        target = output.expanduser()
        return errors is not None and errors.exists() and target.exists() and errors.samefile(target)

    def check_output(self, output: Path, read: Sequence[Path], *, per_member: bool = False) -> None:
        """Refuse now what would otherwise be refused after all the work."""
        stations = expand(self._given["at"]) if "at" in self._given else ()
        check_output(output, [*read, *stations], per_member=per_member)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """The filter sees only data, so its complaints lack the files' names."""
        try:
            yield
        except (InputError, LimitError) as error:
            first, *others = (source.pattern for source in self.sources)
            where = ", ".join([first + (f" and {len(others)} more" if others else ""), *self._obs])
            if self._errors is not None and re.match(r"(the )?errors\b", str(error)):
                where = self._errors
            if self.named.patterns and re.search(r"\bpredictors?\b", str(error)):
                where = ", ".join(self.named.patterns)
            raise type(error)(f"{where}: {error}") from error

    def _for_each_set(self, setting: str) -> Sequence[Any]:
        values: Sequence[Any] = self._given.get(f"obs_{setting}", [None])
        if len(values) not in (1, len(self._obs)):
            raise OptionError(
                f"--obs-{setting} is given {len(values)} times and --obs {len(self._obs)}; "
                "give it once, or once for each"
            )
        return values if len(values) > 1 else [values[0]] * len(self._obs)

    def _loaded(self, data: Data) -> Data:
        if not self._keep_lazy and data.nbytes < SMALL_BYTES:
            data.load(scheduler="synchronous")
        return data
