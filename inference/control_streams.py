"""Fit NONMEM control streams from their initial values, and give each one's objective and time."""

import argparse
import time
import warnings
from pathlib import Path

import megpode_ppl as mp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("streams", type=Path, nargs="+")
    streams = parser.parse_args().streams
    warnings.simplefilter("ignore", mp.FitWarning)
    for stream in streams:
        began, used = time.perf_counter(), time.process_time()
        fit = mp.fit(*mp.read_nonmem(stream), progress_bar=False)
        seconds, cpu = time.perf_counter() - began, time.process_time() - used
        ofv = mp.compare({"run": fit})["ofv"].item()
        print(
            f"{stream}: OFV {ofv:.2f}, converged {fit.converged}, {seconds:.1f} s, {cpu:.1f} CPU s"
        )


if __name__ == "__main__":
    main()
