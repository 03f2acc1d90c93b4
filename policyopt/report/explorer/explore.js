// The page's controls and words. It only chooses among the views in its data, and works out no figure.
"use strict";

const MARKS = {
  failed: {sign: "✕", words: "no verified answer"},
  broken: {sign: "▲", words: "breaks a limit", marker: "triangle"},
  postponed: {sign: "■", words: "postpones a wave", marker: "square"},
};
const PIN = "pinned.";
const byId = id => document.getElementById(id);
const study = JSON.parse(byId("data").textContent);
const views = new Map(study.views.map(view => [view.at.join(), view]));
const viewAt = at => views.get(at.join());
const plots = new Map();
const overview = new PointPlot(byId("overview"));
// The two views, the dial that was last moved, and the pinned view that the links to marked choices keep.
const state = {chosen: null, pinned: null, dial: 0, linked: undefined};

// A view's panels by a name that is the same in every view.
function panelsOf(view) {
  const found = new Map();
  for (const panel of view?.panels ?? []) {
    let name = [panel.section, panel.title, panel.rows.length > 0].join();
    while (found.has(name)) name += "'";
    found.set(name, panel);
  }
  return found;
}

// The views that differ from the chosen one on this dial alone.
function along(dial) {
  return study.dials[dial].values.map((_, place) => viewAt(state.chosen.at.map((own, k) => k === dial ? place : own)));
}

function addressOf(chosen, pinned) {
  const address = new URLSearchParams();
  for (const [prefix, view] of [["", chosen], [PIN, pinned]]) {
    if (view) study.dials.forEach((dial, k) => address.set(prefix + dial.key, dial.values[view.at[k]]));
  }
  return `#${address}`;
}

function readAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  const named = prefix => viewAt(study.dials.map(dial => dial.values.indexOf(address.get(prefix + dial.key))));
  const sound = study.views.filter(view => !view.mark);
  state.chosen = named("") ?? sound[Math.floor(sound.length / 2)] ?? study.views[0];
  state.pinned = named(PIN) ?? null;
  byId("lost").hidden = !location.hash || Boolean(named(""));
  render();
}

function changed() {
  byId("lost").hidden = true;
  render();
  try {
    history.replaceState(null, "", addressOf(state.chosen, state.pinned));
  } catch {
    location.replace(addressOf(state.chosen, state.pinned));  // Safari limits how often the history may change
  }
}

const controls = study.dials.map((dial, k) => {
  const input = dial.is_slider
    ? element("input", {id: `dial-${k}`, type: "range", min: 0, max: dial.values.length - 1, step: 1})
    : element("select", {id: `dial-${k}`}, ...dial.values.map((_, place) => element("option", {value: place})));
  const value = element("b");
  const marks = element("div", {class: "marks", "aria-hidden": true});
  byId("inputs").append(element("label", {for: input.id}, element("span", {}, `${dial.label}:`), value), input, marks);
  for (const event of ["input", "change"]) input.addEventListener(event, () => {
    const view = along(k)[Number(input.value)];
    if (view === state.chosen) return;
    state.chosen = view;
    state.dial = k;
    changed();
  });
  return {input, value, marks};
});

function withCaveats(text, view) {
  return view.mark ? `${text} (${view.caveats.join("; ")})` : text;
}

function renderDials() {
  controls.forEach(({input, value, marks}, k) => {
    const dial = study.dials[k];
    const place = state.chosen.at[k];
    const others = along(k);
    input.value = place;
    if (!dial.is_slider) {
      others.forEach((view, own) => input.options[own].textContent = withCaveats(dial.values[own], view));
      return;
    }
    value.textContent = dial.values[place];
    input.setAttribute("aria-valuetext", withCaveats(dial.values[place], state.chosen));
    const left = own => `left: ${100 * own / Math.max(others.length - 1, 1)}%`;
    marks.replaceChildren(...others.map((view, own) => element("span", {style: left(own)}, MARKS[view.mark]?.sign ?? "·")));
  });
  byId("unpin").hidden = !state.pinned;
  byId("pin").textContent = state.pinned ? "Pin this" : "Pin to compare";
}

function renderStatus() {
  const {chosen, pinned} = state;
  const heading = element("b", {class: "chosen"}, withCaveats(chosen.title, chosen));
  const lines = [...chosen.lead, chosen.verdict].map(line => element("div", {}, line));
  const boxes = [element("div", {class: chosen.mark ? "box doubt" : "box"}, heading, ...lines)];
  boxes.push(...chosen.warnings.map(text => element("div", {class: "box doubt"}, element("b", {}, "Warning. "), text)));
  if (pinned) boxes.push(element("div", {class: "box other pinned"}, `Pinned, in orange: ${withCaveats(pinned.title, pinned)}`));
  byId("status").replaceChildren(...boxes);
}

function fill(table, header, rows) {
  const heads = header.map(([text, kind]) => element("th", {scope: "col", class: kind ?? ""}, text));
  const named = name => element("th", {scope: "row", class: name.startsWith(" ") ? "part" : ""}, name.trim());
  const cells = ([first, ...rest]) => [named(first), ...rest.map(cell => element("td", {}, cell))];
  const body = element("tbody", {}, ...rows.map(row => element("tr", {}, ...cells(row))));
  if (table.tBodies[0]?.rows.length !== rows.length) table.replaceChildren(element("thead"), body);
  table.tHead.replaceChildren(element("tr", {}, ...heads));
  [...body.rows].forEach((row, place) => {  // laying out a long table again would slow the sliders
    const old = table.tBodies[0].rows[place];
    if (!old.isEqualNode(row)) old.replaceWith(row);
  });
}

// The `totals` or the `constraints` of the chosen view, and of any pinned one.
function renderFigures(kind) {
  const shown = [state.chosen, state.pinned].filter(Boolean);
  const columns = shown.map(view => new Map(view[kind].map(row => [row.label, row])));
  const header = [[""], ["This choice", "chosen"], ["Pinned", "pinned"]].slice(0, 1 + shown.length);
  const hasBaseline = !state.pinned && state.chosen[kind].some(row => row.baseline);  // a phone has room for two
  const figure = row => row ? element("data", {value: row.value}, row.text) : "";
  const rows = [...new Set(columns.flatMap(column => [...column.keys()]))].map(label => [
    label,
    ...columns.map(column => figure(column.get(label))),
    ...(hasBaseline ? [columns[0].get(label)?.baseline ?? ""] : []),
  ]);
  fill(byId(kind), hasBaseline ? [...header, ["No intervention"]] : header, rows);
  byId(kind).closest("section").hidden = !rows.length;
}

function renderWords() {
  const part = (view, heading, kind) => element(
    "div",
    {},
    element("h3", {class: kind}, heading),
    element("ul", {}, ...view.words.map(line => element("li", {}, line.trim()))),
    element("p", {class: "hint"}, `In the study's folder: ${view.result}`),
  );
  const shown = [[state.chosen, "This choice", "chosen"], [state.pinned, "Pinned", "pinned"]];
  byId("words").replaceChildren(...shown.filter(([view]) => view?.words.length).map(own => part(...own)));
  byId("words").closest("section").hidden = !byId("words").firstChild;
}

// When the last thing happens in some views, with a little room, but within their horizons.
function endOf(some) {
  const panels = some.flatMap(view => view.panels);
  const last = panels.reduce((end, panel) => Math.max(end, panel.end), 0);
  const horizon = panels.reduce((end, panel) => Math.max(end, panel.paths[0][0].at(-1)), 0);
  return last ? Math.min(1.1 * last, horizon) : horizon;
}

const commonEnd = endOf(study.views);

function renderPlots() {
  const both = [state.chosen, state.pinned].map(panelsOf);
  const shown = [state.chosen, state.pinned].filter(Boolean);
  const own = endOf(shown);
  const end = own > 0.5 * commonEnd ? commonEnd : own;
  for (const [name, panel] of both.flatMap(panels => [...panels])) {
    if (plots.has(name)) continue;
    const all = study.views.map(view => panelsOf(view).get(name)).filter(Boolean);
    plots.set(name, new (panel.rows.length ? BandPlot : LinePlot)(byId(panel.section), all));
  }
  for (const [name, plot] of plots) {
    const panels = both.map(one => one.get(name));
    const first = panels.find(Boolean);
    plot.element.hidden = !first;
    if (!first) continue;
    plot.caption(first.title, panels[0]?.note ?? "Only the pinned choice has this.", shown.find(view => view.time_label).time_label);
    plot.draw(panels, end);
  }
  for (const section of ["policy", "epidemic"]) {
    byId(section).closest("section").hidden = !byId(section).querySelector("figure:not([hidden])");
  }
}

// A front's points, or a sweep's first figure along the dial that was last moved.
function renderOverview() {
  const dial = study.dials[state.dial];
  const solved = along(state.dial).filter(view => Number.isFinite(view.totals[0]?.value));
  overview.element.hidden = !solved.length;
  if (!solved.length) return;
  if (!study.is_front) overview.nameTicks(overview.xAxis, dial.values, 4);
  const [first, second] = solved[0].totals.map(row => row.label);
  const [across, up] = study.is_front ? [first, second] : [dial.label, first];
  overview.caption(up, "The large blue point is this choice.", across);
  overview.draw(solved.map(view => ({
    x: study.is_front ? view.totals[0].value : view.at[state.dial],
    y: view.totals[study.is_front ? 1 : 0].value,
    color: view === state.chosen ? CHOSEN : view === state.pinned ? PINNED : OTHER,
    size: view === state.chosen || view === state.pinned ? 14 : 7,
    marker: MARKS[view.mark]?.marker ?? "circle",
  })));
}

function renderAssumptions() {
  const rows = state.chosen.assumptions.map(place => study.assumptions[place]);
  fill(byId("assumptions"), [["Assumption"], ["In this choice"], ["Source"]], rows);
  const sources = state.chosen.sources.map(place => study.sources[place]);
  const lines = sources.length ? sources : ["The problem names no source for its figures."];
  byId("sources").replaceChildren(...lines.map(line => element("li", {}, line)));
}

function render() {
  renderDials();
  renderStatus();
  renderFigures("totals");
  renderFigures("constraints");
  renderWords();
  renderPlots();
  renderOverview();
  renderAssumptions();
  if (state.linked === state.pinned) return;
  for (const [link, view] of doubts) link.href = addressOf(view, state.pinned);
  state.linked = state.pinned;
}

const doubts = study.views.filter(view => view.mark).map(view => [element("a", {}, withCaveats(view.title, view)), view]);
byId("doubts").hidden = !doubts.length;
byId("doubts").firstChild.textContent = `${doubts.length} of the ${views.size} choices have a mark`;
byId("doubts").lastChild.append(...doubts.map(([link]) => element("li", {}, link)));
byId("key").textContent = Object.entries(MARKS)
  .filter(([mark]) => study.views.some(view => view.mark === mark))
  .map(([, {sign, words}]) => `${sign}\u00a0${words}`).join("  ");
byId("pin").addEventListener("click", () => {
  state.pinned = state.chosen;
  changed();
});
byId("unpin").addEventListener("click", () => {
  state.pinned = null;
  changed();
  byId("pin").focus();
});
window.addEventListener("hashchange", readAddress);
readAddress();
