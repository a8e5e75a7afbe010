"""What a store holds. docs/store.md describes the format."""

import json
import math
import uuid
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble.model.grid import Grid, Plan, event_days, output_times, tau_step
from ensemble.status import Status
from ensemble.store.sealing import digest
from ensemble.store.shards import FileFormat, chunk_within
from ensemble.study import catalogue, names
from ensemble.study.definition import Definition
from ensemble.study.spec import Spec

FORMAT_VERSION = 4
LAST_UNSHARDED_FORMAT = 3  # to which an older store is brought when a run adds to it, as its chunks stay as they are
EVENT_DATE = "event_date"
_FEW_TASKS, _MANY_TASKS = 24, 2000  # for a few workers to share a short run evenly, and for 1,000 to share a long one
_MANY_RUNS, _MUCH_WORK = 2**18, 1.5e11  # either makes a run long
_LEAST_WORK = 2e8  # a smaller task would spend most of its time on its files
_TASK_WORK = 4e10  # steps times lags times groups times members: about ten seconds
_SERIES_BYTES, _CUBE_BYTES = 2**27, 2**27  # in a task's series together, and in one file of the cube
_LARGE_STORE, _FEWEST_TASKS = 2**30, 16  # bytes from which fewer tasks will do, as each one's files are a burden
_LANES, _JOINED_BYTES = 16, 2**29  # the members in the widest vector, and the memory that is worth spending to fill it
_FEWEST_SOLVES = 64  # in a task of a short run, where each separate region is a solve
_FEWEST_MEMBERS, _MOST_MEMBERS = 4, 2**16  # in a task, however costly or cheap a member is
_ENOUGH_MEMBERS = 512  # to outweigh a task's files, however cheap a member is
_FIRST_FORMAT_WITH_EVENT_DATES = 3


class Variable(NamedTuple):
    """The declaration of one array of results."""

    dims: tuple[str, ...]
    dtype: str
    attrs: dict[str, Any]


class RunTask(NamedTuple):
    """A range of members in one scenario. It owns whole files of every array."""

    scenario: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


def variables(study: Definition, series: list[str], cube: bool) -> dict[str, Variable]:
    """Declare every array of a run's results, in the order in which they are written."""
    spec = study.spec
    by_run = ("scenario", "member")
    declared = {}
    for name in series:
        record = catalogue.series(spec)[name]
        attrs = {key: text for key, text in {"units": record.unit, "long_name": record.meaning}.items() if text}
        declared[name] = Variable((*by_run, "time", *record.dims), spec.output.precision, attrs)
    if cube:
        dims = (*by_run, "time", *catalogue.series(spec)["infected"].dims, "tau")
        attrs = {"units": "people per day", "long_name": "infected people per day of infection age"}
        declared["density"] = Variable(dims, spec.output.precision, attrs)
    by_parameter = ("parameter", "region") if study.sampler.regional else ("parameter",)
    declared["parameters"] = Variable((*by_run, *by_parameter), "float64", {})
    declared["summary"] = Variable((*by_run, "metric"), "float64", {})
    if spec.regions:
        declared["summary_by_region"] = Variable((*by_run, "metric", "region"), "float64", {})
    flags = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(status.name.lower() for status in Status)}
    declared["status"] = Variable(by_run, "int8", flags)
    return declared


def labels(study: Definition, plan: Plan, cube: bool) -> dict[str, NDArray[Any]]:
    """Return every coordinate but the dates and those on `member`."""
    spec = study.spec
    texts = {"scenario": study.scenarios, "group": study.groups, "parameter": study.sampler.labels}
    texts["metric"] = list(catalogue.metrics(spec))
    if spec.regions:
        texts["region"] = spec.regions
    for name, observation in spec.observations.items():
        if observation.bands:
            texts[f"{name}_group"] = observation.bands
    coordinates: dict[str, NDArray[Any]] = {name: np.array(values, object) for name, values in texts.items()}
    coordinates["time"] = output_times(spec)
    if cube:
        coordinates["tau"] = np.round(np.arange(plan.bins) * tau_step(spec), 12)
    return coordinates


def dates(spec: Spec) -> dict[str, NDArray[np.float64]]:
    """Return the coordinates on `time` that are dates, as days from the start.

    The events at an output time are those up to it, so the last day that they cover is the day before.
    """
    if spec.time.start is None:
        return {}
    times = output_times(spec)
    return {"date": times} | ({} if EVENT_DATE in catalogue.series(spec) else {EVENT_DATE: event_days(times)})


def swept_values(spec: Spec, scenarios: list[str]) -> dict[str, NDArray[np.float64]]:
    """Return the coordinates on `scenario` that a sweep adds. They are NaN in a scenario that is not swept."""
    chosen = [spec.combinations[label].values for label in scenarios]
    return {name: np.array([values.get(name, np.nan) for values in chosen]) for name in spec.swept}


def member_labels(study: Definition, members: NDArray[np.int64]) -> dict[str, NDArray[np.int64]]:
    """Return the coordinates on `member`. With noise, a member is one replicate of one draw."""
    if not study.spec.noise:
        return {"member": members}
    draws, replicates = study.sampler.replicates.of(members)
    return {"member": members, "draw": draws, "replicate": replicates}


@cache
def versions() -> dict[str, str]:
    """Return the software's versions, and a digest of our source, since installs from git can share a version."""
    root = Path(__file__).parents[2]
    files = sorted(file for package in ("ensemble", "kernels") for file in (root / package).rglob("*.py"))
    source = digest("".join(file.read_text("utf-8") for file in files))[:12]
    packages = {name: version(name) for name in ("tsi-ensemble", "numba", "numpy", "scipy", "zarr")}
    return packages | {"tsi-ensemble source": source}


def identity_of(study: Definition) -> dict[str, Any]:
    """Return the attributes that every kind of result has, which say what made it."""
    return {"format_version": FORMAT_VERSION, "title": study.spec.title, "study": study.json, "versions": versions()}


def attributes(study: Definition, plan: Plan) -> dict[str, Any]:
    """Return the attributes that all results have, whether in memory or in a store."""
    return identity_of(study) | {
        "step": plan.step,
        "precision": plan.precision,
        "error_estimate": None if math.isnan(plan.error) else plan.error,
        "tau_step": tau_step(study.spec),
    }


def _power_of_two(most: float) -> int:
    """Return the largest power of two that is no more than `most`, or else 1."""
    return 2 ** max(int(math.log2(max(most, 1))), 0)


def _members_in_a_task(study: Definition, plan: Plan, series_bytes: int, cube_bytes: int) -> int:
    """Choose a task's size from the study alone, so that a run that began on a laptop can go on over a cluster.

    `series_bytes` is the size of all the series that are kept of one member, and
    `cube_bytes` that of all the cubes.
    """
    spec = study.spec
    runs = study.members * len(study.scenarios)
    lags = min(plan.cells, round(spec.time.days / plan.step))  # a delay that outlasts the run costs little more
    work = Grid(spec, replace(plan, cells=lags), plan.step).work * (1 + len(names.compartments(spec)))
    all_members = 2 * study.members - 1  # which rounds down to the first power of two that holds them all

    # Start from a size that shares the run evenly among workers.
    size: float = all_members
    if study.sampler.uncertain or spec.noise:
        fewest = _LANES if spec.joins_regions else _FEWEST_SOLVES / (len(spec.regions) or 1)
        is_large = runs * series_bytes + cube_bytes > _LARGE_STORE
        size = max(runs / (_FEWEST_TASKS if is_large else _FEW_TASKS), fewest)
    if runs >= _MANY_RUNS or runs * work >= _MUCH_WORK:
        worth_its_files = min(max(_LEAST_WORK / work, _FEWEST_MEMBERS), _ENOUGH_MEMBERS)
        size = min(size, max(runs / _MANY_TASKS, worth_its_files))

    within_time = max(_TASK_WORK / work, _FEWEST_MEMBERS)
    within_memory = _SERIES_BYTES / (series_bytes + 1)
    size = min(size, _MOST_MEMBERS, within_time, within_memory)
    if spec.joins_regions:  # fewer members than there are lanes would take as long
        size = max(size, min(_LANES, all_members, _JOINED_BYTES / (series_bytes + 1)))
    return _power_of_two(size)


def run_digest(attrs: dict[str, Any]) -> str:
    """Return the digest of the attributes that decide how members are solved and where they are stored."""
    run = {key: value for key, value in attrs["run"].items() if key != "sha256"}
    return digest(json.dumps([attrs["step"], attrs["tau_step"], run], sort_keys=True))


@dataclass(frozen=True)
class Layout:
    """The arrays, chunks and tasks of one run's store."""

    study: Definition
    plan: Plan
    batch: int  # members in a task, and in a file
    cube_batch: int  # members in a file of the cube; it divides `batch`
    origin: str  # made at random for a new store, and kept when it is extended
    identity: str  # changes whenever workers of an earlier run must no longer write
    first_draws: list[float]  # to notice libraries that would draw other members
    versions: dict[str, str]  # of the software that began it
    findings: dict[str, Any] = field(default_factory=dict)  # the attributes that are added once it is complete
    format_version: int = FORMAT_VERSION
    chunks: dict[str, list[int]] = field(default_factory=dict)  # (member, ...), of each array whose files are shards

    @classmethod
    def new(cls, study: Definition, plan: Plan) -> "Layout":
        """Return the layout of a new store, with the sizes of its tasks and chunks chosen for the study."""
        spec = study.spec
        series_size = len(output_times(spec)) * len(study.groups) * (len(spec.regions) or 1)  # for one member
        series_bytes = series_size * np.dtype(spec.output.precision).itemsize
        cube_bytes = series_bytes * plan.bins * spec.output.cubes_of(study.members) * len(study.scenarios)
        batch = _members_in_a_task(study, plan, series_bytes * len(catalogue.kept_series(spec)), cube_bytes)
        wanted = batch if spec.output.cube is True else 2 * spec.output.cube - 1
        cube_batch = _power_of_two(min(batch, wanted, _CUBE_BYTES / (series_bytes * plan.bins)))
        origin = uuid.uuid4().hex[:16]
        layout = cls(study, plan, batch, cube_batch, origin, identity="", first_draws=[], versions=versions())
        return replace(layout, chunks=layout._chosen_chunks()).with_study(study)

    def _chosen_chunks(self) -> dict[str, list[int]]:
        """Choose the chunks of each array over time whose files are large enough to be shards."""
        chunks = {}
        for name, variable in self.variables.items():
            if "time" in variable.dims:
                shape = self.file_formats[name].values_shape
                members = self.cubes if name == "density" else self.study.members
                if (chunk := chunk_within(shape, np.dtype(variable.dtype).itemsize, members)) != shape:
                    chunks[name] = list(chunk)
        return chunks

    def with_study(self, study: Definition) -> "Layout":
        """Return this layout for a study that differs at most in having more members."""
        identity = digest(f"{self.origin}{study.members}")[:16]
        return replace(self, study=study, identity=identity, first_draws=first_draws(study))

    @property
    def error(self) -> float:
        """The run's relative error: the pilot's estimate, or the audit's worst if that is larger."""
        return max(self.plan.error, (self.findings.get("audit") or {}).get("error", 0.0))

    def attributes(self) -> dict[str, Any]:
        """Return the root's attributes, from which `metadata.layout_from` rebuilds this layout."""
        attrs = attributes(self.study, replace(self.plan, error=self.error)) | self.findings
        attrs |= {"format_version": self.format_version, "versions": self.versions}
        run = {key: value for key, value in asdict(self.plan).items() if key not in ("step", "error")}
        run["ages"] = list(map(list, self.plan.ages))
        run |= {key: getattr(self, key) for key in ("batch", "cube_batch", "origin", "identity", "first_draws")}
        run |= {"chunks": self.chunks} if self.format_version > LAST_UNSHARDED_FORMAT else {}
        run |= {"pilot_error": None if math.isnan(self.plan.error) else self.plan.error}
        attrs["run"] = run | {"study_sha256": digest(attrs["study"])}
        attrs["run"]["sha256"] = run_digest(attrs)
        return attrs

    @cached_property
    def cubes(self) -> int:
        """The number of members that have a cube."""
        return self.study.spec.output.cubes_of(self.study.members)

    @property
    def cubes_at_once(self) -> int:
        """The number of members whose cubes are solved together, which fill a whole number of files."""
        if not self.study.spec.joins_regions or not self.cubes:
            return self.cube_batch
        cube_bytes = 4 * math.prod(self.shape("density")[2:])
        within_memory = _power_of_two(_JOINED_BYTES / cube_bytes)
        return max(self.cube_batch, min(self.batch, _LANES, within_memory))

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return variables(self.study, catalogue.kept_series(self.study.spec), self.cubes > 0)

    @cached_property
    def labels(self) -> dict[str, NDArray[Any]]:
        return labels(self.study, self.plan, self.cubes > 0)

    @cached_property
    def dates(self) -> dict[str, NDArray[np.float64]]:
        """The date coordinates that are stored. Early formats have only `date`."""
        every = dates(self.study.spec)
        if self.format_version >= _FIRST_FORMAT_WITH_EVENT_DATES:
            return every
        return {name: days for name, days in every.items() if name == "date"}

    @property
    def coordinates(self) -> list[str]:
        """The names of all the coordinates that are stored."""
        with_noise = ["draw", "replicate"] if self.study.spec.noise else []
        return [*self.labels, "member", *self.dates, *with_noise, *self.study.spec.swept]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(
            self.study.members if dim == "member" else len(self.labels[dim]) for dim in self.variables[name].dims
        )

    @cached_property
    def file_formats(self) -> dict[str, FileFormat]:
        """How each array's files are laid out. A file holds some members of one scenario."""
        formats = {}
        for name, variable in self.variables.items():
            members = self.cube_batch if name == "density" else self.batch
            shape = members, *(max(size, 1) for size in self.shape(name)[2:])
            fill_value = int(Status.NOT_RUN) if name == "status" else math.nan
            formats[name] = FileFormat(shape, tuple(self.chunks.get(name, shape)), variable.dtype, fill_value)
        return formats

    @property
    def separator(self) -> str:
        """What stands between the numbers in a file's key. A slash would make a folder for nearly every file."""
        return "." if self.format_version > LAST_UNSHARDED_FORMAT else "/"

    def tasks(self) -> list[RunTask]:
        """Return the tasks, early members first, so that a run stopped early can still compare its scenarios."""
        members = self.study.members
        return [
            RunTask(scenario, start, min(start + self.batch, members))
            for start in range(0, members, self.batch)
            for scenario in range(len(self.study.scenarios))
        ]

    def key(self, name: str, scenario: int, member: int) -> str:
        """Return the key of the file that holds a member."""
        file = member // self.file_formats[name].values_shape[0]
        return file_key(name, scenario, file, len(self.variables[name].dims), self.separator)

    def status_key(self, task: RunTask) -> str:
        """Return the key of the chunk that marks a task as done."""
        return self.key("status", task.scenario, task.start)

    def receipt_key(self, task: RunTask) -> str:
        """Return the key of a task's receipt. It is inside an array's folder, where zarr looks for no nodes."""
        return f"status/receipts/{task.scenario}{self.separator}{task.start // self.batch}.json"

    @cached_property
    def _filled(self) -> dict[str, FileFormat]:
        """The formats of the arrays that are not empty."""
        return {name: file_format for name, file_format in self.file_formats.items() if all(self.shape(name))}

    def files(self, task: RunTask) -> dict[str, FileFormat]:
        """Return the keys of a task's files of results, `status` last, and the format of each."""
        return {
            self.key(name, task.scenario, start): file_format
            for name, file_format in self._filled.items()
            for start in range(
                task.start, min(task.stop, self.cubes) if name == "density" else task.stop, file_format.values_shape[0]
            )
        }

    @property
    def file_count(self) -> int:
        """The number of files that the tasks write."""
        in_a_scenario = -(-self.study.members // self.batch) * len(self._filled) + -(-self.cubes // self.cube_batch)
        return len(self.study.scenarios) * in_a_scenario

    def bytes_for(self, tasks: list[RunTask]) -> int:
        return sum(file_format.size for task in tasks for file_format in self.files(task).values())


def file_key(name: str, scenario: int, file: int, dimensions: int, separator: str) -> str:
    """Return the key of an array's file, by its scenario and its number along the members."""
    return f"{name}/" + separator.join(["c", str(scenario), str(file), *"0" * (dimensions - 2)])


def first_draws(study: Definition) -> list[float]:
    """Return the first member's draws, which show whether other libraries would draw the same members."""
    draws = study.sampler.draws(0, 1)
    return [float(draws[name].flat[0]) for name in study.sampler.names if name in draws]
