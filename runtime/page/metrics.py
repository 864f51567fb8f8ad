"""The status in Prometheus's text format. A value that cannot be trusted is left out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from mimoloop.device import Quality
from mimoloop.runtime.page.status import BUCKET_SECONDS
from mimoloop.runtime.supervisor.modes import Mode

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def metrics_text(status: dict[str, Any], frame: dict[str, Any]) -> bytes:
    """Every series has the label `loop`."""
    (registry := CollectorRegistry()).register(_Collector(status, frame))
    return generate_latest(registry)


@dataclass(eq=False)
class _Collector:
    status: dict[str, Any]
    frame: dict[str, Any]

    def collect(self) -> Iterator[Metric]:
        status = self.status
        yield self._gauge("stale", "1 if the cycle has stalled", [], [[status["stale"]]])
        yield self._gauge(
            "cycle_age_seconds", "Since the last cycle", [], [[status["age_seconds"]]]
        )
        modes = [[mode, mode == status["mode"]] for mode in Mode]
        yield self._gauge("mode", "1 for the present mode", ["mode"], modes)
        links = [[link["device"], link["up"]] for link in status["links"]]
        yield self._gauge("link_up", "1 if the device answers", ["device"], links)
        alarms = [[a["signal"], a["kind"], a["priority"], 1] for a in status["alarms"]]
        yield self._gauge("alarm", "An alarm that is on", ["signal", "kind", "priority"], alarms)
        waiting = [
            [a["signal"], a["kind"], a["priority"], a["count"]] for a in status["unacknowledged"]
        ]
        text = "How often it has come on, and nobody has acknowledged it"
        yield self._gauge("unacknowledged", text, ["signal", "kind", "priority"], waiting)
        if gains := status["gains"]:
            states = [[gains["approval"]["state"], 1]]
            yield self._gauge("gains", "What is on record for them", ["approval"], states)
            yield self._gauge("detune", "The factor on the feedback", [], [[gains["detune"]]])
        yield from self._timing()
        if not status["stale"]:
            yield from self._signals()

    def _timing(self) -> Iterator[Metric]:
        timing, loop = self.status["timing"], [self.status["name"]]
        yield self._gauge("period_seconds", "Of the cycle", [], [[timing["period_seconds"]]])
        for key, text in (
            ("cycles", "Cycles that were run"),
            ("skipped_cycles", "Cycles that were due while an earlier one was under way"),
            ("bad_cycles", "Cycles with a bad reading or a failed write"),
        ):
            counter = CounterMetricFamily(f"mimoloop_{key}", text, labels=["loop"])
            counter.add_metric(loop, timing[key])
            yield counter
        for key, text in (("late", "How late a cycle began"), ("busy", "How long a cycle took")):
            counts, total = self.frame[key]
            bounds = [*map(str, BUCKET_SECONDS), "+Inf"]
            name = f"mimoloop_cycle_{key}_seconds"
            histogram = HistogramMetricFamily(name, text, labels=["loop"])
            histogram.add_metric(loop, list(zip(bounds, accumulate(counts), strict=True)), total)
            yield histogram

    def _signals(self) -> Iterator[Metric]:
        measurements, actuators = self.status["measurements"], self.status["actuators"]
        disturbances = self.status["disturbances"]
        for name, text, signals, key in (
            ("measurement", "The reading", measurements, "value"),
            ("setpoint", "The set point that the law follows", measurements, "working_setpoint"),
            ("measurement_controlled", "1 if the gains in use hold it", measurements, "controlled"),
            ("output", "What the actuator is told", actuators, "value"),
            ("output_in_manual", "1 if the operator has it", actuators, "in_manual"),
            ("output_min", "Its lower limit", actuators, "min"),
            ("output_max", "Its upper limit", actuators, "max"),
            ("disturbance", "The reading", disturbances, "value"),
            ("disturbance_held", "1 if the feedforward does not follow it", disturbances, "held"),
        ):
            samples = [[signal["name"], signal["unit"], signal[key]] for signal in signals]
            yield self._gauge(name, text, ["signal", "unit"], samples)
        yield from self._goals()
        shares = [
            [signal["name"], signal["unit"], *share]
            for signal in actuators
            for share in (signal["shares"] or {}).items()
        ]
        yield self._gauge(
            "output_share", "A part of the output", ["signal", "unit", "term"], shares
        )
        if schedule := self.status["schedule"]:
            place = [[schedule["on"], schedule["unit"], schedule["value"]]]
            yield self._gauge(
                "schedule", "The value that the gains are for", ["signal", "unit"], place
            )
        signals = measurements + actuators + disturbances
        good = [[signal["name"], signal["quality"] == Quality.GOOD] for signal in signals]
        yield self._gauge("signal_good", "1 if the reading can be trusted", ["signal"], good)

    def _goals(self) -> Iterator[Metric]:
        """None for a loop that has no limits and no targets."""
        measurements, own = self.status["measurements"], ["signal", "unit"]
        limits = [(signal, side) for signal in measurements for side in signal["limits"]]
        if limits:
            values = [
                [s["name"], s["unit"], side, s["limits"][side]["value"]] for s, side in limits
            ]
            yield self._gauge("limit", "A measurement's limit in force", [*own, "side"], values)
            flags = [[s["name"], side, s["limit_in_control"] == side] for s, side in limits]
            text = "1 while it holds the law back"
            yield self._gauge("limit_in_control", text, ["signal", "side"], flags)
            aimed = (signal for signal in measurements if signal["setpoint"] is not None)
            costs = [[s["name"], s["unit"], s["shortfall"] or 0] for s in aimed]
            text = "How far below its set point the limits keep it"
            yield self._gauge("setpoint_shortfall", text, own, costs)
        if aimed_at := [signal for signal in self.status["actuators"] if signal["target"]]:
            targets = [[s["name"], s["unit"], s["target"]["value"]] for s in aimed_at]
            yield self._gauge("output_target", "Where it should rest", own, targets)

    def _gauge(
        self, name: str, text: str, labels: Sequence[str], samples: Iterable[Sequence[Any]]
    ) -> Metric:
        """Each sample is its labels, then its value."""
        gauge = GaugeMetricFamily(f"mimoloop_{name}", text, labels=["loop", *labels])
        for *values, value in samples:
            if value is not None:
                gauge.add_metric([self.status["name"], *map(str, values)], float(value))
        return gauge
