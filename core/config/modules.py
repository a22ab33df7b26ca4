"""The key `modules`: which channels read one detector, and the role of each."""

from chainrun.core.config.chain import Modules
from chainrun.core.config.inputs import CHANNEL_LIMITS
from chainrun.core.config.yaml_tree import YamlNode

_EXAMPLE = "as in [{heat: 1, light: 2}]"


def modules_of(node: YamlNode) -> Modules:
    """A channel may be a partner in several modules, as a light detector between two crystals is."""
    modules: dict[int, dict[str, int]] = {}
    for item in node.items():
        if not isinstance(item.value, dict) or len(item.value) < 2:
            item.fail(f"each of `modules` gives two or more roles, with a channel for each, {_EXAMPLE}.")
        members = {role: _channel(role, entry) for role, entry in item.value.items()}
        first, roles = next(iter(members.values())), list(next(iter(modules.values()), members))
        if len(set(members.values())) < len(members):
            item.fail("a module names one channel twice. Give each role its own.")
        if list(members) != roles:
            item.fail(
                f"this module has the roles {', '.join(members)}, but the first has {', '.join(roles)}. "
                "Write the same roles in the same order, or give it a run of its own."
            )
        if first in modules:
            item.fail(f"channel {first} comes first in two modules. Their rows would carry one number.")
        modules[first] = members
    return modules


def _channel(role: str, entry: YamlNode) -> int:
    if not (role.isascii() and role.isidentifier()):
        entry.fail(
            f"'{role}' cannot be a role, since roles name branches. Use letters, digits and _, with a "
            f"letter first and a space after the colon, {_EXAMPLE}."
        )
    return entry.integer(f"the channel of '{role}'", *CHANNEL_LIMITS)
