"""Who is adopted. An id alone proves nothing, so the charger is tied to the password it knocked with."""

from collections.abc import Mapping, Sequence

from controller.errors import InputError
from fleetreserve.onboarding.edits import Named, typed_values
from fleetreserve.onboarding.knocks import Knock
from fleetreserve.onboarding.values import Typed
from fleetreserve.runtime.text import listed

_CREDENTIALS = ("password", "password_hash", "certificate_name")


def adoption(
    charger_id: str,
    settings: Mapping[str, Typed],
    knocks: Sequence[Knock] = (),
    key: str | None = None,
    *,
    no_password: bool = False,
) -> Named:
    """`key` chooses one of the knocks. With a credential among the settings, no knock is needed."""
    place = f"charger {charger_id[:64]!r}"
    credentials = {name: value for name, value in typed_values(settings).items() if name in _CREDENTIALS}
    if any(credentials.values()):
        if no_password:
            raise InputError(f"{place}: give it a password or adopt it without one, not both")
        return Named(ids=[charger_id], action="put", settings=settings)
    if credentials and not no_password:  # Such as an unset shell variable, which is no wish to trust a knock.
        raise InputError(f"{place}: {next(iter(credentials))}: is empty; give it, or leave the key out")
    claims = [knock for knock in knocks if knock.id == charger_id and key in (None, knock.key)]
    if not claims:
        raise InputError(
            f"{place}: no such charger is knocking; wait for its next try, or adopt it with its password"
        )
    if len({claim.password for claim in claims}) > 1:
        rivals = listed([f"{claim.key} from {claim.address}" for claim in claims])
        raise InputError(
            f"{place}: has knocked with different passwords, so one may be an impostor;"
            f" give the right password, or choose a knock: {rivals}"
        )
    if claims[0].password is None and not no_password:
        sends = "sends no password" if claims[0].login == "none" else "sends a user name that is not its id"
        raise InputError(
            f"{place}: {sends}, so anyone could take its place; set a password on the charger and adopt it"
            " when it knocks again, or adopt it without one (--no-password)"
        )
    return Named(ids=[charger_id], action="put", settings=settings, login=claims[0].password)
