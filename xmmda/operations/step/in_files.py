"""One step through restart files. It leaves all the old files or all the new, and is never done twice."""

from __future__ import annotations

import logging
import os
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.disk.atomic import remove_leftovers, require_writable
from xmmda.disk.journal import finish, replaced_together
from xmmda.disk.writers import sole_writer
from xmmda.exceptions import FileError, InputError, XmmdaWarning
from xmmda.files.output.overlap import refuse_overlap
from xmmda.files.quantities.variables import VariableChoice
from xmmda.files.restarts.members import Members
from xmmda.files.restarts.models import Restarts, chosen_variables
from xmmda.files.restarts.naming import member_files
from xmmda.files.restarts.opening import open_flat
from xmmda.files.time.calendars import show_range
from xmmda.inputs.forecasts import Forecasts
from xmmda.operations.step.stepping import Stepping
from xmmda.options import Options
from xmmda.state.following import with_reference
from xmmda.state.stepping import Steps, in_chunks

Crashed = Literal["stop", "replace", "drop"]
logger = logging.getLogger("xmmda")


@dataclass(frozen=True)
class StepInFiles:
    """Each model's ``patterns`` and, if its files lack coordinates, its file of ``grids``.

    The files are replaced unless there is a folder to write them ``into``. ``errors`` serve while there is no
    ``state``. ``others`` are further files that are read, and must not be written over.
    """

    options: Options
    patterns: Mapping[str, Sequence[str]]
    state: Path
    into: Path | None = None
    variable: VariableChoice = None
    grids: Mapping[str, Path] = field(default_factory=dict)
    time: Any = None
    crashed: Crashed = "stop"
    errors: Path | None = None
    innovations: Path | None = None
    others: Sequence[Path] = ()

    def run(self, observations: Callable[[], list[xr.Dataset]]) -> xr.Dataset | None:
        """The innovations, or None if this step was done before."""
        if not self.state.parent.is_dir():
            raise FileError(f"{self.state}: its folder does not exist; create it first")
        with sole_writer(self.state, wait=False), ExitStack() as opened:
            if finish(self._journal):
                logger.warning("%s: the step that was interrupted is now finished", self.state)
            stored = self.state if self.state.exists() else self.errors
            state = None if stored is None else opened.enter_context(files.open_lazily(stored))
            steps, state = Steps.of(state), in_chunks(state)
            labelled = {
                m: member_files(p, steps.files.get("members", {}).get(m, ()))
                for m, p in self.patterns.items()
            }
            targets = self._targets([path for own in labelled.values() for path in own.values()])
            models = {model: self._open(model, own, opened) for model, own in labelled.items()}
            variables = chosen_variables(models, self.variable, steps.files.get("variables", {}))
            for model, members in models.items():
                members.check(variables[model])
            if self.crashed == "drop":
                self._name_crashed(models)
                for members in models.values():
                    members.leave_out_crashed()
            restarts = Restarts(models, variables, self.time, are_paired=isinstance(self.variable, Mapping))
            options = with_reference(self.options, state, restarts.forecast)
            forecasts = Forecasts(restarts.forecast, options, least_sizes={})
            obs = observations()
            record = {
                "members": {
                    m: [k for k, path in own.items() if path in models[m].paths]
                    for m, own in labelled.items()
                },
                "variables": variables,
                "observations": _digest(obs),
                "before": _checksum(_witness(models)),
            }
            if self._is_done(steps, record, forecasts, models, targets):
                return None
            self._name_crashed(models)
            logger.info("analysing %s", "; ".join(f"{m}: {', '.join(v)}" for m, v in variables.items()))
            analysed, innovations, state = _stepped(Stepping(options, forecasts, obs or None, state))
            results = {self.innovations: innovations} if self.innovations else {}
            self._write(restarts, analysed, targets, results | {self.state: state}, record, opened)
            return innovations

    @property
    def _journal(self) -> Path:
        return self.state.with_name(f".{self.state.name}.journal")

    def _open(self, model: str, paths: Mapping[str, Path], opened: ExitStack) -> Members:
        grid = opened.enter_context(open_flat(self.grids[model])) if model in self.grids else None
        members = Members.open(list(paths.values()), grid)
        opened.callback(members.close)
        return members

    def _targets(self, paths: Sequence[Path]) -> dict[Path, Path]:
        """Where each file goes. What cannot be written is refused before the work."""
        if len({path.resolve() for path in paths}) < len(paths):
            raise FileError("two models have a file in common; give each its own pattern")
        targets = dict(zip(paths, paths, strict=True))
        own = [self.state, *filter(None, [self.innovations])]
        read = [*self.others, *self.grids.values(), *filter(None, [self.errors])]
        if self.into is not None:
            whole = [Path(os.path.normpath(path.absolute())) for path in paths]
            common = os.path.commonpath([path.parent for path in whole])
            targets = {
                path: self.into / each.relative_to(common) for path, each in zip(paths, whole, strict=True)
            }
            refuse_overlap(list(targets.values()), paths)
        refuse_overlap(own, [*paths, *read])
        refuse_overlap(list(targets.values()), read)
        if len({path.resolve() for path in (*own, *targets.values())}) < len(own) + len(targets):
            raise FileError(
                "two of the state, the innovations and the restarts are one file; name each its own"
            )
        for path in {path.parent: path for path in (*targets.values(), *own)}.values():
            # Folders that are not there yet are made last.
            require_writable(next(each for each in (path, *path.absolute().parents) if each.parent.exists()))
        return targets

    def _name_crashed(self, models: Mapping[str, Members]) -> None:
        causes = [members.crashed[i] for members in models.values() for i in sorted(members.crashed)]
        if causes and self.crashed == "stop":
            raise InputError(
                f"{len(causes)} member(s) have crashed ({'; '.join(causes)}); run them again, "
                "or give --crashed replace or --crashed drop"
            )
        fate = "replaced from the others" if self.crashed == "replace" else "left out"
        for cause in causes:
            warnings.warn(f"{cause}, and is {fate}", XmmdaWarning, stacklevel=2)

    def _is_done(
        self,
        steps: Steps,
        record: Mapping[str, Any],
        forecasts: Forecasts,
        models: Mapping[str, Members],
        targets: Mapping[Path, Path],
    ) -> bool:
        """By the forecast's time; or, if it has none, by whether the files are those of the last step."""
        is_known = record["before"] == steps.files.get("after" if self.into is None else "before")
        if forecasts.valid is None and not is_known:
            return False
        when = "these files" if forecasts.valid is None else show_range(forecasts.valid[-1:])
        time = steps.times[-1] if forecasts.valid is None else float(files.as_seconds(forecasts.valid)[-1])
        if time not in steps.times:
            return False
        is_there = all(targets[path].exists() for members in models.values() for path in members.paths)
        is_same = is_known and record["observations"] == steps.files.get("observations")
        if not is_there or (time == steps.times[-1] and not is_same):
            how = "its restarts are not there" if not is_there else "with other files or observations"
            raise InputError(
                f"{self.state}: has been through {when} already, but {how}; use the state from before"
            )
        logger.warning("%s: the step at %s is done already, and nothing is changed", self.state, when)
        return True

    def _write(
        self,
        restarts: Restarts,
        analysed: Mapping[str, xr.Dataset],
        targets: Mapping[Path, Path],
        results: Mapping[Path, xr.Dataset],
        record: Mapping[str, Any],
        opened: ExitStack,
    ) -> None:
        """The state is the last of the ``results``, and so the last file to take its place."""
        sources = [path for members in restarts.models.values() for path in members.paths]
        written = [*(targets[path] for path in sources), *results]
        for path in written:
            path.parent.mkdir(parents=True, exist_ok=True)
        with replaced_together(written, self._journal) as paths:
            staged = dict(zip([*sources, *results], paths, strict=True))
            for model, members in restarts.models.items():
                for remark in restarts.write(
                    model, analysed[model], [staged[path] for path in members.paths]
                ):
                    warnings.warn(remark, XmmdaWarning, stacklevel=2)
            record = {**record, "after": _checksum(staged[_witness(restarts.models)])}
            state = replace(Steps.of(results[self.state]), files=record).added_to(results[self.state])
            for path, data in {**results, self.state: state}.items():
                remove_leftovers(staged[path])
                files.write(data, staged[path])
            opened.close()


def _stepped(stepping: Stepping) -> tuple[dict[str, xr.Dataset], xr.Dataset, xr.Dataset]:
    """Each model's restarts, the innovations and the state. All else is let go."""
    outcome, innovations, state = stepping.run(with_forecast=False)
    forecasts = stepping.job.forecasts
    models = zip(forecasts.names, forecasts.model_labels, outcome.restarts, strict=True)
    return (
        {name: files.as_dataset(labels.label(each, is_own=True)) for name, labels, each in models},
        innovations,
        state,
    )


def _witness(models: Mapping[str, Members]) -> Path:
    """The file by which a step's files are known again."""
    members = models[min(models)]
    return members.paths[min(members.data)]


def _checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(2**22):
            total = zlib.crc32(block, total)
    return total


def _digest(obs: Sequence[xr.Dataset]) -> int:
    """Of their values. Those that lie on disk are not read for it."""
    values = (
        field.values
        for each in obs
        for field in each.values()
        if not field.chunks and field.dtype.kind == "f"
    )
    return zlib.crc32(b"".join(np.nan_to_num(each).tobytes() for each in values))
