"""Time and error of each method beside its peer. Each runs alone, on one core."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import marglik
import marglik as ml
from validation.bench.contenders import LINES
from validation.pages import machine, markdown, publish

#: Seconds allowed for one model. A peer that runs over counts as having taken this long.
CAPS = {"dynesty": 400, "pm.sample": 75, "nutpie": 75, "nautilus": 45, "UltraNest": 45}
_NAMES = {"muon": "muon 2, N={}", "QENS": "QENS, N={}"}


def contend(name, problem, lines, cache, cap=None, module="validation.bench.contenders"):
    """Seconds and the result; the cap and None if it ran out of time."""
    settings = {
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
    }
    command = [sys.executable, "-m", module, name, problem, str(lines)]
    print(name, problem, lines, file=sys.stderr, flush=True)
    try:
        done = subprocess.run(
            command, env=os.environ | settings, capture_output=True, text=True, timeout=cap
        )
    except subprocess.TimeoutExpired:
        return cap, "over the cap"
    if done.returncode:
        raise SystemExit(f"{name} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def measure(name, problem):
    """Total seconds, and a cell for each model. A compile cache starts empty and is then shared."""
    truths = [ml.problems[_NAMES[problem].format(n)].log_z for n in LINES[problem]]
    with tempfile.TemporaryDirectory() as cache:
        if name not in CAPS:
            seconds, found = contend(name, problem, 0, cache)
            cells = [_ours(*each, truth) for each, truth in zip(found or [], truths, strict=False)]
            return seconds, cells or ["no absolute value"] * len(truths)
        # On the QENS spectrum the peers get the one model that the data support, under a cap.
        counts = LINES[problem] if problem == "muon" else (2,)
        cap = CAPS[name] if problem == "muon" else 45
        runs = {n: contend(name, problem, n, cache, cap) for n in counts}
    cells = [
        _peer(*runs[n], truth) if n in runs else ""
        for n, truth in zip(LINES[problem], truths, strict=True)
    ]
    return sum(seconds for seconds, _ in runs.values()), cells


def _ours(log_z, error, status, sampler, seconds, truth):
    text = f"{log_z - truth:+z.2f}" + ("" if error is None else f" ± {error:.2f}")
    text += "" if status == "ok" else f" {status}"
    return f"{seconds:.0f} s, {text}, {sampler}" if sampler else text


def _peer(seconds, value, truth):
    if isinstance(value, str):
        return f"over {seconds} s"
    return f"{seconds:.0f} s" + ("" if value is None else f", {value - truth:+z.2f}")


def start_up(*arguments):
    def once():
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - began

    return median(once() for _ in range(15))


def main():
    ours = ("laplace", "importance", "nested", "mcmc")
    contenders = {
        "muon": (*ours, "quickBayes", *CAPS),
        "QENS": (*ours, "quickBayes", "dynesty", "nautilus", "UltraNest"),
    }
    found = {
        (name, problem): measure(name, problem)
        for problem, names in contenders.items()
        for name in names
    }
    rows = [
        peer_row(f"`{name}`, muon", found[name, "muon"][0], peer, found[peer, "muon"][0])
        for name, peer in (("importance", "dynesty"), ("mcmc", "pm.sample"))
    ]
    with tempfile.TemporaryDirectory() as cache:
        seconds, _ = contend("the quick pair", "peaks", 10, cache)
    label = "`laplace` and `importance`, ten peaks"
    rows.append(peer_row(label, seconds, "`nested`, muon", found["nested", "muon"][0]))
    compileall.compile_dir(Path(marglik.__file__).parent, quiet=1)  # as installing it does
    baseline = start_up("-c", "import scipy.optimize")
    for label, arguments in (
        ("import marglik", ("-c", "import marglik")),
        ("marglik --help", ("-m", "marglik", "--help")),
    ):
        rows.append(
            peer_row(f"`{label}`", start_up(*arguments), "`import scipy.optimize`", baseline)
        )
    publish("benchmarks.md", "samplers", beside_peers(rows))
    for problem, names in contenders.items():
        rows = [
            [name, f"{found[name, problem][0]:.3g}", *found[name, problem][1]] for name in names
        ]
        header = ["", "total seconds", *(f"N={n}" for n in LINES[problem])]
        publish("benchmarks.md", problem, markdown(header, rows))
    rows = []
    for mode, backend in (("CVM", "C"), ("NUMBA", "Numba")):
        with tempfile.TemporaryDirectory() as cache:
            rows.append(
                [
                    backend,
                    *(f"{contend(f'compile {mode}', 'muon', n, cache)[0]:.0f} s" for n in (2, 3)),
                ]
            )
    publish(
        "benchmarks.md",
        "compile",
        markdown(["backend", "first model (N=2)", "next model (N=3)"], rows),
    )


def peer_row(label, seconds, peer, peer_seconds):
    ratio = peer_seconds / seconds
    shown = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"
    return [label, f"{seconds:.3g}", peer, f"{peer_seconds:.3g}", shown]


def beside_peers(rows):
    return (
        f"{machine()}.\n\n{markdown(['ours', 'seconds', 'peer', 'seconds', 'times as fast'], rows)}"
    )
