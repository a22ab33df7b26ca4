"""What the steps that learn a module's partners have in common."""

from collections.abc import Mapping

from chainrun.core import Processor, Records
from chainrun.plugins.partners.record_sensor import Pair, Pairing


class PartnerStep(Processor):
    """The base of steps that learn their partners' pulses at the times of the first channel's."""

    input: str = "calibration"
    """The input to learn the partners' pulses from."""
    noise_input: str = "data"
    """The input to learn the partners' noise from. In a chain for triggered records, `data` stands for the
    input `noise` if that is given."""
    pairing: Pairing = "auto"
    """How the triggered records of a module are paired: by their `time`, or by their `number` in the files.
    By default it is by time if the input has a clock."""

    def _pair(self, first: Records, own: Records, role: str) -> Pair:
        return Pair(first, own, role, self.pairing)

    def _pairs(self, members: Mapping[str, Records]) -> dict[str, Pair]:
        return {role: self._pair(next(iter(members.values())), own, role) for role, own in members.items()}

    def _noise_pairs(self, noise: Mapping[str, Records], chosen: Mapping[str, Records]) -> dict[str, Pair]:
        """Take the records of the input `noise`, unless `noise_input` has chosen others."""
        return self._pairs(noise if self.noise_input == "data" else chosen)
