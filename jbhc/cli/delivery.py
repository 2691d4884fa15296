"""Running one correction for the command: its needs first, then the work, then a summary."""

import hashlib
import inspect
import sys
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from jbhc._core.scan import Scan
from jbhc._export import needs
from jbhc._export.engines import engine_for
from jbhc._export.volume_files import ImageForm
from jbhc._export.workspace import Workspace, identity_of
from jbhc._export.writer import Plan, Writer, further_files
from jbhc._parts.correction import JoinedResult, check_method, extents, run_on_parts
from jbhc._parts.saving import bytes_of_further_parts, files_of, identity_of_parts, plan_for, write_parts
from jbhc._parts.scans import Parts
from jbhc._pipeline.catalogue import Method
from jbhc._pipeline.correction import run
from jbhc._pipeline.memory import fit_bytes
from jbhc._pipeline.own_record import defined_by
from jbhc._pipeline.request import Request
from jbhc._pipeline.result import Result
from jbhc._results.saving import save_calibration
from jbhc.io._files.authorship import PARTS_FOLDER
from jbhc.io._files.refusal import about
from jbhc.physics import Calibration
from jbhc.report.calibration import summary
from jbhc.report.markup import label, percent
from jbhc.report.materials import material_lines


def warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def code_identity(method: Method) -> dict[str, str]:
    """A user's method may have been edited since a job was cut short, which jbhc's version does not show."""
    if not method.is_own:
        return {}
    try:
        source = Path(inspect.getfile(inspect.unwrap(defined_by(method.function)))).read_bytes()
    except (OSError, TypeError):  # it has no file
        return {}
    return {"the method's file": hashlib.sha256(source).hexdigest()}


@dataclass(frozen=True)
class Delivery:
    """Where a result goes, and how. Each field is the flag of the same name, but for the last two: see `Writer`."""

    output: Path
    overwrite: bool
    quiet: bool
    export: list[str] | None = None
    hounsfield: float | None = None
    max_memory: float | None = None
    scheduler: str | None = None
    grey_range: tuple[float, float] | None = None
    crop: tuple[slice, slice] | None = None
    command: str | None = None
    job: str | None = None

    @property
    def form(self) -> ImageForm:
        return ImageForm(self.grey_range, self.crop)

    @property
    def asked(self) -> dict[str, Any]:
        """The options that change what is written."""
        return {"export": self.export, "hounsfield": self.hounsfield, **vars(self.form)}

    @classmethod
    def taken_from(cls, arguments: dict[str, Any]) -> "Delivery":
        """Its own arguments are removed from the dictionary."""
        return cls(**{entry.name: arguments.pop(entry.name) for entry in fields(cls) if entry.name in arguments})

    def say(self, text: str) -> None:
        if not self.quiet:
            print(text, flush=True)

    def deliver(self, scan: Scan | Parts, method: Method, options: dict[str, Any], request: Request) -> None:
        """Correct the scan, write the folder, and say how it went."""
        result = self.written(scan, method, options, request, progress=not self.quiet)
        warn(result.warnings)
        if isinstance(result, JoinedResult):
            outcome = "were joined" if result.placing else f"are in {self.output / PARTS_FOLDER}"
            self.say(f"The {len(result.parts)} parts {outcome}. The figures are those of part {result.fitted + 1}.")
            result = result.summary()
        self._summarise(result)

    def written(
        self, scan: Scan | Parts, method: Method, options: dict[str, Any], request: Request, progress: bool
    ) -> Result | JoinedResult:
        """Correct the scan and write the folder, resuming any unfinished work of the same job."""
        workspace = Workspace(self.output)
        memory_limit = needs.memory_limit(self.max_memory)
        with about(Path(scan.name)):
            if isinstance(scan, Parts):
                exports = self._checked_needs_of_parts(scan, method, request, workspace, memory_limit)
            else:
                exports = self._checked_needs(scan, method, request, workspace, memory_limit)
                progress &= scan.geometry.rows > 1 or sys.stderr.isatty()

        settings = {"method": method.name, **vars(request), **options, **self.asked, "export": exports}
        identity = identity_of_parts(scan.scans, settings) if isinstance(scan, Parts) else identity_of(scan, settings)
        with engine_for(self.scheduler) as engine, workspace.opened(identity | code_identity(method), self.overwrite):
            if workspace["views"] or workspace.checkpoints.exists():
                self.say(f"Resuming the unfinished work in {workspace.folder}.")
            writer = Writer(
                workspace, engine, exports, self.hounsfield, memory_limit, progress, self.form, self.command, self.job
            )
            request = replace(request, progress=progress)
            if isinstance(scan, Parts):
                with about(Path(scan.name)):
                    whole = run_on_parts(scan, method, options, request)
                write_parts(writer, whole)
                return whole
            with about(Path(scan.name)):
                result = run(scan, method, options, replace(request, checkpoint=workspace.checkpoints))
            writer.write(result)
            return result

    def deliver_calibration(self, calibration: Calibration) -> None:
        save_calibration(calibration, self.output, self.overwrite)
        warn(calibration.warnings)
        self.say(f"Calibration on {calibration.name}: {calibration.status}")
        for material in calibration.materials:
            self.say(f"  {material}")
        for name, text in summary(calibration).items():
            self.say(f"  {name:15}{text.replace('±', '+-')}")
        self.say(f"Open {self.output.with_suffix('.html')}")

    def _checked_needs_of_parts(
        self, parts: Parts, method: Method, request: Request, workspace: Workspace, memory_limit: float
    ) -> list[str]:
        """As `_checked_needs`."""
        check_method(method)
        resized = [request.preparation.resized(scan) for scan in parts.scans]
        (first, *_), extent = extents(parts, request, parts.heights)
        plan = plan_for(resized, parts.heights, extent, self.export, further_files(method, self.hounsfield), self.form)
        plan.check(workspace, self.overwrite, files_of(parts.scans))
        held = fit_bytes(method, resized[0], first.whole) + bytes_of_further_parts(parts.scans)
        memory = needs.check_memory(parts.scans[0], resized[0], first.grid, held, memory_limit)
        self.say(
            f"A scan in {len(resized)} parts needs {needs.gib(plan.disk)} of disk and about "
            f"{needs.gib(memory.least)} of memory, and will use up to {needs.gib(memory.most)}."
        )
        return plan.exports

    def _checked_needs(
        self, scan: Scan, method: Method, request: Request, workspace: Workspace, memory_limit: float
    ) -> list[str]:
        """Say what disk and memory the job needs, or refuse it. Returns the exports that it will write."""
        resized = request.preparation.resized(scan)
        extent = request.extent(resized.geometry)
        grid = extent.grid
        extras = further_files(method, self.hounsfield)
        plan = Plan.of(resized, grid, extent.slices is None, self.export, extras, self.form)
        plan.check(workspace, self.overwrite, scan.origin.files)

        memory_of_fit = fit_bytes(method, resized, extent.whole)
        least_memory, most_memory = needs.check_memory(scan, resized, grid, memory_of_fit, memory_limit)
        if grid.slices:
            shape = self.form.region(grid).shape
            self.say(
                f"A volume of {' x '.join(map(str, shape))} needs {needs.gib(plan.disk)} of disk and about "
                f"{needs.gib(least_memory)} of memory, and will use up to {needs.gib(most_memory)}."
            )
        return plan.exports

    def _summarise(self, result: Result) -> None:
        self.say(f"{result.scan.name}: {result.method}, {result.status}")
        if result.verdict:
            self.say(f"  Model: {result.details['model']}. {result.details['reason']}")
        for line in material_lines(result):
            self.say(f"  {line}")
        for name, before in result.figures["before"].items():
            self.say(f"  {label(name):15}{percent(before):>8} -> {percent(result.figures['after'][name])}")
        self.say(f"Open {self.output / 'report.html'}")
        if result.verdict:
            self.say(f"Verdict: {result.verdict}")
