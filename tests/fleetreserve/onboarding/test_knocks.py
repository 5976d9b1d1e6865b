import pytest

from controller.clock import VirtualClock
from controller.errors import InputError
from drivers.ocpp.transport.handshake import Request
from fleetreserve.onboarding.adoption import adoption
from fleetreserve.onboarding.knocks import FORGET_AFTER_S, MAX_KNOCKS, Knocks


class Door:
    def __init__(self):
        self.clock = VirtualClock(1e9)
        self.knocks = Knocks(self.clock)

    def knock(self, name, password=None, address="10.0.0.1", user=None):
        login = password and f"{user or name}:{password}".encode()
        self.knocks.hear(Request(charger_id=name, key=b"", offered=(), login=login), address)

    def flood(self, label, address=lambda n: "10.0.0.1", times=1):
        for n in range(2 * MAX_KNOCKS):
            for _ in range(times):
                self.knock(f"{label}{n}", address=address(n))

    def ids(self):
        return [knock.id for knock in self.knocks.waiting()]


@pytest.mark.parametrize("address", [lambda n: "10.0.0.1", lambda n: f"10.1.{n}.1"], ids=["same", "many"])
def test_a_flood_neither_washes_out_nor_shuts_out_a_charger(address):
    door, late = Door(), [f"late{n}" for n in range(5)]
    door.knock("early")
    for wave in "abc":
        door.flood(wave, address)
        for name in late:
            door.knock(name, address="10.0.0.1" if address(0) == "10.0.0.1" else f"10.2.0.{name[-1]}")
    door.flood("d", address)
    assert len(door.ids()) == MAX_KNOCKS and {"early", *late} <= set(door.ids())


def test_a_flood_that_repeats_itself_gives_way_to_another_address():
    door = Door()
    door.flood("a", times=2)
    door.knock("real", address="10.0.0.2")
    door.flood("b", times=2)
    assert "real" in door.ids()
    door.clock.advance(FORGET_AFTER_S + 1)
    assert not door.ids()


def test_adoption_takes_the_password_of_the_one_claimant():
    door = Door()
    door.knock("cp")  # It sends its password only when challenged.
    door.knock("cp", "real")
    assert adoption("cp", {}, door.knocks.waiting()).login == b"real"
    door.knock("cp", "impostor")
    real, _ = waiting = door.knocks.waiting()
    with pytest.raises(InputError, match="different passwords") as refused:
        adoption("cp", {}, waiting)
    assert "real" not in f"{refused.value} {waiting}"
    assert adoption("cp", {}, waiting, real.key).login == b"real"
    assert adoption("cp", {"password": "typed"}, waiting).login is None


@pytest.mark.parametrize("login", [{}, {"password": "secret", "user": "admin"}])
def test_without_a_password_adoption_has_to_be_meant(login):
    door = Door()
    door.knock("cp", **login)
    with pytest.raises(InputError, match="anyone could take its place"):
        adoption("cp", {}, door.knocks.waiting())
    assert adoption("cp", {}, door.knocks.waiting(), no_password=True).login is None
