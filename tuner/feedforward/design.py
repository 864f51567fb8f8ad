"""Design a path from each source, and keep those that help."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import part_of
from mimoloop.control.controller import GAINS, Controller
from mimoloop.control.feedforward import Feedforward
from mimoloop.model.plant import growth_rate
from mimoloop.roles import Suffix
from mimoloop.tuner.feedforward.program import Program
from mimoloop.tuner.feedforward.study import Study
from mimoloop.tuner.progress import Progress, silent

_NEGLIGIBLE = 1e-6  # of a measurement's scale


def wants_feedforward(loop: Loop) -> bool:
    """Whether its file asks for any."""
    return bool(_asked_for(loop))


def design_paths(study: Study, progress: Progress) -> tuple[tuple[Feedforward, ...], list[str]]:
    """The paths, and a warning of each that is left out."""
    loop, paths, warnings = study.loop, [], []
    for name in _asked_for(loop):
        progress(f"feedforward from {name}")
        if isinstance(found := _best_path(study, name), str):
            warnings.append(f"there is no feedforward from {name}, since {found}")
        else:
            paths.append(found)
    while harm := next(_harms(study, paths), None):
        paths.remove(harm[0])
        warnings.append(f"the feedforward from {harm[0].source} is dropped, since {harm[1]}")
    warnings += [
        f"the feedforward from {path.source} is kept for the sake of a limit or of the overshoot, "
        "and not for the linear loop's error"
        for path in paths
        if not study.benefit(path).is_worthwhile
    ]
    if paths and len(study.cases) < len(loop.cases()):
        warnings.append(f"the feedforward is for {len(study.cases)} of {len(loop.cases())} cases")
    return tuple(paths), warnings


def left_out(study: Study, paths: Sequence[Feedforward]) -> Iterator[str]:
    """A warning of each source that is asked for, and has none of these paths."""
    for name in _asked_for(study.loop):
        if name not in study.sources:
            yield f"there is no feedforward from {name}, since it has no [disturbance_model]"
        elif all(path.source != name for path in paths):
            yield f"there is no feedforward from {name}, since none was found that helps"


def set_with_feedforward(loop: Loop, gains: Controller) -> Controller:
    """The gains for a lost signal, with paths from the disturbances. Set points get none.

    A measurement that is lost still counts: the feedforward is all that holds it.
    """
    if loop.disturbance_model is None:
        return gains
    lost = [signal.name for signal in loop.measurements if signal.name == gains.without]
    part = part_of(loop, (*gains.measurements, *lost, *gains.actuators))
    settings = part.tune.feedforward.model_copy(update={"setpoints": False})
    part = replace(part, tune=part.tune.model_copy(update={"feedforward": settings}))
    names = tuple(signal.name for signal in part.measurements)
    padded = {key: getattr(gains, key) @ np.equal.outer(gains.measurements, names) for key in GAINS}
    blind = replace(gains, measurements=names, steady_gain=None, **padded)
    return replace(gains, feedforward=design_paths(Study(part, blind), silent)[0])


def _asked_for(loop: Loop) -> list[str]:
    settings = loop.tune.feedforward
    names = [signal.name for signal in loop.disturbances if settings.disturbances]
    return names + [
        signal.name + Suffix.SETPOINT for signal in loop.measurements if settings.setpoints
    ]


def _best_path(study: Study, name: str) -> Feedforward | str:
    """Or why there is none."""
    if (source := study.sources.get(name)) is None:
        return "it has no [disturbance_model]"
    model = study.loop.disturbance_model
    if source.column is None and model is not None and growth_rate(model.poles) > 0:
        return "the model of its effect is unstable"
    size = abs(source.step) / source.signal.scale
    if size * np.abs(study.responses(source, None)[0]).max() < _NEGLIGIBLE:
        return "it has no effect on the measurements" + " with set points" * bool(study.loop.whole)
    program = Program(source, list(study.cases.values()))
    path = program.solve()
    if path is None or not (study.benefit(path).is_worthwhile or program.mends(path)):
        return "it would gain next to nothing"
    return path


def _harms(study: Study, paths: Sequence[Feedforward]) -> Iterator[tuple[Feedforward, str]]:
    """In the scenarios that move a path's source. Missed checks count before errors do."""
    for path in reversed(paths):
        names = study.scenarios_of(path)
        played = {name: both for name in names if (both := study.play(name, paths, [path]))}
        misses = [sum(each[side].misses for each in played.values()) for side in (0, 1)]
        errors = [sum(sum(each[side].errors) for each in played.values()) for side in (0, 1)]
        if len(played) < len(names):  # the others are as the linear loop has it
            benefit = study.benefit(path)
            errors = [errors[0] + sum(benefit.without), errors[1] + sum(benefit.with_it)]
        where = f"in {' and '.join(map(repr, played))}"
        remedy = "; try a lower `noise_gain`" * bool(study.sources[path.source].noise)
        if misses[1] > misses[0]:
            yield path, f"{where} it makes the loop miss more expectations{remedy}"
        elif misses[1] == misses[0] and errors[1] > errors[0]:
            yield path, f"{where} it raises the IAE by {errors[1] / errors[0] - 1:.1%}{remedy}"
