"""How fast the page `explore.html` of a sweep responds to its sliders, in Chromium."""

import shutil
from pathlib import Path

from playwright.sync_api import sync_playwright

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


def slider_milliseconds(path: Path, positions: int, width: int) -> list[float]:
    """The time of each move, as both sliders go twice through all their positions, with one cell pinned."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
        page.goto(path.as_uri())
        page.click("#pin")
        for slider in page.get_by_role("slider").all():
            slider.fill("0")
        page.wait_for_timeout(500)
        moves = [[dial, place] for dial in (0, 1) for place in (*range(1, positions), 0)]
        times = [page.evaluate(MOVE, move) for move in moves * 2]
    assert min(times) > 0, "a move drew nothing"
    return times
