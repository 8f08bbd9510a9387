"""One process of a sharded fit: python sharded_fit.py OUT.npz DEVICES [PORT PROCESS]."""

import sys

import jax
import numpy as np

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
    if len(sys.argv) > 3:
        address = f"127.0.0.1:{sys.argv[3]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[4]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )

import megpode_ppl as mp


def table():
    rng, time = np.random.default_rng(0), np.linspace(0, 4, 7)
    rate, start = np.array([[0.4], [3.0]]) * np.exp(0.2 * rng.standard_normal((2, 24)))
    y = rng.normal(start[:, None] * np.exp(-rate[:, None] * time), 0.05)
    ids = np.repeat([f"s{n:02}" for n in range(24)], 7)
    return {"id": ids, "time": np.tile(time, 24), "y": y.ravel()}


def results(rows, *, sharded):
    import pandas as pd

    options = {"error": "additive", "log": False, "time": False, "hidden": 0}
    data = mp.read_data(pd.DataFrame(table()).iloc[rows])
    fit = mp.fit(data, progress_bar=False, sharded=sharded, **options)
    predicted = fit.predict([1.5, 6.0])
    return {
        "mean": predicted["mean"].to_numpy(),
        "sd": predicted["sd"].to_numpy(),
        "losses": fit.losses,
    }


if __name__ == "__main__":
    rows = (
        [slice(0, 70), slice(70, None)][jax.process_index()] if len(sys.argv) > 3 else slice(None)
    )
    np.savez(sys.argv[1], **results(rows, sharded=True))
