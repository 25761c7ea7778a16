"""The slots that a fleet plans for."""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo


@dataclass(frozen=True)
class Horizon:
    start: datetime  # with a fixed offset, so that slots stay equally long across a clock change
    step_minutes: float
    slots: int
    zone: tzinfo | None = None  # for data files that name none

    @property
    def hours(self) -> float:
        """The length of one slot."""
        return self.step_minutes / 60

    def time(self, slot: float) -> datetime:
        return self.start + timedelta(minutes=self.step_minutes * slot)

    def label(self, slot: int) -> str:
        """A slot as error messages name it. Slots count from zero."""
        return f"slot {slot} ({self.time(int(slot)).isoformat(timespec='minutes')})"
