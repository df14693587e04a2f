import re
import threading

import pytest

from sropinf_torch.experiment.show import screen


@pytest.mark.parametrize(("text", "start"), [("", "Burn-in: 50%"), ("[bold]run 2", "Burn-in: [bold]run 2, 50%")])
def test_a_log_file_gets_lines_of_progress_with_the_time_left(text, start, monkeypatch, capsys):
    monkeypatch.setattr(screen, "_QUIET", 0.0)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    with screen.Screen().progress("Burn-in") as update:
        for fraction in (0.1, 0.3, 0.5):
            update(fraction, text)
    assert re.search(rf"^{re.escape(start)}, \d+ s left$", capsys.readouterr().err, re.MULTILINE)


def test_a_bar_is_redrawn_while_its_job_says_nothing(monkeypatch):
    redrawn = threading.Event()
    with screen.Screen(quiet=True).progress("Fitting"):
        monkeypatch.setattr(screen.Progress, "refresh", lambda _: redrawn.set())
        assert redrawn.wait(60)
