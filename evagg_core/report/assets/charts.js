// What every chart shares.
"use strict";

const byId = (id) => document.getElementById(id);
const readJson = (id) => JSON.parse(byId(id).textContent);
const data = readJson("data");

const cssValue = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();
const COLOURS = [0, 1, 2, 3, 4, 5, 6, 7].map((position) => cssValue(`--run${position}`));
const [INK, QUIET, RULE] = ["--ink", "--quiet", "--rule"].map(cssValue);
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "triangle-down", "triangle-right", "triangle-left", "hourglass"];
const DASHES = ["solid", "9px,4px", "9px,3px,3px,3px", "3px,3px"];
const HOUR_AXIS = { title: "Hour beginning (Eastern)", dtick: 1, tickangle: 0 };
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
  const color = COLOURS[position % COLOURS.length];
  return {
    name: label(name), x, y, type: "scatter", mode: "lines+markers", legendgroup: `${position}`, ...extra,
    line: { color, width: 2, ...extra.line },
    marker: { color, size: 7, symbol: SYMBOLS[position % SYMBOLS.length], ...extra.marker },
  };
}

function draw(id, traces, xaxis, yaxis, { whenEmpty = "Nothing to show yet.", ...layout } = {}) {
  const shown = traces.filter((trace) => trace.y?.some((value) => value !== null));
  const axis = ({ title, ...rest }) => ({
    title: { text: title, standoff: 8, font: { size: 13 } }, visible: shown.length > 0,
    automargin: true, gridcolor: RULE, zerolinecolor: QUIET, ...rest,
  });
  const note = { text: whenEmpty, showarrow: false, xref: "paper", yref: "paper", font: { color: QUIET } };
  Plotly.react(id, shown, {
    font: { family: "system-ui, sans-serif", size: 13, color: INK },
    margin: { l: 68, r: 12, t: layout.showlegend === false ? 12 : 30, b: 44 },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal", font: { size: 12 } },
    hovermode: "x unified",
    hoverlabel: { namelength: -1 },
    xaxis: axis({ showgrid: false, zeroline: false, ticks: "outside", tickcolor: RULE, ...xaxis }),
    yaxis: axis({ hoverformat: ",.4~r", ticklabelstandoff: 4, ...yaxis }),
    annotations: shown.length ? [] : [note],
    ...layout,
  }, { displayModeBar: false, showTips: false });
}

function fill(select, names) {
  select.replaceChildren(...names.map((name) => new Option(name)));
}

// Fill a picker, and draw its choice now and whenever it changes.
function pick(id, names, show) {
  fill(byId(id), names);
  byId(id).onchange = () => show(byId(id).selectedIndex);
  show(0);
}
