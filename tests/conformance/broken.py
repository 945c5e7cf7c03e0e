"""Sensors that each break one rule. A fault is a function that damages a sound `Rig`."""

import contextlib
import dataclasses
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
from grpc import StatusCode
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from dwell_api import Description, DwellError, Priors, Returns, Sensor, pulse_statistics
from dwell_api.sensor_server import SERVICE, SensorServicer
from dwell_api.stages import MemoryLimits, StageExecutor
from dwell_api.status import StatusError
from dwell_api.v1.sensor_pb2_grpc import add_SensorServiceServicer_to_server

FAULTS = {}


class Toy(Sensor):
    """Takes both kinds, with no filter. A stage that fires anything lasts `delay_s`."""

    def __init__(self):
        template = np.ones((2, 2))
        super().__init__(Description(shape=(9, 14), kinds=("dwell", "pulses"), template=template))
        self.rng, self.delay_s = np.random.default_rng(0), 0

    def acquire(self, allocation):
        fired = allocation.ceiling if allocation.pulses is None else allocation.pulses
        if fired.any() and self.aborted.wait(self.delay_s):
            fired = 0 * fired
        pulses = self.rng.exponential(size=(fired.max(), *fired.shape)) * (fired > 0)
        means, deviations, correlations = pulse_statistics(pulses)
        returns = Returns(
            means=means, pulses=fired, deviations=deviations, correlations=correlations
        )
        if allocation.pulses is not None:
            return returns
        priors = Priors(mean=1, variance=1, noise_variance=1)
        return dataclasses.replace(returns, observations=means, priors=priors)


class Rig:
    """The parts of a served sensor, open to tampering."""

    def __init__(self):
        self.sensor = Toy()
        self.keeper = StageExecutor(self.sensor)
        self.servicer = SensorServicer(self.sensor, self.keeper)
        self.health = self.reflection = True

    @contextlib.contextmanager
    def served(self):
        with ThreadPoolExecutor(8) as threads:
            server = grpc.server(threads)
            add_SensorServiceServicer_to_server(self.servicer, server)
            if self.health:
                health_pb2_grpc.add_HealthServicer_to_server(health.HealthServicer(), server)
            if self.reflection:
                reflection.enable_server_reflection([SERVICE], server)
            port = server.add_insecure_port("127.0.0.1:0")
            server.start()
            try:
                yield f"127.0.0.1:{port}"
            finally:
                self.keeper.close()
                server.stop(0).wait()

    def change_returns(self, change):
        """Replace the fields of each answer with those that `change` gives."""

        def acquire(sound, allocation):
            returns = sound(allocation)
            return dataclasses.replace(returns, **change(returns))

        wrap(self.sensor, "acquire", acquire)

    def change_description(self, change):
        """Let `change` edit each message of the description."""

        def describe(sound, request, context):
            for message in sound(request, context):
                change(message)
                yield message

        wrap(self.servicer, "Describe", describe)

    def change_request(self, change):
        """Let `change` edit the list of a request's messages before the sensor reads it."""

        def acquire(sound, messages, context):
            messages = list(messages)
            change(messages)
            return sound(iter(messages), context)

        wrap(self.servicer, "Acquire", acquire)

    def wait_for_a_stage(self):
        while not self.keeper._last_stage:
            time.sleep(0.01)
        time.sleep(0.05)

    def forget(self):
        self.keeper._last_stage.clear()
        self.keeper._memory._kept.clear()


def wrap(owner, name, wrapper):
    sound = getattr(owner, name)
    setattr(owner, name, lambda *arguments: wrapper(sound, *arguments))


def breaks(rule, verdict="fail"):
    def register(fault):
        FAULTS[fault.__name__] = (fault, rule, verdict)
        return fault

    return register


@breaks("description")
def describes_an_empty_grid(rig):
    rig.change_description(lambda message: message.description.ClearField("shape"))


@breaks("description")
def declares_a_pulse_rate_of_zero(rig):
    def change(message):
        if message.HasField("description"):
            message.description.limits.pulse_rate_hz = 0

    rig.change_description(change)


@breaks("restart")
def has_a_fixed_instance_id(rig):
    rig.keeper.instance_id = "former"


@breaks("template")
def describes_a_huge_template(rig):
    rig.servicer._description = dataclasses.replace(
        rig.sensor.description, template=np.ones((20, 20))
    )


@breaks("instance")
def draws_an_instance_id_for_each_call(rig):
    def change(message):
        if message.HasField("description"):
            message.description.instance_id = uuid.uuid4().hex

    rig.change_description(change)


@breaks("health", "warn")
def has_no_health_service(rig):
    rig.health = False


@breaks("reflection", "warn")
def has_no_reflection(rig):
    rig.reflection = False


@breaks("lease-renewal")
def is_busy_even_to_the_holder(rig):
    def reserve(sound, run_id, lease_s):
        if rig.keeper._live_holder():
            raise StatusError(StatusCode.FAILED_PRECONDITION, "busy")
        return sound(run_id, lease_s)

    wrap(rig.keeper, "reserve", reserve)


@breaks("lease-exclusion")
def grants_every_lease(rig):
    rig.keeper._live_holder = lambda: ""


@breaks("lease-release")
def lets_anyone_release(rig):
    wrap(rig.keeper, "release", lambda sound, *_: sound(rig.keeper._holder or "nobody"))


@breaks("lease-release")
def ignores_release(rig):
    wrap(
        rig.servicer,
        "Release",
        lambda sound, request, context: sound(type(request)(run_id="x"), context),
    )


@breaks("lease-expiry")
def never_lets_a_lease_expire(rig):
    rig.keeper._clock = lambda: 0


@breaks("needs-lease")
def fires_without_a_lease(rig):
    rig.change_request(lambda messages: rig.keeper.reserve(messages[0].allocation.run_id, 0))


@breaks("other-instance")
def ignores_the_instance(rig):
    instance = rig.keeper.instance_id
    rig.change_request(lambda messages: setattr(messages[0].allocation, "instance_id", instance))


@breaks("malformed")
def ignores_offsets(rig):
    rig.change_request(lambda messages: [each.chunk.ClearField("offset") for each in messages[1:]])


@breaks("over-total")
def ignores_the_total(rig):
    rig.change_request(lambda messages: setattr(messages[0].allocation, "total", 1e9))


@breaks("pulse-returns")
def sends_nan_where_no_pulse_fell(rig):
    rig.change_returns(lambda returns: {"means": np.where(returns.pulses, returns.means, np.nan)})


@breaks("pulse-returns")
def sends_decibels(rig):
    rig.change_returns(lambda returns: {"means": -returns.means})


@breaks("pulse-returns")
def sends_columns_for_rows(rig):
    rig.change_returns(lambda returns: {"means": returns.means.T})


@breaks("pulse-returns")
def is_upside_down(rig):
    rig.change_returns(lambda returns: {"means": returns.means[::-1]})


@breaks("pulse-returns")
def fires_too_many(rig):
    rig.change_returns(lambda returns: {"pulses": 2 * returns.pulses})


@breaks("pulse-returns", "warn")
def fires_nothing(rig):
    rig.change_returns(lambda returns: {"pulses": 0 * returns.pulses, "means": 0 * returns.means})


@breaks("pulse-returns", "warn")
def always_answers_with_compact_arrays(rig):
    rig.change_request(
        lambda messages: setattr(messages[0].allocation, "reads_compact_arrays", True)
    )


@breaks("dwell-returns")
def sends_no_observations(rig):
    rig.change_returns(lambda returns: {"observations": None})


@breaks("dwell-returns")
def sends_no_priors(rig):
    rig.change_returns(lambda returns: {"priors": None})


@breaks("compact")
def ignores_bitmaps(rig):
    rig.change_request(lambda messages: [each.chunk.ClearField("bitmap") for each in messages[1:]])


@breaks("retry")
def fires_a_retry_again(rig):
    rig.change_request(lambda messages: rig.forget())


@breaks("retry-while-firing")
def refuses_a_retry_during_the_stage(rig):
    def start(sound, *arguments):
        with rig.keeper._lock:
            if rig.keeper._firing:
                rig.sensor.aborted.set()
                raise StatusError(StatusCode.UNAVAILABLE, "busy")
            return sound(*arguments)

    rig.sensor.delay_s = 30
    wrap(rig.keeper, "start", start)


@breaks("dropped-call")
def gives_up_when_the_call_ends(rig):
    def acquire(sound, messages, context):
        context.add_callback(rig.sensor.aborted.set)
        return sound(messages, context)

    wrap(rig.servicer, "Acquire", acquire)
    loses_an_aborted_stage(rig)


@breaks("retry-later", "warn")
def keeps_one_answer(rig):
    rig.keeper._memory._capacity = MemoryLimits(answers=1)


@breaks("retry-later")
def forgets_a_run_at_release(rig):
    wrap(rig.keeper, "release", lambda sound, *arguments: (sound(*arguments), rig.forget()))


@breaks("past-stage")
def knows_only_the_last_stage(rig):
    rig.change_request(lambda messages: rig.keeper._last_stage.clear())


@breaks("changed-stage")
def compares_no_retry(rig):
    def start(sound, instance, allocation, request):
        stage = rig.keeper.find(instance, allocation.run_id, allocation.stage)
        return stage or sound(instance, allocation, request)

    wrap(rig.keeper, "start", start)


@breaks("lease-in-stage")
def lets_a_lease_lapse_in_mid_stage(rig):
    def reserve(sound, *lease):
        with rig.keeper._lock:
            firing, rig.keeper._firing = rig.keeper._firing, None
            try:
                return sound(*lease)
            finally:
                rig.keeper._firing = firing

    rig.sensor.delay_s = 3
    wrap(rig.keeper, "reserve", reserve)


@breaks("abort")
def keeps_the_lease_after_an_abort(rig):
    rig.keeper.abort = lambda run_id: False


@breaks("abort", "warn")
def loses_an_aborted_stage(rig):
    def acquire(sound, allocation):
        returns = sound(allocation)
        if rig.sensor.aborted.is_set():
            raise DwellError("stopped")
        return returns

    rig.sensor.delay_s = 30
    wrap(rig.sensor, "acquire", acquire)


@breaks("after-abort")
def leaks_an_aborted_stages_returns(rig):
    stale = []

    def acquire(sound, allocation):
        if stale:
            return Returns(means=stale.pop())
        returns = sound(allocation)
        if rig.sensor.aborted.is_set():
            stale.append(allocation.pulses * 1.0)
        return returns

    rig.sensor.delay_s = 30
    wrap(rig.sensor, "acquire", acquire)


@breaks("abort-any")
def takes_any_run_for_a_name(rig):
    wrap(rig.servicer, "Abort", lambda sound, ask, context: sound(type(ask)(run_id="x"), context))


@breaks("scatter")
def sends_deviations_in_another_unit(rig):
    rig.change_returns(lambda returns: {"deviations": 100 * returns.deviations})


@breaks("scatter")
def defines_the_correlation_otherwise(rig):
    rig.change_returns(lambda returns: {"correlations": 2 * returns.correlations.clip(-0.5, 0.5)})


@breaks("scatter")
def sends_scatter_unasked(rig):
    rig.change_request(lambda messages: setattr(messages[0].allocation, "reads_scatter", True))


@breaks("receiver")
def sends_sums(rig):
    rig.change_returns(lambda returns: {"means": returns.means * returns.pulses})
