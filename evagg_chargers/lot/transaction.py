"""One OCPP transaction, and what its meter can be believed to say."""

from dataclasses import dataclass

from evagg_chargers.ocpp.readings import Reading

WILD_JUMP_KWH = 200
_SLACK_KWH = 1.0  # some registers count in whole kWh
_NO_POWER_KW = 0.05
_LEAST_SPAN_S = 5
_TELLING_KWH = 0.1  # enough to compare a register with the power
_TIMED_S = 60  # a shorter transaction may only seem so, for want of a clock
_STEPS_WH = (1000, 100)  # in which coarse registers count
_SLOWEST_S_PER_WH = 3  # at 6 A


@dataclass
class Transaction:
    """One OCPP transaction, and how far its meter has counted."""

    id: str
    key: str
    port: int
    stay: str
    first_wh: float | None = None
    last_wh: float | None = None
    last_at: float = 0.0
    register_at: float = 0.0
    moved_at: float = 0.0  # when the register last rose
    power_kw: float | None = None  # as last reported
    is_counted: bool = False  # the power was last worked out from the register, and was above 0
    mean_kw: float | None = None  # that power
    odd_wh: float | None = None  # a register that did not follow from the last
    told_kwh: float = 0.0  # what the reported power adds up to
    counted_kwh: float = 0.0  # and what the register does
    scale: float = 1.0  # 1,000 if the register's "Wh" have proved to be kWh
    sequence: int = -1
    is_ended: bool = False

    def advance(self, register_wh: float | None, at: float, most_kw: float) -> float | None:
        """Return the energy since the last reading, or None if the register cannot yet be believed.

        A register may read far too high or too low for a moment. It has truly jumped, or been reset, only
        if it then counts on from there. A jump in a transaction's last reading has to be taken on trust.
        A jump from 0 is not energy, as some chargers begin with that in place of their register.
        """
        if register_wh is None:
            return None
        if self.last_wh is None:
            self.first_wh = self.last_wh = register_wh
        kwh, odd_wh = self.scale * (register_wh - self.last_wh) / 1000, self.odd_wh
        if -_SLACK_KWH < kwh < 0:
            return None
        counts_on = bool(odd_wh and 0 < register_wh - odd_wh < 1000 * WILD_JUMP_KWH)
        possible_kwh = most_kw * max(0.0, at - self.register_at) / 3600
        is_borne_out = self.is_ended or (counts_on and (odd_wh or 0.0) > self.last_wh)
        if self.last_wh == 0 and (odd_wh or at - self.register_at > _TIMED_S):
            is_borne_out = False
        if not 0 <= kwh <= 1.5 * possible_kwh + (WILD_JUMP_KWH if is_borne_out else _SLACK_KWH):
            if not (odd_wh and counts_on) or (kwh > 0 and odd_wh < self.last_wh):
                self.odd_wh = register_wh
                return None
            kwh = self.scale * (register_wh - odd_wh) / 1000
        self.last_wh, self.odd_wh = register_wh, None
        return kwh

    def check_unit(self, added_kwh: float, power_kw: float, span_s: float) -> float:
        """Return the energy that was missed, if the power now shows that the register counts in kWh."""
        self.told_kwh += power_kw * span_s / 3600
        self.counted_kwh += added_kwh
        if self.scale > 1 or not added_kwh or self.told_kwh < _TELLING_KWH:
            return 0.0
        if 0.5 < 1000 * self.counted_kwh / self.told_kwh < 2:
            self.scale = 1000.0
        return (self.scale - 1) * self.counted_kwh

    def measure(self, reading: Reading, added_kwh: float | None, at: float) -> tuple[float | None, float]:
        """Return the power, and since when it is the mean. The register outranks a power that stays at 0."""
        before_kw, self.power_kw, since = self.power_kw, reading.power_kw, self.moved_at or at
        is_told = reading.power_kw is not None and max(reading.power_kw, before_kw or 0.0) > _NO_POWER_KW
        step_wh = self._step_wh
        is_filling = at - since < max(_LEAST_SPAN_S, _SLOWEST_S_PER_WH * step_wh)
        if added_kwh == 0 and not is_told and is_filling and (self.is_counted or reading.power_kw is None):
            self.moved_at = since
            # The last mean stands until the next step, but shows nothing of how the car answers its limit.
            return self.mean_kw, 0.0 if self.mean_kw else since
        if added_kwh is not None:
            self.moved_at = at
        if is_told or added_kwh is None or at - since < _LEAST_SPAN_S:
            self.is_counted &= not is_told
            return (None if self.is_counted else reading.power_kw), at
        is_part_step = step_wh and added_kwh and not self.is_counted  # most of it may have flowed long before
        self.is_counted = added_kwh > 0
        self.mean_kw = None if is_part_step else added_kwh * 3600 / (at - since)
        return self.mean_kw, since

    @property
    def _step_wh(self) -> int:
        """The step in which a coarse register counts, or 0."""
        counts_wh = self.first_wh or 0.0, self.last_wh or 0.0
        return next((step for step in _STEPS_WH if not any(wh % step for wh in counts_wh)), 0)
