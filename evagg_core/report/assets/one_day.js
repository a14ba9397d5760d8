// "What happened on one day?"
"use strict";

const [runPicker, sitePicker, dayPicker, calendarPicker] = ["run", "site", "day", "calendar-site"].map(byId);
const allSites = [...new Set(data.runs.flatMap((run) => run.sites))];
let wanted = {};

// Set every picker and figure from one choice of `run`, `site` and `day`, so that they cannot disagree.
function choose(changes) {
  const siteBefore = wanted.site;
  wanted = { ...wanted, ...changes };
  const runAt = Math.max(0, data.runs.findIndex(({ name }) => name === wanted.run));
  const run = data.runs[runAt];
  const siteAt = siteIn(run, wanted.site);
  const days = daysOf(runAt, siteAt);
  const latest = [days.findLastIndex((day) => day.is_active && day.status), days.findLastIndex((day) => day.isPlanned)];
  const dayAt = [run.days.indexOf(wanted.day), ...latest].find((at) => at >= 0);
  wanted.day = run.days[dayAt];
  fill(sitePicker, run.sites);
  fill(dayPicker, run.days);
  [runPicker.selectedIndex, sitePicker.selectedIndex, dayPicker.selectedIndex] = [runAt, siteAt, dayAt];
  calendarPicker.selectedIndex = Math.max(0, allSites.indexOf(wanted.site));
  byId("earlier").disabled = dayAt === 0;
  byId("later").disabled = dayAt === days.length - 1;
  if (wanted.site !== siteBefore) drawCalendar(wanted.site);
  showDay(days[dayAt]);
  remember();
}

function remember() {
  history.replaceState(wanted, "");
}

function showDay(day) {
  byId("day-charts").hidden = !day.isPlanned;
  if (!day.isPlanned) {
    describe({ Decision: KINDS[kindOf(day)] }, [day.isClosed ? "The site was closed on this day." : "The site has no plan for this day."]);
    return;
  }
  describeDay(day);
  drawPrices(day);
  drawCurve(day);
  drawBids(day);
  drawStored(day);
  drawMeter(day);
}

function describeDay(day) {
  const money = (usd) => usd !== null && dollars(usd);
  const facts = {
    Decision: day.is_active ? "Active" : KINDS[kindOf(day)],
    [day.is_active ? "Incentive" : "Best incentive"]: money(day.incentive_usd),
    "Expected profit": money(day.expected_usd),
    "80% range": day.low_usd !== null && `${money(day.low_usd)} to ${money(day.high_usd)}`,
    "Chance of a loss": day.loss_pct !== null && `${day.loss_pct}%`,
    Credit: day.is_active && money(day.credit_usd),
    ...Object.fromEntries(data.costs.map(([name, label]) => [label, day.is_active && money(day[name])])),
    Profit: day.is_active && money(day.profit_usd),
    "What-if profit": money(day.what_if_usd),
    Hindsight: money(day.hindsight_usd),
    Score: day.score !== null && `${(100 * day.score).toFixed(1)}%`,
    Settlement: day.status ?? "not over",
  };
  const notes = [
    day.what_if_usd !== null && "The bids and stored energy are a what-if: nothing was offered.",
    day.is_signal_assumed && "The signal is a stand-in.",
    day.is_mileage_assumed && "The mileage ratio is a stand-in.",
    day.notes && `At the plan: ${day.notes}.`,
    day.troubles?.length && `Hours not bid in full: ${day.troubles.map((why) => why.replace(/\.$/, "")).join("; ")}.`,
  ];
  describe(facts, notes);
}

function describe(facts, notes) {
  byId("facts").replaceChildren(...Object.entries(facts).filter(([, value]) => value)
    .map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));
  byId("day-notes").textContent = notes.filter(Boolean).join(" ");
}

function drawPrices(day) {
  for (const [name, title] of [["lmp", "Price ($/MWh)"], ["pay", "Pay ($/MW)"]]) {
    const traces = [
      line("Actual", 3, day.hours, day[name]),
      line("At the plan", 0, day.hours, day[`${name}_plan`], { line: { dash: "dash" } }),
      line("At the bid", 1, day.hours, day[`${name}_bid`], { line: { dash: "dot" } }),
      line("Day-ahead", 2, day.hours, day[`${name}_day_ahead`], { mode: "lines", line: { width: 1 } }),
    ];
    draw(`day-${name}`, traces, HOUR_AXIS, { title, rangemode: "tozero" });
  }
}

function drawCurve(day) {
  const best = { mode: "markers", marker: { size: 14, symbol: "star" } };
  const traces = [
    line("Incentives solved", 0, day.curve_incentive_usd, day.curve_profit_usd),
    line(day.is_active ? "Chosen" : "Best", 5, [day.incentive_usd], [day.expected_usd], best),
  ];
  const few = day.curve_incentive_usd?.length === 1 ? { tickvals: day.curve_incentive_usd } : {};
  draw("day-curve", traces, { title: "Incentive ($ a day)", tickformat: ",~f", ...few },
    { title: "Expected profit ($)", tickformat: ",~f", rangemode: "tozero" }, { hovermode: "closest" });
}

function drawBids(day) {
  const bar = (name, position, y) => ({ type: "bar", name, x: day.hours, y, marker: { color: runColour(position) } });
  const traces = [
    ...(day.down_mw
      ? [line("Regulation up", 6, day.hours, day.up_mw), line("Regulation down", 6, day.hours, day.down_mw, { line: { dash: "dot" } })]
      : [bar("Regulation", 6, day.up_mw)]),
    bar("Buy", 3, day.charge_mw),
    bar("Sell", 1, day.discharge_mw.map((mw) => mw && -mw)),
    line("Missed", 5, day.hours, day.missed_mw.map((mw) => mw || null), { mode: "markers", marker: { symbol: "x", size: 9 } }),
  ];
  const awards = day.awarded_down_mw
    ? [["Awarded up", day.awarded_up_mw, "triangle-up"], ["Awarded down", day.awarded_down_mw, "triangle-down"]]
    : [["Awarded", day.awarded_up_mw, "diamond"]];
  for (const [name, mw, symbol] of awards.filter(([, mw]) => mw)) {
    traces.push(line(`${name}, where less`, 0, day.hours, mw, { mode: "markers", marker: { symbol, size: 9 } }));
  }
  draw("day-bids", traces, HOUR_AXIS, { title: "Power (MW)" }, { barmode: "relative", whenEmpty: "Nothing was bid." });
}

function drawStored(day) {
  const ends = day.hours.map((hour) => hour + 1);
  const limit = (dash) => ({ mode: "lines", line: { color: QUIET, width: 1.5, dash } });
  const traces = [
    line("Least that keeps the promise to drivers", 3, ends, day.least_mwh, limit("dot")),
    line("Capacity", 4, ends, day.capacity_mwh, { ...limit("dash"), fill: "tonexty", fillcolor: "rgba(128, 138, 150, 0.15)" }),
    line("Stored", 0, ends, day.stored_mwh),
  ];
  draw("day-stored", traces, { ...HOUR_AXIS, title: "Hour ending (Eastern)" }, { title: "Energy (MWh)", rangemode: "tozero" },
    { whenEmpty: "No hour was settled." });
}

function drawMeter(day) {
  byId("day-meter").parentElement.hidden = !day.meter_kwh;
  if (!day.meter_kwh) return;
  const traces = [
    line("Meter", 3, day.metered_hours, day.meter_kwh),
    line("Model", 0, day.metered_hours, day.model_kwh, { line: { dash: "dash" } }),
  ];
  draw("day-meter", traces, HOUR_AXIS, { title: "Energy drawn (kWh)", rangemode: "tozero" });
}

const step = (days) => choose({ day: dayPicker.options[dayPicker.selectedIndex + days].value });

fill(runPicker, data.runs.map((run) => run.name));
fill(calendarPicker, allSites);
runPicker.onchange = () => choose({ run: runPicker.value });
sitePicker.onchange = calendarPicker.onchange = ({ target }) => choose({ site: target.value });
dayPicker.onchange = () => choose({ day: dayPicker.value });
byId("earlier").onclick = () => step(-1);
byId("later").onclick = () => step(1);
byId("calendar").onclick = ({ target }) => {
  if (target.dataset.day) choose({ run: data.runs[target.closest(".weeks").dataset.run].name, day: target.dataset.day });
};
onhashchange = remember;
// `base` and `hindsight` have less to show: no choice of incentive, or no forecast.
const firstRun = data.runs.find((run) => !["base", "hindsight"].includes(run.policy)) ?? data.runs[0];
choose({ run: firstRun.name, site: firstRun.sites[0], ...history.state });
