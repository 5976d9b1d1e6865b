"""What has been found out about a station, kept across restarts until its firmware changes."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from controller.fleet.interfaces import Store
from drivers.ocpp.forms import Form


@dataclass(kw_only=True)
class _Found:
    version: str = ""
    """The OCPP version for which `form` holds."""
    form: Form | None = None
    form_is_settled: bool = False
    current: Literal["AC", "DC", "probably DC"] | None = None
    refuses_phases: bool = False
    ignores_curves: bool = False
    rate_limit_s: float = 0.0
    """One that it enforces and does not state."""
    clock_behind_s: float | None = None
    starts_remotely: bool | None = None
    outlasted_pause_s: float = 0.0
    ended_after_pause_s: float | None = None
    """How long the last pause had lasted that a transaction did not outlast."""


@dataclass
class Lessons:
    store: Store
    key: str
    found: _Found = field(init=False)
    """Changed only through `note`."""

    def __post_init__(self) -> None:
        saved = dict(self.store.get(self.key) or {})
        saved["form"] = Form(**saved["form"]) if saved.get("form") else None
        self.found = _Found(**saved)

    def note(self, **facts: Any) -> bool:
        """Returns whether any of them is new."""
        if all(getattr(self.found, name) == value for name, value in facts.items()):
            return False
        for name, value in facts.items():
            setattr(self.found, name, value)
        self.store.put(self.key, None if self.found == _Found() else asdict(self.found))
        return True

    def take_unsettled_form(self) -> Form | None:
        form = None if self.found.form_is_settled else self.found.form
        if form is not None:
            self.note(form=None)
        return form

    def forget(self) -> None:
        self.note(**{each.name: each.default for each in fields(_Found)})
