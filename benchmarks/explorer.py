"""The size of `explore.html` for 100 solved cells of the UK, and how fast it answers a slider.

Usage: explorer.py [FOLDER]. The sweep is kept there, and resumed if it is there already.
"""

import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import policyopt

OVER = {
    "parameters.beds": [8_000 + 1_500 * step for step in range(10)],
    "parameters.infectivity": [round(2.1 + 0.1 * step, 1) for step in range(10)],
}
# The time from the input until the first frame that shows the plots as they will stay.
MOVE = """async ([dial, place]) => {
  const frame = () => new Promise(requestAnimationFrame);
  const canvases = root => [...root.querySelectorAll("*")].flatMap(
    one => one.shadowRoot ? canvases(one.shadowRoot) : one.tagName === "CANVAS" ? [one] : []);
  let drawn = 0;
  for (const canvas of canvases(document)) {
    const context = canvas.getContext("2d");
    context.clearRect = (...box) => {
      drawn = 0;
      frame().then(() => drawn = performance.now());
      CanvasRenderingContext2D.prototype.clearRect.apply(context, box);
    };
  }
  const input = document.querySelectorAll("input")[dial];
  const began = performance.now();
  input.value = place;
  input.dispatchEvent(new Event("input"));
  await new Promise(done => setTimeout(done, 400));
  return drawn - began;
}"""


def main(folder: Path) -> None:
    policyopt.sweep(policyopt.load("uk-exit", {"solver.starts": 8}), OVER, folder=folder)
    path = folder.resolve() / "explore.html"
    print(f"explore.html is {path.stat().st_size / 1e6:.2f} MB.")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (1400, 360):
            page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
            page.goto(path.as_uri())
            page.click("#pin")
            for slider in page.get_by_role("slider").all():
                slider.fill("0")
            page.wait_for_timeout(500)
            times = [
                page.evaluate(MOVE, [dial, place]) for _ in range(2) for dial in (0, 1) for place in (*range(1, 10), 0)
            ]
            assert min(times) > 0, "a move drew nothing"
            print(f"At {width} px, a slider takes {statistics.median(times):.0f} ms, and at most {max(times):.0f} ms.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
