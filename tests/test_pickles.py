"""What users pickled with an earlier release still loads. The samples in tests/pickles/ are never written again."""

import pickle
import subprocess
import sys
from pathlib import Path

import sparkmm

RELEASED = Path(__file__).with_name("pickles") / "0.1.0.pickle"


def test_the_objects_of_the_first_release():
    found = pickle.loads(RELEASED.read_bytes())
    plan, check, sample, selection, error = (found[name] for name in ("plan", "check", "sample", "selection", "error"))
    assert (type(plan), plan.method, plan.shape, plan.samples) == (sparkmm.Plan, "exact", (2, 2), 3)
    assert "exact, 3 terms" in str(plan)
    assert "exact, 3 terms" in plan._repr_html_()
    assert check == sparkmm.Check(0.0, 0.0, 0.0)
    assert (type(sample), list(sample), sample.total_weight) == (sparkmm.Sample, [(0, 1, 2.0)] * 2, 4.0)
    assert (type(selection), selection.distances.shape) == (sparkmm.Selection, (3, 3))
    assert (type(error), str(error)) == (sparkmm.DataError, "A row is bad.")
    assert len(found["public"]) == 29
    for name, thing in found["public"].items():
        assert thing is getattr(sparkmm, name)
    assert found["plot"] is sparkmm.plots.spectrum


def test_they_load_in_a_program_that_has_not_imported_sparkmm():
    program = f"import pickle; print(pickle.load(open({str(RELEASED)!r}, 'rb'))['plan'].method)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "exact\n"
