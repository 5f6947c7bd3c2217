import os
import re
import subprocess
import sys


def test_the_comparison_shows_each_harm_on_one_side_only():
    command = [
        sys.executable,
        "-m",
        "gateway",
        "demo",
        "--once",
        "--listen",
        "127.0.0.1:0",
        "--admin",
        "127.0.0.1:0",
    ]
    run = subprocess.run(
        command, capture_output=True, text=True, check=True, env=os.environ | {"COLUMNS": "200"}
    )
    rows = [
        [cell.strip() for cell in line.split("│")[2:4]]
        for line in run.stdout.splitlines()
        if line.startswith("│")
    ]
    burst, flaky, lost, unknown, failing, runaway = rows
    assert re.fullmatch(r"\d+ delivered, [1-9]\d* refused with 429", burst[0])
    assert burst[1] == "400 delivered, 0 refused with 429"
    assert flaky == ["20 delivered, 10 duplicates", "20 delivered, 0 duplicates"]
    assert lost == ["the customer got it 5 times", "the customer got it once"]
    assert unknown == ["1 sent, and the app cannot tell", "1 sent, and the app learns it was delivered"]
    assert failing[0] == "10 undelivered, line STILL SENDING"
    assert re.fullmatch(r"[3-9] undelivered, line closed", failing[1])
    assert runaway == ["10,000 deliveries, app DISABLED", "9,000 deliveries, app still running"]
