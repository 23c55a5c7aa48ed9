"""Reading which formulations a user asks for, and with which settings."""

from collections.abc import Mapping, Sequence
from typing import Any

from ddot_model.errors import UnknownArgument, unknown
from formulations.core.formulation import Formulation
from formulations.registry import find_formulation, formulation_names


def names(given: Sequence[str] | str | None) -> list[str]:
    """Distinct names, from a list or from text with commas."""
    parts = given.split(",") if isinstance(given, str) else given or ()
    return list(dict.fromkeys(name for part in parts if (name := str(part).strip())))


def chosen_formulations(given: Sequence[str] | str | None) -> tuple[list[Formulation], bool]:
    """The formulations in the order of the theorem's chain, and whether the user named them."""
    asked = names(given)
    found = {name: find_formulation(name) for name in asked or formulation_names()}
    return [found[name] for name in formulation_names() if name in found], bool(asked)


def check_settings(chosen: Sequence[Formulation], settings: Mapping[str, Any]) -> None:
    """Refuse a setting that none of the formulations has."""
    known = [key for each in chosen for key in each.settings]
    for key in settings:
        if key not in known:
            raise UnknownArgument(unknown("setting", key, known), key)


def own_settings(formulation: Formulation, settings: Mapping[str, Any]) -> dict[str, Any]:
    given = {key: value for key, value in settings.items() if value is not None}
    return {key: value for key, value in given.items() if key in formulation.settings}
