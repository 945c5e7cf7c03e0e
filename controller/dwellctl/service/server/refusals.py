"""Requests that don't fit the run that they name."""

from collections.abc import Collection

import grpc

from dwell_api.errors import InputError
from dwell_api.status import StatusError
from dwellctl.policies.own.loading import installed
from dwellctl.policies.registry import AUTO, POLICIES, check_name, is_trusted
from dwellctl.runs.summary import Summary
from dwellctl.service.messages.run import DIAL_IN

Code = grpc.StatusCode


def not_given_out(stage: int) -> StatusError:
    """The refusal of an answer to a stage that nobody asked for."""
    return StatusError(
        Code.FAILED_PRECONDITION,
        f"stage {stage} has not been given out: ask for a stage, and answer with its number",
    )


def is_finished(summary: Summary, stage: int, *, told: bool) -> bool:
    """Whether a dial-in run's stage needs no answer any more. Refuses one that it can't take."""
    if not 1 <= stage <= len(check_dials_in(summary).stages) + 1:
        raise not_given_out(stage)
    if stage > len(summary.stages):
        return False
    if told and summary.stages[stage - 1].lost:
        raise StatusError(
            Code.ALREADY_EXISTS, f"stage {stage} has been counted as lost: ask for the next"
        )
    return True


def other_request(run_id: str) -> StatusError:
    """The refusal of a run id that another request has used."""
    return StatusError(
        Code.ALREADY_EXISTS,
        f"run {run_id} was started with another sensor or other settings: give a new run id",
    )


def check_dials_in(summary: Summary) -> Summary:
    """Pass on a run whose sensor dials in."""
    if summary.sensor != DIAL_IN:
        raise StatusError(
            Code.FAILED_PRECONDITION,
            f"run {summary.run_id} is on sensor {summary.sensor}, which the controller dials: "
            "start a run with your sensor's description",
        )
    return summary


def check_not_driven(summary: Summary) -> Summary:
    """Pass on a run that is not live here, unless another process is driving its file."""
    if summary.state.active:
        raise StatusError(
            Code.FAILED_PRECONDITION,
            f"another process is driving run {summary.run_id}'s file: stop it there with Ctrl-C, "
            "or with 'dwellctl abort --sensor ADDR'",
        )
    return summary


def check_policy_offered(name: str, offered: Collection[str]) -> None:
    """Refuse a policy that would have a client choose what code is loaded."""
    if name == "oracle":
        check_name(name)
    if not is_trusted(name, offered):
        raise InputError(
            f"there is no policy {name[:80]!r} on this controller: choose one of "
            f"{', '.join([*POLICIES, AUTO, *installed(), *offered])}, or have its operator give "
            "yours to 'dwellctl serve --policy'"
        )


def check_watch(summary: Summary, *, wanted: bool) -> None:
    """Refuse a watch where only another run will do, or the reverse."""
    if bool(summary.watch) != wanted:
        cause = "is no watch, and has no frames" if wanted else "is a watch, and has no image"
        fix = "fetch its result" if wanted else "stream its frames, or fetch its run file"
        raise StatusError(
            grpc.StatusCode.FAILED_PRECONDITION, f"run {summary.run_id} {cause}: {fix}"
        )
