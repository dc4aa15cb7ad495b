"""A program that was written for an earlier release finds its names and arguments."""

import json
from pathlib import Path

import pytest
from public_names import breaks, describe

RECORDS = sorted(Path(__file__).parent.glob("*/names.json"))

# Defaults that were changed on purpose to None, which lets the solver choose. The old values work.
NOW_AUTOMATIC = {
    "torch_reuse.games.solve_game": {"method", "mode"},
    "torch_reuse.mdp.solve_average_reward": {"sub_solver", "mode"},
    "torch_reuse.mdp.solve_discounted": {"sub_solver", "mode"},
}


def test_no_public_name_or_argument_is_lost():
    present, faults = describe(), []
    for record in RECORDS:
        for name, arguments in json.loads(record.read_text()).items():
            if name not in present:
                faults.append(f"{name} is gone")
            elif arguments is not None:
                found = breaks(arguments, present[name] or [], NOW_AUTOMATIC.get(name, ()))
                faults += [f"{name} {fault}" for fault in found]
    assert RECORDS and not faults


@pytest.mark.parametrize(
    "new, broken",
    [
        ("x y=1 * z=2 **", False),
        ("x=0 y=1 w=3 z=2 **", False),
        ("x y=1 * **", True),
        ("x y=1 * z=3 **", True),
        ("x y * z=2 **", True),
        ("x * y=1 z=2 **", True),
        ("x w=3 y=1 * z=2 **", True),
        ("x y=1 * w z=2 **", True),
        ("x y=1 * z=2", True),
    ],
)
def test_which_changes_break_a_call(new, broken):
    assert bool(breaks(["x", "y=1", "*", "z=2", "**"], new.split())) == broken
