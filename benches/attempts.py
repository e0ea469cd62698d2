"""What became of each call and registration, from the lines that the SIPp scenarios log."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

PROMPT_SECONDS = 3.0

CALL_STEPS = ("began", "rang", "picked-up", "accepted", "confirmed", "released", "ended")
REGISTRATION_STEPS = ("began", "accepted")


@dataclass(slots=True)
class Attempt:
    is_call: bool = False
    # When each step was first reached, in Unix time.
    times: dict[str, float] = field(default_factory=dict)
    # Names the sites that the INVITE passed.
    way: str = ""
    challenges: int = 0

    @property
    def missing(self) -> str | None:
        """The first step that it never reached."""
        steps = CALL_STEPS if self.is_call else REGISTRATION_STEPS
        return next((step for step in steps if step not in self.times), None)

    @property
    def setup(self) -> float:
        """From the first request to the 200, less the time for which the callee let it ring."""
        if self.missing:
            return float("inf")
        ringing = self.times["picked-up"] - self.times["rang"] if self.is_call else 0
        return self.times["accepted"] - self.times["began"] - ringing

    def was_ringing(self, moment: float) -> bool:
        return self.times.get("rang", moment) < moment < self.times.get("picked-up", moment)


def read(logs: Iterable[Path]) -> dict[str, Attempt]:
    """By Call-ID. A line is the Call-ID, a step, perhaps details, and SIPp's timestamp."""
    attempts: dict[str, Attempt] = defaultdict(Attempt)
    for log in logs:
        for line in log.read_text().splitlines():
            call_id, step, *details, _date, _time, moment = line.split()
            attempt = attempts[call_id]
            attempt.is_call = call_id.startswith("call")
            attempt.times.setdefault(step, float(moment))
            attempt.way += " ".join(details)
            attempt.challenges += step == "challenged"
    return attempts
