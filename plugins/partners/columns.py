"""The columns that the steps for modules write."""

from collections.abc import Iterable

from chainrun.core import Column


def of_amplitudes(roles: Iterable[str]) -> dict[str, Column]:
    return {
        f"{role}_{name}": column
        for role in roles
        for name, column in {
            "amplitude": Column(f"Height of the pulse in {role} at the event's time", "input units"),
            "snr": Column(f"Height of the pulse in {role} over its filtered noise"),
        }.items()
    }


def of_sensors(roles: Iterable[str]) -> dict[str, Column]:
    return {
        f"{role}_{name}": column
        for role in roles
        for name, column in {
            "sigma": Column(f"Filtered noise of {role}, RMS", "input units"),
            "polarity": Column(f"Sign of the pulses of {role}, 1 or -1"),
            "delay_s": Column(f"Time from the middle of the first channel's rise to that of {role}", "s"),
            "height": Column(f"Mean height in {role} for a height of 1 in the first channel"),
        }.items()
    }


LIGHT = of_amplitudes(["{role}"]) | {"{role}_saturated": Column("Whether {role} clips or slips at the event")}
MISFIT = {"sensor_misfit": Column("Reduced chi-square of the sensors' amplitudes about their mean")}
