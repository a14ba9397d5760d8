// What every chart shares.
"use strict";

const byId = (id) => document.getElementById(id);
const readJson = (id) => JSON.parse(byId(id).textContent);
const data = readJson("data");

// A chart's colours are the names of CSS variables, and are looked up each time that it is drawn.
const runColour = (position) => `--run${position}`;
const [INK, QUIET, RULE, PAPER] = ["--ink", "--quiet", "--rule", "--paper"];
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "triangle-down", "triangle-right", "triangle-left", "hourglass"];
const DASHES = ["solid", "9px,4px", "9px,3px,3px,3px", "3px,3px"];
const HOUR_AXIS = { title: "Hour beginning (Eastern)", isHours: true, tickangle: 0 };
const HOUR_LABEL_PX = 26;
const MARGIN = { l: 60, r: 12, t: 12, b: 44 };
const LONGEST_LABEL = 44;

const dollars = (usd) => (Math.round(usd) + 0).toLocaleString("en-US", { style: "currency", currency: "USD", maximumFractionDigits: 0 });

// Plotly reads tags and entities in a label, so a name must be escaped to stay text.
function label(name) {
  const letters = [...name];
  if (letters.length > LONGEST_LABEL) letters.splice(LONGEST_LABEL / 2, letters.length - LONGEST_LABEL + 1, "…");
  return letters.join("").replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// A marker of its own tells a line apart in black and white too.
function line(name, position, x, y, extra = {}) {
  const color = runColour(position);
  return {
    name: label(name), x, y, type: "scatter", mode: "lines+markers", legendgroup: `${position}`, ...extra,
    line: { color, width: 2, ...extra.line },
    marker: { color, size: 7, symbol: SYMBOLS[position % SYMBOLS.length], ...extra.marker },
  };
}

const charts = new Map();

function draw(id, traces, xaxis, yaxis, { whenEmpty = "Nothing to show yet.", ...layout } = {}) {
  const shown = traces.filter((trace) => trace.y?.some((value) => value !== null));
  const axis = ({ title, ...rest }) => ({
    title: { text: title, standoff: 8, font: { size: 13 } }, visible: shown.length > 0,
    automargin: true, gridcolor: RULE, zerolinecolor: QUIET, ...rest,
  });
  const note = { text: whenEmpty, showarrow: false, xref: "paper", yref: "paper", font: { color: QUIET, size: 12 } };
  charts.set(id, JSON.stringify([shown, {
    font: { family: "system-ui, sans-serif", size: 13, color: INK },
    paper_bgcolor: PAPER,
    plot_bgcolor: PAPER,
    margin: MARGIN,
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal", font: { size: 12 } },
    hovermode: "x unified",
    hoverlabel: { namelength: -1 },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must still scroll the page
    xaxis: axis({ showgrid: false, zeroline: false, ticks: "outside", tickcolor: RULE, ...xaxis }),
    yaxis: axis({ hoverformat: ",.4~r", ticklabelstandoff: 4, ...yaxis }),
    annotations: shown.length ? [] : [note],
    ...layout,
  }]));
  paint(id);
}

// Fit a chart to the width and the theme that the page now has.
function paint(id) {
  const theme = getComputedStyle(document.documentElement);
  const [traces, layout] = JSON.parse(charts.get(id), (name, value) =>
    (name.endsWith("color") && value.startsWith("--") ? theme.getPropertyValue(value).trim() : value));
  const { clientWidth: width, clientHeight: height } = byId(id);
  if (!width) return;
  if (layout.xaxis.isHours && traces.length) Object.assign(layout.xaxis, hourTicks(traces.flatMap(({ x }) => x), width));
  Plotly.react(id, traces, { ...layout, width, height }, { displayModeBar: false, showTips: false });
}

function hourTicks(hours, width) {
  const [first, last] = [Math.min(...hours), Math.max(...hours)];
  const hourPx = (width - MARGIN.l - MARGIN.r) / (last - first + 1);
  return { range: [first - 0.5, last + 0.5], tick0: 0, dtick: [1, 2, 3, 4].find((step) => step * hourPx >= HOUR_LABEL_PX) ?? 6 };
}

let paintedFor;

function repaint() {
  const look = `${document.body.clientWidth} ${getComputedStyle(document.body).color}`;
  for (const id of look === paintedFor ? [] : charts.keys()) {
    Plotly.purge(id); // or its legend keeps the room that it had
    paint(id);
  }
  paintedFor = look;
}

repaint();
addEventListener("resize", repaint);
matchMedia("screen and (prefers-color-scheme: dark)").onchange = repaint;
onbeforeprint = onafterprint = ({ type }) => {
  document.documentElement.classList.toggle("printing", type === "beforeprint");
  repaint();
};

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function fill(select, names) {
  select.replaceChildren(...names.map((name) => new Option(name, name)));
}

// Fill a picker, and draw its choice now and whenever it changes.
function pick(id, names, show) {
  fill(byId(id), names);
  byId(id).onchange = () => show(byId(id).selectedIndex);
  show(0);
}
