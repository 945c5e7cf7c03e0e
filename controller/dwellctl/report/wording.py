"""A recording as the words and figures on the page."""

import math
from dataclasses import fields
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dwell_api.model import Axis, Description, Priors, Site
from dwellctl.imaging.score import Score
from dwellctl.report.plan import table
from dwellctl.report.recording import Recording
from dwellctl.runs.summary import RunState, StageSummary, Summary, state_words
from dwellctl.settings import DEFAULT_FALSE_ALARM, Settings

MAX_DETECTIONS, MAX_TEXT = 500, 300
NOTHING = "\N{EN DASH}"
TIMES = "\N{MULTIPLICATION SIGN}"


def title_of(summary: Summary) -> str:
    """A run's heading."""
    return summary.name or f"{'Watch' if summary.watch else 'Run'} {summary.run_id}"


def state_of(summary: Summary) -> str:
    """Where a run stands, in a few words."""
    if summary.state is RunState.COMPLETED and summary.warnings:
        return "completed, with warnings"
    return "pausing" if summary.pausing else summary.state.value


def style_of(summary: Summary) -> str:
    """The class of that state's mark, which is green only if nothing is amiss."""
    warned = summary.state is RunState.COMPLETED and summary.warnings
    return "warned" if warned else summary.state.value


def created(summary: Summary) -> str:
    """When a run began."""
    return f"{datetime.fromtimestamp(summary.created, UTC):%Y-%m-%d %H:%M:%S} UTC"


def describe(run: Recording, label: str) -> dict[str, Any]:
    """All the text of one run."""
    summary = run.summary
    listed = (run.detections or [])[:MAX_DETECTIONS]
    largest = max((stage.pulses for stage in summary.stages), default=0) or 1
    return {
        "label": label,
        "summary": summary,
        "state": state_of(summary),
        "style": style_of(summary),
        "frames": len(run.frames),
        "byline": f"{summary.policy}, sending {summary.send} · {_size(summary.shape)} cells · "
        f"{created(summary)}",
        "figures": _figures(run),
        "warnings": _warnings(summary),
        "notes": summary.notes,
        "stages": [
            _spending(summary, [stage], lit)
            | {"share": stage.pulses / largest, "remark": _remark(stage)}
            for stage, lit in zip(summary.stages, run.lit, strict=True)
        ],
        "totals": _spending(summary, list(summary.stages), 1 - unobserved(summary)),
        "detections": _detections(run),
        "places": table(listed, range(1, len(listed) + 1)),
        "detections_note": _detections_note(run),
        "settings": _settings(run),
        "sensor": sensor_facts(summary, run.description),
        "priors": _priors(run.priors) if run.priors else [],
    }


def describe_watch(
    summary: Summary, description: Description, settings: Settings, held: int
) -> dict[str, Any]:
    """All the text of a watch that holds so many tracks."""
    assert summary.watch and settings.watch
    watch, share = summary.watch, summary.watch.firing_share
    lost = f"{watch.frames_lost:,} lost" if watch.frames_lost else ""
    given: dict[str, Any] = {"policy": summary.policy, "frames": settings.watch.frames}
    given |= {"max-speed (m/s)": settings.watch.max_speed_mps, "run id": summary.run_id}
    return {
        "state": state_of(summary),
        "style": style_of(summary),
        "byline": f"{summary.policy} · {_size(summary.shape)} cells · {created(summary)}",
        "warnings": _warnings(summary),
        "notes": summary.notes,
        "figures": [
            ("Tracks held", f"{held:,}", f"{watch.tracks:,} in all"),
            ("Frames", f"{watch.frames:,}", lost),
            ("Pulses spent", amount(watch.pulses), f"{amount(summary.budget)} a frame"),
            ("Radar firing", NOTHING if share is None else percent(share), "of the time"),
        ],
        "settings": _pairs({**given, "site": settings.site}),
        "sensor": sensor_facts(summary, description),
    }


def progress_of(summary: Summary) -> str:
    """The stages or frames that are finished."""
    if summary.watch:
        return f"{summary.frames:,} frames"
    return f"{len(summary.stages)} of {summary.stages_planned} stages"


def stage_label(run: Recording, stage: StageSummary) -> str:
    """What stands beside the slider."""
    summary, spent = run.summary, f"{amount(stage.pulses)} {run.geometry.amount}"
    label = f"Stage {stage.stage} of {summary.stages_planned}: {spent}"
    if stage.lost:
        return f"{label}, returns lost"
    so_far = sum(earlier.pulses for earlier in summary.stages[: stage.stage])
    return f"{label}, {percent(so_far / summary.budget)} spent so far"


def comparison_row(
    label: str, score: Score | None, missed: float, summary: Summary | None
) -> dict[str, Any]:
    """A line of the table that compares runs; `missed` is the share of cells unobserved."""
    score = score or Score(math.nan, math.nan)
    row = {
        "label": label,
        "gain_db": score.gain_db if score.gain_db > 0 else 0.0,
        "gain": decibels(score.gain_db),
        "background": decibels(score.background_db),
        "unobserved": percent(missed),
        "spent": NOTHING,
        "deciding": NOTHING,
    }
    if summary:
        totals = _spending(summary, list(summary.stages), 0)
        row |= {"spent": totals["spent"], "deciding": totals["deciding"]}
    return row


def unobserved(summary: Summary) -> float:
    """The share of cells with no measurement."""
    return 1.0 if summary.unobserved_fraction is None else summary.unobserved_fraction


def amount(value: float) -> str:
    """Pulses or effort."""
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def decibels(value: float) -> str:
    """A signed figure in dB."""
    return NOTHING if math.isnan(value) else f"{round(value, 1) + 0.0:+.1f} dB"


def percent(share: float) -> str:
    """A share, with a decimal where whole percents would hide it."""
    near_an_end = 0 < share < 0.0995 or 0.995 < share < 0.9999
    return f"{share:.{int(near_an_end)}%}" if math.isfinite(share) else NOTHING


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def _seconds(value: float) -> str:
    return f"{value * 1e3:.1f} ms" if value < 1 else f"{value:,.2f} s"


def _size(shape: tuple[int, ...]) -> str:
    return f" {TIMES} ".join(map(str, shape))


def _spending(summary: Summary, stages: list[StageSummary], lit: float) -> dict[str, Any]:
    spent = sum(stage.pulses for stage in stages)
    return {
        "spent": amount(spent),
        "of_budget": percent(spent / summary.budget),
        "lit": percent(lit),
        "deciding": _seconds(sum(stage.decision_s for stage in stages)),
        "sensor": _seconds(sum(stage.sensor_s for stage in stages)),
    }


def _remark(stage: StageSummary) -> str:
    if stage.lost:
        return "lost"
    return f"({amount(stage.asked)} asked)" if stage.pulses <= stage.asked - 1 else ""


def _figures(run: Recording) -> list[tuple[str, str, str]]:
    summary = run.summary
    totals = _spending(summary, list(summary.stages), 0)
    figures = []
    if run.score:
        figures.append(("Gain on targets", decibels(run.score.gain_db), "against uniform"))
        if not math.isnan(run.score.background_db):
            change = decibels(run.score.background_db)
            figures.append(("Change on background", change, "against uniform"))
    figures += [
        (
            f"{run.geometry.amount.capitalize()} spent",
            totals["spent"],
            f"{totals['of_budget']} of the budget",
        ),
        ("Stages", str(len(summary.stages)), f"of {summary.stages_planned} planned"),
        ("Cells unobserved", percent(unobserved(summary)), run.geometry.fate),
        ("Time deciding", totals["deciding"], f"sensor {totals['sensor']}"),
    ]
    if run.detections is not None:
        clipped = sum(found.clipped for found in run.detections)
        aside = f"{clipped:,} clipped" if clipped else ""
        figures.append(("Detections", f"{len(run.detections):,}", aside))
    if summary.errors_trusted is not None and run.frames:
        verdict = ("trusted", "") if summary.errors_trusted else ("not trusted", "see the warning")
        figures.append(("Error bars", *verdict))
    return figures


def _warnings(summary: Summary) -> list[str]:
    if summary.state is RunState.COMPLETED or summary.state.active:
        return list(summary.warnings)
    state = state_words(summary.state)
    cause = f" ({summary.message.rstrip('.')})" if summary.message else ""
    advice = " 'dwellctl resume' carries it on." if summary.state.resumable else ""
    stopped = (
        f"This {'watch' if summary.watch else 'run'} {state} after {progress_of(summary)}{cause}. "
        f"The report shows it so far.{advice}"
    )
    return [stopped, *summary.warnings]


def _detections(run: Recording) -> dict[str, list[str]]:
    """The table's columns, by their headings. A column that would say nothing is left out."""
    found, columns = (run.detections or [])[:MAX_DETECTIONS], {}
    row_axis, column_axis = (None, None, *run.axes)[-2:]
    for name, axis in (("row", row_axis), ("column", column_axis)):
        if name == "row" and run.shape[0] == 1:
            continue
        heading = _axis_title(axis) if axis else name.capitalize()
        heading = f"{heading}, by {name}" if heading in columns else heading
        columns[heading] = [
            _position(axis, getattr(each, f"{name}_position"))
            if axis
            else f"{getattr(each, name):.1f}"
            for each in found
        ]
    places = table(found, range(len(found)))
    for at, heading in enumerate(places["headings"], 1):
        if heading in ("Latitude", "Longitude") and not run.geometry.searches:
            columns[heading] = [row[at] for row in places["rows"]]
    doubt = " (not trusted)" if run.summary.errors_trusted is False else ""
    columns |= {
        "SNR": [NOTHING if each.snr_db is None else f"{each.snr_db:z.1f} dB" for each in found],
        "Extent": [_size((each.rows, each.columns)) for each in found if not run.geometry.points],
        "Brightness": [_number(each.brightness) for each in found],
        "Clipped": ["yes" if each.clipped else NOTHING for each in found],
        f"Cell error{doubt}": [percent(each.relative_error) for each in found],
        "Confidence": [
            NOTHING if math.isnan(each.confidence) else f"{each.confidence:.2f}" for each in found
        ],
    }
    return {heading: cells for heading, cells in columns.items() if set(cells) - {NOTHING}}


def _axis_title(axis: Axis) -> str:
    return f"{axis.name[:40]} ({axis.unit[:20]})" if axis.unit else axis.name[:40]


def _position(axis: Axis, value: float) -> str:
    """A place on an axis, to about a tenth of a cell."""
    cell = abs(axis.values[min(1, len(axis.values) - 1)] - axis.values[0])
    if cell < 1e-4:
        return f"{value:.6g}"
    return f"{value:z,.{max(math.ceil(0.999 - math.log10(cell)), 0)}f}"


def _detections_note(run: Recording) -> str:
    if run.detections is None:
        return "This run lists none: that takes a radar, and a target probability or --false-alarm."
    if not run.detections:
        return f"No target {'is detected yet' if run.summary.state.active else 'was detected'}."
    note = "Choose one to zoom to it. Cell error is the relative standard error of its cells."
    if run.detections[0].snr_db is not None:
        note += " SNR is for one pulse, over the target's surroundings."
    if any(found.clipped for found in run.detections):
        note += " A clipped target saturated the receiver, and is brighter than it reads."
    if len(run.detections) > MAX_DETECTIONS:
        note += f" These are the first {MAX_DETECTIONS}; the run's detections.csv has all."
    return note


def _settings(run: Recording) -> list[tuple[str, str]]:
    """The settings by their flags' names, with what the run worked out in place of None."""
    summary = run.summary
    values = {field.name: getattr(run.settings, field.name) for field in fields(run.settings)}
    values |= {"send": summary.send, "budget": amount(summary.budget)}
    values["run id"] = summary.run_id
    if values["schedule"] is not None:
        values["schedule"] = "from a file"
    if values["policy"] != summary.policy:
        values["policy"] += f": {summary.policy}"
    if values["template"] is None and values["target_size"] is None:
        values["template"] = "none" if run.description.template is None else "the sensor's"
    if run.geometry.searches:
        values["false_alarm"] = values["false_alarm"] or DEFAULT_FALSE_ALARM
    for name in run.geometry.unused:
        given, default = getattr(run.settings, name), getattr(Settings, name)
        if not isinstance(given, np.ndarray) and given == default:
            del values[name]
    return _pairs({name.replace("_", "-"): value for name, value in values.items()})


def sensor_facts(summary: Summary, description: Description) -> list[tuple[str, str]]:
    """What the sensor declares."""
    limits = description.limits
    return _pairs(
        {
            "reached as": summary.sensor,
            "name": description.name,
            "grid": description.shape,
            **{
                _axis_title(axis): " to ".join(_position(axis, axis.values[end]) for end in (0, -1))
                for axis in description.axes
            },
            "takes": " or ".join(description.kinds),
            "units": description.units,
            "signed returns": "yes" if description.signed else None,
            "template": description.template,
            "no data": description.no_data,
            "site": description.site,
            "pulses a look": description.pulses_per_look
            if description.pulses_per_look > 1
            else None,
            "georeferenced": "yes" if description.georeference else None,
            "most pulses a cell, a stage": limits.cell_pulses_per_stage,
            "most pulses a cell, a run": limits.cell_pulses_per_run,
            "most pulses a stage": limits.pulses_per_stage,
            "never lit": limits.forbidden,
            "beam": None if limits.beam == (1, 1) else limits.beam,
            "pulse rate (Hz)": limits.pulse_rate_hz,
            "burst (pulses)": limits.burst,
            "beam move (s)": limits.beam_move_s,
            "saturation": limits.saturation,
        }
    )


def _priors(priors: Priors) -> list[tuple[str, str]]:
    values = {
        "background": priors.background,
        "target mean above it": priors.mean,
        "target deviation": math.sqrt(priors.variance),
        "noise variance at unit effort": priors.noise_variance,
        "sparsity": priors.sparsity,
    }
    return [(name, _number(value)) for name, value in values.items() if value is not None]


def _pairs(values: dict[str, Any]) -> list[tuple[str, str]]:
    texts = ((name, _text(value)) for name, value in values.items() if value is not None)
    return [(name, text) for name, text in texts if text]


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        size = f"{np.count_nonzero(value):,}" if value.dtype == bool else _size(value.shape)
        return f"{size} cells"
    if isinstance(value, Site):
        return "{:.6f}, {:.6f}; {:g} m up; heading {:g}°".format(*vars(value).values())
    if isinstance(value, tuple):
        return f"{_size(value)} cells"
    return f"{value:,.8g}" if isinstance(value, float) else str(value)[:MAX_TEXT]
