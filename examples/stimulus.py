"""A stimulus script in miniature: a bar that follows the feedback, and a marker for each reward.

Start `rtmeg run configs/feedback.toml`, then this. Replace `print` with your own drawing.
"""

import rtmeg

rewarded = False
for value in rtmeg.subscribe("feedback", timeout=60):
    if value["withheld"] or value["block"] != "training":
        print(f"\r{value['withheld'] or value['block']:40}", end="")
        continue
    print(f"\r{'#' * round(40 * value['level']):40}", end="")
    if value["reward"] and not rewarded:
        rtmeg.command("marker", "reward")
    rewarded = value["reward"]
