// The charts of "Did we make money?" and "Why?".
"use strict";

// Charts of several runs take their legend from the page, whose boxes say which runs to draw.
const ticked = (id) => [...byId(id).querySelectorAll(":checked")].map(({ value }) => [data.runs[value], Number(value)]);

function drawCumulative() {
  const days = new Set(data.runs.flatMap((run) => run.cumulative.day));
  const marker = { maxdisplayed: 10 };
  const traces = ticked("money-runs").map(([{ name, cumulative }, at]) =>
    line(name, at, cumulative.day, cumulative.profit_usd, { marker, line: { width: 2.5, dash: DASHES[at % DASHES.length] } }));
  if (data.runs.length === 1) {
    const { day, hindsight_profit_usd } = data.runs[0].cumulative;
    traces.push(line("with hindsight", 3, day, hindsight_profit_usd, { marker, line: { dash: "dot" } }));
  }
  const ticks = days.size > 10 ? {} : { tickvals: [...days], tickformat: "%b %-d" };
  draw("cumulative", traces, { title: "Operating day", type: "date", ...ticks },
    { title: "Profit so far ($)", tickformat: ",~f", hoverformat: "$,.0f", rangemode: "tozero" },
    { showlegend: data.runs.length === 1, whenEmpty: "No ticked run has a day that has ended." });
}

function drawFleet(position) {
  const { levels } = data.fleets[position];
  for (const id of ["arrivals", "departures"]) {
    const hours = [...levels[0][id].keys()];
    const busy = hours.filter((hour) => levels.some((level) => level[id][hour]));
    const x = hours.slice(busy[0], busy.at(-1) + 1);
    const shades = ["--gain2", "--gain3", "--gain4"].slice(-levels.length);
    const bars = levels.map((level, at) => ({
      type: "bar", name: levels.length > 1 ? dollars(level.incentive_usd) : "At any incentive",
      x, y: x.map((hour) => level[id][hour]), marker: { color: shades[at] },
    }));
    draw(id, bars, { ...HOUR_AXIS, title: "Hour beginning (the site's clock)" }, { title: "Cars a day" });
  }
}

function drawHours() {
  const lines = (column, extra, sign = 1) => ticked("hour-runs").map(([{ name, by_hour }, at]) =>
    line(name, at, by_hour.hour, by_hour[column].map((value) => value && sign * value), extra));
  const sold = lines("discharge_mw", { line: { dash: "dot" } }, -1);
  const layout = { showlegend: false, whenEmpty: "The ticked runs have no such hour." };
  const [up, down] = [lines("up_mw"), lines("down_mw", { line: { dash: "dot" } })];
  const apart = down.filter((each, at) => String(each.y) !== String(up[at].y));
  const title = apart.length ? "Mean offer (MW); down is dotted" : "Mean offer (MW)";
  draw("regulation", [...up, ...apart], HOUR_AXIS, { title, rangemode: "tozero" }, layout);
  draw("energy", [...lines("charge_mw"), ...sold], HOUR_AXIS, { title: "Mean bid (MW)" }, layout);
  draw("missed", lines("missed_regulation_mw"), HOUR_AXIS, { title: "Mean missed (MW)", rangemode: "tozero" }, layout);
  draw("score", lines("score_pct"), HOUR_AXIS, { title: "Mean score (%)" }, layout);
}

function drawLeads() {
  const [series, [, unit]] = Object.entries(data.series)[byId("series").selectedIndex];
  const chosen = byId("measure").value;
  const lines = (measure, suffix = "", extra = {}) => ticked("lead-runs").map(([{ name, forecast_quality }, at]) => {
    // Each stage ends with its total, which has no lead, and so breaks the line between bids and plans.
    const rows = forecast_quality.filter((row) => row.series === series);
    const y = rows.map((row) => (row.lead_hours === null ? null : row[measure]));
    return line(name + suffix, at, rows.map((row) => row.lead_hours), y, extra);
  });
  const naive = lines(`naive_${chosen.toLowerCase()}`, ", naive", { mode: "lines", line: { dash: "dot", width: 1.5 } });
  const lead = { title: "Lead (hours)" };
  const layout = { showlegend: false, whenEmpty: "No ticked run has such a forecast to judge." };
  draw("lead-error", [...lines(chosen.toLowerCase()), ...naive], lead, { title: `${chosen} (${unit})`, rangemode: "tozero" }, layout);
  draw("lead-bias", lines("bias"), lead, { title: `Bias (${unit})`, rangemode: "tozero" }, layout);
}

function drawOutcomes() {
  const marks = ticked("outcome-runs").map(([{ name, outcomes }, at]) => line(name, at, outcomes.expected_usd, outcomes.outcome_usd, {
    mode: "markers", text: outcomes.day, hovertemplate: "%{text}<br>Expected %{x:$,.0f}<br>Outcome %{y:$,.0f}",
    marker: { opacity: 0.75, symbol: outcomes.is_active.map((ran) => SYMBOLS[at % SYMBOLS.length] + (ran ? "" : "-open")) },
  }));
  const expected = data.runs.flatMap((run) => run.outcomes.expected_usd).sort((a, b) => a - b);
  const ends = expected.length ? [expected[0], expected.at(-1)] : [];
  const even = line("as expected", 0, ends, ends, { mode: "lines", hoverinfo: "skip", line: { color: QUIET, width: 1, dash: "dash" } });
  draw("outcomes", [...marks, even], { title: "Expected profit ($)", tickformat: ",~f", zeroline: true },
    { title: "Outcome ($)", tickformat: ",~f" }, { showlegend: false, hovermode: "closest", whenEmpty: "No forecast day has an outcome yet." });
}

drawCumulative();
byId("money-runs").onchange = drawCumulative;
pick("fleet", data.fleets.map((fleet) => fleet.name), drawFleet);
drawHours();
byId("hour-runs").onchange = drawHours;
fill(byId("measure"), ["RMSE", "MAE"]);
byId("measure").onchange = byId("lead-runs").onchange = drawLeads;
pick("series", Object.values(data.series).map(([name]) => name), drawLeads);
drawOutcomes();
byId("outcome-runs").onchange = drawOutcomes;
