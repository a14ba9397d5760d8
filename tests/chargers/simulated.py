"""A charger with one port, and the car at it, on a real WebSocket. It shares no code with the gateway.

It stacks and expires profiles as OCPP says, queues transactions' messages while offline, and checks all that
it is sent against OCPP's schemas.
"""

import asyncio
import base64
import itertools
import json
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from ocpp.messages import Call, CallResult, _validate_payload
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

VOLTS, AMPS = 208, 32
FULL_KW = VOLTS * AMPS / 1000


def iso(moment):
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def unix(text):
    return datetime.fromisoformat(text).timestamp()


def basic(user, key):
    key = key if isinstance(key, bytes) else key.encode()
    return {"Authorization": "Basic " + base64.b64encode(user.encode() + b":" + key).decode()}


@dataclass
class Profile:
    id: int
    purpose: str
    level: int
    amps: float
    start: float
    end: float
    sent_at: float
    port: int = 0
    later: tuple = ()  # the start and amps of each period after the first

    def amps_at(self, moment):
        return [self.amps, *(amps for start, amps in self.later if start <= moment)][-1]


@dataclass
class Car:
    card: str
    room_kwh: float = 100.0
    most_amps: float = AMPS
    share: float = 0.95  # of its limit, that it draws
    taken_kwh: float = 0.0
    tapers_at_kwh: float = float("inf")  # from which it draws at most 16 A


class Charger:
    def __init__(self, name, key, now, version="1.6", *, lag_s=6, unit="A", is_strict=True):
        self.name, self.key, self.now, self.version = name, key, now, version
        self.lag_s, self.unit, self.is_strict, self.is_v16 = lag_s, unit, is_strict, version == "1.6"
        self.socket, self.car, self.transaction, self.started_at = None, None, None, 0.0
        self.profiles, self.written, self.asked, self.faults = [], [], [], []
        self.register_wh, self.power_kw, self.sample_s = 100_000.0, 0.0, 60
        self.queue, self._awaited, self._offers = deque(), {}, deque()
        self._ids, self._sequence = itertools.count(), itertools.count()
        self._stepped_at, self._sampled_at, self._sent_at = now(), now(), now()

    def clock(self):
        return self.now()

    async def connect(self, port, boot=True, **options):
        options.setdefault("subprotocols", [f"ocpp{self.version}"])
        options.setdefault("compression", None)
        self.socket = await connect(
            f"{'wss' if 'ssl' in options else 'ws'}://127.0.0.1:{port}/{self.name}",
            additional_headers=basic(self.name, self.key),
            ping_interval=None,
            proxy=None,
            **options,
        )
        self.reader = asyncio.create_task(self._read(self.socket))
        if boot:
            await self.boot()
            await self.send_status()
        return self

    async def boot(self):
        v201 = {"reason": "PowerUp", "chargingStation": {"model": "One", "vendorName": "Simulated"}}
        v16 = {"chargePointModel": "One", "chargePointVendor": "Simulated"}
        return await self.call("BootNotification", v16 if self.is_v16 else v201)

    async def cut(self):
        if self.socket:
            self.socket.transport.abort()
            await self.reader

    async def call(self, action, payload):
        """Return the answer, an error's code, or None if the link is down."""
        if not self.socket:
            return None
        message_id, self._sent_at = str(next(self._ids)), self.now()
        future = self._awaited[message_id] = asyncio.get_running_loop().create_future()
        with suppress(ConnectionClosed):
            await self.socket.send(json.dumps([2, message_id, action, payload]))
        async with asyncio.timeout(60):
            reply = await future
        if isinstance(reply, dict) and self.is_strict and (reply or "Meter" not in action):
            _validate_payload(CallResult(message_id, reply, action), self.version)
        return reply

    async def send_status(self):
        if self.is_v16:
            state = {"status": "Charging" if self.car else "Available", "errorCode": "NoError"}
        else:
            state = {"connectorStatus": "Occupied" if self.car else "Available", "evseId": 1}
        await self.call("StatusNotification", state | {"connectorId": 1, "timestamp": iso(self.clock())})

    async def plug_in(self, car):
        self.car, self.transaction = car, {"id": None if self.is_v16 else f"{self.name}-{self.now():.0f}"}
        self.started_at = self.clock()
        if self.is_v16:
            self._queue("StartTransaction", connectorId=1, idTag=car.card, meterStart=round(self.register_wh))
        else:
            self._event("Started", "Authorized", idToken={"idToken": car.card, "type": "ISO14443"})
        await self.flush()
        await self.send_status()

    async def unplug(self):
        self.power_kw = 0.0
        if self.is_v16:
            self._queue("StopTransaction", meterStop=round(self.register_wh), reason="EVDisconnected")
        else:
            self._event("Ended", "EVDeparted")
        self.car, self.transaction = None, None
        self.profiles = [each for each in self.profiles if each.purpose != "TxProfile"]
        await self.flush()
        await self.send_status()

    def offered_amps(self):
        for purpose in ("TxProfile", "TxDefaultProfile"):
            valid = [p for p in self.profiles if p.purpose == purpose and p.start <= self._time(p) < p.end]
            if top := max(valid, key=lambda each: (each.level, each.port), default=None):
                return min(AMPS, top.amps_at(self._time(top)))
        return AMPS

    def _time(self, profile):
        """A Relative profile, which starts at -1, counts from the start of the transaction."""
        return self.clock() - (self.started_at if profile.start < 0 else 0)

    def step(self):
        """Bring the car up to now, and say whether there is something to send."""
        now, car = self.now(), self.car
        kwh, self._stepped_at = self.power_kw * (now - self._stepped_at) / 3600, now
        self.register_wh += 1000 * kwh
        if car:
            car.taken_kwh += kwh
            self._offers.append((now, self.offered_amps()))
            amps = None
            while self._offers and self._offers[0][0] <= now - self.lag_s:
                amps = self._offers.popleft()[1]
            if amps is not None:
                is_on = amps >= 6 and car.taken_kwh < car.room_kwh
                most_amps = min(car.most_amps, 16 if car.taken_kwh >= car.tapers_at_kwh else AMPS)
                self.power_kw = is_on * min(amps * car.share, most_amps) * VOLTS / 1000
            if now - self._sampled_at >= self.sample_s:
                self._sampled_at = now
                self.sample()
        else:
            self._offers.clear()
        if self.socket and not self.queue and now - self._sent_at >= 60:
            self.queue.append(("Heartbeat", {}, None))
        return bool(self.queue and self.socket)

    def sample(self):
        if self.is_v16:
            self.queue.append(
                ("MeterValues", {"connectorId": 1, "meterValue": self.values()}, self.transaction)
            )
        else:
            self._event("Updated", "MeterValuePeriodic")

    def values(self):
        energy, power = round(self.register_wh), round(1000 * self.power_kw)
        kind = str if self.is_v16 else float
        samples = [{"value": kind(energy)}, {"value": kind(power), "measurand": "Power.Active.Import"}]
        return [{"timestamp": iso(self.clock()), "sampledValue": samples}]

    async def flush(self):
        while self.queue:
            action, payload, transaction = self.queue[0]
            if action in ("MeterValues", "StopTransaction"):
                payload["transactionId"] = transaction["id"]
            if (reply := await self.call(action, payload)) is None:
                return
            if action == "StartTransaction":
                transaction["id"] = reply["transactionId"]
            self.queue.popleft()

    def _queue(self, action, **payload):
        self.queue.append((action, payload | {"timestamp": iso(self.clock())}, self.transaction))

    def _event(self, kind, reason, **more):
        about = {"transactionInfo": {"transactionId": self.transaction["id"]}, "evse": {"id": 1}}
        more |= about | {"seqNo": next(self._sequence), "offline": not self.socket}
        self._queue(
            "TransactionEvent", eventType=kind, triggerReason=reason, meterValue=self.values(), **more
        )

    async def _read(self, socket):
        with suppress(ConnectionClosed):
            async for text in socket:
                kind, message_id, *rest = json.loads(text)
                if kind != 2:
                    self._awaited.pop(message_id).set_result(rest[0])
                    continue
                self.asked.append((self.now(), *rest))
                try:
                    if self.is_strict:
                        _validate_payload(Call(message_id, *rest), self.version)
                    reply = self.answer(*rest)
                except Exception as error:
                    self.faults.append(error)
                    reply = {}
                if reply is not None:
                    await socket.send(json.dumps([3, message_id, reply]))
        self.socket = None
        while self._awaited:
            self._awaited.popitem()[1].set_result(None)

    def answer(self, action, asked):
        match action:
            case "SetChargingProfile":
                sent = asked.get("csChargingProfiles") or asked["chargingProfile"]
                port = asked.get("connectorId", asked.get("evseId"))
                return {"status": self.take_profile(sent | {"port": port})}
            case "ClearChargingProfile":
                purpose = asked.get("chargingProfileCriteria", asked)["chargingProfilePurpose"]
                self.profiles = [each for each in self.profiles if each.purpose != purpose]
            case "GetConfiguration":
                value = "Current,Power" if self.unit == "A" else "Power"
                return {"configurationKey": [{"key": asked["key"][0], "readonly": True, "value": value}]}
            case "GetVariables":
                found = {"attributeStatus": "Accepted", "attributeValue": self.unit}
                return {"getVariableResult": [asked["getVariableData"][0] | found]}
            case "ChangeConfiguration" if asked["key"] == "MeterValueSampleInterval":
                self.sample_s = int(asked["value"])
            case "SetVariables":
                (change,) = asked["setVariableData"]
                if change["variable"]["name"] == "TxUpdatedInterval":
                    self.sample_s = int(change["attributeValue"])
                return {"setVariableResult": [{"attributeStatus": "Accepted"}]}
        return {"status": "Accepted"}

    def take_profile(self, sent):
        schedule = sent["chargingSchedule"] if self.is_v16 else sent["chargingSchedule"][0]
        periods, purpose = schedule["chargingSchedulePeriod"], sent["chargingProfilePurpose"]
        if purpose == "TxProfile" and sent["transactionId"] != (self.transaction or {}).get("id"):
            return "Rejected"
        assert schedule["chargingRateUnit"] == self.unit
        is_relative = sent["chargingProfileKind"] == "Relative"
        assert is_relative != ("startSchedule" in schedule)
        start = -1 if is_relative else unix(schedule["startSchedule"])
        end = start + schedule.get("duration", float("inf"))
        assert is_relative or end == (unix(sent["validTo"]) if "validTo" in sent else float("inf"))
        (_, amps), *later = [(start + each["startPeriod"], self.amps_of(each)) for each in periods]
        profile_id, place = sent["chargingProfileId" if self.is_v16 else "id"], sent["port"]
        new = Profile(profile_id, purpose, sent["stackLevel"], amps, start, end, self.now(), place, later)
        slot = purpose, new.level, place
        kept = (p for p in self.profiles if p.id != new.id and (p.purpose, p.level, p.port) != slot)
        self.profiles = [*kept, new]
        self.written.append(new)
        return "Accepted"

    def amps_of(self, period):
        # Watts become amps at a nominal voltage, and phases default to three.
        amps = period["limit"] / (1 if self.unit == "A" else 240 * period.get("numberPhases", 3))
        assert amps == 0 or amps >= 6, f"{amps} A is under the pilot's floor"
        return amps


class Brisk(Charger):
    """For tests that last hours: it follows at once, checks no schema, and is read every half minute."""

    def __init__(self, *given):
        super().__init__(*given, lag_s=0, is_strict=False)

    sample_s = property(lambda _: 30, lambda *_: None)
