"""The spectrum of one channel per live time, with ROOT's RDataFrame. It does not need chainrun.

python rdataframe_spectrum.py cuore_lowthr.root 1
"""

import sys

import ROOT

path, channel = sys.argv[1], int(sys.argv[2])

summary = ROOT.RDataFrame("summary", path).Filter(f"channel == {channel} && status == 0")
live_days = summary.Sum("live_time_s").GetValue() / 86400
if not live_days > 0:
    sys.exit(f"{path} has no live time for channel {channel}")

selected = (
    ROOT.RDataFrame("events", path)
    .Filter(f"channel == {channel}", "channel")
    .Filter("!heater && !saturated", "particles")
    .Filter("!in_veto", "in live time")
    .Filter("shape_indicator < 4", "shape")  # after ShapeCut, use "shape_ok"
)
spectrum = selected.Histo1D(("spectrum", ";Energy [keV];Counts / (keV d)", 200, 0, 100), "energy_kev")
selected.Report().Print()
print(f"{spectrum.Integral():.0f} events under 100 keV in {live_days:.4f} live days")

spectrum.Scale(1 / live_days, "width")
with ROOT.TFile.Open("rdataframe_spectrum.root", "RECREATE") as file:
    file.WriteObject(spectrum.GetValue(), "spectrum")
