import time

import numpy as np

import marglik as ml
from marglik.cli import main
from marglik.common import progress
from marglik.methods.method import Job, Method
from marglik.model.declarations.model import target_of
from marglik.running import progress_bar
from tests.helpers import FIXTURES

COIN = ml.Model(lambda p: -p, p=ml.Uniform(0, 1))


class Slow(Method):
    name, kind = "slow", "sampled"

    def run(self, job):
        for done in range(1, 21):
            time.sleep(0.02)
            progress.report("walking", done, 20)
        return ml.Evidence(0.0, 0.1)


def test_a_long_run_shows_its_stage_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress_bar, "_INTERVAL", 0.02)
    monkeypatch.setattr(progress_bar, "_SETTLING", 0.03)
    ml.compare({"m": COIN}, methods=[Slow()], progress=True)
    shown = capsys.readouterr().err
    assert "m: slow, walking" in shown and "s left" in shown
    ml.evidence(COIN, Slow(), progress=True)
    assert "s left" in capsys.readouterr().err
    ml.evidence(COIN, Slow())
    assert not capsys.readouterr().err


def test_a_log_gets_few_lines_and_the_choice_of_models_shows(monkeypatch, capsys):
    monkeypatch.setattr(progress_bar, "_INTERVAL", 0.01)
    main(["peaks", str(FIXTURES / "faults" / "01_one_reflection.xy"), "--methods", "laplace"])
    shown = capsys.readouterr().err
    assert "choosing the models, fitting N=" in shown and "marglik: run 1 of" in shown
    assert "\r" not in shown and shown.count("\n") < 25


def test_nested_sampling_reports_a_share_that_grows_to_the_end():
    shares = []
    model = ml.Model(lambda a: -50 * a**2, a=ml.Uniform(-5, 5))
    with progress.listening(lambda stage, share: shares.append(share)):
        ml.methods.Nested(nlive=100).run(Job(target_of(model), np.random.default_rng(1)))
    assert shares[0] < 0.1 < 0.9 < shares[-1]
    assert 0.35 < shares[len(shares) // 2] < 0.65


def test_the_time_left_is_dropped_once_it_has_proved_wrong(monkeypatch, tmp_path):
    status, clock = progress_bar.StatusFile(tmp_path / "status", "m"), [1000.0]
    monkeypatch.setattr(progress_bar.time, "time", lambda: clock[0])

    def at(seconds, *report):
        clock[0] = 1000.0 + seconds
        return (status(*report) if report else None) or status.read()

    assert at(0, "walking", 0.0) == "m, walking"
    assert at(10, "walking", 0.25) == "m, walking 25%, about 30 s left in this stage"
    assert "about 28 s left" in at(12) and "left" not in at(30) + at(200)  # nothing more is heard
    assert "left" not in at(201, "walking", 0.9)
    assert at(201.1, "checking", 0.0) == "m, checking"
    assert "left" not in at(202, "walking", 0.0) + at(212, "walking", 0.25)  # and how often again?
