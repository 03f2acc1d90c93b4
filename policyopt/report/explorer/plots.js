// The page's plots, drawn with BokehJS. Each is made once, and then given new data.
"use strict";

const CHOSEN = "#0072B2";
const PINNED = "#D55E00";
const OTHER = "#8C8C8C";
const SHADES_IN_A_RAMP = 8;
const MOST_TICK_LABELS = 20;

// An element whose children are elements or texts. A text is never read as markup.
function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Ticks as the manual writes numbers, with as many figures as tell them apart.
function readableTicks(ticks) {
  const units = [[1e12, " tn"], [1e9, " bn"], [1e6, " m"], [1, ""]];
  const greatest = Math.max(...ticks.map(Math.abs));
  const [size, name] = units.find(([least]) => greatest >= least) ?? [1, ""];
  const notation = greatest < 1e-4 || greatest >= 1e15 ? "scientific" : "standard";
  const words = tick => (tick / size).toLocaleString("en-GB", {maximumSignificantDigits: 8, notation}) + name;
  return ticks.map(tick => Math.abs(tick) <= 1e-12 * greatest ? "0" : words(tick));
}

// A figure with a caption. Its words are the page's own, since Bokeh would read some as mathematics.
class Plot {
  constructor(parent, height) {
    this.title = element("div");
    this.note = element("span");
    this.axis = element("p", {class: "axis hint"});
    this.canvas = element("div", {class: "plot", role: "img", style: `height: ${height}px`});
    this.element = element("figure", {}, element("figcaption", {}, this.title, this.note), this.canvas, this.axis);
    parent.append(this.element);
    this.x = new Bokeh.Range1d({start: 0, end: 1});
    this.y = new Bokeh.Range1d({start: 0, end: 1});
    this.figure = Bokeh.Plotting.figure({
      height, sizing_mode: "stretch_width", x_range: this.x, y_range: this.y, tools: [], toolbar_location: null,
      min_border_left: 64, min_border_right: 20, outline_line_color: null,
    });
    [this.xAxis] = this.figure.xaxes;
    [this.yAxis] = this.figure.yaxes;
    for (const axis of [this.xAxis, this.yAxis]) {
      axis.setv({minor_tick_line_color: null, major_label_text_font_size: "12px"});
      axis.ticker.desired_num_ticks = 4;
      axis.formatter.doFormat = readableTicks;
    }
  }

  source(data) {
    return new Bokeh.ColumnDataSource({data});
  }

  show() {
    Bokeh.Plotting.show(this.figure, this.canvas);
  }

  caption(title, note, axis) {
    this.title.textContent = title;
    this.note.textContent = note;
    this.axis.textContent = axis;
    this.canvas.setAttribute("aria-label", `A plot of ${title}`);
  }

  // Name the whole numbers along an axis.
  nameTicks(axis, labels, most) {
    if (this.named === labels) return;
    this.named = labels;
    const every = Math.ceil(labels.length / most);
    const short = label => label.length > 16 ? `${label.slice(0, 15)}…` : label;
    axis.ticker = new Bokeh.FixedTicker({ticks: labels.map((_, place) => place).filter(place => place % every === 0)});
    axis.formatter.doFormat = ticks => ticks.map(tick => short(labels[tick] ?? ""));
  }
}

function padded(low, high) {
  const room = 0.06 * (high - low) || 0.1 * Math.abs(high) || 1;
  return {start: low - room, end: high + room};
}

// The least and the greatest value that a panel of one line must show.
function extent(panel) {
  const values = [0, ...panel.paths[0][1], ...(panel.bounds ?? []), panel.level ?? 0];
  return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
}

// The range that is common to all the choices, so that a change can be seen; unless it would flatten this one.
function steady(own, common) {
  return own[1] - own[0] > 0.25 * (common[1] - common[0]) ? common : own;
}

function spanning(ranges) {
  return ranges.reduce((a, b) => [Math.min(a[0], b[0]), Math.max(a[1], b[1])]);
}

class LinePlot extends Plot {
  // `panels` are this plot's in every view.
  constructor(parent, panels) {
    super(parent, panels[0].bounds ? 130 : 150);
    this.common = spanning(panels.map(extent));
    const line = style => {
      const source = this.source({x: [], y: []});
      this.figure.line({field: "x"}, {field: "y"}, {source, ...style});
      return source;
    };
    this.lines = [CHOSEN, PINNED].map((color, place) => ({
      level: line({line_color: color, line_dash: [5, 4], line_width: 1}),
      curve: line({line_color: color, line_width: place ? 1.5 : 2.5}),
    }));
    this.show();
  }

  // The chosen view's panel and the pinned one's. Either may be missing.
  draw(panels, end) {
    this.lines.forEach(({level, curve}, place) => {
      const panel = panels[place];
      const [x, y] = panel?.paths[0] ?? [[], []];
      curve.data = {x, y};
      level.data = panel?.level == null ? {x: [], y: []} : {x: [0, end], y: [panel.level, panel.level]};
    });
    this.x.setv({start: 0, end});
    this.y.setv(padded(...steady(spanning(panels.filter(Boolean).map(extent)), this.common)));
  }
}

// A row of shades for each band. With a pinned view, that takes the lower half of each row.
class BandPlot extends Plot {
  constructor(parent, panels) {
    const rows = [...new Set(panels.flatMap(panel => panel.rows))];
    super(parent, Math.min(60 + 18 * rows.length, 440));
    this.rows = rows;
    this.shades = this.source({left: [], right: [], bottom: [], top: [], color: [], alpha: []});
    const fields = Object.fromEntries(["left", "right", "bottom", "top"].map(name => [name, {field: name}]));
    const style = {fill_color: {field: "color"}, fill_alpha: {field: "alpha"}, line_color: null};
    this.figure.quad({...fields, ...style, source: this.shades});
    this.y.setv({start: -0.5, end: rows.length - 0.5});
    this.nameTicks(this.yAxis, rows, MOST_TICK_LABELS);
    this.show();
  }

  draw(panels, end) {
    const data = {left: [], right: [], bottom: [], top: [], color: [], alpha: []};
    const halves = panels[1] ? [[0, 0.44], [-0.44, 0]] : [[-0.44, 0.44]];
    halves.forEach(([below, above], place) => panels[place]?.paths.forEach(([times, strengths], band) => {
      const row = this.rows.indexOf(panels[place].rows[band]);
      for (let k = 0; k + 1 < times.length; k++) {
        const length = times[k + 1] - times[k];
        const rise = strengths[k + 1] - strengths[k];
        const count = length && (rise || strengths[k]) ? Math.ceil(SHADES_IN_A_RAMP * Math.abs(rise)) || 1 : 0;
        for (let part = 0; part < count; part++) {
          const left = times[k] + length * part / count;
          data.left.push(left);
          data.right.push(left + Math.max(length / count, count > 1 ? 0 : end / 400));  // or a brief one would be lost
          data.bottom.push(row + below);
          data.top.push(row + above);
          data.color.push(place ? PINNED : CHOSEN);
          data.alpha.push(strengths[k] + rise * (part + 0.5) / count);
        }
      }
    }));
    this.shades.data = data;
    this.x.setv({start: 0, end});
  }
}

// The choices as points, with no line between them.
class PointPlot extends Plot {
  constructor(parent) {
    super(parent, 220);
    this.points = this.source({x: [], y: [], color: [], size: [], marker: []});
    const fields = Object.fromEntries(["x", "y", "color", "size", "marker"].map(name => [name, {field: name}]));
    this.figure.xgrids[0].visible = false;
    this.figure.scatter({...fields, line_width: 2, source: this.points});
    this.show();
  }

  draw(points) {
    const column = name => points.map(point => point[name]);
    this.points.data = Object.fromEntries(["x", "y", "color", "size", "marker"].map(name => [name, column(name)]));
    for (const name of points.length ? ["x", "y"] : []) {
      this[name].setv(padded(Math.min(...column(name)), Math.max(...column(name))));
    }
  }
}
