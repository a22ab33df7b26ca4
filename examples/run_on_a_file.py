"""Runs a chain on a file, and reads its output.

python run_on_a_file.py STREAM.root
"""

import sys

import awkward as ak

from chainrun.core import run
from chainrun.io import open_output

done = run(
    "chains/any_detector.yaml",
    {"data": sys.argv[1]},
    settings={"OptimumTrigger.threshold": 5},
    output="from_file.root",
    report=False,
)
for channel in done.channels:
    print(f"channel {channel.number}: {channel.reason or channel.headline['threshold']}")

output = open_output(done.output)
for row in output.summary[output.summary.status == 0]:
    events = output.events[output.events.channel == row.channel]
    # Events in dead time stay out of a rate per live time.
    particles = ak.sum(~events.heater & ~events.in_veto)
    print(f"channel {row.channel}: {particles} events, {1000 * particles / row.live_time_s:.1f} mHz")

    noise = output.results(row.channel)["noise_psd"]  # a hist.Hist
    print(f"  the noise is largest at {noise.axes[0].centers[1 + noise.values()[1:].argmax()]:.3g} Hz")
