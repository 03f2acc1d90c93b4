"""The manual's notebook runs in a real kernel, and shows its results."""

import nbclient
import nbformat
import pytest
from examples import ROOT


@pytest.mark.long
def test_the_notebook_shows_an_optimal_policy_and_a_front():
    notebook = nbformat.read(ROOT / "docs" / "first-policy.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    policy, front, table = (output.data for output in outputs if output.output_type == "execute_result")
    assert "\n" not in "".join(output.text for output in outputs if output.output_type == "stream")
    assert ": optimal," in policy["text/plain"]
    assert "<img" in policy["text/html"]
    assert "<img" in front["text/html"]
    assert table["text/plain"].count("optimal") == 6
